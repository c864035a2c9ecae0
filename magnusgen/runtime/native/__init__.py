"""Tools for compiled code, which know nothing of models.

This is the only folder that uses numba's internals or llvmlite.
"""
