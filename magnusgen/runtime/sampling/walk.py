"""One step of a block of paths, for models with a force, path integrals or barriers.

The rows of z are the n states, the path integrals, and each path's time of stopping. The rows of
`step` are S, F and b, then the force's two weights, h·D, and the identity.
"""

import math

import numba

from magnusgen.runtime import abi
from magnusgen.runtime.abi import LANES, MATRIX, VECTOR, Array, Record
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import addressed, kernel
from magnusgen.runtime.sampling import barriers, lanes
from magnusgen.runtime.sampling.random import U
from magnusgen.runtime.stepping.pieces import nudge

SLOTS = 8
_OLD, _FIRST, _SECOND, _BEFORE, _AFTER, _LONE, _LONE_OUT, _WATCH = range(SLOTS)

# (model, p, step, t, end, z, xi, scratch, width, seed, first path, step number)
SIGNATURE = (
    abi.MODEL_TYPE, VECTOR, MATRIX, abi.REAL, abi.REAL, VECTOR, VECTOR, MATRIX,
    abi.INT, numba.uint64, abi.INT, abi.INT,
)  # fmt: skip


@kernel
def apply_force(
    model: Record, p: Array, step: Array, t: float, end: float, z: Array, scratch: Array, width: int
) -> None:
    """Add the force N to the linear step by the exponential Runge–Kutta rule ETD2RK.

    With P₁ = ∫ S(end, s) ds and P₂ = ∫ S(end, s) (s − t)/h ds: the predictor is the linear step
    plus P₁ N(old), and the corrector adds P₂ (N(predictor) − N(old)).
    """
    n, first, second = model.n, scratch[_FIRST], scratch[_SECOND]
    call(model.force, (t, p, scratch[_OLD], first, width))
    lanes.add_mixed(z, step[2 * n + 1 : 3 * n + 1], first, width)
    call(model.force, (end, p, z, second, width))
    for r in range((model.size - n) // 2):
        change, base = second[r * LANES :], first[r * LANES :]
        for i in range(width):
            change[i] -= base[i]
    for r in range(n):
        first[r * LANES] = z[r * LANES]
    lanes.add_mixed(z, step[3 * n + 1 : 4 * n + 1], second, width)
    for r in range(n):  # The first lane tallies how much of each predictor the corrector undoes.
        at = r * LANES
        move = first[at] - scratch[_OLD, at]
        scratch[_WATCH, at] += move * (first[at] - z[at])
        scratch[_WATCH, at + 1] += move * move


def unstable_force(scratch: Array, n: int) -> str | None:
    """A warning if the corrector has undone more than all of the predictor, as when h N' < −2."""
    undone, moved = (scratch[_WATCH, k : n * LANES : LANES] for k in (0, 1))
    if not (undone > moved).any():
        return None
    return (
        "the force changes too fast with the state for this step, so its explicit rule is "
        "unstable; shorten dt, or move the force's stiff linear part into L"
    )


@kernel
def _integrate(
    model: Record, p: Array, t: float, end: float, h: float, z: Array, scratch: Array, width: int
) -> None:
    """The trapezoidal rule."""
    call(model.integrands, (t, p, scratch[_OLD], scratch[_FIRST], width))
    call(model.integrands, (end, p, z, scratch[_SECOND], width))
    for r in range(model.integrand_count):
        total = z[(model.n + r) * LANES :]
        first, second = scratch[_FIRST, r * LANES :], scratch[_SECOND, r * LANES :]
        for i in range(width):
            total[i] += 0.5 * h * (first[i] + second[i])


@kernel
def _stop_lane(
    model: Record, p: Array, step: Array, t: float, h: float, z: Array, scratch: Array,
    i: int, barrier: int, share: float,
) -> None:  # fmt: skip
    """Take lane i back to where it met the barrier."""
    n, old, lone = model.n, scratch[_OLD], scratch[_LONE]
    for r in range(n):
        lone[r * LANES] = old[r * LANES + i] + share * (z[r * LANES + i] - old[r * LANES + i])
    if share > 0.0:
        noisy = scratch[_BEFORE, (barrier * (n + 2) + 1) * LANES + i] > 0.0
        metric = step[4 * n + 1 : 5 * n + 1] if noisy else step[5 * n + 1 :]
        barriers.project(model, p, t + share * h, metric, barrier, lone, scratch[_LONE_OUT])
    for r in range(n):
        z[r * LANES + i] = lone[r * LANES]
    if model.integrand_count:
        call(model.integrands, (t + share * h, p, lone, scratch[_LONE_OUT], 1))
    for r in range(model.integrand_count):
        mean = 0.5 * (scratch[_FIRST, r * LANES + i] + scratch[_LONE_OUT, r * LANES])
        z[(n + r) * LANES + i] = old[(n + r) * LANES + i] + (share * h * mean if share else 0.0)
    z[(n + model.integrand_count) * LANES + i] = t + share * h


@kernel
def _stop(
    model: Record, p: Array, step: Array, t: float, h: float, z: Array, scratch: Array,
    width: int, seed: U, first_path: int, number: int,
) -> bool:  # fmt: skip
    """Stop the lanes that met a barrier, and hold those that had. False if a distance is NaN."""
    rows, before, after = model.n + model.integrand_count, scratch[_BEFORE], scratch[_AFTER]
    stopped = z[rows * LANES :]
    for r in range(rows):
        row, old = z[r * LANES :], scratch[_OLD, r * LANES :]
        for i in range(width):
            row[i] = old[i] if stopped[i] < math.inf else row[i]
    for i in range(width):
        if stopped[i] < math.inf:
            continue
        earliest, met = math.inf, 0
        for k in range(model.barrier_count):
            at = k * (model.n + 2) * LANES + i
            variance = 0.5 * (before[at + LANES] + after[at + LANES])
            if before[at] > 0.0 and before[at] * after[at] > 20.0 * variance:
                continue
            if math.isnan(before[at] + after[at] + variance):
                return False
            event = number * model.barrier_count + k
            first, last = before[at], after[at]
            if before[at + LANES] > 0.0 and after[at + LANES] > 0.0:  # each in its own spread
                first *= math.sqrt(variance / before[at + LANES])
                last *= math.sqrt(variance / after[at + LANES])
            share = barriers.crossing(first, last, variance, seed, first_path + i, event)
            if share < earliest:
                earliest, met = share, k
        if earliest <= 1.0:
            _stop_lane(model, p, step, t, h, z, scratch, i, met, earliest)
    return True


@addressed
def walk(
    model: Record, p: Array, step: Array, t: float, end: float, z: Array, xi: Array, scratch: Array,
    width: int, seed: U, first_path: int, number: int,
) -> int:  # fmt: skip
    """Step from t to end. A step of no length only stops paths that start past a barrier."""
    n, h, rows = model.n, end - t, model.n + model.integrand_count
    # Both ends are taken from inside the step, in case a coefficient jumps there.
    early, late = t + nudge(t, h), end - nudge(end, h)
    lanes.copy_rows(scratch[_OLD], z, rows, width)
    if h > 0.0:
        call(model.advance, (step, z, xi, width))
        if model.force:
            apply_force(model, p, step, early, late, z, scratch, width)
        if model.integrand_count:
            _integrate(model, p, early, late, h, z, scratch, width)
    if model.barrier_count:
        noise = step[4 * n + 1 : 5 * n + 1]
        call(model.barriers, (early, p, noise, scratch[_OLD], scratch[_BEFORE], width))
        call(model.barriers, (late, p, noise, z, scratch[_AFTER], width))
        if h == 0.0:
            for k in range(model.barrier_count):
                for ends in (scratch[_BEFORE], scratch[_AFTER]):
                    for i in range(width):
                        ends[(k * (n + 2) + 1) * LANES + i] = 0.0
        if not _stop(model, p, step, t, h, z, scratch, width, seed, first_path, number):
            return abi.BLOWN_UP
    return abi.DONE if lanes.all_finite(z, rows, width) else abi.BLOWN_UP
