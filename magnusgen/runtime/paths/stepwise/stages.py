"""A step's force and integrals for a system of any size, each stage over all of a block's paths."""

from magnusgen.runtime.module.job import Job, JobRef
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import addressed, kernel, shared
from magnusgen.runtime.native.tracing.values import Number
from magnusgen.runtime.native.workspace import flat, scratch
from magnusgen.runtime.paths.layout import ROW_STRIDE
from magnusgen.runtime.paths.stepwise.error import add_square
from magnusgen.runtime.paths.stepwise.routines import routine_on_rows, times_inside
from magnusgen.runtime.paths.systems.block import (
    CORRECTION,
    SQUARED_CHANGES,
    SQUARED_MOVES,
    BlockRef,
)
from magnusgen.runtime.paths.systems.products import add_mixed_rows, fill_row
from magnusgen.runtime.paths.systems.steps import StepWeights


def link_force_and_integrands(model: Model) -> None:
    """Compile those two routines, if the model has them, for the rows of a block."""
    for name in ("force", "integrands"):
        if name in model.routine and not getattr(model.record, name):
            setattr(model.record, name, routine_on_rows(model, name, ROW_STRIDE))


@shared
def trapezoid(integral: Number, before: Number, after: Number, h: float) -> tuple[Number, Number]:
    """Return an integral after a step, and its correction beyond the rectangle rule.

    An integral feeds no error back, so only half of that correction counts.
    """
    return integral + (before + after) * (h * 0.5), (after - before) * (h * 0.25)


@kernel
def add_force(
    job: Job,
    times: tuple[float, float],
    weights: StepWeights,
    old: Array,
    z: Array,
    correction: Array,
    width: int,
) -> None:
    """Add ETD2RK's two terms to z, the linear step from `old`. `correction` starts as zeros."""
    model = job.model
    force = scratch(model.force_count, ROW_STRIDE)
    change = scratch(model.force_count, ROW_STRIDE)
    call_at(model.force, (job, times[0], flat(old), flat(force), width))
    add_mixed_rows(z, weights.P1, force, width)
    call_at(model.force, (job, times[1], flat(z), flat(change), width))
    for r in range(model.force_count):
        la.add(change[r, :width], -1.0, force[r])
    add_mixed_rows(correction, weights.P2, change, width)
    for r in range(model.n):
        la.add(z[r, :width], 1.0, correction[r])


@addressed
def complete_step(job: JobRef, block: BlockRef, k: int, weights: StepWeights) -> None:
    """Complete step k of the window, whose linear part has been taken."""
    model = job.model
    n = model.n
    width = block.cursor.alive
    rows = n + model.integrand_count
    old = block.states[k]
    state = block.states[k + 1]
    correction = state[CORRECTION * rows :]
    h = block.times[k + 1] - block.times[k]
    times = times_inside(block.times[k], block.times[k + 1], model.steps_per_piece > 0)
    before = scratch(model.integrand_count, ROW_STRIDE)
    after = scratch(model.integrand_count, ROW_STRIDE)
    for r in range(n):
        fill_row(correction[r], 0.0, width)
    if model.force_count:
        add_force(job, times, weights, old, state, correction, width)
    if model.integrand_count:
        call_at(model.integrands, (job, times[0], flat(old), flat(before), width))
        call_at(model.integrands, (job, times[1], flat(state), flat(after), width))
    for r in range(n, rows):
        for i in range(width):
            state[r, i], correction[r, i] = trapezoid(
                old[r, i], before[r - n, i], after[r - n, i], h
            )
    for r in range(rows):
        old_correction = old[CORRECTION * rows + r]
        changes = SQUARED_CHANGES * rows + r
        moves = SQUARED_MOVES * rows + r
        for i in range(width):
            state[changes, i] = add_square(old[changes, i], correction[r, i] - old_correction[i])
            state[moves, i] = add_square(old[moves, i], state[r, i] - old[r, i])
