"""The steps that paths take, as intervals of equal ones, so that a billion take no room."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.module.failures import failure
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import TOO_MANY_STEPS
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.plan.intervals import step_counts
from magnusgen.runtime.plan.kicks import kicks_of_run
from magnusgen.runtime.plan.piece_lists import MAX_PIECES, pieces_in_chunks
from magnusgen.runtime.plan.pieces import SMOOTH

_SHORTEST_STEP_IN_FLOATS = 64  # spacings of time; a shorter step's length is mostly rounding
_KICK_STEP = 1e-9  # of dt


class Mesh(NamedTuple):
    """The steps of a run. They are equal between neighbouring edges."""

    edges: Array  # times
    steps_before: Array  # for each edge, how many steps lie before it
    outputs: Array  # for each edge, the number of the output there, or −1

    @property
    def steps(self) -> int:
        """The number of steps in the run."""
        return self.steps_before.item(-1)

    def interval_of(self, steps: Array | int) -> Array:
        """Return the number of the interval in which each of these steps lies."""
        return np.searchsorted(self.steps_before[:-1], steps, "right") - 1

    def times(self, steps: Array) -> Array:
        """Return when each of these steps begins."""
        interval = self.interval_of(steps)
        start = self.edges[interval]
        first = self.steps_before[interval]
        h = (self.edges[interval + 1] - start) / (self.steps_before[interval + 1] - first)
        return np.where(steps == self.steps, self.edges[-1], start + (steps - first) * h)


def make_mesh(model: Model, schedule: Schedule, values: Array) -> Mesh:
    """Return the mesh for one row of values. A linear model steps from each output to the next."""
    edges = schedule.edges
    count = len(schedule.times)
    if not model.stepwise:
        return Mesh(edges, np.arange(len(edges)), np.arange(count - len(edges), count))
    if model.kicks:
        edges = _around_kicks(model, schedule, values)
        schedule = replace(schedule, edges=edges)
    if model.steps_per_piece:
        edges, counts = _refined(model, schedule, values)
    else:
        counts = np.maximum(step_counts(edges, schedule.dt), 1)  # Exact paths need no dt.
    outputs = np.full(len(edges), -1)
    outputs[np.searchsorted(edges, schedule.times)] = np.arange(count)
    return Mesh(edges, np.append(0, np.cumsum(counts)), outputs)


def _around_kicks(model: Model, schedule: Schedule, values: Array) -> Array:
    """Return the edges with a tiny step for each kick, so that no force acts across its jump."""
    edges = schedule.edges
    times = kicks_of_run(model, values, edges).times
    shortest = _SHORTEST_STEP_IN_FLOATS * EPS * np.abs(times)
    ends = times + np.maximum(shortest, _KICK_STEP * (schedule.dt or 0))
    return np.union1d(edges, np.append(times, np.minimum(ends, edges[-1])))


def _unresolved_pieces(model: Model, schedule: Schedule, values: Array) -> Array:
    """Return the start, end and longest step of each piece that dt would not resolve, as 3 rows.

    A jump counts as such a piece, of no length.
    """
    start, end = schedule.edges[[0, -1]]
    dt = schedule.dt or np.inf
    p = model.vector(values)
    shortest_resolved = model.steps_per_piece * dt if model.steps_per_piece > 1 else 0.0
    listed = []
    count = 0
    was_short = False
    for ends, kinds in pieces_in_chunks(model.with_path_features, p, start, end):
        starts = np.append(start, ends[:-1])
        short = ends - starts < shortest_resolved
        jumps = (kinds != SMOOTH) & (ends < end)
        if ends[-1] == end:  # The last piece may be short only because the run ends.
            short[-1] &= (short[-2] or jumps[-2]) if len(ends) > 1 else was_short
        longest = np.where(short, (ends - starts) / model.steps_per_piece, dt)
        listed.append(np.array([np.where(short, starts, ends), ends, longest])[:, short | jumps])
        start = ends[-1]
        was_short = short[-1]
        count += listed[-1].shape[1]
        if count > MAX_PIECES:
            raise failure(TOO_MANY_STEPS, start, model, p)
    return np.hstack(listed)


def _refined(model: Model, schedule: Schedule, values: Array) -> tuple[Array, Array]:
    """Return edges, and counts of steps between them, that end on jumps and resolve pulses."""
    starts, ends, longest = _unresolved_pieces(model, schedule, values)
    edges = schedule.edges
    dt = schedule.dt or np.inf
    candidates = np.union1d(starts, ends)
    if not len(candidates) or len(edges) == 1:
        return edges, step_counts(edges, dt)
    after = np.searchsorted(edges, candidates).clip(1, len(edges) - 1)
    distance = np.minimum(candidates - edges[after - 1], edges[after] - candidates)
    edges = np.union1d(edges, candidates[distance > EPS * np.maximum(np.abs(candidates), dt)])
    middles = edges[:-1] + np.diff(edges) / 2
    piece = np.searchsorted(ends, middles).clip(0, len(ends) - 1)
    is_inside = (starts[piece] < middles) & (middles < ends[piece])
    steps = np.where(is_inside, longest[piece], dt)
    shortest = _SHORTEST_STEP_IN_FLOATS * EPS * np.abs(middles)
    return edges, step_counts(edges, np.maximum(steps, shortest))
