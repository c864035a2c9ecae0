"""A system's `moments` and `transition`."""

from dataclasses import replace

import numpy as np

from magnusgen.runtime.arguments.call import Call, require_closed_moments, require_linear
from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.drivers.outputs import output_moments
from magnusgen.runtime.drivers.warnings import warn
from magnusgen.runtime.laws.conditioning import require_well_conditioned
from magnusgen.runtime.laws.multiplicative import packed_moments, unpacked_moments, variance_warning
from magnusgen.runtime.laws.starts import start_covariances
from magnusgen.runtime.laws.systems import propagate, require_finite_moments
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.intervals import plan_between_outputs
from magnusgen.runtime.plan.kicks import kicks_of_run
from magnusgen.runtime.resources.memory import require_matrices
from magnusgen.runtime.results.labels import Labels
from magnusgen.runtime.results.runs import Moments, Transition, standard_deviations
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.verification import PlannedTransitions, planned_transitions


def _between_outputs(
    model: Model, caller: str, schedule: Schedule, values: Array
) -> PlannedTransitions:
    require_linear(model, caller)
    return planned_transitions(model, plan_between_outputs(model, schedule), values)


def _gaussian_moments(call: Call) -> tuple[Array, Array, Report]:
    """Return the mean and covariance at every edge."""
    model = call.model
    schedule = call.schedule
    require_matrices(3 * call.count * len(schedule.edges), model.n, "the moments")
    planned = _between_outputs(model, "moments", schedule, call.values)
    require_well_conditioned(planned, call.z0)
    start = start_covariances(model, call.values, call.cov0, schedule.edges[0])
    mean, cov = propagate(model, planned.transitions, planned.plan.index, call.z0, start)
    require_finite_moments(schedule.edges, mean, cov)
    warn(planned.indefinite, planned.report.warning)
    return mean, cov, planned.report


def _moment_states(call: Call, start: Array) -> tuple[Array, Report]:
    """Return the states of the moments' own system at every edge, leaving out any kicks."""
    exact = replace(call.schedule, dt=None)
    linear = replace(call, model=call.model.moment_system, schedule=exact, z0=start, cov0=None)
    states, _, report = _gaussian_moments(linear)
    return states, report


def _kicked_moment_states(call: Call, start: Array) -> tuple[Array, Report]:
    """Return the same with the kicks. After each, the products of the means are formed anew."""
    model = call.model
    edges = call.schedule.edges
    states = np.empty((call.count, len(edges), start.shape[1]))
    report = Report()
    for row in range(call.count):
        values = call.values[row % len(call.values)]
        state = states[row, 0] = start[row % len(start)]
        _, times, jumps = kicks_of_run(model, values, edges)
        bounds = [edges[0], *times, edges[-1]]
        for first, last, jump in zip(bounds, bounds[1:], [0, *jumps[:, : model.n]], strict=False):
            mean, cov = unpacked_moments(model, state[None])
            is_passed = (first < edges) & (edges <= last)
            own = np.union1d(edges[is_passed], [first, last])
            stretch = replace(
                call, values=values[None], count=1, schedule=replace(call.schedule, edges=own)
            )
            found, own_report = _moment_states(stretch, packed_moments(model, mean + jump, cov))
            states[row, is_passed] = found[0, np.searchsorted(own, edges[is_passed])]
            state = found[0, -1]
            report |= own_report
    return states, report


def _multiplicative_moments(call: Call) -> tuple[Array, Array, Report]:
    """Return the moments under multiplicative noise, from their own linear system."""
    model = call.model
    edges = call.schedule.edges
    require_closed_moments(model, "moments")
    cov0 = start_covariances(model, call.values, call.cov0, edges[0])
    find = _kicked_moment_states if model.kicks else _moment_states
    states, report = find(call, packed_moments(model, call.z0, cov0))
    warn(variance_warning(model, call.values, edges[-1], states[:, -1], edges[-1] - edges[0]))
    return *unpacked_moments(model, states), report


def system_moments(call: Call) -> Moments:
    """Return the exact mean and covariance at each output."""
    model = call.model
    schedule = call.schedule
    mean, cov, report = (_multiplicative_moments if model.flows else _gaussian_moments)(call)
    kept = slice(None) if call.batched else 0, schedule.outputs
    labels = Labels.of(model, call.values, report)
    mean = mean[kept]
    cov = cov[kept]
    outputs = output_moments(model, call.values, schedule.times, mean, cov)
    return Moments(labels, schedule.times, mean, standard_deviations(cov), cov, _outputs=outputs)


def system_transition(model: Model, schedule: Schedule, values: Array) -> Transition:
    """Return the transition over the schedule's one interval, which may have no length."""
    planned = _between_outputs(model, "transition", schedule, np.array(values, ndmin=2))
    warn(planned.indefinite, planned.report.warning)
    step = PackedTransition.identity(model.n, *values.shape[:-1])
    if planned.plan.index.size:
        step.values = planned.transitions.values.reshape(step.values.shape)
    return Transition(step.S, step.b, step.Sigma, tuple(sorted(planned.report.kernels)))
