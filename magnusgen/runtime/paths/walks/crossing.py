"""When and where one path first meets `until` within a step.

Segments that the survey cannot settle are halved, by drawing the bridge's midpoint. Every random
number is a function of the seed, the path, the step and the segment, so none is drawn in vain.
"""

import math
from typing import NamedTuple

from magnusgen.runtime.model.abi import Job
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, scratch
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.runtime.native.records import local
from magnusgen.runtime.paths.random import U, philox, squared_radius, turn, uniform
from magnusgen.runtime.paths.walks.survey import FAR, Segment

_DEPTH = 40  # halvings, which leave a millionth of the step's spread
_MOST = 200_000  # segments in a step


class Bridge(NamedTuple):
    """One step of one path."""

    seed: U
    path: int
    edge: int  # the number of the step's end
    t: float  # the times at which to evaluate its ends
    end: float
    G: Array


@kernel
def _bits(key: U, low: int, high: int) -> tuple[U, U]:
    return philox(key, U(low), U(high))


@inlined
def event(edge: int, barriers: int, barrier: float) -> int:
    """The counter for a whole step. Counters 0 and 1 belong to the path's stream of normals."""
    return 2 + 2 * (edge * barriers + int(barrier))


@inlined
def escapes(odds: float, chance: U) -> bool:
    u = uniform(chance)
    return u * (1.0 + odds * (1.0 + 0.5 * odds)) >= 1.0 or u >= math.exp(-odds)


@kernel
def _share(segment: Segment, key: U, low: int, high: int) -> float:
    """The fraction of a simple segment at which its barrier is first met, or infinity."""
    before, (chance, choice) = segment.before, _bits(key, low, high)
    if escapes(segment.odds, chance):
        return math.inf
    # Given a crossing at the fraction x, x/(1 − x) is inverse Gaussian with mean before/|after| and
    # shape before²/variance. This is the sampler of Michael, Schucany and Haas, for its reciprocal.
    length, angle = _bits(key, low, high + 1)
    ratio = abs(segment.after) / before
    spread = 0.5 * segment.variance * squared_radius(length) * (turn(1.0, angle)[0] / before) ** 2
    odds = ratio + spread + math.sqrt(spread * (spread + 2.0 * ratio))
    if not (before > 0.0 and odds < 1e150):
        return 0.0
    if uniform(choice) * (odds + ratio) > odds:
        odds = ratio * ratio / odds
    return 1.0 / (1.0 + odds)


@kernel
def _scatter(z: Array, noise: Array, size: float, key: U, node: int) -> None:
    """z += size·G ξ."""
    for j in range(0, len(z) if size else 0, 2):
        length, angle = _bits(key, node, 2 + j)
        first, second = turn(size * math.sqrt(squared_radius(length)), angle)
        for i in range(len(z)):
            z[i] += noise[i, j] * first + (noise[i, j + 1] * second if j + 1 < len(z) else 0.0)


@kernel
def _project(job: Job, segment: Segment, noise: Array, z: Array) -> None:
    """Move z onto the segment's barrier at its time, the way that noise takes."""
    slopes, segment.chosen = scratch(job.model.barrier_count, len(z)), segment.barrier
    slope, last = slopes[int(segment.chosen)], math.inf
    for _ in range(8):
        call(job.model.survey, (job, segment, z, z, noise, slopes))
        variance = 0.0
        for j in range(len(z)):
            variance += slope[j] ** 2
        if not (0.0 < abs(segment.distance) < last and variance > 0.0):
            break
        last = abs(segment.distance)
        la.add_applied(z, -segment.scale * segment.distance / variance, noise, slope)


@kernel
def holds(job: Job, t: float, z: Array, noise: Array) -> bool:
    segment = local(Segment)
    segment.t = segment.end = t
    call(job.model.survey, (job, segment, z, z, noise, scratch(job.model.barrier_count, len(z))))
    return segment.touches > 0.0


@kernel
def first_passage(job: Job, bridge: Bridge, z: Array, last: Array) -> float:
    """The fraction of the step from z to `last` at which it stops, and z becomes its state then.

    Infinity if it does not stop, and NaN if that cannot be told.
    """
    n, count, segment, h = len(z), job.model.barrier_count, local(Segment), bridge.end - bridge.t
    ends, slopes = scratch(_DEPTH + 1, n), scratch(count, n)  # a segment's end at each depth
    la.assign(ends[0], 1.0, last)
    node, depth, start, width, key = 1, 0, 0.0, 1.0, U(0)  # The halves of node k are 2k and 2k + 1.
    for _ in range(_MOST):
        segment.t, segment.scale = bridge.t + start * h, math.sqrt(width)
        segment.end = bridge.t + (start + width) * h if start + width < 1.0 else bridge.end
        call(job.model.survey, (job, segment, z, ends[depth], bridge.G, slopes))
        share = math.inf
        if segment.odds < FAR:
            key = key or _bits(bridge.seed, bridge.path, -bridge.edge)[0]
            if segment.simple and depth == 0:
                counter = event(bridge.edge, count, segment.barrier)
                share = _share(segment, bridge.seed, bridge.path, counter)
            elif segment.simple:
                share = _share(segment, key, node, 0)
            elif depth < _DEPTH:
                la.assign(ends[depth + 1], 0.5, z)
                la.add(ends[depth + 1], 0.5, ends[depth])
                _scatter(ends[depth + 1], bridge.G, 0.5 * segment.scale, key, node)
                node, depth, width = 2 * node, depth + 1, 0.5 * width
                continue
            elif not (segment.touches or segment.defined):
                return math.nan
            elif segment.touches:
                share = 1.0 if segment.defined else 0.0
        if share <= 1.0:
            for i in range(n if share else 0):
                z[i] += share * (ends[depth, i] - z[i])
            if share and segment.simple and segment.driven:
                _scatter(z, bridge.G, segment.scale * math.sqrt(share * (1.0 - share)), key, node)
                segment.t = segment.end = segment.t + share * (segment.end - segment.t)
                _project(job, segment, bridge.G, z)
            return start + share * width
        la.assign(z, 1.0, ends[depth])
        start += width
        while node & 1:
            node, depth, width = node >> 1, depth - 1, 2.0 * width
        if not node:
            return math.inf
        node += 1
        la.assign(ends[depth], 1.0, ends[depth - 1])
    return math.nan
