"""From the transitions of a stepwise run to its `FactoredStep` and `StepWeights`.

With a force, the linear system has two more states for each that feels it, z′ = L z + u and u′ = v.
The transition of that enlarged system holds P₁ and h P₂.
"""

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.module.generator import evaluate_generator
from magnusgen.runtime.module.job import Job, set_parameters
from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.native.cholesky import ROUNDOFF_VARIANCE, factor_in_place
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.packed import new, view
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.native.spectral import fastest_rate
from magnusgen.runtime.paths.systems.factors import factor_steps
from magnusgen.runtime.paths.systems.steps import FactoredStep, StepTables, StepWeights
from magnusgen.runtime.plan.intervals import Intervals, plan_intervals
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.verification import planned_transitions

# The bridge takes the drift to be constant in a step. Past the first h·rate that is far off, and
# the second is what the warning suggests.
_LONGEST_SCALED_STEP = 1.0
_SUGGESTED_SCALED_STEP = 0.1
# A flow acts at mid-step, so a state that the drift damps keeps too little of its variance. This
# weight on the loss gives a warning once that is some 15 %. Under these e-folds it is not counted.
_DAMPING_WEIGHT = 3.0
_NEGLIGIBLE_DAMPING = 0.1


@kernel
def split_enlarged(
    enlarged: PackedTransition, h: float, step: FactoredStep, weights: StepWeights
) -> None:
    """Take the states' own transition, and the force's weights, out of the enlarged system's."""
    n = step.n
    m = (enlarged.n - n) // 2
    for i in range(n):
        step.b[i] = enlarged.b[i]
        for j in range(n):
            step.S[i, j] = enlarged.S[i, j]
            step.F[i, j] = enlarged.Sigma[i, j]
            weights.P1[i, j] = enlarged.S[i, n + j] if j < m else 0.0
            weights.P2[i, j] = enlarged.S[i, n + m + j] / h if j < m and h > 0.0 else 0.0


@entry
def _split_all(intervals: Intervals, transitions: Array, steps: Array, weights: Array) -> None:
    for row in range(len(transitions)):
        for k in range(len(intervals.starts)):
            split_enlarged(
                view(PackedTransition, transitions)[row, k],
                intervals.ends[k] - intervals.starts[k],
                view(FactoredStep, steps)[row, k],
                view(StepWeights, weights)[row, k],
            )


@entry
def _fill_bridge_noise(
    job: Job, values: Array, intervals: Intervals, weights: Array
) -> tuple[float, float]:
    """Fill in G from D at each step's middle. Returns the largest h·rate, and that rate."""
    job = by_reference(job)
    middle = new(Generator, job.model.size, 1)
    worst = 0.0, 0.0
    for row in range(len(values)):
        set_parameters(job.p, values[row])
        for k in range(len(intervals.starts)):
            h = intervals.ends[k] - intervals.starts[k]
            out = view(StepWeights, weights)[row, k]
            evaluate_generator(job, intervals.starts[k] + 0.5 * h, middle)
            for i in range(out.n):
                for j in range(out.n):
                    out.G[i, j] = h * middle.D[i, j]
            factor_in_place(out.G, ROUNDOFF_VARIANCE)
            rate = fastest_rate(middle.L)
            if h * rate > worst[0]:
                worst = h * rate, rate
    return worst


def _add_bridges(model: Model, values: Array, intervals: Intervals, weights: StepWeights) -> Report:
    """Fill in G, and report a step that is too long for a bridge."""
    model.link_generator()
    scaled_step, rate = _fill_bridge_noise(model.job(), writable(values), intervals, weights.values)
    scaled_step *= model.parts
    if scaled_step <= _LONGEST_SCALED_STEP:
        return Report()
    return Report(
        warning=f"dt times the fastest rate is {scaled_step:.3g}, too long to tell whether a path "
        f"met `until` within a step; dt={_SUGGESTED_SCALED_STEP / rate:.1g} would do"
    )


def _lost_to_damping(half_step: Array) -> Array:
    """Return the share of a flow's variance that each state lacks, for a stack of S."""
    kept = np.abs(half_step.diagonal(0, -2, -1)).clip(1e-300)
    e_folds = np.maximum(-2 * np.log(kept), _NEGLIGIBLE_DAMPING)
    lost = -np.expm1(-2 * e_folds) / (2 * e_folds) - np.exp(-e_folds)
    return np.where(e_folds > _NEGLIGIBLE_DAMPING, lost, 0.0)


def tabulate_steps(
    model: Model, schedule: Schedule, stop: Array | None, values: Array, starts: Array, ends: Array
) -> tuple[StepTables, Array]:
    """Return the tables for these steps, and the index of each step in them.

    Beside flows, each step has two neighbouring tables, one for each of its halves.
    """
    if not model.flows:
        return _tabulate_whole(model, schedule, stop, values, starts, ends)
    edges = np.column_stack([starts, starts + (ends - starts) / 2, ends])
    halves = edges[:, :2].ravel(), edges[:, 1:].ravel()
    (steps, weights, report), index = _tabulate_whole(model, schedule, stop, values, *halves)
    StepWeights(weights).damped = _DAMPING_WEIGHT * _lost_to_damping(FactoredStep(steps).S)
    if not model.constant or not len(index):
        return StepTables(steps, weights, report), index[::2] // 2
    used, index = np.unique(index[::2], return_inverse=True)  # Both halves are alike.
    twice = used.repeat(2)
    return StepTables(steps.take(twice, 1), weights.take(twice, 1), report), index


def _tabulate_whole(
    model: Model, schedule: Schedule, stop: Array | None, values: Array, starts: Array, ends: Array
) -> tuple[StepTables, Array]:
    # Beside a force or a flow, the linear part is integrated to rtol, however stiff it is.
    is_adaptive = (model.forced or model.flows) and not model.fixed_step_option
    intervals = Intervals(starts, ends, np.full(len(starts), 0 if is_adaptive else 1))
    plan = plan_intervals(model, schedule.edges, intervals, schedule.rtol)
    planned = planned_transitions(model, plan, values, stop)
    if planned.indefinite:
        raise IntegrationError(planned.indefinite)
    shape = len(values), max(len(plan.intervals.starts), 1)
    steps = FactoredStep.zeros(model.n + model.drivers, *shape)
    weights = StepWeights.zeros(steps.n, *shape)
    _split_all(plan.intervals, planned.transitions.values, steps.values, weights.values)
    if model.noise != "none":
        factor_steps(steps, planned.diagnostics["condition"])
    report = planned.report
    if model.barriers:
        report |= _add_bridges(model, values, plan.intervals, weights)
    return StepTables(steps.values, weights.values, report), plan.index
