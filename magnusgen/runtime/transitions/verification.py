"""Transitions that have been verified: computed again, and compared, wherever they are in doubt."""

from dataclasses import dataclass, replace

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.arguments.scalars import TIGHTEST_RTOL
from magnusgen.runtime.module.failures import (
    COMPARISON_RTOL,
    indefinite_message,
    largest_scaled_step,
    long_step_warning,
)
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.plan.intervals import Intervals, Plan
from magnusgen.runtime.transitions.engine import compute_transitions
from magnusgen.runtime.transitions.growth import SUSPECT_GROWTH
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.request import Answer, Diagnostics, Request
from magnusgen.runtime.transitions.step_control import FAINT

_SUSPECT_CONDITION = 2e-7 / EPS  # at which round-off nears the 1e-6 that we promise

# Each repetition tightens the tolerance by the first number, and perturbs L by the second.
_REPETITIONS = ((1e-2, EPS), (1e-4, -EPS), (1e-6, EPS))

# How many times `tolerable_change` a repetition may move a result. Without growth only rounding is
# in doubt, and the perturbation is several times as large as that.
_ALLOWED_WITH_GROWTH = 0.5
_ALLOWED_WITHOUT_GROWTH = 4.0


@dataclass(frozen=True)
class PlannedTransitions:
    """A plan's transitions, for each row of parameter values and each distinct interval."""

    plan: Plan
    request: Request
    transitions: PackedTransition
    diagnostics: Array
    report: Report
    indefinite: str | None = None  # why a fixed step cannot be sampled


def planned_transitions(
    model: Model, plan: Plan, values: Array, stop: Array | None = None
) -> PlannedTransitions:
    """Return the plan's transitions, verified, with whatever the user should be told of them."""
    horizon = plan.edges.item(-1) - plan.edges.item(0)
    request = Request(model, values, plan.intervals, plan.rtol, horizon, stop)
    if not plan.intervals.has_fixed_steps:
        transitions, diagnostics, kernels = verified_transitions(request)
        return PlannedTransitions(plan, request, transitions, diagnostics, Report(kernels))
    transitions, diagnostics, kernels = compute_transitions(request)
    if request.stopped:
        return PlannedTransitions(plan, request, transitions, diagnostics, Report())
    failed = diagnostics["indefinite_time"][diagnostics["indefinite"] > 0]
    indefinite = indefinite_message(failed.min(), model) if failed.size else None
    report = Report(kernels, _fixed_step_warning(request, transitions, diagnostics))
    return PlannedTransitions(plan, request, transitions, diagnostics, report, indefinite)


def verified_transitions(request: Request) -> Answer:
    """Answer a request for adaptive intervals, each of some length."""
    answer = compute_transitions(request)
    if not request.stopped:
        _repeat_suspects(request, answer.transitions, answer.diagnostics)
    return answer


def transitions_between(
    model: Model, values: Array, starts: Array, ends: Array, rtol: float, stop: Array | None = None
) -> Answer:
    """Return verified transitions over any intervals, which may differ by row or have no length."""
    intervals = Intervals.adaptive(starts, ends)
    lengths = intervals.ends - intervals.starts
    if lengths.all():
        horizon = float(lengths.max(initial=0))
        return verified_transitions(Request(model, values, intervals, rtol, horizon, stop))
    shape = len(values), lengths.shape[-1]
    transitions = PackedTransition.identity(model.size, *shape)
    diagnostics = np.zeros(shape, Diagnostics.dtype)
    nonempty = np.broadcast_to(lengths > 0, shape)
    starts = np.broadcast_to(intervals.starts, shape)[nonempty][:, None]
    ends = np.broadcast_to(intervals.ends, shape)[nonempty][:, None]
    answer = transitions_between(model, values[nonempty.nonzero()[0]], starts, ends, rtol, stop)
    transitions.values[nonempty] = answer.transitions.values[:, 0]
    diagnostics[nonempty] = answer.diagnostics[:, 0]
    return Answer(transitions, diagnostics, answer.kernels)


