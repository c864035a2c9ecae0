"""Checks on plain numbers, sequences and options."""

import math
import numbers
import operator
import secrets
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.parameters import real_array
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.resources.limits import Resources, default_threads
from magnusgen.runtime.resources.parallel import is_dask

TIGHTEST_RTOL = 1e-14  # about 50 ε, below which error estimates are round-off
_MOST_THREADS = 10_000  # More is surely a mistake, such as a count of paths.

_RANDOM_SOURCES = (
    np.random.Generator | np.random.BitGenerator | np.random.SeedSequence | np.random.RandomState
)
Seed = int | _RANDOM_SOURCES | None


def checked_number(value: object, label: str) -> float:
    """Return one finite float."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    array = real_array(value, label)
    if array.ndim:
        raise ValueError(f"{label} must be one number, not an array of shape {array.shape}")
    return float(array)


def checked_integer(value: object, label: str, least: int, bound: float = 2**63) -> int:
    """Return an int from `least` up to `bound`. A float such as 1e6 serves if it is whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{label} must be a whole number, not {value!r:.60}")
    if value < least or not value < bound or value != math.floor(value):
        raise ValueError(f"{label} must be a whole number from {least} to {bound:.3g}, not {value}")
    return operator.index(value if isinstance(value, numbers.Integral) else math.floor(value))


def checked_rtol(rtol: object) -> float:
    """Return a relative tolerance that can be met."""
    tolerance = checked_number(rtol, "rtol")
    if not TIGHTEST_RTOL <= tolerance < 1:
        raise ValueError(f"rtol must be at least 1e-14 and below 1, not {rtol}")
    return tolerance


def checked_sequence(values: ArrayLike, label: str) -> Array:
    """Return a fresh 1-D array of at least one finite float."""
    array = np.array(real_array(values, label), ndmin=1)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"{label} must be a 1-D array of numbers, not of shape {array.shape}")
    return array


def checked_seed(seed: Seed) -> int:
    """Return the seed as an int. None draws one; so does a generator, which then moves on."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, _RANDOM_SOURCES):
        source = seed if isinstance(seed, np.random.RandomState) else np.random.default_rng(seed)
        return int.from_bytes(source.bytes(8)) >> 1
    return checked_integer(seed, "seed", 0, 2**64)


def checked_resources(threads: object, progress: bool | None, executor: object) -> Resources:
    """Return where a call runs."""
    if executor is not None and not (isinstance(executor, Executor) or is_dask(executor)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client, "
            f"not {executor!r:.60}"
        )
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r:.60}")
    if threads is None:
        return Resources(default_threads(), progress, executor)
    return Resources(checked_integer(threads, "threads", 1, _MOST_THREADS), progress, executor)
