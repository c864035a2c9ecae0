"""When a model's kicks come, and how large they are.

A kick at s acts in an interval if start ≤ s < end. One within rounding of either is at it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError, ModelError
from magnusgen.runtime.module.failures import table_hint
from magnusgen.runtime.module.job import set_parameters
from magnusgen.runtime.module.lookups import impulses
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.resources.memory import require_memory

_ROUNDING = 8 * EPS  # of a time
_OFFSET, _SCALE, _JUMP = range(3)  # the columns of a row that the routine `kicks` writes


class Kicks(NamedTuple):
    """Some kicks, each with the number of the interval that it falls in."""

    intervals: Array
    times: Array
    jumps: Array


class KickRange(NamedTuple):
    """For one of the model's kicks and each of some intervals: which of its times fall there."""

    which: int
    first: Array  # the number of the first such time
    counts: Array
    offset: Array
    scale: Array


@entry
def _evaluate(
    routine: int, p: Array, values: Array, times: Array, which: Array, out: Array
) -> None:
    """Run the routine for each row of values at its own time, and keep the row of one kick."""
    rows = scratch(which[1], out.shape[1])
    for k in range(len(times)):
        set_parameters(p, values[k])
        la.clear(rows)
        call_at(routine, (times[k], p, rows))
        la.assign(out[k], 1.0, rows[which[0]])


def _rows(model: Model, which: int, values: Array, times: Array) -> Array:
    out = np.zeros((len(times), _JUMP + model.size))
    address = model.routine["kicks"].address
    counts = np.array([which, len(model.kicks)])
    _evaluate(address, model.defaults.copy(), writable(values), writable(times), counts, out)
    return out


def just_before(times: Array) -> Array:
    """Return the earliest time that is within rounding of each."""
    return times - _ROUNDING * np.abs(times)


def kick_ranges(model: Model, values: Array, starts: Array, ends: Array) -> Iterator[KickRange]:
    """Yield each kick's range, for intervals that each have their own row of values."""
    for which, (kind, at) in enumerate(model.kicks):
        offset, scale = _rows(model, which, values, starts)[:, :_JUMP].T
        if not (np.isfinite(offset + scale).all() and (kind == "once" or scale.all())):
            raise ModelError(
                "a kick's time is not finite, or its period is 0; check the parameters"
            )
        since = just_before(np.array([starts, ends])) - offset - _ROUNDING * np.abs(offset)
        if kind == "once":
            first, last = (since > 0).astype(float)
        elif kind == "train":
            first, last = np.ceil(since / scale)
        else:
            first, last = np.searchsorted(impulses(model.defaults, at)[0], since / scale)
        yield KickRange(which, first, last - first, offset, scale)


def listed_kicks(model: Model, values: Array, found: KickRange) -> Kicks:
    """Return all the kicks of a range, by interval and then by time."""
    total = int(found.counts.sum())
    require_memory((total, 8 * model.size, model.size), "the kicks", "shorten the run")
    counts = found.counts.astype(np.int64)
    intervals = np.repeat(np.arange(len(counts)), counts)
    x = found.first[intervals] + (np.arange(total) - (np.cumsum(counts) - counts)[intervals])
    amounts = np.ones(total)
    kind, at = model.kicks[found.which]
    if kind == "table":
        x, amounts = (column[x] for column in impulses(model.defaults, at))
    times = found.offset[intervals] + found.scale[intervals] * x
    jumps = _rows(model, found.which, values[intervals], times)[:, _JUMP:] * amounts[:, None]
    for t in times[~np.isfinite(jumps).all(1)][:1]:
        raise IntegrationError(
            f"the kick at t = {t:.9g} is not a finite real number; keep its size within its "
            f"functions' domains{table_hint(model)}"
        )
    return Kicks(intervals, times, jumps)


def kicks_of_run(model: Model, values: Array, edges: Array) -> Kicks:
    """Return the kicks between these edges, in order, for one row of values.

    One that is within rounding of an edge has that edge's time.
    """
    rows = np.tile(values, (len(edges) - 1, 1))
    ranges = kick_ranges(model, rows, edges[:-1], edges[1:])
    parts = zip(*(listed_kicks(model, rows, each) for each in ranges), strict=True)
    intervals, times, jumps = map(np.concatenate, parts)
    starts = edges[intervals]
    times = np.where(just_before(times) <= starts, starts, times)
    order = np.argsort(times, kind="stable")
    return Kicks(intervals[order], times[order], jumps[order])


def early_kick_warning(model: Model, start: float) -> str | None:
    """Return a warning if a table has a kick before the start of some data."""
    for kind, at in model.kicks:
        times, amounts = impulses(model.defaults, at) if kind == "table" else np.empty((2, 0))
        for t in times[(times < just_before(np.array(start))) & (amounts != 0)][:1]:
            return (
                f"a table has a kick at t = {t:.9g}, before the start at {start:.9g}, "
                "so it is left out; give an earlier t0, or drop it if z0 allows for it"
            )
    return None
