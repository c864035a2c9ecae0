"""Taking a block of a large system through a window of steps, each stage over all its paths."""

from magnusgen.runtime.module.job import JobRef
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import address_of, addressed
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.paths.stepwise.stages import complete_step, link_force_and_integrands
from magnusgen.runtime.paths.systems.block import BlockRef, row_groups
from magnusgen.runtime.paths.systems.products import linear_step
from magnusgen.runtime.paths.systems.steps import ChunkRef, FactoredStep, StepWeights


@addressed
def advance_tiled(job: JobRef, chunk: ChunkRef, block: BlockRef) -> None:
    """Fill the window's states from its first."""
    for k in range(block.cursor.count):
        at = block.rows[0], block.table_index[k]
        xi = block.xi[k * job.model.n :]
        step = view(FactoredStep, chunk.steps)[at]
        linear_step(step, block.states[k], xi, block.states[k + 1], block.cursor.alive)
        if job.model.complete_step:
            call_at(job.model.complete_step, (job, block, k, view(StepWeights, chunk.weights)[at]))


def tiled_kernel(model: Model) -> int:
    """Return the address of `advance_tiled`, with all that it calls compiled."""
    if row_groups(model) > 1:
        link_force_and_integrands(model)
        model.link(complete_step=complete_step)
    return address_of(advance_tiled)
