"""From a derivation to a module on disk."""
