"""The gaps whose transitions a run needs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.call.checked import Schedule
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.native.linalg import EPS


class Gaps(NamedTuple):
    """Intervals of time, each cut into `counts` fixed steps, or crossed to a tolerance if 0.

    They are the same for every row of parameter values, or else have a leading axis for those.
    """

    starts: Array
    ends: Array
    counts: Array

    @property
    def any_fixed(self) -> bool:
        return bool(np.count_nonzero(self.counts))

    @classmethod
    def accurate(cls, starts: Array, ends: Array) -> "Gaps":
        starts, ends = (np.array(x, float, order="C") for x in np.broadcast_arrays(starts, ends))
        return cls(starts, ends, np.zeros(starts.shape, np.int64))

    def chosen(self, which: Array, rows: Array | None = None) -> "Gaps":
        own = rows is not None and self.starts.ndim > 1
        return Gaps(*((x[rows] if own else x).take(which, -1) for x in self))

    def by_row(self) -> "Gaps":
        """For kernels: with that axis, even if it has one row for all."""
        return Gaps(*(writable(x if x.ndim > 1 else x[None]) for x in self))


@dataclass(frozen=True)
class Plan:
    edges: Array  # the times between the run's gaps
    gaps: Gaps  # those whose transitions differ
    index: Array  # each gap's place among them
    rtol: float


def step_counts(edges: Array, dt: Array | float | None) -> Array:
    """The fewest equal steps no longer than dt in each gap; zeros if dt is None."""
    if dt is None:
        return np.zeros(len(edges) - 1, np.int64)
    rounding = 4 * EPS * np.maximum(np.abs(edges[:-1]), np.abs(edges[1:]))
    steps = (np.diff(edges) - rounding) / dt * (1 - 1e-12)
    return np.maximum(np.ceil(steps), 1).astype(np.int64)


def between_outputs(model: Model, schedule: Schedule) -> Plan:
    """One gap from each output to the next: its steps are composed once for all paths."""
    edges = schedule.edges
    gaps = Gaps(edges[:-1], edges[1:], step_counts(edges, schedule.dt))
    return planned(model, edges, gaps, schedule.rtol)


def planned(model: Model, edges: Array, gaps: Gaps, rtol: float) -> Plan:
    """Where nothing depends on time, gaps of one length share their transition."""
    if model.constant and not model.fixed_only:
        gaps = gaps._replace(counts=np.zeros_like(gaps.counts))
    index = np.arange(len(gaps.counts))
    if model.constant and len(index) > 1:
        lengths = gaps.ends - gaps.starts
        keys = lengths + 1j * gaps.counts if model.fixed_only else lengths
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(first)  # so that a failure is met at its earliest time
        gaps, index = gaps.chosen(first[order]), np.argsort(order)[index]
    return Plan(edges, gaps, index, rtol)
