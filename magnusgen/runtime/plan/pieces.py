"""Cutting time into pieces on which the coefficients are smooth and hide nothing.

A model lists its features: inner expressions that say where its coefficients change fast. A
piece ends where a switch changes sign or a stair passes a whole number. It is also kept so short
that a phase turns by less than half a cycle, and that the argument of a bump, an exponent or a
denominator changes by a bounded factor. Far from a pulse its argument is large, so pieces shrink
geometrically as they near it and none can stride over it.
"""

import math

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Generator, Job, JobRef, fail
from magnusgen.runtime.model.generator import evaluate
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, Matrix, flat, scratch
from magnusgen.runtime.native.intrinsics import call, call_for_float, call_for_status
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.packed import new

SAMPLES = 9  # of the features on a piece

# How a piece ends. A singular piece is a few floats long, and a denominator vanishes in it.
SMOOTH, JUMP, SINGULAR, TOO_FAST = range(4)


def link(model: Model) -> None:
    """Compile what `next_piece` and `check_piece` need for this model."""
    model.link("features")
    if model.jumps:
        model.link(first_jump=_first_jump)
    if "denominator" in model.features:
        model.link("coefficients", "noise", "noise_rate", "basis", has_pole=_has_pole)


@inlined
def nudge(t: float, length: float) -> float:
    """How far inside a piece to evaluate, so as to stay on its side of a jump at t."""
    return min(max(2 * EPS * abs(t), EPS * length), 0.5 * length)


@inlined
def _cell(value: float, stair: bool) -> float:
    if not abs(value) < math.inf:
        return 0.5
    return value // 1.0 if stair else 1.0 * (value > 0.0) - 1.0 * (value < 0.0)


@inlined
def _margin(value: float, cell: float, stair: bool) -> float:
    return min(value - cell, cell + 1.0 - value) if stair else value * cell


@kernel
def _feature(job: Job, t: float, k: int) -> float:
    features = scratch(job.model.denominator_end)
    call(job.model.features, (t, job.p, features))
    return features[k]


@kernel
def _hidden_crossing(job: Job, samples: Array, k: int, first: float, spacing: float) -> float:
    """A time between samples at which feature k is out of its cell, or NaN."""
    stair = k >= job.model.switch_end
    cell = _cell(samples[0, k], stair)
    for middle in range(1, SAMPLES - 1):
        before, at, after = samples[middle - 1, k], samples[middle, k], samples[middle + 1, k]
        bend = abs(before - 2 * at + after)
        turns = abs(after - before) < 3 * bend
        if not (turns and _margin(at, cell, stair) < 4 * bend):
            continue
        sign = 1.0 if before + after > 2 * at else -1.0
        a, b = first + (middle - 1) * spacing, first + (middle + 1) * spacing
        for _ in range(60):
            u, v = a + 0.4 * (b - a), a + 0.6 * (b - a)
            at_u, at_v = _feature(job, u, k), _feature(job, v, k)
            if _cell(at_u, stair) not in (cell, 0.0 if not stair else cell):
                return u
            a, b = (a, v) if sign * at_u < sign * at_v else (u, b)
    return math.nan


@addressed
def _first_jump(job: JobRef, samples: Matrix, first: float, last: float) -> float:
    """The last float before some switch or stair leaves its cell, or NaN."""
    spacing = (last - first) / (SAMPLES - 1)
    found, outside = -1, math.nan
    for i in range(1, SAMPLES):
        for k in range(job.model.stair_end):
            stair = k >= job.model.switch_end
            if found < 0 and _cell(samples[i, k], stair) != _cell(samples[0, k], stair):
                found, outside = k, last if i == SAMPLES - 1 else first + i * spacing
    for k in range(job.model.stair_end):
        if found < 0:
            outside = _hidden_crossing(job, samples, k, first, spacing)
            found = -1 if math.isnan(outside) else k
    if found < 0:
        return math.nan
    stair = found >= job.model.switch_end
    cell, inside = _cell(samples[0, found], stair), first
    for _ in range(120):
        middle = 0.5 * (inside + outside)
        if middle in (inside, outside):
            break
        if _cell(_feature(job, middle, found), stair) == cell:
            inside = middle
        else:
            outside = middle
    return inside


