"""A step's force and integrals for a system of any size, each stage over all lanes.

The force N is added by the exponential Runge–Kutta rule ETD2RK. The predictor is the linear step
plus P₁ N(old), and the correction is P₂ (N(predictor) − N(old)). Integrals take the
trapezoidal rule.
"""

from magnusgen.runtime.model.abi import PITCH, Job, JobRef
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array, flat, scratch
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.paths.systems import lanes
from magnusgen.runtime.paths.systems.block import CORRECTION, MOVED, STRAIN, BlockRef
from magnusgen.runtime.paths.systems.course import Weights
from magnusgen.runtime.paths.walks.along import on_rows
from magnusgen.runtime.plan.pieces import nudge

# An integral feeds no error back, so only this share of its correction counts.
INTEGRAL_WEIGHT = 0.5


def link(model: Model) -> None:
    for name in ("force", "integrands"):
        if name in model.routine and not getattr(model.linked, name):
            setattr(model.linked, name, on_rows(model, name, PITCH))


@inlined
def inside(job: Job, t: float, end: float) -> tuple[float, float]:
    """Both ends of a step, taken from within it if something may jump there."""
    if not job.model.cuts:
        return t, end
    return t + nudge(t, end - t), end - nudge(end, end - t)


@kernel
def apply_force(
    job: Job,
    times: tuple[float, float],
    weights: Weights,
    rows: tuple[Array, Array, Array],
    width: int,
) -> None:
    """`rows` are the old states, the linear step's, and zeros that become the correction."""
    (old, z, correction), model = rows, job.model
    force, change = scratch(model.force_count, PITCH), scratch(model.force_count, PITCH)
    call(model.force, (job, times[0], flat(old), flat(force), width))
    lanes.add_mixed(z, weights.P1, force, width)
    call(model.force, (job, times[1], flat(z), flat(change), width))
    for r in range(model.force_count):
        later, earlier = change[r], force[r]
        for i in range(width):
            later[i] -= earlier[i]
    lanes.add_mixed(correction, weights.P2, change, width)
    for r in range(model.n):
        total, part = z[r], correction[r]
        for i in range(width):
            total[i] += part[i]


@addressed
def walk(job: JobRef, block: BlockRef, k: int, weights: Weights) -> None:
    """Complete step k, whose linear part has been taken."""
    model, width, old, new = job.model, block.place.alive, block.planes[k], block.planes[k + 1]
    n, count, h = model.n, model.integrand_count, block.times[k + 1] - block.times[k]
    times, rows = inside(job, block.times[k], block.times[k + 1]), n + count
    correction, before, after = (
        new[CORRECTION * rows :],
        scratch(count, PITCH),
        scratch(count, PITCH),
    )
    for r in range(n):
        lanes.fill(correction[r], 0.0, width)
    if model.force_count:
        apply_force(job, times, weights, (old, new, correction), width)
    if count:
        call(model.integrands, (job, times[0], flat(old), flat(before), width))
        call(model.integrands, (job, times[1], flat(new), flat(after), width))
    for r in range(count):
        for i in range(width):
            new[n + r, i] = old[n + r, i] + 0.5 * h * (before[r, i] + after[r, i])
            correction[n + r, i] = INTEGRAL_WEIGHT * 0.5 * h * (after[r, i] - before[r, i])
    for r in range(rows):
        earlier, strain, moved = old[CORRECTION * rows + r], STRAIN * rows + r, MOVED * rows + r
        for i in range(width):
            new[strain, i] = old[strain, i] + (correction[r, i] - earlier[i]) ** 2
            new[moved, i] = old[moved, i] + (new[r, i] - old[r, i]) ** 2
