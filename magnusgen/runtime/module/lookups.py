"""Reading the tables and sparse matrices that a model keeps in its vector p.

A table is stored as: the number of knots, the polynomials' degree, the knots, and then each
piece's coefficients about its left knot, highest power first.
"""

import math

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.signals import slack

_HEADER = 2  # floats before a table's knots
_slack = kernel(slack)


@inlined
def _table_start(p: Array, at: int) -> int:
    """Return where a table starts. For a signal that came with the call, p[at] is minus that."""
    return at if p[at] > 0.0 else int(-p[at])


@kernel
def table_piece(p: Array, at: int, x: float) -> float:
    """Return how many inner knots of the table at p[at] are at or before x."""
    at = _table_start(p, at)
    count = int(p[at])
    knots = p[at + _HEADER : at + _HEADER + count]
    share = (x - knots[0]) / (knots[count - 1] - knots[0])
    if not 0.0 <= share < 1.0:
        return count - 2.0 if share >= 1.0 else 0.0
    guess = int(share * (count - 1))  # which is right if the knots are evenly spaced
    if knots[guess] <= x < knots[guess + 1]:
        return float(guess)
    low = 0
    high = count - 1
    while high - low > 1:
        middle = (low + high) // 2
        if knots[middle] <= x:
            low = middle
        else:
            high = middle
    return float(low)


@kernel
def table(p: Array, at: int, derivative: int, x: float) -> float:
    """Return that derivative of the table at p[at], or NaN if x is outside its span."""
    at = _table_start(p, at)
    count = int(p[at])
    degree = int(p[at + 1])
    knots = at + _HEADER
    first = p[knots]
    last = p[knots + count - 1]
    if not first <= x <= last:
        if not first - _slack(first, last) <= x <= last + _slack(first, last):
            return math.nan
        x = min(max(x, first), last)
    piece = count - 1 if x >= last and degree == 0 else int(table_piece(p, at, x))
    offset = x - p[knots + piece]
    constant_term = knots + count + piece * (degree + 1) + degree
    value = 0.0
    for power in range(degree, derivative - 1, -1):
        coefficient = p[constant_term - power]
        for k in range(derivative):
            coefficient *= power - k
        value = value * offset + coefficient
    return value


def impulses(p: Array, at: int) -> tuple[Array, Array]:
    """Return the times and the amounts of the table of kicks at p[at]."""
    at = at if p[at] >= 0 else int(-p[at])
    count = int(p[at])
    times, amounts = p[at + _HEADER :][: 2 * count].reshape(2, count)
    return times, amounts


@kernel
def scatter(out: Array, factor: float, p: Array, at: int, count: int) -> None:
    """Add a multiple of the matrix stored at p[at] as `count` triples (row, column, value)."""
    for k in range(at, at + 3 * count, 3):
        out[int(p[k]), int(p[k + 1])] += factor * p[k + 2]