@inlined
def _warp(job: Job, k: int, value: float) -> float:
    """A scale on which feature k may move by 1 within a piece."""
    if k < job.model.phase_end:
        return value / 3.0
    if k >= job.model.exponent_end:
        return math.log(abs(value) + 1e-320) / 1.5
    growth = min(max(value, 0.0), 750.0) / 8.0 if k >= job.model.bump_end else 0.0
    return math.asinh(value) / 2.0 + growth


@kernel
def _variation(job: Job, samples: Array, first_feature: int) -> float:
    """The furthest that any feature from that one on moves, on its own scale."""
    largest = 0.0
    for k in range(first_feature, samples.shape[1]):
        total, previous = 0.0, math.nan
        for i in range(SAMPLES):
            current = _warp(job, k, samples[i, k])
            if abs(current - previous) < math.inf:
                total += abs(current - previous)
            previous = current
        largest = max(largest, total)
    return largest


@kernel
def sample_features(job: Job, first: float, last: float, samples: Array) -> None:
    for i in range(SAMPLES):
        t = first + (last - first) * i / (SAMPLES - 1) if i < SAMPLES - 1 else last
        call(job.model.features, (t, job.p, samples[i]))


@kernel
def next_piece(
    job: Job, start: float, limit: float, guess: float, span: float
) -> tuple[float, int]:
    """The end of the piece from `start` towards `limit`, at most `guess` long, and its kind."""
    model = job.model
    if not model.features:
        return limit, SMOOTH
    samples = scratch(SAMPLES, model.denominator_end)
    direction = 1.0 if limit > start else -1.0
    shortest = max(32 * EPS * abs(start), 1e-30 * span)
    guess = max(guess, shortest)
    end = limit if abs(limit - start) <= guess else start + direction * guess
    # A jump may sit exactly on an end of this kind, so the next piece is told to look for one.
    kind = JUMP if end == limit else SMOOTH
    while True:
        length = abs(end - start)
        first = start + direction * nudge(start, length)
        last = end - direction * nudge(end, length)
        sample_features(job, first, last, samples)
        if model.first_jump:
            jump = call_for_float(model.first_jump, (job, samples, first, last))
            if 0.0 < abs(jump - start) < length:
                end, kind = jump, JUMP
                continue
        variation = _variation(job, samples, model.stair_end)
        if variation <= 1.0:
            return end, kind
        if length <= 1.1 * shortest:
            return end, SINGULAR if _variation(
                job, samples, model.exponent_end
            ) > 0.02 else TOO_FAST
        end = start + direction * max(length * max(0.1, 0.9 / variation), shortest)
        kind = SMOOTH


@kernel
def _probe(job: Job, t: float, out: Generator) -> None:
    if job.model.coefficients:
        evaluate(job, t, out)
    else:  # A field's time dependence is all in its basis functions.
        la.clear(out.values)
        call(job.model.basis, (t, job.p, flat(out.values)))


@addressed
def _has_pole(job: JobRef, at: float, length: float, t0: float, t1: float) -> int:
    """Whether the coefficients rise so steeply to a singular piece that it cannot be left out."""
    size = job.model.size or job.model.basis_size
    near, far = new(Generator, size, 1), new(Generator, size, 1)
    for side in (-length, length):
        if t0 <= at + 2048 * side <= t1:
            _probe(job, at + 2 * side, near)
            _probe(job, at + 2048 * side, far)
            for i in range(near.values.size):
                power = math.log(abs(flat(near.values)[i] / flat(far.values)[i])) / math.log(1024.0)
                if 0.3 < power < math.inf and (length / (t1 - t0)) ** (1.0 - power) > 1e-6:
                    return 1
    return 0


@kernel
def check_piece(job: Job, a: float, b: float, kind: int, t0: float, t1: float) -> int:
    """Refuse a piece of [t0, t1] that floats cannot resolve, unless it can be left out."""
    if kind == TOO_FAST:
        return fail(job, abi.UNRESOLVED, a)
    if kind == SINGULAR and call_for_status(job.model.has_pole, (job, a, abs(b - a), t0, t1)):
        return fail(job, abi.POLE, a if abs(a) > 1e-20 * (t1 - t0) else 0.0)
    return abi.DONE
