"""A plan's transitions, once it is known how far they can be trusted."""

from dataclasses import dataclass, replace

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.model import failures
from magnusgen.runtime.model.abi import Notes, Transition
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.plan.gaps import Gaps, Plan
from magnusgen.runtime.transitions.engine import compute
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.request import Found, Request

SUSPECT = 100.0  # Past this amplification of errors, a result is computed again and compared.


@dataclass(frozen=True)
class Transitions:
    plan: Plan
    request: Request
    steps: Transition  # for each row of parameter values and each of the plan's distinct gaps
    notes: Array  # likewise
    report: Report
    indefinite: str | None = None  # why a fixed step cannot be sampled


def transitions(model: Model, plan: Plan, values: Array, stop: Array | None = None) -> Transitions:
    request = Request(
        model, values, plan.gaps, plan.rtol, plan.edges.item(-1) - plan.edges.item(0), stop
    )
    steps, notes, kernels = compute(request)
    if request.stopped:
        return Transitions(plan, request, steps, notes, Report())
    if not plan.gaps.any_fixed:
        _refine(request, steps, notes)
        return Transitions(plan, request, steps, notes, Report(kernels))
    failed = notes["indefinite_time"][notes["indefinite"] > 0]
    indefinite = failures.indefinite(failed.min(), model) if failed.size else None
    return Transitions(
        plan, request, steps, notes, Report(kernels, _doubt(request, steps, notes)), indefinite
    )


def refined(request: Request) -> Found:
    """For accurate gaps, each of some length."""
    found = compute(request)
    if not request.stopped:
        _refine(request, found.steps, found.notes)
    return found


def between(model: Model, values: Array, starts: Array, ends: Array, rtol: float) -> Found:
    """Accurate transitions over any gaps, which may differ from row to row and have no length."""
    gaps = Gaps.accurate(starts, ends)
    if (lengths := gaps.ends - gaps.starts).all():
        return refined(Request(model, values, gaps, rtol, float(lengths.max(initial=0))))
    stack = len(values), lengths.shape[-1]
    steps, notes = Transition.zeros(model.size, *stack), np.zeros(stack, Notes.dtype)
    steps.S, some = np.eye(model.size), np.broadcast_to(lengths > 0, stack)
    starts, ends = (np.broadcast_to(x, stack)[some][:, None] for x in gaps[:2])
    part = between(model, values[some.nonzero()[0]], starts, ends, rtol)
    steps.values[some], notes[some] = part.steps.values[:, 0], part.notes[:, 0]
    return Found(steps, notes, part.kernels)


def tolerable(rtol: float) -> float:
    """How far a result may move when it is computed again."""
    return max(1e-6, 10 * rtol)


def _disagreement(found: Transition, truth: Transition) -> Array:
    """The relative difference between two stacks, in each state's own terms."""
    scale, shift = Transition(np.empty_like(truth.values)), np.abs(truth.b)
    spread = np.sqrt(np.abs(np.diagonal(truth.Sigma, axis1=-2, axis2=-1)))
    spread = spread + 1e-12 * spread.max(-1, keepdims=True)
    scale.Sigma = spread[..., :, None] * spread[..., None, :]
    scale.b = shift + spread + 1e-9 * shift.max(-1, keepdims=True)
    # Once noise or forcing has taken over, what little is left of the start does not matter.
    scale.S = (np.abs(truth.S).max(-1) + np.where(scale.b > 0, 1e-6, 0.0))[..., None]
    with np.errstate(over="ignore"):
        return (np.abs(found.values - truth.values) / (scale.values + 1e-250)).max((-2, -1))


def _refine(request: Request, steps: Transition, notes: Array) -> None:
    """Repeat gaps that may amplify errors, more tightly and with L disturbed in its last bits."""
    growing = notes["growth"] > SUSPECT
    exposed = growing | (notes["exposure"] > 2e-7 / EPS)
    for tighter, jitter in ((1e-2, EPS), (1e-4, -EPS), (1e-6, EPS)):
        if not np.count_nonzero(exposed):
            return
        rows, chosen = np.flatnonzero(exposed.any(1)), np.flatnonzero(exposed.any(0))
        part = replace(request, values=request.values[rows], gaps=request.gaps.chosen(chosen, rows))
        again = compute(replace(part, rtol=max(request.rtol * tighter, 1e-14), jitter=jitter)).steps
        if request.stopped:
            return
        block, change = np.ix_(rows, chosen), np.zeros(exposed.shape)
        change[block] = _disagreement(again, steps[block])
        # Without growth only rounding is in doubt, and the disturbance is several times as large.
        exposed &= change > np.where(growing, 0.5, 4.0) * tolerable(request.rtol)
        if (exposed & ~growing).any():
            break
        steps.values[exposed] = again.values[exposed[block]]
    for row, gap in np.argwhere(exposed)[:1]:
        start, end, _ = (x[row % len(x), gap] for x in request.gaps.by_row())
        raise IntegrationError(
            f"between t = {start:.9g} and {end:.9g}, "
            f"rounding L to floats alone changes the result by {change[row, gap]:.1g}; use states "
            "in which unlike rates do not share entries of L, or shorten the run"
        )


def _doubt(request: Request, steps: Transition, notes: Array) -> str | None:
    """Check the gaps whose fixed step is outside its scheme's range against the accurate step."""
    reach = notes["reach"].max(0)
    chosen = np.flatnonzero(reach > failures.trusted_reach(request.model))
    if request.model.exact or not chosen.size:
        return None
    gaps = request.gaps.chosen(chosen)._replace(counts=np.zeros_like(chosen))
    try:
        accurate = compute(replace(request, gaps=gaps, rtol=1e-6)).steps
        error = _disagreement(steps[:, chosen], accurate).max(0)
    except IntegrationError:
        error = np.full(len(chosen), np.inf)
    worst = chosen[error.argmax()]
    return failures.out_of_range(notes["reach_time"][0, worst], reach[worst], error.max())
