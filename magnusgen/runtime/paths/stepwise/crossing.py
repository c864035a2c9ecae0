"""When and where one path first meets `until` within a step.

Where `bridge.py` cannot tell, the step is bisected by drawing the Brownian bridge's midpoint. Every
random number is a function of the seed, the path, the step and the node of that bisection, so none
is drawn in vain. The halves of node k are 2k and 2k + 1.
"""

import math
from typing import NamedTuple

from magnusgen.runtime.module.job import Job
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.runtime.native.records import local
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.paths.random import UInt, philox, point_on_circle, squared_radius, uniform
from magnusgen.runtime.paths.stepwise.bridge import NEGLIGIBLE_EXPONENT, Bridge

_DEPTH = 40  # halvings, which leave a millionth of the step's standard deviation
_MOST_NODES = 200_000  # in a step; with more, the path is running along the edge
_NEWTON_STEPS = 8  # onto a barrier, which converge long before that
_HUGE = 1e150  # Its square is near overflow.


class PathStep(NamedTuple):
    """One step of one path."""

    seed: UInt
    path: int
    edge: int  # the number of the step's end
    t: float  # the times at which to evaluate its ends
    end: float
    G: Array  # the bridge's noise, of shape (n, n)


@kernel
def _bits(key: UInt, low: int, high: int) -> tuple[UInt, UInt]:
    return philox(key, UInt(low), UInt(high))


@inlined
def step_counter(edge: int, barriers: int, barrier: float) -> int:
    """Return Philox's counter for a whole step. Counters 0 and 1 seed the path's normals."""
    return 2 + 2 * (edge * barriers + int(barrier))


@inlined
def escapes(exponent: float, bits: UInt) -> bool:
    """Draw whether a crossing of chance exp(−exponent) is avoided. A bound spares most exps."""
    u = uniform(bits)
    return u * (1.0 + exponent * (1.0 + 0.5 * exponent)) >= 1.0 or u >= math.exp(-exponent)


@kernel
def _crossing_fraction(bridge: Bridge, key: UInt, low: int, high: int) -> float:
    """Draw the fraction of a simple bridge at which its barrier is first met, or infinity.

    Given a crossing at the fraction x, x/(1 − x) is inverse Gaussian with mean before/|after| and
    shape before²/variance. This is the sampler of Michael, Schucany and Haas, for its reciprocal.
    """
    chance, choice = _bits(key, low, high)
    if escapes(bridge.crossing_exponent, chance):
        return math.inf
    radius, angle = _bits(key, low, high + 1)
    cosine, _ = point_on_circle(1.0, angle)
    ratio = abs(bridge.after) / bridge.before
    chi_squared = 0.5 * bridge.variance * squared_radius(radius) * (cosine / bridge.before) ** 2
    root = ratio + chi_squared + math.sqrt(chi_squared * (chi_squared + 2.0 * ratio))
    if not (bridge.before > 0.0 and root < _HUGE):
        return 0.0
    if uniform(choice) * (root + ratio) > root:
        root = ratio * ratio / root
    return 1.0 / (1.0 + root)


@kernel
def _add_noise(z: Array, noise: Array, size: float, key: UInt, node: int) -> None:
    """z += size·G ξ."""
    if not size:
        return
    for j in range(0, len(z), 2):
        radius, angle = _bits(key, node, 2 + j)
        first, second = point_on_circle(size * math.sqrt(squared_radius(radius)), angle)
        for i in range(len(z)):
            z[i] += noise[i, j] * first + (noise[i, j + 1] * second if j + 1 < len(z) else 0.0)


