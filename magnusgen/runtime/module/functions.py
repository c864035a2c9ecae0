"""The elementary functions that generated code needs beyond `math`."""

from magnusgen.runtime.native.jit import kernel, shared
from magnusgen.runtime.native.operations import cos, sin, where

_CROSS_TERMS = 13  # of the series in `cross`, whose last is below ε for arguments up to 1


@shared
def heaviside(x: float, at_zero: float) -> float:
    """Return the unit step. A NaN stays one."""
    return where(x > 0.0, 1.0, where(x < 0.0, 0.0, at_zero + x))


@shared
def sign(x: float) -> float:
    """Return 1, −1 or 0. A NaN stays one."""
    return where(x > 0.0, 1.0, where(x < 0.0, -1.0, x))


@shared
def maximum_or_nan(a: float, b: float) -> float:
    """Return the larger number, or NaN if either is one."""
    return where((a > b) | (a != a), a, b)


@shared
def minimum_or_nan(a: float, b: float) -> float:
    """Return the smaller number, or NaN if either is one."""
    return where((a < b) | (a != a), a, b)


@shared
def sinc(x: float) -> float:
    """Return sin(x)/x, which is 1 at 0."""
    return where(x != 0.0, sin(x) / x, 1.0)


@kernel
def cross(x: float, y: float) -> float:
    """Return ∫₀¹ sin(x u) sin(y u) / y du, in whichever form does not cancel."""
    small = min(abs(x), abs(y))
    large = max(abs(x), abs(y))
    if large > 1.0 and small < 0.5 * large:
        return (sin(x) * cos(y) - x * cos(x) * sinc(y)) / ((x - y) * (x + y))
    if large > 1.0:
        return (sinc(x - y) - sinc(x + y)) / (2.0 * y)
    # Taylor's series of that form. `mixed` is (plusᵏ − minusᵏ)/(plus − minus).
    plus = (x + y) ** 2
    minus = (x - y) ** 2
    total = 0.0
    mixed = 1.0
    power = 1.0
    weight = 1.0 / 3.0
    for k in range(2, 2 + _CROSS_TERMS):
        total += weight * mixed
        power *= minus
        mixed = mixed * plus + power
        weight /= -2.0 * k * (2 * k + 1)
    return x * total
