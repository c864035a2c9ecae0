"""Taking a block through a tile of steps.

For a small system the whole step is traced, with no term that is always zero. A larger one goes
stage by stage; `walks.staged` has the formulas.
"""

from typing import NamedTuple

import numpy as np

from magnusgen.runtime.model.abi import JobRef
from magnusgen.runtime.model.model import UNROLLED, Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import address, addressed, argument_kinds
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.memory import Index, Members
from magnusgen.runtime.native.tracing.values import WIDTH, Number, Trace
from magnusgen.runtime.paths.systems import lanes
from magnusgen.runtime.paths.systems.block import CORRECTION, MOVED, STRAIN, VALUE, BlockRef, parts
from magnusgen.runtime.paths.systems.course import CourseRef, Step, Weights
from magnusgen.runtime.paths.walks import staged, survey
from magnusgen.runtime.paths.walks.along import Along, Rows, States, Walk, by_row


@addressed
def _take_staged(job: JobRef, course: CourseRef, block: BlockRef) -> None:
    for k in range(block.place.count):
        at, old, new = (block.rows[0], block.places[k]), block.planes[k], block.planes[k + 1]
        xi = block.xi[k * job.model.n :]
        lanes.advance(view(Step, course.steps)[at], old, xi, new, block.place.alive)
        if job.model.walk:
            call(job.model.walk, (job, block, k, view(Weights, course.weights)[at]))


class _Facts(NamedTuple):
    walk: Walk
    forces: int
    parts: int
    nonzero: tuple  # as `Model.pattern_key`
    pitch: int  # between the rows of a plane
    mixed: bool


def _patterns(facts: _Facts) -> tuple[Array, Array]:
    """Where a `Step` and `Weights` can be nonzero, but for G."""
    n, m, enlarged = facts.walk.n, facts.forces, Step(np.array(facts.nonzero))
    step, weights = Step(np.empty(Step.shape(n), bool)), Weights(np.zeros(Weights.shape(n), bool))
    step.S, step.b = enlarged.S[:n, :n], enlarged.b[:n]
    step.F = np.linalg.matrix_power(enlarged.F[:n, :n], n)  # Factoring fills each group in.
    weights.P1[:, :m], weights.P2[:, :m] = enlarged.S[:n, n : n + m], enlarged.S[:n, n + m :]
    return step.values, weights.values


def _plus(start: Array, matrix: Array, vector: States) -> Array:
    """Summed in a fixed order, on which a path's bits depend."""
    terms = [[x * vector[j] for j, x in enumerate(row) if not isinstance(x, int)] for row in matrix]
    return np.array([sum(row, x) for row, x in zip(terms, start, strict=True)], object)


class _Stepper:
    """Step k of the tile, for the lanes from `lane` on, or with None for all."""

    def __init__(self, facts: _Facts, given: tuple[Members, ...], k: Index, lane: Index | None):
        (job, course, block), walk = given, facts.walk
        self.facts, self.block, self.k = facts, block, k
        self.along = Along(walk, job, by_row(course.values, walk.parameters, block, lane))
        self.h = block.times[k + 1] - block.times[k]
        self.times = walk.inside(block.times[k], block.times[k + 1])
        marks, tables = _patterns(facts), (course.steps, course.weights)
        step, weights = (
            by_row(table, table.shape[1] * x.size, block, lane) + block.places.index(k) * x.size
            for table, x in zip(tables, marks, strict=True)
        )
        self.step, self.weights = Step(step.array(marks[0])), Weights(weights.array(marks[1]))
        self._noise = weights + int(Weights(np.arange(marks[1].size).reshape(-1, walk.n)).G[0, 0])
        self._flat = self._spread(self.times[0], [0.0] * walk.n) if walk.flat else None

    def _spread(self, t: Number, z: States) -> survey.Spread:
        return survey.spread(self.along, t, z, self._noise.__getitem__)

    def _moved(self, old: Array, xi: States) -> tuple[Array, Array]:
        """The new states and integrals, and the correction in each."""
        n, along, (t, end), step = self.facts.walk.n, self.along, self.times, self.step
        z, correction = _plus(_plus(step.b, step.F, xi), step.S, old), np.zeros(len(old), object)
        if along.has("force"):
            force = along("force", t, old)
            z = _plus(z, self.weights.P1, force)
            change = [a - b for a, b in zip(along("force", end, z), force, strict=True)]
            correction[:n] = _plus(correction[:n], self.weights.P2, change)
            z = _plus(z, self.weights.P2, change)
        if along.has("integrands"):
            before, after = (
                np.array(along("integrands", *x), object) for x in ((t, old), (end, z))
            )
            z = np.append(z, old[n:] + (before + after) * (self.h * 0.5))
            correction[n:] = (after - before) * (self.h * (0.5 * staged.INTEGRAL_WEIGHT))
        return z, correction

    def take(self, old: Array, lane: Index | int) -> Array:
        """From one plane to the next, which is also stored."""
        facts, block, k, pitch = self.facts, self.block, self.k, self.facts.pitch
        xi, new = Rows(block.xi + k * (facts.walk.n * pitch) + lane, pitch), np.empty_like(old)
        new[VALUE], correction = self._moved(old[VALUE], [xi[r] for r in range(facts.walk.n)])
        if facts.parts > 1:
            change, move = correction - old[CORRECTION], new[VALUE] - old[VALUE]
            new[CORRECTION], new[STRAIN] = correction, old[STRAIN] + change * change
            new[MOVED] = old[MOVED] + move * move
        plane = Rows(block.planes + (k + 1) * (old.size * pitch) + lane, pitch)
        for r, x in enumerate(new.flat):
            plane[r] = x
        if facts.walk.barriers:
            ends = old[VALUE], new[VALUE]
            found = survey.judged(
                self.along, self.times, *ends, lambda *x: self._flat or self._spread(*x)
            )
            (block.odds + k * pitch + lane).store(0, found.odds)
            if facts.walk.barriers > 1:
                (block.nearest + k * pitch + lane).store(0, found.barrier)
        return new


def _take(facts: _Facts, job: Members, course: Members, block: Members) -> None:
    shape, given = (facts.parts, facts.walk.n + facts.walk.integrands), (job, course, block)
    size, count = shape[0] * shape[1], block.place.integer("count")

    def loaded(at: Index | int) -> Array:
        plane = Rows(block.planes + at, facts.pitch)
        return np.array([plane[r] for r in range(size)]).reshape(shape)

    if facts.pitch == 1:
        plane = Variables(loaded(0).ravel())
        for k in loop(count):
            plane.set(
                _Stepper(facts, given, k, None).take(np.reshape(plane.get(), shape), 0).ravel()
            )
        return
    alive = block.place.integer("alive")
    for k in loop(count):
        shared = None if facts.mixed else _Stepper(facts, given, k, None)
        for lane in loop(alive, Trace.current.width):
            old = loaded(k * (size * facts.pitch) + lane)
            (shared or _Stepper(facts, given, k, lane)).take(old, lane)


def taker(model: Model, pitch: int, mixed: bool) -> int:
    """The address of (job, course, block), which fills the tile's planes and odds."""
    if model.n > UNROLLED:
        if parts(model) > 1:
            staged.link(model)
            model.link(walk=staged.walk)
        return address(_take_staged)
    facts = _Facts(Walk.of(model), len(model.forced), parts(model), model.pattern_key, pitch, mixed)
    width = 2 * WIDTH if model.forced and model.n <= 2 else WIDTH  # so that stages overlap
    return traced(_take, facts, argument_kinds(_take_staged), min(pitch, width))
