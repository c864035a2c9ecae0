"""The explicit kernel, for large systems that are at most mildly stiff."""
