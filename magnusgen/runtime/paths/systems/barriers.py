"""First passage within a step, by the law of the Brownian bridge between its ends.

For each barrier the generated routine writes n + 2 rows: the distance d left to it, the variance
v = ∇dᵀ (h D) ∇d that the step's noise gives that distance, corrected for any curvature of d, and
the direction (h D) ∇d.
"""

import math

from magnusgen.runtime.model.abi import LANES, Job
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, flat, scratch
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.runtime.paths.random import U, philox, squared_radius, turn, uniform
from magnusgen.runtime.paths.systems.block import Place

_DISTANCE, _VARIANCE, _DIRECTION = range(3)


@inlined
def rows(job: Job) -> int:
    return _DIRECTION + job.model.n


@kernel
def _crossing(
    before: float, after: float, variance: float, seed: U, path: int, event: int
) -> float:
    """The fraction of the step at which the barrier is first met, or infinity."""
    if before <= 0.0:
        return 0.0
    # Counters 0 and 1 belong to the path's stream of normals.
    chance, choice = philox(seed, U(path), U(2 + 2 * event))
    if after > 0.0 and uniform(chance) >= math.exp(-2.0 * before * after / variance):
        return math.inf
    # Given a crossing at the fraction x, x/(1 − x) is inverse Gaussian with mean before/|after| and
    # shape before²/variance. This is the sampler of Michael, Schucany and Haas, for its reciprocal.
    length, angle = philox(seed, U(path), U(3 + 2 * event))
    ratio = abs(after) / before
    spread = 0.5 * variance * squared_radius(length) * (turn(1.0, angle)[0] / before) ** 2
    odds = ratio + spread + math.sqrt(spread * (spread + 2.0 * ratio))
    if uniform(choice) * (odds + ratio) > odds:
        odds = ratio * ratio / odds
    return 1.0 / (1.0 + odds)


@inlined
def first_crossing(place: Place, before: Array, after: Array, i: int) -> tuple[float, int]:
    """When in the step lane i first meets a barrier, and which. NaN if a distance is."""
    earliest, met = math.inf, 0
    for k in range(len(before)):
        first, last = before[k, _DISTANCE, i], after[k, _DISTANCE, i]
        early, late = before[k, _VARIANCE, i], after[k, _VARIANCE, i]
        if place.end == place.t:
            early = late = 0.0
        variance = 0.5 * (early + late)
        if first > 0.0 and first * last > 20.0 * variance:
            continue
        if math.isnan(first + last + variance):
            return math.nan, k
        if early > 0.0 and late > 0.0:  # each in its own spread
            first, last = first * math.sqrt(variance / early), last * math.sqrt(variance / late)
        event = place.edge * len(before) + k
        share = _crossing(first, last, variance, U(place.seed), place.path + i, event)
        if share < earliest:
            earliest, met = share, k
    return earliest, met


@kernel
def project(job: Job, t: float, noise: Array, barrier: int, z: Array) -> None:
    """Move the state in z's first lane onto the barrier, the way that noise takes, if any does."""
    n, out = job.model.n, scratch(job.model.barrier_count, rows(job), LANES)
    found, identity = out[barrier], scratch(n, n)
    call(job.model.barriers, (t, job.p, noise, flat(z), flat(out), 1))
    if not found[_VARIANCE, 0] > 0.0:
        la.set_identity(identity)
        noise = identity
    for _ in range(4):
        call(job.model.barriers, (t, job.p, noise, flat(z), flat(out), 1))
        if not found[_VARIANCE, 0] > 0.0 or found[_DISTANCE, 0] == 0.0:
            break
        for r in range(n):
            z[r, 0] -= found[_DISTANCE, 0] / found[_VARIANCE, 0] * found[_DIRECTION + r, 0]
