"""A system's means and covariances, carried through a run's transitions."""

from dataclasses import replace

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.laws import unrolled
from magnusgen.runtime.model import failures
from magnusgen.runtime.model.abi import Transition
from magnusgen.runtime.model.model import UNROLLED, Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, scratch
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.tracing.compiling import run_traced
from magnusgen.runtime.transitions.engine import compute
from magnusgen.runtime.transitions.trust import SUSPECT, Transitions, tolerable


@entry
def _propagate(transitions: Array, index: Array, mean: Array, cov: Array) -> None:
    steps = view(Transition, transitions)
    for row in range(len(mean)):
        for k in range(len(index)):
            step = steps[row if len(transitions) > 1 else 0, index[k]]
            la.assign(mean[row, k + 1], 1.0, step.b)
            la.add_applied(mean[row, k + 1], 1.0, step.S, mean[row, k])
            la.assign(cov[row, k + 1], 1.0, step.Sigma)
            la.add_congruence(cov[row, k + 1], 1.0, step.S, cov[row, k])
            if not la.all_finite(cov[row, k + 1]):  # Products skip zeros, which could hide it.
                mean[row, k + 1, 0] = np.nan


def propagate(
    model: Model | None, steps: Transition, index: Array, z0: Array, cov0: Array | float
) -> tuple[Array, Array]:
    """The moments at every edge of the gaps. Once they overflow, they stay so.

    The model, if the steps are its own, tells where they are zero.
    """
    shape = max(len(steps), len(z0)), len(index) + 1, steps.n
    mean, cov = np.empty(shape), np.empty((*shape, steps.n))
    mean[:, 0], cov[:, 0] = z0, cov0
    if model is None or model.n > UNROLLED:
        _propagate(steps.values, index, mean, cov)
    else:
        run_traced(unrolled.propagate, model.pattern_key, 1, steps.values, index, mean, cov)
    return mean, cov


def require_finite(edges: Array, mean: Array, cov: Array) -> None:
    if not (np.isfinite(mean[:, -1]).all() and np.isfinite(cov[:, -1]).all()):
        raise failures.overflow(
            min(failures.first_overflow(edges, x.swapaxes(0, 1)) for x in (mean, cov))
        )


@entry
def _amplification(transitions: Array, index: Array, z0: Array, worst: Array) -> None:
    """By about how much errors in the entries of S grow, against each row's largest mean so far."""
    steps, n = view(Transition, transitions), z0.shape[1]
    mean, error, next_mean, next_error = scratch(n), scratch(n), scratch(n), scratch(n)
    for row in range(len(worst)):
        size = la.TINY
        for i in range(n):
            mean[i], error[i] = z0[min(row, len(z0) - 1), i], 0.0
            size = max(size, abs(mean[i]))
        for k in range(len(index)):
            step, largest = steps[min(row, len(transitions) - 1), index[k]], 0.0
            for i in range(n):
                total, carried = step.b[i], 0.0
                for j in range(n):
                    term = step.S[i, j] * mean[j]
                    weight = la.scrambled(k + 1, i * n + j)
                    total, carried = total + term, carried + step.S[i, j] * error[j] + weight * term
                next_mean[i], next_error[i] = total, carried
                size, largest = max(size, abs(total)), max(largest, abs(carried))
            mean, error, next_mean, next_error = next_mean, next_error, mean, error
            worst[row] = max(worst[row], largest / size / (k + 1.0) ** 0.5)


def require_stable(found: Transitions, z0: Array) -> None:
    """Refuse a mean that is the small difference of growing terms, as on a saddle's stable side."""
    plan, request = found.plan, found.request
    if plan.gaps.any_fixed:
        return
    worst = np.zeros(max(len(found.steps), len(z0)))
    arrays = found.steps.values, plan.index, z0, worst
    if request.model.n > UNROLLED:
        _amplification(*arrays)
    else:
        run_traced(unrolled.amplification, request.model.pattern_key, 1, *arrays)
    if np.count_nonzero(worst > SUSPECT):
        again = compute(replace(request, rtol=max(plan.rtol / 1000, 1e-14), jitter=la.EPS)).steps
        if not request.stopped:
            _compare(found, again, z0)


@np.errstate(all="ignore")
def _compare(found: Transitions, again: Transition, z0: Array) -> None:
    plan, shape = found.plan, Transition.shape(again.n)
    again.values *= 1 + 2 * la.EPS * np.cos(np.arange(np.prod(shape)) ** 2).reshape(shape)
    mean, cov = propagate(found.request.model, found.steps, plan.index, z0, 0.0)
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        return
    other, _ = propagate(found.request.model, again, plan.index, z0, 0.0)
    size = np.maximum.accumulate(np.abs(mean).max(-1, keepdims=True), 1)
    change = (np.abs(other - mean) / np.fmax(size, np.sqrt(cov.diagonal(0, -2, -1)))).max(-1)
    for row, edge in np.argwhere(change > tolerable(plan.rtol))[:1]:
        raise IntegrationError(
            f"by t = {plan.edges[edge]:.9g} an unstable mode has amplified tiny errors to "
            f"{change[row, edge]:.1g} of the mean; shorten the run, lower rtol, or use states that "
            "set that mode apart"
        )
