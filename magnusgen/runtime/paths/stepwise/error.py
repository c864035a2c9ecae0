"""An estimate of the error of the explicit terms: the force, path integrals and flows.

Each step corrects a first-order move. Where the step resolves the force or the integrand, that
correction changes little from one step to the next, beside the move itself. The estimate is the
ratio of the two, as root mean squares over the run, in the component where it is largest.

Multiplicative noise adds what its flows do beyond Euler's step, and the variance that a state loses
if the drift damps it within a step.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.module.failures import COMPARISON_RTOL
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import shared
from magnusgen.runtime.native.tracing.values import Number
from magnusgen.runtime.paths.systems.block import (
    CLIPPED_STEPS,
    SQUARED_CHANGES,
    SQUARED_MOVES,
    VALUE,
    BatchState,
    row_groups,
)
from magnusgen.runtime.transitions.report import Report, StepError

# For a linear force of rate λ under noise, these are about hλ = 0.6 and 0.3, at which the variance
# is off by 10 % and 2 %.
_LARGE_STEP_ERROR = 0.6
_SMALL_STEP_ERROR = 0.25

ROUNDOFF_MOVE = 1e-12  # of a value; a component that moves less than this is at rest
# The search for a dt that will do: how much each try shortens it, and how many there may be.
_SHORTENING = 2.5
_MOST_TRIES = 20
_OFTEN_CLIPPED = 0.01  # the share of steps with a negative number under a root that gets a warning


@shared
def add_square(total: Number, x: Number) -> Number:
    """Return total + x²."""
    return total + x * x


@np.errstate(all="ignore")
def estimate_step_error(model: Model, batch: BatchState, steps: int, first_path: int) -> StepError:
    """Return the batch's largest estimate. Paths with the same parameter values are pooled."""
    if row_groups(model) == 1 or not steps:
        return StepError()
    components = model.n + model.integrands
    paths = len(batch.states)
    state = batch.states.T[: row_groups(model) * components].reshape(-1, components, paths)
    pools = batch.rows if len(batch.rows) else np.zeros(paths, np.int64)

    def pooled(sums: Array) -> Array:
        return np.array([np.bincount(pools, row) for row in sums])

    moves = pooled(state[SQUARED_MOVES] + steps * (ROUNDOFF_MOVE * state[VALUE]) ** 2)
    sampling_error = (steps * np.bincount(pools)) ** -0.5  # Few steps get the benefit of the doubt.
    ratios = np.fmax(np.sqrt(pooled(state[SQUARED_CHANGES]) / moves) / (1 + sampling_error), 0)
    component, pool = divmod(int(ratios.argmax()), ratios.shape[1])
    path = first_path + int((pools == pool).argmax())
    return StepError(float(ratios[component, pool]), component, path)


def clipped_share(model: Model, batch: BatchState, steps: int) -> float:
    """Return the share of the batch's steps that ended with a negative number under a root."""
    if not model.radicands or not steps:
        return 0.0
    return float(batch.states[:, CLIPPED_STEPS * (model.n + model.integrands)].mean() / steps)


def _step_error_message(model: Model, error: StepError, dt: float | None) -> str:
    """Return the warning for a large error. `dt` is a step that was found to do, if any."""
    remedy = f"take dt={dt:g}" if dt else "take a far shorter dt"
    if error.component < model.n and model.flows:
        cause = "the noise or the force" if model.forced else "the noise"
        what = f"{cause} that moves {model.states[error.component]!r}"
    elif error.component < model.n:
        what = f"the force that moves {model.states[error.component]!r}"
        remedy += ", or move the force's linear part into L"
        if model.linear_part:
            remedy += (
                f": about 0 that is {model.linear_part}. In equations, write that as a term of its "
                "own, and the rest within sympy.UnevaluatedExpr"
            )
    else:
        what = "the integrand of a path integral"
    return (
        f"{what} changes too fast for this step, which is unstable or inaccurate: its measured "
        f"error is {error.size:.0%} of a move; {remedy}"
    )


def _sufficient_step(
    schedule: Schedule, error_with: Callable[[Schedule], float], most_steps: float
) -> float | None:
    """Return a dt at which a trial shows a small error, found by trying."""
    start, end = schedule.edges[[0, -1]]
    dt = min(schedule.dt or np.inf, np.diff(schedule.edges).max())
    most_steps = max(most_steps, 4 * (end - start) / dt)
    for _ in range(_MOST_TRIES):
        dt = float(f"{dt / _SHORTENING:.1g}")
        edges = np.array([start, min(end, start + most_steps * dt)])
        with suppress(IntegrationError):
            if error_with(Schedule(edges[1:], edges, dt, COMPARISON_RTOL)) < _SMALL_STEP_ERROR:
                return dt
    return None


def with_step_warning(
    model: Model,
    schedule: Schedule,
    report: Report,
    error_with: Callable[[Schedule], float],
    most_steps: float,
) -> Report:
    """Return the report with a warning, if the estimated error of its steps calls for one.

    `error_with` runs a few paths on another schedule, which may have about `most_steps`.
    """
    error = report.step_error
    messages = []
    if error.size >= _LARGE_STEP_ERROR:
        dt = _sufficient_step(schedule, error_with, most_steps)
        messages.append(_step_error_message(model, error, dt))
    if report.clipped > _OFTEN_CLIPPED:
        messages.append(
            f"in {report.clipped:.0%} of the steps a negative number stood under a root "
            f"({model.radicands}) and counted as 0, which biases the law near that edge; shorten "
            "dt, and check that the drift does not lead out of the root's domain"
        )
    return replace(
        report, warning="; also, ".join(filter(None, [*messages, report.warning])) or None
    )
