"""From the transitions of a walk's steps to their `Step` and `Weights`."""

from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.call.checked import Schedule
from magnusgen.runtime.model.abi import Generator, Job, Transition
from magnusgen.runtime.model.generator import evaluate
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.packed import new, view
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.paths.systems.course import Step, Weights
from magnusgen.runtime.paths.systems.factors import factor
from magnusgen.runtime.plan.gaps import Gaps, planned
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.trust import transitions


class Tables(NamedTuple):
    steps: Array
    weights: Array
    report: Report


@kernel
def split(enlarged: Transition, h: float, step: Step, weights: Weights) -> None:
    """Take the states' own transition, and the force's weights, out of the enlarged system's."""
    n, m = step.n, (enlarged.n - step.n) // 2
    for i in range(n):
        step.b[i] = enlarged.b[i]
        for j in range(n):
            step.S[i, j], step.F[i, j] = enlarged.S[i, j], enlarged.Sigma[i, j]
            weights.P1[i, j] = enlarged.S[i, n + j] if j < m else 0.0
            weights.P2[i, j] = enlarged.S[i, n + m + j] / h if j < m and h > 0.0 else 0.0


@entry
def _split_all(gaps: Gaps, found: Array, steps: Array, weights: Array) -> None:
    for row in range(len(found)):
        for k in range(len(gaps.starts)):
            h, at = gaps.ends[k] - gaps.starts[k], (row, k)
            split(view(Transition, found)[at], h, view(Step, steps)[at], view(Weights, weights)[at])


@entry
def _add_bridges(job: Job, values: Array, gaps: Gaps, weights: Array) -> tuple[float, float]:
    """Fill in G. Returns the largest h·rate, and that rate."""
    job, worst, middle = by_reference(job), (0.0, 0.0), new(Generator, job.model.size, 1)
    for row in range(len(values)):
        for i in range(values.shape[1]):
            job.p[i] = values[row, i]
        for k in range(len(gaps.starts)):
            h, out = gaps.ends[k] - gaps.starts[k], view(Weights, weights)[row, k]
            evaluate(job, gaps.starts[k] + 0.5 * h, middle)
            for i in range(out.n):
                for j in range(out.n):
                    out.G[i, j] = h * middle.D[i, j]
            la.factor_in_place(out.G, 1e-13)
            rate = la.rate(middle.L)
            if h * rate > worst[0]:
                worst = h * rate, rate
    return worst


def _bridges(model: Model, values: Array, gaps: Gaps, weights: Weights) -> Report:
    model.link("coefficients", "noise", "noise_rate")
    job = model.job(model.defaults.copy())
    reach, rate = _add_bridges(job, writable(values), gaps, weights.values)
    if reach <= 1:
        return Report()
    return Report(
        doubt=f"dt times the fastest rate is {reach:.3g}, too long to tell whether a path met "
        f"`until` within a step; dt={0.1 / rate:.1g} would do"
    )


def tabulate(
    model: Model, schedule: Schedule, stop: Array | None, values: Array, starts: Array, ends: Array
) -> tuple[Tables, Array]:
    """The tables for these steps, and the place of each in them."""
    # Beside a force the linear part is integrated accurately, however stiff it is.
    counts = np.full(len(starts), 0 if model.forced and not model.fixed_only else 1)
    plan = planned(model, schedule.edges, Gaps(starts, ends, counts), schedule.rtol)
    found, stack = transitions(model, plan, values, stop), (len(values), len(plan.gaps.starts) or 1)
    if found.indefinite:
        raise IntegrationError(found.indefinite)
    steps, weights, report = (
        Step.zeros(model.n, *stack),
        Weights.zeros(model.n, *stack),
        found.report,
    )
    _split_all(plan.gaps, found.steps.values, steps.values, weights.values)
    if model.noise != "none":
        factor(steps, found.notes["exposure"])
    if model.barriers:
        report |= _bridges(model, values, plan.gaps, weights)
    return Tables(steps.values, weights.values, report), plan.index
