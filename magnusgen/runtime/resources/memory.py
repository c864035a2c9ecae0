"""Refusing work that would not fit in memory, before it starts."""

import math
from collections.abc import Callable

import psutil

from magnusgen.runtime.native.arrays import FLOAT_BYTES
from magnusgen.runtime.resources.limits import BLAS_THREADS_FROM, default_threads

# Asking the system costs some 50 µs, so smaller needs than these are taken to fit.
_SMALL_ARRAY_BYTES = 2**26
_SMALL_THREAD_BYTES = 2**24


def free_bytes() -> int:
    """Return how much memory this process may still take."""
    return psutil.virtual_memory().available


def threads_that_fit(size: int, bytes_each: int) -> int:
    """Return how many intervals of a system of that size to take at once."""
    if size >= BLAS_THREADS_FROM:
        return 1
    if bytes_each <= _SMALL_THREAD_BYTES:
        return default_threads()
    return max(1, min(default_threads(), free_bytes() // bytes_each))


def require_memory(shape: tuple[int, ...], what: str, remedy: str | Callable[[float], str]) -> None:
    """Refuse an array of floats that would not fit. A remedy may use the share of it that would."""
    needed = FLOAT_BYTES * math.prod(shape)
    if needed <= _SMALL_ARRAY_BYTES:
        return
    free = free_bytes()
    if needed > free:
        advice = remedy if isinstance(remedy, str) else remedy(free / needed)
        raise ValueError(
            f"{what} would take {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free; {advice}"
        )


def require_matrices(count: int, n: int, what: str) -> None:
    """Refuse `count` n×n matrices that would not fit, and name the size that would."""

    def remedy(share: float) -> str:
        return (
            f"about {int(n * share**0.5):,} states would fit, or at most {share:.2g} of the "
            "output times or swept values; ask for fewer, or use a Field"
        )

    require_memory((count, n, n), what, remedy)
