"""Finding where a switch changes sign, or a stair passes a whole number.

Either is said to leave its *level*: a switch's sign, or a stair's floor.
"""

import math

from magnusgen.runtime.module.functions import sign
from magnusgen.runtime.module.job import Job, JobRef
from magnusgen.runtime.native.arrays import Array, Matrix
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.native.operations import floor
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.plan.features import OVERSHOOT, SAMPLES

_TERNARY_STEPS = 60  # Each leaves 0.6 of the bracket, and so 5e-14 of it in all.
_BISECTIONS = 120  # enough to reach neighbouring floats, also near t = 0


@inlined
def _level(value: float, is_stair: bool) -> float:
    """Return a stair's floor or a switch's sign, or ½ if it is not finite."""
    if not abs(value) < math.inf:
        return 0.5
    return floor(value) if is_stair else sign(value)


@inlined
def _margin(value: float, level: float, is_stair: bool) -> float:
    """Return how far the value is from leaving that level."""
    if is_stair:
        return min(value - level, level + 1.0 - value)
    return value * level


@kernel
def _feature(job: Job, t: float, k: int) -> float:
    """Return feature k at time t."""
    features = scratch(job.model.denominator_end)
    call_at(job.model.features, (t, job.p, features))
    return features[k]


@kernel
def _crossing_between_samples(
    job: Job, samples: Array, k: int, first: float, spacing: float
) -> float:
    """Return a time at which feature k is off the level that all its samples are on, or NaN.

    Wherever the samples turn close to the edge, a ternary search follows the turn.
    """
    is_stair = k >= job.model.switch_end
    level = _level(samples[0, k], is_stair)
    for middle in range(1, SAMPLES - 1):
        before = samples[middle - 1, k]
        at = samples[middle, k]
        after = samples[middle + 1, k]
        bend = abs(before - 2 * at + after)
        turns = abs(after - before) < 3 * bend  # The parabola's vertex is within 1½ samples.
        if not (turns and _margin(at, level, is_stair) < OVERSHOOT * bend):
            continue
        upward = 1.0 if before + after > 2 * at else -1.0
        a = first + (middle - 1) * spacing
        b = first + (middle + 1) * spacing
        for _ in range(_TERNARY_STEPS):
            u = a + 0.4 * (b - a)
            v = a + 0.6 * (b - a)
            at_u = _feature(job, u, k)
            level_at_u = _level(at_u, is_stair)
            only_touches = not is_stair and level_at_u == 0.0
            if level_at_u != level and not only_touches:
                return u
            if upward * at_u < upward * _feature(job, v, k):
                b = v
            else:
                a = u
    return math.nan


@kernel
def _bisect(job: Job, k: int, value: float, inside: float, outside: float) -> float:
    """Return the last float from `inside` towards `outside` with feature k on `value`'s level."""
    is_stair = k >= job.model.switch_end
    level = _level(value, is_stair)
    for _ in range(_BISECTIONS):
        middle = 0.5 * (inside + outside)
        if middle in (inside, outside):
            break
        if _level(_feature(job, middle, k), is_stair) == level:
            inside = middle
        else:
            outside = middle
    return inside


@addressed
def first_jump(job: JobRef, samples: Matrix, first: float, last: float) -> float:
    """Return the last float before some switch or stair leaves its level, or NaN if none does.

    `samples`, of shape (SAMPLES, features), holds the features evenly from `first` to `last`.
    """
    spacing = (last - first) / (SAMPLES - 1)
    for i in range(1, SAMPLES):
        for k in range(job.model.stair_end):
            is_stair = k >= job.model.switch_end
            if _level(samples[i, k], is_stair) != _level(samples[0, k], is_stair):
                outside = last if i == SAMPLES - 1 else first + i * spacing
                return _bisect(job, k, samples[0, k], first, outside)
    for k in range(job.model.stair_end):
        outside = _crossing_between_samples(job, samples, k, first, spacing)
        if not math.isnan(outside):
            return _bisect(job, k, samples[0, k], first, outside)
    return math.nan
