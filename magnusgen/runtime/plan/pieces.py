"""Cutting time into pieces, on each of which the coefficients are smooth and hide nothing.

A piece ends at a jump, or before a feature has moved too far; see `features.py`.
"""

import math

from magnusgen.runtime.module.generator import evaluate_generator
from magnusgen.runtime.module.job import Job, JobRef, fail
from magnusgen.runtime.module.matrices import Generator
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import DONE, POLE, UNRESOLVED
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import call_at, call_for_float, call_for_status
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.workspace import flat, scratch
from magnusgen.runtime.plan.features import SAMPLES, nudge, scaled_feature
from magnusgen.runtime.plan.jumps import first_jump

# How a piece ends.
SMOOTH = 0
JUMP = 1
SINGULAR = 2  # It is a few floats long, and a denominator vanishes in it.
TOO_FAST = 3  # It is a few floats long, and some other feature still moves too far.

_SHORTEST_IN_FLOATS = 32  # the spacings of time that the samples of a piece need
_SHORTEST_SHARE = 1e-30  # of the interval, for pieces near t = 0 where floats are dense
_SAFETY = 0.9  # on the length that a piece's variation suggests
_MOST_SHRINKING = 0.1  # in one try
_SINGULAR_VARIATION = 0.02  # of a denominator over the shortest piece, which only its zero gives

# A coefficient's growth towards a singular piece is measured at these multiples of its length.
POLE_NEAR = 2
POLE_FAR = 2048
_WEAKEST_POLE = 0.3  # power of 1/distance; a logarithm measures less than this
_NEGLIGIBLE_SHARE = 1e-6  # of the coefficient's integral, which a piece may hold and be left out


def link_pieces(model: Model) -> None:
    """Compile what `next_piece` and `check_piece` need for this model."""
    model.link("features")
    if model.jumps:
        model.link(first_jump=first_jump)
    if "denominator" in model.features:
        model.link_generator()
        model.link("basis", has_pole=_has_pole)


@inlined
def next_guess(length: float, guess: float) -> float:
    """Return the length to try after a piece of that length, which had been tried at `guess`."""
    return max(4 * length, 0.25 * guess)


@kernel
def _variation(job: Job, samples: Array, first_feature: int) -> float:
    """Return the furthest that any feature from that one on moves, on its own scale."""
    largest = 0.0
    for k in range(first_feature, samples.shape[1]):
        total = 0.0
        previous = math.nan
        for i in range(SAMPLES):
            current = scaled_feature(job.model, k, samples[i, k])
            if abs(current - previous) < math.inf:
                total += abs(current - previous)
            previous = current
        largest = max(largest, total)
    return largest


@kernel
def _sample_features(job: Job, first: float, last: float, samples: Array) -> None:
    """Fill `samples`, of shape (SAMPLES, features), evenly from `first` to `last`."""
    for i in range(SAMPLES):
        t = first + (last - first) * i / (SAMPLES - 1) if i < SAMPLES - 1 else last
        call_at(job.model.features, (t, job.p, samples[i]))


@kernel
def variation_within(job: Job, start: float, end: float) -> float:
    """Return the furthest that any feature moves, on its own scale, within a part of a piece."""
    if not job.model.features:
        return 0.0
    samples = scratch(SAMPLES, job.model.denominator_end)
    length = end - start
    _sample_features(job, start + nudge(start, length), end - nudge(end, length), samples)
    return _variation(job, samples, job.model.stair_end)


@kernel
def next_piece(
    job: Job, start: float, limit: float, guess: float, duration: float
) -> tuple[float, int]:
    """Return the end of the piece from `start` towards `limit`, and how it ends.

    The piece is at most `guess` long, and may run backward. `duration` is the whole interval's.
    """
    model = job.model
    if not model.features:
        return limit, SMOOTH
    samples = scratch(SAMPLES, model.denominator_end)
    direction = 1.0 if limit > start else -1.0
    shortest = max(_SHORTEST_IN_FLOATS * EPS * abs(start), _SHORTEST_SHARE * duration)
    guess = max(guess, shortest)
    end = limit if abs(limit - start) <= guess else start + direction * guess
    # A jump may sit exactly on the limit, so whatever follows is told to look for one.
    kind = JUMP if end == limit else SMOOTH
    while True:
        length = abs(end - start)
        first = start + direction * nudge(start, length)
        last = end - direction * nudge(end, length)
        _sample_features(job, first, last, samples)
        if model.first_jump:
            jump = call_for_float(model.first_jump, (job, samples, first, last))
            if 0.0 < abs(jump - start) < length:
                end = jump
                kind = JUMP
                continue
        variation = _variation(job, samples, model.stair_end)
        if variation <= 1.0:
            return end, kind
        if length <= 1.1 * shortest:  # It is the shortest, to rounding.
            if _variation(job, samples, model.exponent_end) > _SINGULAR_VARIATION:
                return end, SINGULAR
            return end, TOO_FAST
        shrinking = max(_MOST_SHRINKING, _SAFETY / variation)
        end = start + direction * max(length * shrinking, shortest)
        kind = SMOOTH


@kernel
def _time_dependence(job: Job, t: float, out: Generator) -> None:
    """Evaluate all that depends on time: a system's generator, or a field's basis functions."""
    if job.model.coefficients:
        evaluate_generator(job, t, out)
    else:
        la.clear(out.values)
        call_at(job.model.basis, (t, job.p, flat(out.values)))


@addressed
def _has_pole(job: JobRef, at: float, length: float, t0: float, t1: float) -> int:
    """Return whether a coefficient rises so steeply to a singular piece that it must count."""
    size = job.model.size or job.model.basis_size
    if not size:  # This is a field, whose modes' own system will meet the pole.
        return 0
    near = new(Generator, size, 1)
    far = new(Generator, size, 1)
    for side in (-length, length):
        if t0 <= at + POLE_FAR * side <= t1:
            _time_dependence(job, at + POLE_NEAR * side, near)
            _time_dependence(job, at + POLE_FAR * side, far)
            for i in range(near.values.size):
                rise = abs(flat(near.values)[i] / flat(far.values)[i])
                power = math.log(rise) / math.log(POLE_FAR / POLE_NEAR)
                share = (length / (t1 - t0)) ** (1.0 - power)
                if _WEAKEST_POLE < power < math.inf and share > _NEGLIGIBLE_SHARE:
                    return 1
    return 0


@kernel
def check_piece(job: Job, a: float, b: float, kind: int, t0: float, t1: float) -> int:
    """Refuse the piece [a, b] of [t0, t1] if floats cannot resolve it, unless it is negligible."""
    if kind == TOO_FAST:
        return fail(job, UNRESOLVED, a)
    if kind == SINGULAR and call_for_status(job.model.has_pole, (job, a, abs(b - a), t0, t1)):
        is_origin = abs(a) <= 1e-20 * (t1 - t0)  # so that the message says 0, and not 1e-30
        return fail(job, POLE, 0.0 if is_origin else a)
    return DONE
