"""Taking a block of a small system through a window of steps.

The whole step is traced, with no term that is always zero. `stepwise/__init__.py` has its formulas.
"""

import math
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.module.job import JobRef
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import argument_annotations
from magnusgen.runtime.native.operations import where
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.memory import (
    Gather,
    Index,
    Memory,
    StridedRows,
    TracedTuple,
    word_of,
)
from magnusgen.runtime.native.tracing.trace import WIDTH, current_trace
from magnusgen.runtime.native.tracing.values import Number, Truth, lane_numbers
from magnusgen.runtime.paths.layout import ROW_STRIDE
from magnusgen.runtime.paths.stepwise.bridge import BarrierShape, barrier_shape, judge_bridge
from magnusgen.runtime.paths.stepwise.error import add_square
from magnusgen.runtime.paths.stepwise.routines import (
    PathFacts,
    PathRoutines,
    TracedVector,
    row_of,
    times_inside,
)
from magnusgen.runtime.paths.stepwise.stages import trapezoid
from magnusgen.runtime.paths.systems.block import (
    CORRECTION,
    SQUARED_CHANGES,
    SQUARED_MOVES,
    VALUE,
    BlockRef,
    row_groups,
)
from magnusgen.runtime.paths.systems.products import accumulate
from magnusgen.runtime.paths.systems.steps import ChunkRef, FactoredStep, StepWeights

_LARGEST_DOUBLE_WIDE = 2  # states, up to which a step is too short to fill the processor's pipeline


class _WindowFacts(NamedTuple):
    """All that the traced window may depend on."""

    path: PathFacts
    forces: int
    row_groups: int
    nonzero: tuple  # as `Model.pattern_key`
    stride: int  # between the rows of a state
    mixed: bool


def _patterns(facts: _WindowFacts) -> tuple[Array, Array]:
    """Return where a `FactoredStep` and `StepWeights` can be nonzero, but for G."""
    n = facts.path.n
    m = facts.forces
    enlarged = FactoredStep(np.array(facts.nonzero))
    step = FactoredStep(np.empty(FactoredStep.shape(n), bool))
    step.S = enlarged.S[:n, :n]
    step.b = enlarged.b[:n]
    step.F = np.linalg.matrix_power(enlarged.F[:n, :n], n)  # Factoring fills each group in.
    weights = StepWeights(np.zeros(StepWeights.shape(n), bool))
    weights.P1[:, :m] = enlarged.S[:n, n : n + m]
    weights.P2[:, :m] = enlarged.S[:n, n + m :]
    return step.values, weights.values


def _plus_product(start: Array, matrix: Array, vector: TracedVector) -> Array:
    """Return start + matrix·vector, summed in a fixed order on which a path's bits depend."""
    terms = [[x * vector[j] for j, x in enumerate(row) if not isinstance(x, int)] for row in matrix]
    return np.array([sum(row, x) for row, x in zip(terms, start, strict=True)], object)


class _WindowStep:
    """Step k of the window, for the paths from `column` on, or with None for all of them."""

    def __init__(
        self, facts: _WindowFacts, given: tuple[TracedTuple, ...], k: Index, column: Index | None
    ) -> None:
        job, chunk, block = given
        n = facts.path.n
        self.facts = facts
        self.block = block
        self.k = k
        values = row_of(chunk.values, facts.path.parameters, block, column)
        self.routines = PathRoutines(facts.path, job, values)
        self.h = block.times[k + 1] - block.times[k]
        self.times = times_inside(block.times[k], block.times[k + 1], facts.path.has_features)

        def own_table(tables: Memory, size: int) -> Gather:
            return (
                row_of(tables, tables.shape[1] * size, block, column)
                + block.table_index.index(k) * size
            )

        step_pattern, weights_pattern = _patterns(facts)
        weights = own_table(chunk.weights, weights_pattern.size)
        self.step = FactoredStep(own_table(chunk.steps, step_pattern.size).array(step_pattern))
        self.weights = StepWeights(weights.array(weights_pattern))
        offsets = StepWeights(np.arange(weights_pattern.size).reshape(-1, n))
        self._bridge_noise = weights + int(offsets.G[0, 0])
        # Flat barriers have the same slopes everywhere, so all the paths can share them.
        self._flat = self._shape_at(self.times[0], [0.0] * n) if facts.path.flat_barriers else None

    def _shape_at(self, t: Number, z: TracedVector) -> BarrierShape:
        return barrier_shape(self.routines, t, z, self._bridge_noise.__getitem__)

    def _moved(self, old: Array, xi: TracedVector) -> tuple[Array, Array]:
        """Return the new states and integrals, and the correction in each."""
        n = self.facts.path.n
        routines = self.routines
        t, end = self.times
        z = _plus_product(_plus_product(self.step.b, self.step.F, xi), self.step.S, old)
        correction = np.zeros(len(old), object)
        if routines.has("force"):
            force = routines.evaluate("force", t, old)
            z = _plus_product(z, self.weights.P1, force)
            later_force = routines.evaluate("force", end, z)
            correction[:n] = _plus_product(correction[:n], self.weights.P2, later_force - force)
            # All else is summed first, so that the next step waits the least for this force.
            z = _plus_product(
                _plus_product(z, self.weights.P2, -force), self.weights.P2, later_force
            )
        if routines.has("integrands"):
            before = routines.evaluate("integrands", t, old)
            after = routines.evaluate("integrands", end, z)
            integrals, correction[n:] = trapezoid(old[n:], before, after, self.h)
            z = np.append(z, integrals)
        return z, correction

    def take(self, old: Array, column: Index | int) -> Array:
        """Return the state after the step, which is also stored. `old` has a row for each group."""
        facts = self.facts
        block = self.block
        stride = facts.stride
        xi = StridedRows(block.xi + self.k * (facts.path.n * stride) + column, stride)
        state = np.empty_like(old)
        state[VALUE], correction = self._moved(old[VALUE], [xi[r] for r in range(facts.path.n)])
        if facts.row_groups > 1:
            state[CORRECTION] = correction
            state[SQUARED_CHANGES] = add_square(old[SQUARED_CHANGES], correction - old[CORRECTION])
            state[SQUARED_MOVES] = add_square(old[SQUARED_MOVES], state[VALUE] - old[VALUE])
        stored = StridedRows(block.states + (self.k + 1) * (old.size * stride) + column, stride)
        for r, x in enumerate(state.flat):
            stored[r] = x
        if facts.path.barriers:
            self._judge_barriers(old[VALUE], state[VALUE], self.k * stride + column)
        return state

    def _judge_barriers(self, old: Array, z: Array, at: Index) -> None:
        """Store how unlikely it is that the step has met `until`."""

        def shape_at(t: Number, middle: TracedVector) -> BarrierShape:
            return self._flat or self._shape_at(t, middle)

        verdict = judge_bridge(self.routines, self.times, old, z, shape_at)
        (self.block.crossing_exponent + at).store(0, verdict.crossing_exponent)
        if self.facts.path.barriers > 1:
            (self.block.nearest_barrier + at).store(0, verdict.barrier)


