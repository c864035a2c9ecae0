"""The last stage: what calls return."""
