"""Kalman's update: conditioning a Gaussian on one observation, y = h·z + N(0, r).

`sized` is an empty tuple, or has an item for each state. Its length is part of its type, so the
compiler then knows the size and writes the loops out.
"""

import math
from typing import NamedTuple

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.operations import fma

CANCELLED = 16 * EPS  # What is left of a sum, below this share of its terms, is their round-off.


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
def difference_or_zero(x: float, y: float) -> float:
    """Return x − y, or 0 if that is only their round-off."""
    return 0.0 if abs(x - y) <= CANCELLED * abs(x) else x - y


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
def givens_rotation(kept: Array, cleared: Array, a: float, b: float) -> float:
    """Rotate two rows by the angle that takes (a, b) to (length, 0), and return that length."""
    length = math.hypot(a, b)
    cosine = a / length
    sine = b / length
    for i in range(len(kept)):
        rest = difference_or_zero(cosine * cleared[i], sine * kept[i])
        kept[i] = cosine * kept[i] + sine * cleared[i]
        cleared[i] = rest
    return length
