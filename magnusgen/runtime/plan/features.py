"""How far a model's features may move within one step.

A feature is an inner expression of the coefficients that says where they change fast:

- a *switch* changes sign, and a *stair* passes a whole number, where a coefficient jumps;
- a *phase* is the argument of a wave;
- a *bump*, an *exponent* and a *denominator* are the arguments of tanh, exp, 1/x and their like.

Each of the last four is put on a scale on which it may move by 1: less than half a cycle, or a
bounded factor. Far from a pulse its argument is large, so steps shrink geometrically as they near
it, and none can stride over it.
"""

import math

from magnusgen.runtime.module.job import ModelRecord
from magnusgen.runtime.native.jit import inlined, shared
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.operations import maximum, minimum, sqrt
from magnusgen.runtime.native.tracing.elementary import rough_log
from magnusgen.runtime.native.tracing.values import Number, llvm_function

SAMPLES = 9  # of the features, across a step or a piece

_RADIANS = 3.0  # that a phase may turn: just under half a cycle
_DENOMINATOR_LOG = 1.5  # by which the logarithm of a denominator may change
_BUMP_ASINH = 2.0  # by which asinh of the argument of a bump or an exponent may change
_GROWTH_E_FOLDS = 8.0  # by which a growing exponential may grow
_OVERFLOW_EXPONENT = 750.0  # Past it, exp is infinite in any case.

# Between samples a feature may overshoot them by this many of its second differences.
OVERSHOOT = 4.0


@shared
def nudge(t: float, length: float) -> float:
    """Return how far inside a step of that length to evaluate, to stay off a jump at its end t."""
    return minimum(maximum(abs(t) * (2 * EPS), length * EPS), length * 0.5)


@shared
def _growth(exponent: float) -> float:
    """Return what a growing exponential adds to its argument's scale."""
    return minimum(maximum(exponent, 0.0), _OVERFLOW_EXPONENT) * (1 / _GROWTH_E_FOLDS)


@inlined
def scaled_feature(model: ModelRecord, k: int, value: float) -> float:
    """Return the value of feature k, which is no switch or stair, on its scale."""
    if k < model.phase_end:
        return value / _RADIANS
    if k < model.bump_end:
        return math.asinh(value) / _BUMP_ASINH
    if k < model.exponent_end:
        return math.asinh(value) / _BUMP_ASINH + _growth(value)
    return math.log(abs(value) + 1e-320) / _DENOMINATOR_LOG


def scaled_feature_in_lanes(kind: str, value: Number) -> Number:
    """Return `scaled_feature` for a feature of that kind, with a cheaper logarithm."""
    if kind == "phase":
        return value * (1 / _RADIANS)
    if kind == "denominator":
        return rough_log(abs(value)) * (1 / _DENOMINATOR_LOG)
    size = abs(value) + sqrt(minimum(value * value, 1e300) + 1.0)
    scaled = llvm_function("copysign", rough_log(size), value) * (1 / _BUMP_ASINH)
    return scaled + _growth(value) if kind == "exponent" else scaled
