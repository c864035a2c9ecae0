"""The intervals whose transitions a run needs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.native.linalg import EPS

_DT_ROUNDING = 1e-12  # An interval this share longer than some steps of dt takes no further one.


class Intervals(NamedTuple):
    """Intervals of time, each cut into `counts` fixed steps, or crossed adaptively if that is 0.

    They are the same for every row of parameter values, or else have a leading axis for those.
    """

    starts: Array
    ends: Array
    counts: Array

    @property
    def has_fixed_steps(self) -> bool:
        """Whether they take fixed steps. Either all do, or none."""
        return bool(np.count_nonzero(self.counts))

    @classmethod
    def adaptive(cls, starts: Array, ends: Array) -> "Intervals":
        """Return intervals that are crossed to a tolerance."""
        starts, ends = (np.array(x, float, order="C") for x in np.broadcast_arrays(starts, ends))
        return cls(starts, ends, np.zeros(starts.shape, np.int64))

    def take(self, which: Array, rows: Array | None = None) -> "Intervals":
        """Return some of the intervals, for some of the rows if they differ from row to row."""
        if rows is not None and self.starts.ndim > 1:
            return Intervals(*(x[rows].take(which, -1) for x in self))
        return Intervals(*(x.take(which, -1) for x in self))

    def by_row(self) -> "Intervals":
        """Return them as kernels take them: with an axis for the rows, of length 1 if shared."""
        return Intervals(*(writable(x if x.ndim > 1 else x[None]) for x in self))


@dataclass(frozen=True)
class Plan:
    """A run's intervals, of which those that have the same transition are listed once."""

    edges: Array  # the times between the run's intervals
    intervals: Intervals  # the distinct ones
    index: Array  # for each of the run's intervals, which of those it is
    rtol: float


def step_counts(edges: Array, dt: Array | float | None) -> Array:
    """Return the fewest equal steps no longer than dt in each interval, or zeros if dt is None."""
    if dt is None:
        return np.zeros(len(edges) - 1, np.int64)
    rounding = 4 * EPS * np.maximum(np.abs(edges[:-1]), np.abs(edges[1:]))
    steps = (np.diff(edges) - rounding) / dt * (1 - _DT_ROUNDING)
    return np.maximum(np.ceil(steps), 1).astype(np.int64)


def plan_between_outputs(model: Model, schedule: Schedule) -> Plan:
    """Plan one interval from each output to the next. Its steps are composed once for all paths."""
    edges = schedule.edges
    intervals = Intervals(edges[:-1], edges[1:], step_counts(edges, schedule.dt))
    return plan_intervals(model, edges, intervals, schedule.rtol)


def plan_intervals(model: Model, edges: Array, intervals: Intervals, rtol: float) -> Plan:
    """Plan these intervals. Where nothing depends on time, those of one length are the same."""
    index = np.arange(len(intervals.counts))
    if not model.constant:
        return Plan(edges, intervals, index, rtol)
    if not model.fixed_step_option:  # One exponential is exact, whatever dt is.
        intervals = intervals._replace(counts=np.zeros_like(intervals.counts))
    if len(index) > 1:
        keys = intervals.ends - intervals.starts
        if model.fixed_step_option:
            keys = keys + 1j * intervals.counts
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(first)  # so that a failure is met at its earliest time
        intervals = intervals.take(first[order])
        index = np.argsort(order)[index]
    return Plan(edges, intervals, index, rtol)
