"""The elementary functions that generated code needs beyond `math`."""

from magnusgen.runtime.native.intrinsics import traced_as
from magnusgen.runtime.native.jit import kernel, shared, shared_kernel
from magnusgen.runtime.native.operations import cos, maximum, minimum, sin, where
from magnusgen.runtime.native.tracing.control import Variables, if_any
from magnusgen.runtime.native.tracing.values import Number, as_lanes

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


@shared_kernel
def _cross_series(x: float, y: float) -> float:
    """Return `cross` by Taylor's series, for arguments up to 1."""
    plus = (x + y) * (x + y)
    minus = (x - y) * (x - y)
    total = 0.0
    mixed = 1.0  # (plusᵏ − minusᵏ)/(plus − minus)
    power = 1.0
    weight = 1.0 / 3.0
    for k in range(2, 2 + _CROSS_TERMS):
        total = total + weight * mixed
        power = power * minus
        mixed = mixed * plus + power
        weight /= -2.0 * k * (2 * k + 1)
    return x * total


@shared_kernel
def _cross_of_large(x: float, y: float) -> float:
    """Return `cross` in whichever closed form does not cancel, if an argument exceeds 1."""
    far_apart = minimum(abs(x), abs(y)) < maximum(abs(x), abs(y)) * 0.5
    if_far_apart = (sin(x) * cos(y) - x * cos(x) * sinc(y)) / ((x - y) * (x + y))
    return where(far_apart, if_far_apart, (sinc(x - y) - sinc(x + y)) / (y * 2.0))


def _cross_in_lanes(x: Number, y: Number) -> Number:
    x = as_lanes(x)
    y = as_lanes(y)
    value = Variables([_cross_series(x, y)])
    is_large = maximum(abs(x), abs(y)) > 1.0
    with if_any(is_large, likely=False):
        value.set([where(is_large, _cross_of_large(x, y), value.get()[0])])
    return value.get()[0]


@traced_as(_cross_in_lanes)
@kernel
def cross(x: float, y: float) -> float:
    """Return ∫₀¹ sin(x u) sin(y u) / y du."""
    if maximum(abs(x), abs(y)) > 1.0:
        return _cross_of_large(x, y)
    return _cross_series(x, y)
