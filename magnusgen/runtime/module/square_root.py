"""A step of dv = c √v dW in Itô's sense, which never goes below 0.

It is the quadratic-exponential step of Andersen, *Simple and efficient simulation of the Heston
stochastic volatility model* (2008), with no drift. It has the true mean v and variance c² v dt, and
away from 0 it has weak order 2.
"""

from functools import reduce

from magnusgen.runtime.native.operations import maximum, sqrt, where
from magnusgen.runtime.native.tracing.control import Variables, if_any
from magnusgen.runtime.native.tracing.elementary import log
from magnusgen.runtime.native.tracing.values import Number, as_lanes

_LARGEST_QUADRATIC = 1.5  # of Andersen's ψ = variance / v², up to which the step is quadratic
_LOWEST_NORMAL = -1.0  # Past that ψ, any normal below this gives 0.
# P(ξ > x) exp(x²/2) / u as a polynomial in u = 1/(x + shift), highest power first. It is a fit at
# Chebyshev's points, good to 4e-8 for x from −1 to 40.
_TAIL_SHIFT = 4.0
_NORMAL_TAIL = (
    -15356.780752439825, -19869.295337065912, 64084.24232893387, -49808.26022211359,
    16257.09034183129, -2636.5236813217025, 546.4670789695898, 35.63814357682919,
    22.242618028885218, 5.937636001337035, 1.5965589525647623, 0.39893672507440564,
)  # fmt: skip


def _exponential(v: Number, psi: Number, xi: Number) -> Number:
    """Return 0, or with the chance 2/(1 + psi) an exponential, by the quantile of ξ."""
    x = maximum(xi, _LOWEST_NORMAL)
    u = 1.0 / (x + _TAIL_SHIFT)
    scaled_tail = reduce(lambda total, c: total * u + c, _NORMAL_TAIL) * u
    inverse_chance = (psi + 1.0) * 0.5
    excess = x * x * 0.5 - log(scaled_tail * inverse_chance)
    return where(excess > 0.0, v * inverse_chance * excess, 0.0)


def root_step(v: Number, c: Number, dw: Number, dt: Number) -> Number:
    """Trace v after the step, for an increment dw of variance dt. At 0 or below, it stays."""
    v = as_lanes(v)
    variance = as_lanes(c * c * dt)
    psi = variance / v
    is_near_zero = (psi > _LARGEST_QUADRATIC) & (v > 0.0)
    kept = sqrt(1.0 - psi * 0.5)  # the share of v that is not spread out
    spread = c * dw / sqrt((1.0 + kept) * 2.0)
    after = Variables([(sqrt(v * kept) + spread) ** 2])
    with if_any(is_near_zero):
        xi = c * dw / sqrt(variance)
        after.set([where(is_near_zero, _exponential(v, psi, xi), after.get()[0])])
    return where((v <= 0.0) | (variance == 0.0), v, after.get()[0])
