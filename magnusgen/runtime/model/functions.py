"""The mathematical functions that generated code needs beyond `math`.

Outside its domain each gives NaN, which the kernels report as an error.
"""

import math
from collections.abc import Callable

import numpy as np
from numba import types
from scipy.special import cython_special

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import link
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.signals import slack

_IN_SCIPY = {"besselj": "jv", "bessely": "yv", "besseli": "iv", "besselk": "kv", "digamma": "psi"}


def _scipy(name: str, arity: int) -> Callable[..., float]:
    """The real-valued variant of a function in scipy.special."""
    signature = f'"double ({"double, " * arity}int '
    capsule = next(
        capsule
        for key, capsule in cython_special.__pyx_capi__.items()
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        and signature in repr(capsule)
    )
    link(f"magnusgen_{name}", capsule)
    arguments = [types.float64] * arity
    return types.ExternalFunction(f"magnusgen_{name}", types.float64(*arguments, types.int32))


SPECIAL = {  # the symbol of each, as `_scipy` links it
    name: f"magnusgen_{_IN_SCIPY.get(name, name)}"
    for name in (*_IN_SCIPY, "gamma", "erfi", "erfinv", "expi")
}
_jv, _yv, _iv, _kv = (_scipy(name, 2) for name in ("jv", "yv", "iv", "kv"))
_gamma, _psi, _erfi, _erfinv, _expi = (
    _scipy(name, 1) for name in ("gamma", "psi", "erfi", "erfinv", "expi")
)


_slack = kernel(slack)
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


@kernel
def besselj(order: float, x: float) -> float:
    return _jv(order, x, np.int32(0))


@kernel
def bessely(order: float, x: float) -> float:
    return _yv(order, x, np.int32(0))


@kernel
def besseli(order: float, x: float) -> float:
    return _iv(order, x, np.int32(0))


@kernel
def besselk(order: float, x: float) -> float:
    return _kv(order, x, np.int32(0))


@kernel
def gamma(x: float) -> float:
    return _gamma(x, np.int32(0))


@kernel
def digamma(x: float) -> float:
    return _psi(x, np.int32(0))


@kernel
def polygamma(order: int, x: float) -> float:
    """For an order from 1: ±order!·Σ (x + k)^−(order + 1), with the tail by Euler and Maclaurin."""
    if not x > -1e6:
        return math.nan
    s, total = order + 1.0, 0.0
    while x < 15.0 + s:
        total, x = total + x**-s, x + 1.0
    total, term = total + x**-s * (x / order + 0.5), 0.5 * s * x ** -(s + 1.0)
    for k in range(1, len(_BERNOULLI) + 1):
        total += _BERNOULLI[k - 1] * term
        term *= (s + 2 * k - 1) * (s + 2 * k) / ((2 * k + 1) * (2 * k + 2) * x * x)
    return (1.0 if order % 2 else -1.0) * gamma(s) * total


@kernel
def erfi(x: float) -> float:
    return _erfi(x, np.int32(0))


@kernel
def erfinv(x: float) -> float:
    return _erfinv(x, np.int32(0))


@kernel
def expi(x: float) -> float:
    return _expi(x, np.int32(0))


@inlined
def floor(x: float) -> float:
    return np.floor(x)


@inlined
def where(condition: bool, yes: float, no: float) -> float:
    return yes if condition else no


@inlined
def heaviside(x: float, at_zero: float) -> float:
    return 1.0 if x > 0.0 else 0.0 if x < 0.0 else at_zero + x


@inlined
def sign(x: float) -> float:
    return 1.0 if x > 0.0 else -1.0 if x < 0.0 else x


@inlined
def maximum(a: float, b: float) -> float:
    return a if a > b or math.isnan(a) else b


@inlined
def minimum(a: float, b: float) -> float:
    return a if a < b or math.isnan(a) else b


@inlined
def sinc(x: float) -> float:
    return math.sin(x) / x if x != 0.0 else 1.0


@kernel
def cross(x: float, y: float) -> float:
    """∫₀¹ sin(x u) sin(y u) / y du, in whichever form does not cancel."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y))
    if large > 1.0 and small < 0.5 * large:
        return (math.sin(x) * math.cos(y) - x * math.cos(x) * sinc(y)) / ((x - y) * (x + y))
    if large > 1.0:
        return (sinc(x - y) - sinc(x + y)) / (2.0 * y)
    plus, minus = (x + y) ** 2, (x - y) ** 2
    total, mixed, power, weight = 0.0, 1.0, 1.0, 1.0 / 3.0
    for k in range(2, 15):
        total += weight * mixed
        power *= minus
        mixed = mixed * plus + power
        weight /= -2.0 * k * (2 * k + 1)
    return x * total


# A table is stored in p as: the number of knots, the polynomials' degree, the knots, and then
# each piece's coefficients about its left knot, highest power first.


@inlined
def _start(p: Array, at: int) -> int:
    """A signal that came with the call lies elsewhere, and its place in p says where."""
    return at if p[at] > 0.0 else int(-p[at])


@kernel
def table_piece(p: Array, at: int, x: float) -> float:
    """How many of a table's inner knots are at or before x."""
    at = _start(p, at)
    count = int(p[at])
    knots = p[at + 2 : at + 2 + count]
    share = (x - knots[0]) / (knots[count - 1] - knots[0])
    if not 0.0 <= share < 1.0:
        return count - 2.0 if share >= 1.0 else 0.0
    low = int(share * (count - 1))
    if knots[low] <= x < knots[low + 1]:
        return float(low)
    low, high = 0, count - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= x else (low, middle)
    return float(low)


@kernel
def table(p: Array, at: int, derivative: int, x: float) -> float:
    """The value of the table stored at p[at], or of one of its derivatives."""
    at = _start(p, at)
    count, degree = int(p[at]), int(p[at + 1])
    first, last = p[at + 2], p[at + 1 + count]
    if not first <= x <= last:
        if not first - _slack(first, last) <= x <= last + _slack(first, last):
            return math.nan
        x = min(max(x, first), last)
    piece = count - 1 if x >= last and degree == 0 else int(table_piece(p, at, x))
    offset, value = x - p[at + 2 + piece], 0.0
    for power in range(degree, derivative - 1, -1):
        coefficient = p[at + 2 + count + piece * (degree + 1) + degree - power]
        for k in range(derivative):
            coefficient *= power - k
        value = value * offset + coefficient
    return value


@kernel
def scatter(out: Array, factor: float, p: Array, at: int, count: int) -> None:
    """Add a multiple of the matrix stored at p[at] as (row, column, value) triples."""
    for k in range(at, at + 3 * count, 3):
        out[int(p[k]), int(p[k + 1])] += factor * p[k + 2]
