"""Cutting time into pieces on which the coefficients are smooth and hide nothing.

A model lists its features: inner expressions that say where its coefficients change fast. A
piece ends where a switch changes sign or a stair passes a whole number. It is also kept so short
that a phase turns by less than half a cycle, and that the argument of a bump, an exponent or a
denominator changes by a bounded factor. Far from a pulse its argument is large, so pieces shrink
geometrically as they near it and none can stride over it.
"""

import math

from magnusgen.runtime import abi
from magnusgen.runtime.abi import Array, Record
from magnusgen.runtime.model import Model
from magnusgen.runtime.native.intrinsics import call, call_for_float
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.stepping.linalg import EPS
from magnusgen.runtime.stepping.workspace import SAMPLES

# How a piece ends. A singular piece is a few floats long, and a denominator vanishes in it.
SMOOTH, JUMP, SINGULAR, TOO_FAST = range(4)


def link(model: Model) -> None:
    """Compile what `next_piece` needs for this model."""
    model.link("features")
    if model.jumps:
        arguments = abi.MODEL_TYPE, abi.VECTOR, abi.MATRIX, abi.REAL, abi.REAL
        model.link_kernel("first_jump", _first_jump, arguments)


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
def _feature(model: Record, p: Array, samples: Array, t: float, k: int) -> float:
    call(model.features, (t, p, samples[SAMPLES]))
    return samples[SAMPLES, k]


@kernel
def _hidden_crossing(
    model: Record, p: Array, samples: Array, k: int, first: float, spacing: float
) -> float:
    """A time between samples at which feature k is out of its cell, or NaN."""
    stair = k >= model.feature_ends[abi.SWITCH]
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
            at_u, at_v = _feature(model, p, samples, u, k), _feature(model, p, samples, v, k)
            if _cell(at_u, stair) not in (cell, 0.0 if not stair else cell):
                return u
            a, b = (a, v) if sign * at_u < sign * at_v else (u, b)
    return math.nan


@addressed
def _first_jump(model: Record, p: Array, samples: Array, first: float, last: float) -> float:
    """The last float before some switch or stair leaves its cell, or NaN."""
    spacing = (last - first) / (SAMPLES - 1)
    found, outside = -1, math.nan
    for i in range(1, SAMPLES):
        for k in range(model.feature_ends[abi.STAIR]):
            stair = k >= model.feature_ends[abi.SWITCH]
            if found < 0 and _cell(samples[i, k], stair) != _cell(samples[0, k], stair):
                found, outside = k, last if i == SAMPLES - 1 else first + i * spacing
    for k in range(model.feature_ends[abi.STAIR]):
        if found < 0:
            outside = _hidden_crossing(model, p, samples, k, first, spacing)
            found = -1 if math.isnan(outside) else k
    if found < 0:
        return math.nan
    stair = found >= model.feature_ends[abi.SWITCH]
    cell, inside = _cell(samples[0, found], stair), first
    for _ in range(120):
        middle = 0.5 * (inside + outside)
        if middle in (inside, outside):
            break
        if _cell(_feature(model, p, samples, middle, found), stair) == cell:
            inside = middle
        else:
            outside = middle
    return inside


@inlined
def _warp(value: float, kind: int) -> float:
    """A scale on which the feature may move by 1 within a piece."""
    if kind == abi.PHASE:
        return value / 3.0
    if kind == abi.DENOMINATOR:
        return math.log(abs(value) + 1e-320) / 1.5
    stretched = math.asinh(value) / 2.0
    return stretched + min(max(value, 0.0), 750.0) / 8.0 if kind == abi.EXPONENT else stretched


@kernel
def _variation(model: Record, samples: Array, kind: int) -> float:
    largest = 0.0
    for k in range(model.feature_ends[kind - 1], model.feature_ends[kind]):
        total, previous = 0.0, _warp(samples[0, k], kind)
        for i in range(1, SAMPLES):
            current = _warp(samples[i, k], kind)
            if abs(current - previous) < math.inf:
                total += abs(current - previous)
            previous = current
        largest = max(largest, total)
    return largest


@kernel
def next_piece(
    model: Record, p: Array, samples: Array, start: float, limit: float, guess: float, span: float
) -> tuple[float, int]:
    """The end of the piece from `start` towards `limit`, at most `guess` long, and its kind."""
    if samples.shape[1] == 0:
        return limit, SMOOTH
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
        for i in range(SAMPLES - 1):
            call(model.features, (first + (last - first) * i / (SAMPLES - 1), p, samples[i]))
        call(model.features, (last, p, samples[SAMPLES - 1]))
        if model.first_jump:
            jump = call_for_float(model.first_jump, (model, p, samples, first, last))
            if 0.0 < abs(jump - start) < length:
                end, kind = jump, JUMP
                continue
        variation = 0.0
        for feature in range(abi.PHASE, abi.DENOMINATOR + 1):
            change = _variation(model, samples, feature)
            variation = max(variation, change)
        if variation <= 1.0:
            return end, kind
        if length <= 1.1 * shortest:
            return end, SINGULAR if change > 0.02 else TOO_FAST
        end = start + direction * max(length * max(0.1, 0.9 / variation), shortest)
        kind = SMOOTH
