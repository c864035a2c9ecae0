"""Taking a block of a large system through a window of steps, each stage over all its paths."""

import numpy as np

from magnusgen.runtime.module.job import JobRef
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, Matrix
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import address_of, addressed, kernel
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.memory import Index, Memory, StridedRows
from magnusgen.runtime.native.tracing.trace import current_trace
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.paths.layout import ROW_STRIDE
from magnusgen.runtime.paths.stepwise.stages import complete_step, link_force_and_integrands
from magnusgen.runtime.paths.systems.block import BlockRef, row_groups
from magnusgen.runtime.paths.systems.products import TILE
from magnusgen.runtime.paths.systems.steps import ChunkRef, FactoredStep, StepWeights

_VECTORS_A_TILE = 3  # With TILE rows, their sums and factors just fill 16 registers.


@kernel
def _list_columns(matrix: Array, used: Array) -> None:
    """Fill a row for each tile of rows: how many columns are not zero there, and then which."""
    n = len(matrix)
    for tile in range(len(used)):
        first = matrix[tile * TILE]
        second = matrix[min(tile * TILE + 1, n - 1)]
        third = matrix[min(tile * TILE + 2, n - 1)]
        fourth = matrix[min(tile * TILE + 3, n - 1)]
        count = 0
        for c in range(n):
            used[tile, count + 1] = c
            count += abs(first[c]) + abs(second[c]) + abs(third[c]) + abs(fourth[c]) != 0.0
        used[tile, 0] = count


def _linear_step(
    _: None, step: Memory, used: Memory, old: Memory, xi: Memory, z: Memory, width: Index
) -> None:
    """Trace z = S old + b + F ξ, with a tile's sums in registers. `used` lists S's, then F's."""
    n = step.shape[1]
    tiles = used.shape[0] // 2
    lanes = current_trace().width
    for column in loop(width, _VECTORS_A_TILE * lanes):
        for tile in loop(tiles):
            rows = [(tile * TILE + k).at_most(n - 1) for k in range(TILE)]
            sums = Variables([step[n * n * 2 + r] for r in rows for _ in range(_VECTORS_A_TILE)])
            for which, source in enumerate([old, xi]):
                listed = used + (tiles * which + tile) * used.shape[1]
                weights = [step + (n * which + r) * n for r in rows]
                for k in loop(Index.of(listed[0])):
                    c = Index.of(listed[k + 1])
                    vectors = StridedRows(source + c * ROW_STRIDE + column, lanes)
                    factors = [vectors[v] for v in range(_VECTORS_A_TILE)]
                    terms = np.outer([row[c] for row in weights], factors).flat
                    sums.set([total + x for total, x in zip(sums.get(), terms, strict=True)])
            for r, totals in zip(rows, np.reshape(sums.get(), (TILE, -1)), strict=True):
                (z + r * ROW_STRIDE + column).write(totals)


@addressed
def advance_tiled(job: JobRef, chunk: ChunkRef, block: BlockRef) -> None:
    """Fill the window's states from its first."""
    n = job.model.n
    tiles = (n + TILE - 1) // TILE
    used = scratch(2 * tiles, n + 1)
    for k in range(block.cursor.count):
        at = block.rows[0], block.table_index[k]
        step = view(FactoredStep, chunk.steps)[at]
        _list_columns(step.S, used[:tiles])
        _list_columns(step.F, used[tiles:])
        old = block.states[k]
        xi = block.xi[k * n :]
        z = block.states[k + 1]
        call_at(job.model.linear_step, (step.values, used, old, xi, z, block.cursor.alive))
        if job.model.complete_step:
            call_at(job.model.complete_step, (job, block, k, view(StepWeights, chunk.weights)[at]))


def tiled_kernel(model: Model) -> int:
    """Return the address of `advance_tiled`, with all that it calls compiled."""
    model.record.linear_step = traced(_linear_step, None, (Matrix,) * 5 + (int,))
    if row_groups(model) > 1:
        link_force_and_integrands(model)
        model.link(complete_step=complete_step)
    return address_of(advance_tiled)
