"""First passage within a step, by the law of the Brownian bridge between its ends.

For each barrier the generated routine writes n + 2 rows: the distance d left to it, the variance
v = ∇dᵀ (h D) ∇d that the step's noise gives that distance, corrected for any curvature of d, and
the direction (h D) ∇d.
"""

import math

from magnusgen.runtime.abi import LANES, Array, Record
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.sampling.random import U, philox, squared_radius, turn, uniform


@kernel
def crossing(before: float, after: float, variance: float, seed: U, path: int, event: int) -> float:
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


@kernel
def project(
    model: Record, p: Array, t: float, noise: Array, barrier: int, z: Array, out: Array
) -> None:
    """Move the state in z's first lane onto the barrier, along the direction that noise takes."""
    rows = out[barrier * (model.n + 2) * LANES :]
    for _ in range(4):
        call(model.barriers, (t, p, noise, z, out, 1))
        if not rows[LANES] > 0.0 or rows[0] == 0.0:
            break
        for r in range(model.n):
            z[r * LANES] -= rows[0] / rows[LANES] * rows[(2 + r) * LANES]
