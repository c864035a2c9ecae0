"""The gaps whose transitions a run needs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.call.checked import Schedule
from magnusgen.runtime.call.tasks import require_memory
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.plan import pieces
from magnusgen.runtime.plan.cuts import cut


class Gaps(NamedTuple):
    """Intervals of time, each cut into `counts` fixed steps, or crossed to a tolerance if 0."""

    starts: Array
    ends: Array
    counts: Array

    @property
    def any_fixed(self) -> bool:
        return bool(np.count_nonzero(self.counts))

    def chosen(self, which: Array) -> "Gaps":
        return Gaps(self.starts[which], self.ends[which], self.counts[which])


@dataclass(frozen=True)
class Plan:
    edges: Array  # the times between the run's gaps
    gaps: Gaps  # those whose transitions differ
    index: Array  # each gap's place among them
    rtol: float


def step_counts(edges: Array, dt: float | None) -> Array:
    """The fewest equal steps no longer than dt in each gap; zeros if dt is None."""
    if dt is None:
        return np.zeros(len(edges) - 1, np.int64)
    rounding = 4 * EPS * np.maximum(np.abs(edges[:-1]), np.abs(edges[1:]))
    steps = (np.diff(edges) - rounding) / dt * (1 - 1e-12)
    return np.maximum(np.ceil(steps), 1).astype(np.int64)


def between_outputs(model: Model, schedule: Schedule) -> Plan:
    """One gap from each output to the next: its steps are composed once for all paths."""
    return _plan(model, schedule.edges, step_counts(schedule.edges, schedule.dt), schedule.rtol)


def step_by_step(model: Model, schedule: Schedule, values: Array) -> Plan:
    """One gap for each fixed step. Steps also end where a nonlinear term jumps in time."""
    edges = _with_jumps(model, schedule.edges, values) if model.cuts else schedule.edges
    counts = step_counts(edges, schedule.dt)
    require_memory((int(counts.sum()), 16), "the steps", "take a longer dt, or a shorter run")
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    inner = np.repeat(edges[:-1], counts) + within * np.repeat(np.diff(edges) / counts, counts)
    # Beside a force the linear part is integrated accurately, however stiff it is.
    steps = np.full(len(inner), 0 if model.forced and not model.fixed_only else 1)
    return _plan(model, np.append(inner, edges[-1]), steps, schedule.rtol)


def _with_jumps(model: Model, edges: Array, values: Array) -> Array:
    ends, kinds = cut(model, model.vector(values), edges[0], edges[-1])
    jumps = ends[kinds == pieces.JUMP]
    after = np.searchsorted(edges, jumps).clip(1, max(len(edges) - 1, 1)) % len(edges)
    apart = np.minimum(jumps - edges[after - 1], edges[after] - jumps) > 1e-12 * np.abs(jumps)
    return np.union1d(edges, jumps[apart])


def _plan(model: Model, edges: Array, counts: Array, rtol: float) -> Plan:
    """Where nothing depends on time, gaps of one length share their transition."""
    if model.constant and not model.fixed_only:
        counts = np.zeros_like(counts)
    gaps, index = Gaps(edges[:-1], edges[1:], counts), np.arange(len(counts))
    if model.constant and len(index) > 1:
        keys = np.diff(edges) + 1j * counts if model.fixed_only else np.diff(edges)
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(first)  # so that a failure is met at its earliest time
        gaps, index = gaps.chosen(first[order]), np.argsort(order)[index]
    return Plan(edges, gaps, index, rtol)
