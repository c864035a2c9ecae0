"""Crossing N periods in log₂ N products, by composing one period's transition with itself."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from magnusgen.runtime.model import failures
from magnusgen.runtime.model.abi import Notes, Transition
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, flat
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.packed import new, view
from magnusgen.runtime.plan import periods
from magnusgen.runtime.plan.gaps import Gaps
from magnusgen.runtime.transitions.exponential import compose
from magnusgen.runtime.transitions.request import Found, Request

_WORTHWHILE = 16  # periods
_MANY = 1e4  # The error of one period is repeated, so up to this many it is held that much tighter.
_TIGHTEST = 1e-14


@entry
def _append(
    found: Array, notes: Array, items: Array, parts: Array, weights: Array, counts: Array
) -> None:
    """Follow each item's transition by its part, `counts` times. `weights` are their exposures."""
    totals, steps = view(Transition, found), view(Transition, parts)
    power = new(Transition, totals.n, 1)
    for k in range(len(items)):
        total, left, remembered = totals[items[k]], counts[k], 1.0
        la.assign(power.values, 1.0, steps[k].values)
        while left >= 1.0:
            if left % 2.0:
                compose(total, power)
            left, largest = left // 2.0, 0.0
            if left >= 1.0:
                compose(power, power)
                for x in flat(power.S):
                    largest = max(largest, abs(x))
                remembered *= 2.0 if largest > 1e-30 else 1.0
        notes[items[k]].exposure += remembered * weights[k]


def _epochs(request: Request) -> tuple[Array, Array, Array, Array]:
    """Each gap cut at the switches: item, start, end, and the ends of the epoch that holds it."""
    values, (starts, ends, _) = request.values, request.gaps.by_row()
    switches = periods.rhythm(request.model, values, np.zeros(len(values)), gated=False).switches
    bounds = np.empty((len(values), 1, switches.shape[1] + 2))
    bounds[..., 0], bounds[..., -1] = -np.inf, np.inf
    bounds[:, 0, 1:-1] = np.sort(np.fmin(switches, np.inf))
    edges = np.minimum(np.maximum(bounds, starts[..., None]), ends[..., None])
    row, gap, epoch = (edges[..., 1:] > edges[..., :-1]).nonzero()
    limits = np.array([bounds[row, 0, epoch], bounds[row, 0, epoch + 1]])
    return row * starts.shape[1] + gap, edges[row, gap, epoch], edges[row, gap, epoch + 1], limits


@np.errstate(invalid="ignore")
def across_periods(request: Request, directly: Callable[[Request], Found]) -> Found | None:
    """None if no gap spans enough periods."""
    model, gaps, width = request.model, request.gaps, request.gaps.starts.shape[-1]
    longest = request.horizon * periods.fastest_tone(model, request.values)
    if not longest >= _WORTHWHILE or gaps.any_fixed or not width:
        return None
    if "C" in model.varying and any(kind == "switch" for kind, _ in model.rhythm):
        return None  # A jump of C at an end of the period would be repeated with it.
    if (gaps.ends - gaps.starts).max() / request.horizon * longest < _WORTHWHILE:
        return None
    items, starts, ends, (early, late) = _epochs(request)
    values = request.values[items // width]
    period = periods.rhythm(model, values, (starts + ends) / 2).periods()
    counts, rest = np.divmod(ends - starts, period)
    if not (long := counts >= _WORTHWHILE).any():
        return None
    # Gaps with no such stretch stay whole, so that they do not depend on the others.
    whole = np.bincount(items, long)[items] == 0
    starts[whole], ends[whole] = (x.ravel()[items[whole] % x.size] for x in gaps[:2])
    wanted = ~whole | np.append(True, np.diff(items) > 0)
    # The period is taken as near to t = 0 as it can be, where floats resolve it best.
    anchor = np.minimum(np.maximum(0.0, early), late - 2 * period)
    starts = np.where(long, anchor + (starts - anchor) % period, starts)
    ends = np.where(long, starts + rest, ends)
    period_ends = starts + period + np.sign(request.jitter) * np.spacing(np.abs(starts) + period)
    parts, weights = Transition.zeros(model.size, len(items), 2), np.zeros((len(items), 2))
    parts.S, kernels = np.eye(model.size), frozenset(["squaring"])
    notes = np.zeros(len(request.values) * width, Notes.dtype)
    for column, chosen, stops, rtol in (
        (0, long & (counts <= _MANY), period_ends, max(request.rtol / _MANY, _TIGHTEST)),
        (0, long & (counts > _MANY), period_ends, _TIGHTEST),
        (1, wanted & (ends > starts), ends, request.rtol),
    ):
        if chosen.any():
            own = Gaps.accurate(starts[chosen, None], stops[chosen, None])
            horizon = request.horizon if column else la.TINY
            found = directly(
                replace(request, values=values[chosen], gaps=own, rtol=rtol, horizon=horizon)
            )
            parts.values[chosen, column], kernels = (
                found.steps.values[:, 0],
                kernels | found.kernels,
            )
            weights[chosen, column] = found.notes["exposure"][:, 0]
            np.maximum.at(notes["growth"], items[chosen], found.notes["growth"][:, 0])
    weights[long, 0] = (weights[long, 0] + 10) * (1 + np.abs(starts / period)[long])
    totals = Transition.zeros(model.size, len(request.values), width)
    totals.S, repeats = np.eye(model.size), np.column_stack([np.where(long, counts, 0), wanted])
    _append(
        totals.values,
        notes,
        items.repeat(2),
        parts.values.reshape(-1, *parts.values.shape[2:]),
        weights.ravel(),
        repeats.ravel(),
    )
    for item in np.flatnonzero(~np.isfinite(totals.values).all((2, 3)))[: not request.stopped]:
        raise failures.overflow(gaps.ends.ravel()[item % gaps.ends.size])
    return Found(totals, notes.reshape(-1, width), kernels)
