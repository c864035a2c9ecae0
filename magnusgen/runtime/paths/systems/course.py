"""Laying out a run's steps for the ensemble kernel."""

from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.laws.systems import require_stable, start_covariances
from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.model.abi import Generator, Job, Transition
from magnusgen.runtime.model.generator import evaluate
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.packed import new, view
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.paths.batches import Batch, Ensemble
from magnusgen.runtime.paths.systems.factors import factor, factor_each
from magnusgen.runtime.paths.systems.lanes import Step
from magnusgen.runtime.paths.systems.walk import Weights
from magnusgen.runtime.plan.gaps import Gaps, between_outputs, step_by_step
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.trust import Transitions, transitions


class Course(NamedTuple):
    """What paths go through. The first axis of the last four runs over parameter values."""

    edges: Array  # the times between steps
    slots: Array  # for each edge, its output's index, or −1
    places: Array  # for each step, its place in `steps`
    values: Array
    steps: Array  # packed as `Step`
    weights: Array  # packed as `Weights`; empty unless the model walks
    spreads: Array  # the factor of cov0; empty if there is none


@kernel
def split(enlarged: Transition, h: float, step: Step, weights: Weights) -> None:
    """Take the states' own transition, and the force's weights, out of the enlarged system's."""
    n, m = step.n, (enlarged.n - step.n) // 2
    for i in range(n):
        step.b[i] = enlarged.b[i]
        for j in range(n):
            step.S[i, j], step.F[i, j] = enlarged.S[i, j], enlarged.Sigma[i, j]
            weights.P1[i, j] = enlarged.S[i, n + j] if j < m else 0.0
            weights.P2[i, j] = enlarged.S[i, n + m + j] / h if j < m else 0.0


@entry
def _split_all(job: Job, gaps: Gaps, found: Array, steps: Array, weights: Array) -> float:
    """Also fill in h·D for any barriers, and return the largest h·rate."""
    job, reach = by_reference(job), 0.0
    middle = new(Generator, job.model.size, 1)
    for k in range(len(gaps.starts)):
        h, out = gaps.ends[k] - gaps.starts[k], view(Weights, weights)[k]
        split(view(Transition, found)[k], h, view(Step, steps)[k], out)
        if job.model.barrier_count:
            evaluate(job, 0.5 * (gaps.starts[k] + gaps.ends[k]), middle)
            for i in range(out.n):
                for j in range(out.n):
                    out.hD[i, j] = h * middle.D[i, j]
            reach = max(reach, h * la.rate(middle.L))
    return reach


def _walking(model: Model, found: Transitions) -> tuple[Step, Weights, str | None]:
    values, gaps = found.request.values, found.plan.gaps
    if model.barriers:
        model.link("coefficients", "noise", "noise_rate")
    stack = len(values), max(len(gaps.starts), 1)
    steps, weights = Step.zeros(model.n, *stack), Weights.zeros(model.n, *stack)
    reach = max(
        _split_all(model.job(model.vector(row)), gaps, *arrays)
        for row, *arrays in zip(
            values, found.steps.values, steps.values, weights.values, strict=True
        )
    )
    doubt = (
        f"dt times the fastest rate is {reach:.3g}, too long to tell whether a path met `until` "
        "within a step; shorten dt until that is well below 1"
    )
    return steps, weights, doubt if reach > 1 else None


def _spreads(ensemble: Ensemble, values: Array) -> Array:
    model, t = ensemble.model, ensemble.schedule.edges[0]
    if ensemble.cov0 is None:
        return np.empty((0, 0, 0))
    start = Step.zeros(model.n, len(values), 1)
    start.F = start_covariances(model, values, ensemble.cov0, t)[:, None]
    if factor_each(start.values, np.full(len(values), 1e-13)) > 1e-8:
        raise failures.failure(abi.INVALID_NOISE, t, model, model.vector(values[0]))
    return start.F[:, 0].copy()


def lay_out(ensemble: Ensemble, batch: Batch, stop: Array | None) -> tuple[Course, Report]:
    """The course for the batch's rows of parameter values."""
    model, schedule, values = ensemble.model, ensemble.schedule, batch.values
    plan = (
        step_by_step(model, schedule, values[0])
        if model.walks
        else between_outputs(model, schedule)
    )
    found = transitions(model, plan, values, stop)
    if found.indefinite:
        raise IntegrationError(found.indefinite)
    if model.walks:
        steps, weights, doubt = _walking(model, found)
    else:
        require_stable(found, writable(batch.z0[:1]))
        steps, weights, doubt = Step(found.steps.values), Weights.zeros(model.n, 0, 0), None
    if model.noise != "none":
        factor(steps, found.notes["exposure"])
    slots = np.arange(len(schedule.times) - len(plan.edges), len(schedule.times))
    if model.walks:
        slots[:] = -1
        slots[np.searchsorted(plan.edges, schedule.times)] = np.arange(len(schedule.times))
    places = plan.index if len(plan.index) else np.zeros(1, np.int64)
    course = Course(
        plan.edges, slots, places, values, steps.values, weights.values, _spreads(ensemble, values)
    )
    return course, found.report | Report(doubt=doubt)
