"""The general fixed step of one state, for any scheme and any case."""

from magnusgen.runtime.module.job import JobRef
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import DONE, INDEFINITE
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Vector
from magnusgen.runtime.native.cholesky import ROUNDOFF_VARIANCE, factor_in_place
from magnusgen.runtime.native.intrinsics import call_for_status
from magnusgen.runtime.native.jit import addressed, by_symbol, define_symbol
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.records import local
from magnusgen.runtime.native.tracing.trace import WIDTH
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.paths.layout import ROW_STRIDE
from magnusgen.runtime.paths.stepwise.routines import times_inside
from magnusgen.runtime.paths.stepwise.stages import add_force, link_force_and_integrands
from magnusgen.runtime.paths.stepwise.tables import split_enlarged
from magnusgen.runtime.paths.systems.products import fill_row
from magnusgen.runtime.paths.systems.steps import FactoredStep, StepWeights
from magnusgen.runtime.transitions.request import Diagnostics
from magnusgen.runtime.transitions.scalar import link_adaptive, link_fixed


@addressed
def find_linear_step(
    job: JobRef, t: float, h: float, step: FactoredStep, weights: StepWeights
) -> int:
    """Find S, b, the factor F of Σ, and the weights of any force, by the transition kernels."""
    model = job.model
    seen = local(Diagnostics)
    enlarged = new(PackedTransition, model.size, 1)
    needs_fixed_step = model.method + model.pade_p + model.pade_q + model.midpoint_forcing > 0
    if (model.force_count or model.split_step) and not needs_fixed_step:
        status = call_for_status(model.adaptive_interval, (job, t, t + h, enlarged, seen))
    else:
        status = call_for_status(model.fixed_interval, (job, t, t + h, 1, enlarged, seen))
    if status or seen.indefinite:
        return status or INDEFINITE
    split_enlarged(enlarged, h, step, weights)
    factor_in_place(step.F, ROUNDOFF_VARIANCE)
    return DONE


def link_linear_step(model: Model) -> None:
    """Compile `find_linear_step`, and the kernel that it calls for this model."""
    if (model.forced or model.flows) and not model.fixed_step_option:
        link_adaptive(model)
    else:
        link_fixed(model)
    define_symbol(find_linear_step)


call_linear_step = by_symbol(find_linear_step)


@addressed
def _general_step(job: JobRef, z: Vector, t: float, h: float, xi: Vector, out: Vector) -> int:
    """out = S z + b + F ξ, and then ETD2RK's terms for any force."""
    model = job.model
    n = model.n
    step = new(FactoredStep, n, 1)
    weights = new(StepWeights, n, 1)
    # The force works on the first column of a block.
    old = scratch(n, ROW_STRIDE)
    moved = scratch(n, ROW_STRIDE)
    correction = scratch(n, ROW_STRIDE)
    status = call_linear_step(job, t, h, step, weights)
    if status:
        return status
    la.add_matvec(step.b, 1.0, step.S, z)
    la.add_matvec(step.b, 1.0, step.F, xi)
    for i in range(n):
        fill_row(old[i], z[i], WIDTH)
        fill_row(moved[i], step.b[i], WIDTH)
        correction[i, 0] = 0.0
    if model.force_count:
        times = times_inside(t, t + h, model.steps_per_piece > 0)
        add_force(job, times, weights, old, moved, correction, 1)
    for i in range(n):
        out[i] = moved[i, 0]
    return DONE


def link_general_step(model: Model) -> None:
    """Compile the general step, which the module's own leaves its rare cases to."""
    link_linear_step(model)
    link_force_and_integrands(model)
    model.link(general_step=_general_step)
