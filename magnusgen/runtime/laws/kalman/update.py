"""Kalman's update: conditioning a Gaussian on one observation, y = h·z + N(0, r).

`sized` is an empty tuple, or has an item for each state. Its length is part of its type, so the
compiler then knows the size and writes the loops out.
"""

import math
from typing import NamedTuple

from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.runtime.native.linalg import EPS, TINY
from magnusgen.runtime.native.operations import fma
from magnusgen.runtime.native.workspace import scratch

_CANCELLED = 1e-9  # What is left of a sum, below this share of its terms, is their errors.
_ROTATION_ROUNDING = 1e-13  # What a rotation leaves of an entry, below this share, is round-off.


class Update(NamedTuple):
    """The arrays of an update."""

    cov: Array  # P, of shape (n, n)
    cross_cov: Array  # Cov(z, y) = P h
    gain: Array  # K


@inlined
def dot(sized: tuple, x: Array, y: Array, start: float) -> float:
    """Return start + x·y."""
    for i in range(len(sized) or len(x)):
        start = fma(x[i], y[i], start)
    return start


@inlined
def innovation_variance(sized: tuple, update: Update, h: Array, r: float) -> float:
    """Set P h, and return F = hᵀ P h + r, which is 0 if y is certain."""
    n = len(sized) or len(h)
    for i in range(n):
        update.cross_cov[i] = dot(sized, update.cov[i], h, 0.0)
    from_state = dot(sized, update.cross_cov, h, 0.0)
    if r > 0.0:
        return r + max(from_state, 0.0)
    terms = 0.0
    for i in range(n):
        terms += h[i] * h[i] * update.cov[i, i]
    return 0.0 if from_state <= 8 * n * EPS * terms else from_state


@inlined
def joseph_update(sized: tuple, update: Update, h: Array, r: float) -> None:
    """P ← (I − K h) P (I − K h)ᵀ + r K Kᵀ. This is Joseph's form, which holds for any gain K."""
    cov, cross_cov, gain = update
    n = len(sized) or len(h)
    for i in range(n):
        row = cov[i]
        before = cov[i, i]
        for j in range(n):
            row[j] = fma(-gain[i], cross_cov[j], row[j])
        weight = -dot(sized, row, h, -r * gain[i])
        for j in range(n):
            row[j] = fma(weight, gain[j], row[j])
        if r == 0.0 and row[i] <= 8 * EPS * before:  # An exact observation has fixed this state.
            row[i] = 0.0
    for i in range(n):
        for j in range(i):
            is_certain = r == 0.0 and min(cov[i, i], cov[j, j]) == 0.0
            cov[i, j] = cov[j, i] = 0.0 if is_certain else 0.5 * (cov[i, j] + cov[j, i])


@kernel
def dot_or_zero(x: Array, y: Array) -> float:
    """Return x·y, or 0 if its terms cancel."""
    total = 0.0
    terms = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
        terms += abs(x[i] * y[i])
    return 0.0 if abs(total) <= _CANCELLED * terms else total


@kernel
def givens_rotation(kept: Array, cleared: Array, a: float, b: float) -> float:
    """Rotate two rows by the angle that takes (a, b) to (length, 0), and return that length."""
    length = math.hypot(a, b)
    cosine = a / length
    sine = b / length
    for i in range(len(kept)):
        x = cosine * cleared[i]
        y = sine * kept[i]
        kept[i] = cosine * kept[i] + sine * cleared[i]
        cleared[i] = 0.0 if abs(x - y) <= _ROTATION_ROUNDING * abs(x) else x - y
    return length


@kernel
def update_with_start(update: Update, factor: Array, diffuse: bool, h: Array, r: float) -> float:
    """Update where the covariance has the further part AᵀA, which is infinite if diffuse.

    The rows of A, `factor`, are rotated until y depends on the last alone, which is then used up,
    so a wide start costs no digits. Returns F, or its diffuse part; or 0 if y depends on no row.
    """
    n = len(h)
    last = factor[len(factor) - 1]
    loading = dot_or_zero(last, h)
    for j in range(len(factor) - 1):
        other = dot_or_zero(factor[j], h)
        if other:
            loading = givens_rotation(last, factor[j], loading, other)
    if loading**2 < TINY:
        return 0.0
    finite_weight = 0.0 if diffuse else 1.0
    remainder = scratch(n)  # what is left of the last row
    finite_variance = innovation_variance((), update, h, r)
    variance = finite_weight * finite_variance + loading**2
    for i in range(n):
        cross_cov = update.cross_cov[i]
        update.gain[i] = (finite_weight * cross_cov + loading * last[i]) / variance
        remainder[i] = finite_weight * (finite_variance * last[i] - loading * cross_cov) / variance
    joseph_update((), update, h, r)
    for i in range(n):
        la.add(update.cov[i], remainder[i], remainder)
    la.clear(last)
    return variance
