"""The rules of the adaptive Magnus step. The kernel in `midsize/` follows them too."""

from magnusgen.runtime.native.jit import shared
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.operations import maximum, minimum, sqrt, where
from magnusgen.runtime.native.tracing.values import Number, Truth
from magnusgen.runtime.transitions.magnus.algebra import LONGEST_SCALED_STEP
from magnusgen.runtime.transitions.step_control import SAFETY

# The error of order 8 is taken as a share of its difference from order 6. In a step that turns by
# θ, that share was measured at about θ²/40; these allow for more. A feature's variation of 1 is 3
# radians, and the quadrature errs by a small share of the Legendre terms that it last resolves.
_SHARE_A_SQUARED_RADIAN = 0.06
_LEAST_SHARE = 0.03
_QUADRATURE_SHARE = 0.02
_LARGEST_NODE_ROUNDING = 1e-7  # of a step; with more, time is too coarse and Radau should say so

_TIGHTEST_SHARE = 1e-4  # of rtol that one step is held to, however many there are

# Bounds on the change from one step to the next.
_LARGEST_FACTOR = 4.0
_SMALLEST_FACTOR = 0.1
_SMALLEST_FACTOR_FOR_RATE = 0.03

# An interval is left to Radau if it decays by more e-folds than this on the coefficients' own time
# scale, which was measured as the break-even; or if its steps get this short.
STIFF = 300.0
_SHORTEST_IN_FLOATS = 1e6
_SHORTEST_SHARE = 1e-12

FORESEEN_SHARE = 0.1  # of the sizes that a rejected step found, which shorter ones may count on


@shared
def error_share(scaled_step: Number, variation: Number) -> Number:
    """Return the error of order 8, as a share of its difference from order 6."""
    squared_turn = scaled_step * scaled_step + variation**2 * 9.0
    return minimum(1.0, squared_turn * _SHARE_A_SQUARED_RADIAN + _LEAST_SHARE)


@shared
def node_rounding(end: Number, h: Number) -> Number:
    """Return the rounding of a step's nodes. It looks like error, and no shorter step cures it."""
    return minimum(_LARGEST_NODE_ROUNDING, abs(end) * EPS / h)


@shared
def quadrature_error(tail: Number, rounding: Number) -> Number:
    """Return the error in an entry's integral, from its last Legendre terms."""
    return maximum(tail * _QUADRATURE_SHARE - rounding, 0.0)


@shared
def _tolerance(rtol: Number, share: Number) -> Number:
    return maximum(4 * EPS, rtol * maximum(_TIGHTEST_SHARE, sqrt(share)))


@shared
def step_tolerances(
    rtol: Number, h: Number, decay: Number, duration: Number, horizon: Number
) -> tuple[Number, Number]:
    """Return the tolerances for S and b, and for Σ, of a step that decays by so many e-folds.

    The errors of N steps add up about as √N. In S and b they do so for as long as the system
    remembers them, also across intervals; in Σ only within the interval.
    """
    share_of_memory = maximum(h / horizon, decay)
    share_of_interval = h / duration
    for_mean = _tolerance(rtol, minimum(share_of_interval, share_of_memory))
    return for_mean, _tolerance(rtol, share_of_interval * 4.0)


@shared
def next_length(
    h: Number, error: Number, scaled_step: Number, variation: Number, resolved: Truth
) -> Number:
    """Return the length to try next, after a step whose error is `error` times the allowed."""
    eighth_root = sqrt(sqrt(sqrt(error + 1e-30)))
    # The exponent is 5/32, near the 1/6.5 at which the error over its tolerance grows with h.
    by_error = maximum(_SMALLEST_FACTOR, SAFETY / (eighth_root * sqrt(sqrt(eighth_root))))
    overshoot = maximum(variation, scaled_step * (1 / LONGEST_SCALED_STEP))
    least = where(variation > 1.0, _SMALLEST_FACTOR, _SMALLEST_FACTOR_FOR_RATE)
    by_resolution = maximum(0.9 / overshoot, least)
    return h * minimum(where(resolved, minimum(by_error, _LARGEST_FACTOR), 1.0), by_resolution)


@shared
def shortest_step(end: Number, duration: Number) -> Number:
    """Return the length below which a rejected step gives up its interval."""
    return maximum(abs(end) * (_SHORTEST_IN_FLOATS * EPS), duration * _SHORTEST_SHARE)


@shared
def clear_variance(rtol: Number) -> Number:
    """Return the share of a variance from which a direction of Σ is well above its error."""
    return minimum(rtol * 100.0, 1e-4)
