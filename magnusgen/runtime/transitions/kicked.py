"""Kicks, which the transitions take by superposition: one at s adds S(end, s)·jump to b."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from magnusgen.runtime.arguments.scalars import TIGHTEST_RTOL
from magnusgen.runtime.module.failures import require_no_overflow
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.packed import new, view
from magnusgen.runtime.plan.intervals import Intervals
from magnusgen.runtime.plan.kicks import KickRange, Kicks, kick_ranges, listed_kicks
from magnusgen.runtime.plan.periods import time_dependence
from magnusgen.runtime.transitions.exponential import compose
from magnusgen.runtime.transitions.request import Answer, Request

_Engine = Callable[[Request], Answer]
_MANY_KICKS = 256  # of a train in one interval, from which whole periods are summed by doubling
_TIGHTER = 1e4  # for the one period whose error is then repeated


@entry
def _carry(intervals: Array, jumps: Array, propagators: Array, totals: Array) -> None:
    """Follow each interval's transition by its kicks, each with the propagator that comes after."""
    step = new(PackedTransition, jumps.shape[1], 1)
    for k in range(len(intervals)):
        total = view(PackedTransition, totals)[intervals[k]]
        la.add(total.b, 1.0, jumps[k])
        la.clear(step.values)
        la.assign(step.S, 1.0, view(PackedTransition, propagators)[k].S)
        compose(total, step)


def _response(engine: _Engine, request: Request, kicks: Kicks, ends: Array) -> PackedTransition:
    """Return the unforced S from each interval's first kick to its end, and the b that all leave.

    The request has a row of values for each interval.
    """
    size = request.model.size
    is_last = np.append(np.diff(kicks.intervals) > 0, True)
    stops = np.where(is_last, ends[kicks.intervals], np.roll(kicks.times, -1))
    moves = stops > kicks.times
    propagators = PackedTransition.identity(size, len(stops))
    if moves.any():
        intervals = Intervals.adaptive(kicks.times[moves, None], stops[moves, None])
        values = request.values[kicks.intervals[moves]]
        answer = engine(replace(request, values=values, intervals=intervals))
        propagators.values[moves] = answer.transitions.values[:, 0]
    totals = PackedTransition.identity(size, len(ends))
    _carry(kicks.intervals, writable(kicks.jumps), propagators.values, totals.values)
    return totals


def _repeated(period: PackedTransition, counts: Array) -> Array:
    """Return the b of so many periods, Σ Sᵏ b, by doubling."""
    s = period.S
    b = period.b[..., None]
    total = np.zeros_like(b)
    while counts.any():
        total = np.where((counts % 2 == 1)[:, None, None], s @ total + b, total)
        b = s @ b + b
        s = s @ s
        counts = counts // 2
    return total[..., 0]


@np.errstate(all="ignore")
def _train(engine: _Engine, request: Request, model: Model, found: KickRange) -> Kicks:
    """Return a train's kicks. Where the model repeats, one kick stands for its whole periods."""
    values = request.values
    dependence = time_dependence(model, values, np.zeros(len(values)))
    each_period = np.round(dependence.periods() / found.scale)
    periods = (found.counts - 1) // each_period
    is_long = (
        (found.counts > _MANY_KICKS) & (periods > 1) & ~np.isfinite(dependence.switches).any(1)
    )
    if not is_long.any():
        return listed_kicks(model, values, found)
    each_period, periods = np.where(is_long, [each_period, periods], 0)
    # The period is taken near t = 0, where floats resolve it best.
    first = np.where(is_long, found.first % each_period, 0)
    early = listed_kicks(model, values, found._replace(first=first, counts=each_period))
    tighter = replace(request, rtol=max(request.rtol / _TIGHTER, TIGHTEST_RTOL))
    period = _response(engine, tighter, early, found.offset + found.scale * (first + each_period))
    summed = each_period * periods
    kicks = listed_kicks(
        model, values, found._replace(first=found.first + summed, counts=found.counts - summed)
    )
    firsts = np.searchsorted(kicks.intervals, np.flatnonzero(is_long))
    kicks.jumps[firsts] += _repeated(period[is_long], periods[is_long])
    return kicks


def with_kicks(request: Request, engine: _Engine) -> Answer:
    """Answer a request for a model that has kicks, by an engine that takes none."""
    model = request.model
    answer = engine(replace(request, model=model.without_kicks))
    starts, ends = (np.broadcast_to(x, request.shape).ravel() for x in request.intervals[:2])
    values = request.values.repeat(request.shape[1], 0)
    unforced = replace(request, model=model.without_forcing, values=values)
    for found in kick_ranges(model, values, starts, ends):
        if request.stopped or not found.counts.any():
            continue
        if model.kicks[found.which][0] == "train" and found.counts.max() > _MANY_KICKS:
            kicks = _train(engine, unforced, model, found)
        else:
            kicks = listed_kicks(model, values, found)
        b = _response(engine, unforced, kicks, ends).b
        require_no_overflow(ends, b)
        answer.transitions.b += b.reshape(*request.shape, -1)
    return answer
