"""Compiling with numba: the decorators, the machine-code cache and the intrinsics."""
