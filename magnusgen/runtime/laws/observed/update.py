"""Conditioning a Gaussian on one reading, y = h·z + N(0, r).

`sized` is empty, or has an item for each state. Its length is part of its type, so the compiler
then knows the size and writes the loops out.
"""

import math
from typing import NamedTuple

from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, scratch
from magnusgen.runtime.native.intrinsics import fma
from magnusgen.runtime.native.jit import inlined, kernel

_CANCELLED = 1e-9  # What is left of a sum below this share of its terms is their errors.


class Update(NamedTuple):
    cov: Array
    link: Array  # Cov(z, y)
    gain: Array


@inlined
def dot(sized: tuple, x: Array, y: Array, start: float) -> float:
    for i in range(len(sized) or len(x)):
        start = fma(x[i], y[i], start)
    return start


@inlined
def variance(sized: tuple, update: Update, h: Array, r: float) -> float:
    """That of y, which is 0 if y is certain. Sets the link."""
    n = len(sized) or len(h)
    for i in range(n):
        update.link[i] = dot(sized, update.cov[i], h, 0.0)
    total, size = dot(sized, update.link, h, 0.0), 0.0
    if r > 0.0:
        return r + max(total, 0.0)
    for i in range(n):
        size += h[i] * h[i] * update.cov[i, i]
    return 0.0 if total <= 8 * n * la.EPS * size else total


@inlined
def condition(sized: tuple, update: Update, h: Array, r: float) -> None:
    """Joseph's form, (I − K h) P (I − K h)ᵀ + r K Kᵀ, which holds for any gain K."""
    (cov, link, gain), n = update, len(sized) or len(h)
    for i in range(n):
        row, before = cov[i], cov[i, i]
        for j in range(n):
            row[j] = fma(-gain[i], link[j], row[j])
        weight = -dot(sized, row, h, -r * gain[i])
        for j in range(n):
            row[j] = fma(weight, gain[j], row[j])
        if r == 0.0 and row[i] <= 8 * la.EPS * before:
            row[i] = 0.0
    for i in range(n):
        for j in range(i):
            certain = r == 0.0 and min(cov[i, i], cov[j, j]) == 0.0
            cov[i, j] = cov[j, i] = 0.0 if certain else 0.5 * (cov[i, j] + cov[j, i])


@kernel
def clean_dot(x: Array, y: Array) -> float:
    total = size = 0.0
    for i in range(len(x)):
        total, size = total + x[i] * y[i], size + abs(x[i] * y[i])
    return 0.0 if abs(total) <= _CANCELLED * size else total


@kernel
def rotate(kept: Array, cleared: Array, a: float, b: float) -> float:
    """Turn two rows, of which a and b are like features, so that b becomes 0. Returns the new a."""
    length = math.hypot(a, b)
    cos, sin = a / length, b / length
    for i in range(len(kept)):
        x, y = cos * cleared[i], sin * kept[i]
        kept[i] = cos * kept[i] + sin * cleared[i]
        cleared[i] = 0.0 if abs(x - y) <= 1e-13 * abs(x) else x - y
    return length


@kernel
def resolve(update: Update, unseen: Array, diffuse: bool, h: Array, r: float) -> float:
    """Condition where the covariance has the further part unseenᵀ unseen, infinite if diffuse.

    The rows are turned until y depends on the last alone, which is then spent, so a wide start
    costs no digits. Returns y's variance, or its diffuse part; or 0 if it depends on no row.
    """
    n, last, reach = len(h), unseen[len(unseen) - 1], clean_dot(unseen[len(unseen) - 1], h)
    for j in range(len(unseen) - 1):
        share = clean_dot(unseen[j], h)
        reach = rotate(last, unseen[j], reach, share) if share else reach
    if reach**2 < la.TINY:
        return 0.0
    known, left = 0.0 if diffuse else 1.0, scratch(n)
    rest = variance((), update, h, r)
    total = known * rest + reach**2
    for i in range(n):
        update.gain[i] = (known * update.link[i] + reach * last[i]) / total
        left[i] = known * (rest * last[i] - reach * update.link[i]) / total
    condition((), update, h, r)
    for i in range(n):
        la.add(update.cov[i], left[i], left)
    la.clear(last)
    return total
