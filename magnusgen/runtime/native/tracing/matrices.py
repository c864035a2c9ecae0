"""Matrices whose entries are lanes, held as numpy arrays of objects."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from operator import and_

import numpy as np

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.tracing.values import Number, Truth


def each(function: Callable[..., object], *arrays: object) -> Array:
    """Apply a function to corresponding entries, with numpy's broadcasting."""
    with np.errstate(all="ignore"):
        return np.frompyfunc(function, len(arrays), 1)(*arrays)


def every(truths: Iterable[Truth]) -> Truth:
    """Return where all of the truths hold."""
    return reduce(and_, truths, True)


def are_finite(numbers: Iterable[Number]) -> Truth:
    """Return where none of the numbers is infinite or NaN."""
    return sum(map(abs, numbers)) < math.inf


def symmetric(n: int, entry: Callable[..., Number]) -> Array:
    """Return the symmetric n×n matrix that has entry(i, j) for j ≤ i."""
    out = np.zeros((n, n), object)
    for i in range(n):
        for j in range(i + 1):
            out[i, j] = out[j, i] = entry(i, j)
    return out


def sum_of_products(x: Iterable[Number], y: Iterable[Number], start: Number = 0) -> Number:
    """Return start + Σ x_k y_k, summed in order."""
    return sum((a * b for a, b in zip(x, y, strict=True)), start)


def congruence(s: Array, x: Array, start: Array | None = None) -> Array:
    """Return start + s x sᵀ, for symmetric x and start."""
    half = s @ x

    def entry(i: int, j: int) -> Number:
        return sum_of_products(half[i], s[j], 0 if start is None else start[i, j])

    return symmetric(len(s), entry)
