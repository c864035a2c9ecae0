"""Refusing a mean that is the small difference of growing terms, as on a saddle's stable side."""

from dataclasses import replace

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.arguments.scalars import TIGHTEST_RTOL
from magnusgen.runtime.laws.systems import load_transition, propagate
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import LARGEST_UNROLLED
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import entry, shared_kernel
from magnusgen.runtime.native.linalg import EPS, TINY
from magnusgen.runtime.native.operations import maximum, sqrt
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.tracing.compiling import run_traced
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.memory import Memory
from magnusgen.runtime.native.tracing.values import Number
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.transitions.engine import compute_transitions
from magnusgen.runtime.transitions.growth import SUSPECT_GROWTH, carry_mean_error
from magnusgen.runtime.transitions.verification import PlannedTransitions, tolerable_change

_TIGHTER = 1000  # than the run's rtol, for the transitions that a suspect run is compared with


@shared_kernel
def _track_amplification(extremes: Array, mean_and_error: Array, count: float) -> None:
    """Update `extremes`: the largest mean so far, and the largest error beside that.

    The made-up errors of `count` steps add up about as √count even without growth.
    """
    largest_error = 0.0
    for i in range(mean_and_error.shape[1]):
        extremes[0] = maximum(extremes[0], abs(mean_and_error[0, i]))
        largest_error = maximum(largest_error, abs(mean_and_error[1, i]))
    extremes[1] = maximum(extremes[1], largest_error / (extremes[0] * sqrt(count)))


@entry
def _amplification(transitions: Array, index: Array, z0: Array, worst: Array) -> None:
    """Estimate for each row by how much errors in the entries of S grow, beside its mean."""
    steps = view(PackedTransition, transitions)
    old = scratch(2, steps.n)
    carried = scratch(2, steps.n)
    extremes = scratch(2)
    for row in range(len(worst)):
        la.assign(old[0], 1.0, z0[min(row, len(z0) - 1)])
        la.clear(old[1])
        extremes[0] = TINY
        extremes[1] = 0.0
        _track_amplification(extremes, old, 1.0)
        for k in range(len(index)):
            step = steps[min(row, len(transitions) - 1), index[k]]
            carry_mean_error(carried, old, step.S, step.b, k + 1.0)
            _track_amplification(extremes, carried, k + 1.0)
            old, carried = carried, old
        worst[row] = extremes[1]


def _amplification_unrolled(
    nonzero: tuple, transitions: Memory, index: Memory, z0: Memory, worst: Memory
) -> None:
    """Trace `_amplification` for a small system."""
    n = len(nonzero[0])
    for row in loop(worst.shape[0]):
        start = (z0 + row.at_most(z0.shape[0] - 1) * n).array(np.ones(n))
        old = Variables([*start, *[0] * n])
        extremes = Variables([maximum(TINY, *abs(start)), 0])
        for k in loop(index.shape[0]):
            step = load_transition(nonzero, transitions, row, index.index(k))
            count: Number = (k + 1).lanes()
            carried = np.zeros((2, n), object)
            carry_mean_error(carried, np.reshape(old.get(), (2, n)), step.S, step.b, count)
            updated = np.array(extremes.get())
            _track_amplification(updated, carried, count)
            extremes.set(updated)
            old.set(carried.ravel())
        (worst + row).store(0, extremes.get()[1])


def require_well_conditioned(planned: PlannedTransitions, z0: Array) -> None:
    """Probe the run for growth, and if it is suspect, compute it again and compare."""
    plan = planned.plan
    request = planned.request
    if plan.intervals.has_fixed_steps:
        return
    worst = np.zeros(max(len(planned.transitions), len(z0)))
    arrays = planned.transitions.values, plan.index, z0, worst
    if request.model.n > LARGEST_UNROLLED:
        _amplification(*arrays)
    else:
        run_traced(_amplification_unrolled, request.model.pattern_key, 1, *arrays)
    if np.count_nonzero(worst > SUSPECT_GROWTH):
        rtol = max(plan.rtol / _TIGHTER, TIGHTEST_RTOL)
        again = compute_transitions(replace(request, rtol=rtol, perturbation=EPS)).transitions
        if not request.stopped:
            _require_same_mean(planned, again, z0)


@np.errstate(all="ignore")
def _require_same_mean(planned: PlannedTransitions, again: PackedTransition, z0: Array) -> None:
    """Refuse a mean that changes with other transitions, whose last bits are also disturbed."""
    plan = planned.plan
    model = planned.request.model
    shape = PackedTransition.shape(again.n)
    again.values *= 1 + 2 * EPS * np.cos(np.arange(np.prod(shape)) ** 2).reshape(shape)
    mean, cov = propagate(model, planned.transitions, plan.index, z0, 0.0)
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        return  # The caller reports the overflow.
    other, _ = propagate(model, again, plan.index, z0, 0.0)
    largest_so_far = np.maximum.accumulate(np.abs(mean).max(-1, keepdims=True), 1)
    size = np.fmax(largest_so_far, np.sqrt(cov.diagonal(0, -2, -1)))
    change = (np.abs(other - mean) / size).max(-1)
    too_large = np.argwhere(change > tolerable_change(plan.rtol))
    if len(too_large):
        row, edge = too_large[0]
        raise IntegrationError(
            f"by t = {plan.edges[edge]:.9g} an unstable mode has amplified tiny errors to "
            f"{change[row, edge]:.1g} of the mean; shorten the run, lower rtol, or use states that "
            "set that mode apart"
        )