def tolerable_change(rtol: float) -> float:
    """Return how far a result may move when it is computed again."""
    return max(1e-6, 10 * rtol)


def _relative_difference(found: PackedTransition, reference: PackedTransition) -> Array:
    """Return the largest difference within each transition of two stacks, in each state's terms."""
    scale = PackedTransition(np.empty_like(reference.values))
    std = np.sqrt(np.abs(np.diagonal(reference.Sigma, axis1=-2, axis2=-1)))
    std = std + 1e-12 * std.max(-1, keepdims=True)  # Less than this is the others' round-off.
    shift = np.abs(reference.b)
    scale.Sigma = std[..., :, None] * std[..., None, :]
    scale.b = shift + std + 1e-9 * shift.max(-1, keepdims=True)
    # Once noise or forcing has taken over, what little is left of the start does not matter.
    scale.S = (np.abs(reference.S).max(-1) + np.where(scale.b > 0, FAINT, 0.0))[..., None]
    with np.errstate(over="ignore"):
        return (np.abs(found.values - reference.values) / (scale.values + 1e-250)).max((-2, -1))


def _repeat_suspects(request: Request, transitions: PackedTransition, diagnostics: Array) -> None:
    """Repeat intervals that may amplify errors until they agree, or else refuse them."""
    growing = diagnostics["growth"] > SUSPECT_GROWTH
    suspect = growing | (diagnostics["condition"] > _SUSPECT_CONDITION)
    for tighter, perturbation in _REPETITIONS:
        if not np.count_nonzero(suspect):
            return
        rows = np.flatnonzero(suspect.any(1))
        columns = np.flatnonzero(suspect.any(0))
        repetition = replace(
            request,
            values=request.values[rows],
            intervals=request.intervals.take(columns, rows),
            rtol=max(request.rtol * tighter, TIGHTEST_RTOL),
            perturbation=perturbation,
        )
        again, _, kernels = compute_transitions(repetition)
        if request.stopped:
            return
        repeated = np.ix_(rows, columns)
        change = np.zeros(suspect.shape)
        change[repeated] = _relative_difference(again, transitions[repeated])
        allowed = np.where(growing, _ALLOWED_WITH_GROWTH, _ALLOWED_WITHOUT_GROWTH)
        suspect &= change > allowed * tolerable_change(request.rtol)
        if (suspect & ~growing).any():  # No tighter tolerance cures round-off.
            break
        transitions.values[suspect] = again.values[suspect[repeated]]
    if suspect.any():
        row, column = np.argwhere(suspect)[0]
        start, end, _ = (x[row % len(x), column] for x in request.intervals.by_row())
        if "squaring" in kernels and not growing[row, column]:
            cause = "over so many cycles, rounding the period, the phase and L to floats"
            remedy = "move to a rotating frame with transform, drop a tone that averages out"
        else:
            cause = "rounding L to floats alone"
            remedy = "use states in which unlike rates do not share entries of L"
        raise IntegrationError(
            f"between t = {start:.9g} and {end:.9g}, {cause} changes the result by "
            f"{change[row, column]:.1g}; {remedy}, or shorten the run"
        )


def _fixed_step_warning(
    request: Request, transitions: PackedTransition, diagnostics: Array
) -> str | None:
    """Compare with adaptive steps the intervals whose fixed step is outside its scheme's range."""
    scaled_steps = diagnostics["scaled_step"].max(0)
    columns = np.flatnonzero(scaled_steps > largest_scaled_step(request.model))
    if request.model.exact or not columns.size:
        return None
    intervals = request.intervals.take(columns)._replace(counts=np.zeros_like(columns))
    try:
        reference = compute_transitions(replace(request, intervals=intervals, rtol=COMPARISON_RTOL))
        errors = _relative_difference(transitions[:, columns], reference.transitions).max(0)
    except IntegrationError:
        errors = np.full(len(columns), np.inf)
    worst = columns[errors.argmax()]
    time = diagnostics["scaled_step_time"][0, worst]
    return long_step_warning(time, scaled_steps[worst], errors.max())