def _advance(facts: _WindowFacts, job: TracedTuple, chunk: TracedTuple, block: TracedTuple) -> None:
    """Fill the window's states from its first."""
    given = job, chunk, block
    shape = facts.row_groups, facts.path.n + facts.path.integrands
    rows = math.prod(shape)
    count = block.cursor.integer("count")

    def loaded(at: Index | int) -> Array:
        stored = StridedRows(block.states + at, facts.stride)
        return np.array([stored[r] for r in range(rows)]).reshape(shape)

    if facts.stride == 1:  # A path alone keeps its state in registers.
        state = Variables(loaded(0).ravel())
        for k in loop(count):
            step = _WindowStep(facts, given, k, None)
            state.set(step.take(np.reshape(state.get(), shape), 0).ravel())
        return
    alive = block.cursor.integer("alive")
    for k in loop(count):
        common = None if facts.mixed else _WindowStep(facts, given, k, None)
        for column in loop(alive, current_trace().width):
            old = loaded(k * (rows * facts.stride) + column)
            step = common or _WindowStep(facts, given, k, column)
            step.take(old, column)


def unrolled_kernel(model: Model, stride: int, mixed: bool) -> int:
    """Return the address of the kernel (job, chunk, block) that fills a window's states."""
    facts = _WindowFacts(
        PathFacts.of(model), len(model.forced), row_groups(model), model.pattern_key, stride, mixed
    )
    width = 2 * WIDTH if model.forced and model.n <= _LARGEST_DOUBLE_WIDE else WIDTH
    return traced(_advance, facts, (JobRef, ChunkRef, BlockRef), min(stride, width))


def _accumulate(
    n: int, z: Memory, shift: Memory, totals: Memory, products: Memory, columns: Index
) -> None:
    """Trace `products.accumulate`, with every sum in registers."""
    width = current_trace().width
    pairs = [(r, c) for r in range(n) for c in range(r + 1)]
    centre = [shift[r] for r in range(n)]
    sums = Variables([0] * (n + len(pairs)))

    def add(column: Index, is_used: Truth) -> None:
        rows = StridedRows(z + column, ROW_STRIDE)
        deviations = [where(is_used, rows[r] - centre[r], 0) for r in range(n)]
        terms = deviations + [deviations[r] * deviations[c] for r, c in pairs]
        sums.set([total + term for total, term in zip(sums.get(), terms, strict=True)])

    in_whole_vectors = columns // width * width
    for column in loop(in_whole_vectors, width):
        add(column, True)
    last = in_whole_vectors.at_most(Index(word_of(ROW_STRIDE - width)))
    numbers = last.lanes() + lane_numbers()
    add(last, (numbers >= in_whole_vectors.lanes()) & (numbers < columns.lanes()))
    targets = [(totals, r) for r in range(n)] + [(products, r * n + c) for r, c in pairs]
    for (memory, at), total in zip(targets, sums.get(), strict=True):
        memory.add(at, total.total())


def unrolled_accumulate(n: int) -> int:
    """Return the address of `accumulate` for n states."""
    width = 2 * WIDTH if n <= _LARGEST_DOUBLE_WIDE else WIDTH
    return traced(_accumulate, n, argument_annotations(accumulate), width)
