"""The array types that kernels take, and helpers that prepare arrays for them."""

import math
from collections.abc import Iterator
from typing import Annotated

import numba
import numpy as np

Array = np.ndarray

# Kernels that are called by address are compiled for the types in these annotations.
Vector = Annotated[Array, numba.float64[::1]]
Matrix = Annotated[Array, numba.float64[:, ::1]]
Array3D = Annotated[Array, numba.float64[:, :, ::1]]
Array4D = Annotated[Array, numba.float64[:, :, :, ::1]]
Integers = Annotated[Array, numba.int64[::1]]

FLOAT_BYTES = 8
CACHE_LINE_BYTES = 64


def writable(array: Array) -> Array:
    """Return the array, or a copy if it is strided or read-only, which numba compiles for anew."""
    if array.flags.c_contiguous and array.flags.writeable:
        return array
    return array.copy()


def distinct_rows(values: Array) -> tuple[Array, Array]:
    """Return the distinct rows of a matrix, and the index of each given row among them."""
    order = np.lexsort(values.T) if values.shape[1] else np.arange(len(values))
    is_new = np.append(True, (np.diff(values[order], axis=0) != 0).any(1))
    index = np.empty(len(values), np.int64)
    index[order] = np.cumsum(is_new) - 1
    return values[order[is_new]], index


def aligned_zeros(*shape: int) -> Array:
    """Return an array of zeros that starts on a cache line."""
    size = math.prod(shape)
    padded = np.zeros(size + CACHE_LINE_BYTES // FLOAT_BYTES)
    skip = -padded.ctypes.data % CACHE_LINE_BYTES // FLOAT_BYTES
    return padded[skip : skip + size].reshape(shape)


def chunks(count: int, size: int, first: int = 0) -> Iterator[slice]:
    """Cut the indices from `first` up to `count` into slices of at most `size`."""
    return (slice(k, min(k + size, count)) for k in range(first, count, size))