@kernel
def _project(job: Job, bridge: Bridge, noise: Array, z: Array) -> None:
    """Move z onto the bridge's barrier by Newton's method, in the direction that noise takes."""
    slopes = scratch(job.model.barrier_count, len(z))
    bridge.measured_barrier = bridge.barrier
    slope = slopes[int(bridge.barrier)]
    previous = math.inf
    for _ in range(_NEWTON_STEPS):
        call_at(job.model.examine_bridge, (job, bridge, z, z, noise, slopes))
        variance = 0.0
        for j in range(len(z)):
            variance += slope[j] ** 2
        if not (0.0 < abs(bridge.distance) < previous and variance > 0.0):
            break
        previous = abs(bridge.distance)
        la.add_matvec(z, -bridge.scale * bridge.distance / variance, noise, slope)


@kernel
def until_holds(job: Job, t: float, z: Array, noise: Array) -> bool:
    """Return whether the stopping condition holds in the state z at time t."""
    bridge = local(Bridge)
    bridge.t = t
    bridge.end = t
    slopes = scratch(job.model.barrier_count, len(z))
    call_at(job.model.examine_bridge, (job, bridge, z, z, noise, slopes))
    return bridge.touches > 0.0


@kernel
def _move_to_crossing(
    job: Job,
    bridge: Bridge,
    noise: Array,
    z: Array,
    last: Array,
    share: float,
    key: UInt,
    node: int,
) -> None:
    """Draw the state at that share of the bridge from z to `last`, given that it is a crossing."""
    for i in range(len(z)):
        z[i] += share * (last[i] - z[i])
    if bridge.simple and bridge.driven:
        _add_noise(z, noise, bridge.scale * math.sqrt(share * (1.0 - share)), key, node)
        bridge.t += share * (bridge.end - bridge.t)
        bridge.end = bridge.t
        _project(job, bridge, noise, z)


@kernel
def first_passage(job: Job, step: PathStep, z: Array, last: Array) -> float:
    """Return the fraction of the step from z to `last` at which it stops; z becomes its state then.

    That is infinity if it does not stop, and NaN if that cannot be told.
    """
    barriers = job.model.barrier_count
    h = step.end - step.t
    bridge = local(Bridge)
    slopes = scratch(barriers, len(z))
    ends = scratch(_DEPTH + 1, len(z))  # the state at the end of the node at each depth
    la.assign(ends[0], 1.0, last)
    node = 1
    depth = 0
    start = 0.0  # of the node, and its width, as fractions of the step
    width = 1.0
    key = UInt(0)
    for _ in range(_MOST_NODES):
        bridge.t = step.t + start * h
        bridge.end = step.t + (start + width) * h if start + width < 1.0 else step.end
        bridge.scale = math.sqrt(width)
        call_at(job.model.examine_bridge, (job, bridge, z, ends[depth], step.G, slopes))
        share = math.inf
        if bridge.crossing_exponent < NEGLIGIBLE_EXPONENT:
            key = key or _bits(step.seed, step.path, -step.edge)[0]
            if bridge.simple and depth == 0:
                counter = step_counter(step.edge, barriers, bridge.barrier)
                share = _crossing_fraction(bridge, step.seed, step.path, counter)
            elif bridge.simple:
                share = _crossing_fraction(bridge, key, node, 0)
            elif depth < _DEPTH:  # Draw the midpoint, and go into the first half.
                la.assign(ends[depth + 1], 0.5, z)
                la.add(ends[depth + 1], 0.5, ends[depth])
                _add_noise(ends[depth + 1], step.G, 0.5 * bridge.scale, key, node)
                node *= 2
                depth += 1
                width *= 0.5
                continue
            elif bridge.touches:
                share = 1.0 if bridge.defined else 0.0
            elif not bridge.defined:
                return math.nan
        if share <= 1.0:
            if share:
                _move_to_crossing(job, bridge, step.G, z, ends[depth], share, key, node)
            return start + share * width
        # Go on to the second half of the nearest node whose first half this ends.
        la.assign(z, 1.0, ends[depth])
        start += width
        while node & 1:
            node >>= 1
            depth -= 1
            width *= 2.0
        if not node:
            return math.inf
        node += 1
        la.assign(ends[depth], 1.0, ends[depth - 1])
    return math.nan
