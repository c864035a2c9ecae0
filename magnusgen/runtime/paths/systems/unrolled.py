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
from magnusgen.runtime.paths.stepwise.moves import (
    LinearPart,
    Move,
    additive_move,
    bridge_factor,
    is_under_a_root,
    split_move,
)
from magnusgen.runtime.paths.stepwise.routines import (
    PathFacts,
    PathRoutines,
    TracedVector,
    row_of,
    times_inside,
)
from magnusgen.runtime.paths.stepwise.stages import trapezoid
from magnusgen.runtime.paths.systems.block import (
    CLIPPED_STEPS,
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
    row_groups: int
    nonzero: tuple  # as `Model.pattern_key`
    stride: int  # between the rows of a state
    mixed: bool


def _patterns(facts: _WindowFacts) -> tuple[Array, Array]:
    """Return where a `FactoredStep` and `StepWeights` can be nonzero."""
    n = facts.path.n + facts.path.drivers
    m = facts.path.forces
    enlarged = FactoredStep(np.array(facts.nonzero))
    step = FactoredStep(np.empty(FactoredStep.shape(n), bool))
    step.S = enlarged.S[:n, :n]
    step.b = enlarged.b[:n]
    step.F = np.linalg.matrix_power(enlarged.F[:n, :n], n)  # Factoring fills each group in.
    weights = StepWeights(np.zeros(StepWeights.shape(n), bool))
    weights.P1[:, :m] = enlarged.S[:n, n : n + m]
    weights.P2[:, :m] = enlarged.S[:n, n + m : n + 2 * m]
    if facts.path.flows:  # Without them, G is read in a loop.
        weights.G = step.F & bool(facts.path.barriers)
        weights.damped[:] = True
    return step.values, weights.values


class _WindowStep:
    """Step k of the window, for the paths from `column` on, or with None for all of them."""

    def __init__(
        self, facts: _WindowFacts, given: tuple[TracedTuple, ...], k: Index, column: Index | None
    ) -> None:
        job, chunk, block = given
        path = facts.path
        self.facts = facts
        self.block = block
        self.k = k
        self.routines = PathRoutines(
            path, job, row_of(chunk.values, path.parameters, block, column)
        )
        self.h = block.times[k + 1] - block.times[k]
        self.times = times_inside(block.times[k], block.times[k + 1], path.has_features)
        parts = 2 if path.flows else 1

        def own_table(tables: Memory, size: int, part: int) -> Gather:
            row = row_of(tables, tables.shape[1] * size, block, column)
            return row + (block.table_index.index(k) * parts + part) * size

        steps, weights = _patterns(facts)
        self.parts = [
            LinearPart(
                FactoredStep(own_table(chunk.steps, steps.size, part).array(steps)),
                StepWeights(own_table(chunk.weights, weights.size, part).array(weights)),
            )
            for part in range(parts)
        ]
        offsets = StepWeights(np.arange(weights.size).reshape(weights.shape))
        self._bridge_noise = own_table(chunk.weights, weights.size, 0) + int(offsets.G[0, 0])
        # Flat barriers have the same slopes everywhere, so under additive noise paths share them.
        is_shared = path.flat_barriers and not path.flows
        self._flat = self._shape_at(self.times[0], [0.0] * path.n) if is_shared else None

    def _shape_at(self, t: Number, z: TracedVector) -> BarrierShape:
        if not self.facts.path.flows:
            return barrier_shape(self.routines, t, z, self._bridge_noise.__getitem__)
        n = self.facts.path.n
        state = np.array([z[i] for i in range(n)])
        factor = Memory.local(n * n)
        additive = [part.weights.G for part in self.parts]
        factor.write(bridge_factor(self.routines, additive, t, self.h, state))
        width = current_trace().width
        return barrier_shape(self.routines, t, z, lambda at: (factor + at * width).load(0))

    def _moved(self, old: Array, xi: list[Number]) -> Move:
        """Return the move of the states and the integrals."""
        n = self.facts.path.n
        routines = self.routines
        if self.facts.path.flows:
            move = split_move(routines, self.parts, self.times, self.h, old[:n], xi)
        else:
            move = additive_move(routines, self.parts[0], self.times, old[:n], xi)
        if not routines.has("integrands"):
            return move
        before = routines.evaluate("integrands", self.times[0], old)
        after = routines.evaluate("integrands", self.times[1], move.z)
        integrals, correction = trapezoid(old[n:], before, after, self.h)
        noise_error = np.zeros(len(old), object)
        noise_error[:n] = move.noise_error
        return Move(
            np.append(move.z, integrals), np.append(move.correction, correction), noise_error
        )

    def take(self, old: Array, column: Index | int) -> Array:
        """Return the state after the step, which is also stored. `old` has a row for each group."""
        facts = self.facts
        block = self.block
        stride = facts.stride
        normals = facts.path.normals
        xi = StridedRows(block.xi + self.k * (normals * stride) + column, stride)
        move = self._moved(old[VALUE], [xi[r] for r in range(normals)])
        state = old.copy()
        state[VALUE] = move.z
        if facts.row_groups > 1 and not facts.path.exact_paths:
            changes = add_square(old[SQUARED_CHANGES], move.correction - old[CORRECTION])
            state[CORRECTION] = move.correction
            state[SQUARED_CHANGES] = changes + move.noise_error
            state[SQUARED_MOVES] = add_square(old[SQUARED_MOVES], move.z - old[VALUE])
        if facts.row_groups > CLIPPED_STEPS:
            state[CLIPPED_STEPS, 0] += is_under_a_root(self.routines, self.times[1], move.z)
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
    facts = _WindowFacts(PathFacts.of(model), row_groups(model), model.pattern_key, stride, mixed)
    width = (
        2 * WIDTH if (model.forced or model.flows) and model.n <= _LARGEST_DOUBLE_WIDE else WIDTH
    )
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
