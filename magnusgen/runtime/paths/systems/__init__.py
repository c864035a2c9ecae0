"""A system's ensembles, in blocks of paths. `kernels.py` says which kernel takes a block."""
