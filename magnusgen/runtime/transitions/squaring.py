"""Crossing N periods in log₂ N products, by composing one period's transition with itself.

An interval is first cut at the model's switches into subintervals, each of which has one period.
A subinterval is then some whole periods, and a remainder.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.arguments.scalars import TIGHTEST_RTOL
from magnusgen.runtime.module.failures import overflow_error
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.linalg import TINY
from magnusgen.runtime.native.packed import new, view
from magnusgen.runtime.native.workspace import flat
from magnusgen.runtime.plan.intervals import Intervals
from magnusgen.runtime.plan.periods import time_dependence, tone_bound
from magnusgen.runtime.transitions.exponential import compose
from magnusgen.runtime.transitions.request import Answer, Diagnostics, Request

_FEWEST_PERIODS = 16  # With fewer, finding the period costs about what it saves.
_MANY_PERIODS = 1e4  # One period's error is repeated, so up to this many it is that much tighter.
_FORGOTTEN = 1e-30  # Once a power of S is this small, further periods amplify no round-off.
_PERIOD_ROUNDING = 10  # in units of round-off: what the period's own rounding adds to each


class _Subintervals(NamedTuple):
    """Each has the item that it belongs to, its ends, and the switches on either side of it."""

    items: Array
    starts: Array
    ends: Array
    previous_switch: Array
    next_switch: Array


@entry
def _append_powers(
    transitions: Array,
    diagnostics: Array,
    items: Array,
    factors: Array,
    conditions: Array,
    counts: Array,
) -> None:
    """Follow the transition of items[k] by factors[k], counts[k] times, by binary powering."""
    power = new(PackedTransition, transitions.shape[-1], 1)
    for k in range(len(items)):
        total = view(PackedTransition, transitions)[items[k]]
        left = counts[k]
        amplification = 1.0
        la.assign(power.values, 1.0, factors[k])
        while left >= 1.0:
            if left % 2.0:
                compose(total, power)
            left //= 2.0
            if left >= 1.0:
                compose(power, power)
                largest = 0.0
                for x in flat(power.S):
                    largest = max(largest, abs(x))
                if largest > _FORGOTTEN:
                    amplification *= 2.0
        diagnostics[items[k]].condition += amplification * conditions[k]


def _may_span_many_periods(request: Request) -> bool:
    """Return whether squaring could serve, by tests that cost next to nothing."""
    model = request.model
    intervals = request.intervals
    cycles = request.horizon * tone_bound(model, request.values)
    if not cycles >= _FEWEST_PERIODS or intervals.has_fixed_steps or not request.shape[1]:
        return False
    if "C" in model.time_dependent and any(kind == "switch" for kind, _ in model.periodicity):
        return False  # A jump of C at an end of the period would be repeated with it.
    return (intervals.ends - intervals.starts).max() / request.horizon * cycles >= _FEWEST_PERIODS


def _cut_at_switches(request: Request) -> _Subintervals:
    """Return the subintervals of every item, in order."""
    rows, width = request.shape
    starts, ends, _ = request.intervals.by_row()
    dependence = time_dependence(request.model, request.values, np.zeros(rows), all_switches=True)
    switches = np.sort(np.fmin(dependence.switches, np.inf))  # One that never happens comes last.
    bounds = np.empty((rows, 1, switches.shape[1] + 2))
    bounds[:, 0, 0] = -np.inf
    bounds[:, 0, 1:-1] = switches
    bounds[:, 0, -1] = np.inf
    edges = np.minimum(np.maximum(bounds, starts[..., None]), ends[..., None])
    row, column, k = (edges[..., 1:] > edges[..., :-1]).nonzero()
    return _Subintervals(
        row * width + column,
        edges[row, column, k],
        edges[row, column, k + 1],
        bounds[row, 0, k],
        bounds[row, 0, k + 1],
    )


@np.errstate(invalid="ignore")
def across_periods(request: Request, directly: Callable[[Request], Answer]) -> Answer | None:
    """Answer the request by squaring, or return None if no interval spans enough periods."""
    if not _may_span_many_periods(request):
        return None
    model = request.model
    intervals = request.intervals
    items, starts, ends, previous_switch, next_switch = _cut_at_switches(request)
    values = request.values[items // request.shape[1]]
    period = time_dependence(model, values, (starts + ends) / 2).periods()
    counts, remainder = np.divmod(ends - starts, period)
    is_long = counts >= _FEWEST_PERIODS
    if not is_long.any():
        return None

    # An interval with no long subinterval stays whole, so that it does not depend on the others.
    stays_whole = np.bincount(items, is_long)[items] == 0
    starts[stays_whole] = intervals.starts.ravel()[items[stays_whole] % intervals.starts.size]
    ends[stays_whole] = intervals.ends.ravel()[items[stays_whole] % intervals.ends.size]
    is_used = ~stays_whole | np.append(True, np.diff(items) > 0)

    # The period is taken as near to t = 0 as it can be, where floats resolve it best.
    anchor = np.minimum(np.maximum(0.0, previous_switch), next_switch - 2 * period)
    starts = np.where(is_long, anchor + (starts - anchor) % period, starts)
    ends = np.where(is_long, starts + remainder, ends)
    last_bit = np.sign(request.perturbation) * np.spacing(np.abs(starts) + period)
    period_ends = starts + period + last_bit

    # Each subinterval has two factors: its period, and its remainder.
    factors = PackedTransition.identity(model.size, len(items), 2)
    conditions = np.zeros((len(items), 2))
    diagnostics = np.zeros(math.prod(request.shape), Diagnostics.dtype)
    kernels = {"squaring"}

    def find(factor: int, chosen: Array, stops: Array, rtol: float, horizon: float) -> None:
        if not chosen.any():
            return
        own = Intervals.adaptive(starts[chosen, None], stops[chosen, None])
        answer = directly(
            replace(request, values=values[chosen], intervals=own, rtol=rtol, horizon=horizon)
        )
        factors.values[chosen, factor] = answer.transitions.values[:, 0]
        conditions[chosen, factor] = answer.diagnostics["condition"][:, 0]
        np.maximum.at(diagnostics["growth"], items[chosen], answer.diagnostics["growth"][:, 0])
        kernels.update(answer.kernels)

    tighter = max(request.rtol / _MANY_PERIODS, TIGHTEST_RTOL)
    find(0, is_long & (counts <= _MANY_PERIODS), period_ends, tighter, TINY)
    find(0, is_long & (counts > _MANY_PERIODS), period_ends, TIGHTEST_RTOL, TINY)
    find(1, is_used & (ends > starts), ends, request.rtol, request.horizon)
    lateness = 1 + np.abs(starts / period)[is_long]
    conditions[is_long, 0] = (conditions[is_long, 0] + _PERIOD_ROUNDING) * lateness

    totals = PackedTransition.identity(model.size, *request.shape)
    _append_powers(
        totals.values,
        diagnostics,
        items.repeat(2),
        factors.values.reshape(-1, *factors.values.shape[2:]),
        conditions.ravel(),
        np.column_stack([np.where(is_long, counts, 0), is_used]).ravel(),
    )
    overflown = np.flatnonzero(~np.isfinite(totals.values).all((2, 3)))
    if len(overflown) and not request.stopped:
        raise overflow_error(intervals.ends.ravel()[overflown[0] % intervals.ends.size])
    return Answer(totals, diagnostics.reshape(request.shape), frozenset(kernels))
