"""Code in SIMD lanes, written as plain Python.

A traced function runs once, on stand-ins for its arguments, and each operation on them emits one
instruction. Its Python loops thus unroll, a matrix is a numpy array of objects, and the constants
0 and 1 in one cost nothing. Every lane takes the same instructions, so none depends on another.
"""
