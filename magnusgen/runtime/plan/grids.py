"""The steps that paths take, as stretches of equal ones, so that a billion take no room."""

from typing import NamedTuple

import numpy as np

from magnusgen.runtime.call.checked import Schedule
from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.plan import cuts, pieces
from magnusgen.runtime.plan.gaps import step_counts


class Grid(NamedTuple):
    edges: Array  # the times between stretches
    taken: Array  # how many steps lie before each edge
    slots: Array  # for each edge, its output's index, or −1

    @property
    def steps(self) -> int:
        return self.taken.item(-1)

    def stretch(self, steps: Array | int) -> Array:
        """The one in which each of these steps lies."""
        return np.searchsorted(self.taken[:-1], steps, "right") - 1

    def times(self, steps: Array) -> Array:
        """When they begin."""
        at = self.stretch(steps)
        start, first = self.edges[at], self.taken[at]
        h = (self.edges[at + 1] - start) / (self.taken[at + 1] - first)
        return np.where(steps == self.steps, self.edges[-1], start + (steps - first) * h)


def grid(model: Model, schedule: Schedule, values: Array) -> Grid:
    """A linear model takes one step from each output to the next."""
    edges, outputs = schedule.edges, len(schedule.times)
    if not model.walks:
        return Grid(edges, np.arange(len(edges)), np.arange(outputs - len(edges), outputs))
    edges, counts = (
        _cut(model, schedule, values) if model.cuts else (edges, step_counts(edges, schedule.dt))
    )
    slots = np.full(len(edges), -1)
    slots[np.searchsorted(edges, schedule.times)] = np.arange(outputs)
    return Grid(edges, np.append(0, np.cumsum(counts)), slots)


def _rough_pieces(model: Model, schedule: Schedule, values: Array) -> Array:
    """Rows of start, end and longest step, for the pieces that dt would not resolve."""
    (start, end), dt, p = schedule.edges[[0, -1]], schedule.dt or np.inf, model.vector(values)
    found, count, was_short = [], 0, False
    for ends, kinds in cuts.batches(model.cutting, p, start, end):
        starts = np.append(start, ends[:-1])
        short = ends - starts < model.cuts * dt * (model.cuts > 1)
        jumps = (kinds != pieces.SMOOTH) & (ends < end)
        if ends[-1] == end:  # The last piece may be short only because the run ends.
            short[-1] &= short[-2] or jumps[-2] if len(ends) > 1 else was_short
        longest = np.where(short, (ends - starts) / model.cuts, dt)
        found.append(np.array([np.where(short, starts, ends), ends, longest])[:, short | jumps])
        start, count, was_short = ends[-1], count + found[-1].shape[1], short[-1]
        if count > cuts.MAX_PIECES:
            raise failures.failure(abi.TOO_MANY_STEPS, start, model, p)
    return np.hstack(found)


def _cut(model: Model, schedule: Schedule, values: Array) -> tuple[Array, Array]:
    """Edges and counts of steps that end on jumps, and resolve pulses."""
    starts, ends, longest = _rough_pieces(model, schedule, values)
    edges, marks, dt = schedule.edges, np.union1d(starts, ends), schedule.dt or np.inf
    if not len(marks) or len(edges) == 1:
        return edges, step_counts(edges, dt)
    after = np.searchsorted(edges, marks).clip(1, len(edges) - 1)
    distance = np.minimum(marks - edges[after - 1], edges[after] - marks)
    edges = np.union1d(edges, marks[distance > EPS * np.maximum(np.abs(marks), dt)])
    middles = edges[:-1] + np.diff(edges) / 2
    piece = np.searchsorted(ends, middles).clip(0, len(ends) - 1)
    steps = np.where((starts[piece] < middles) & (middles < ends[piece]), longest[piece], dt)
    return edges, step_counts(edges, np.maximum(steps, 64 * EPS * np.abs(middles)))
