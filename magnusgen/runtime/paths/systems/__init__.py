"""A system's ensembles, in blocks of paths."""
