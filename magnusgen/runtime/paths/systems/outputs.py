"""What a block leaves at each output time: its paths, or their sums."""

from typing import NamedTuple

from magnusgen.runtime.module.job import Job, fail
from magnusgen.runtime.module.status import DONE, NOT_FINITE, OVERFLOW
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import kernel, summing_kernel
from magnusgen.runtime.native.workspace import flat
from magnusgen.runtime.paths.systems.block import Block
from magnusgen.runtime.paths.systems.products import copy_rows, rows_are_finite
from magnusgen.runtime.paths.systems.steps import Chunk


class KeptPaths(NamedTuple):
    """Whole paths. What is not wanted is empty."""

    z: Array  # (paths, times, n)
    observed: Array  # (paths, times, observables)
    hit_time: Array


class PathSums(NamedTuple):
    """Sums over paths at each time, about a shift."""

    totals: Array  # (times, n)
    products: Array  # (times, n, n), in the lower triangle
    observed: Array  # (times, observables)
    observed_squares: Array
    survivors: Array


class Destination(NamedTuple):
    """Where outputs go. Either `kept` or `sums` is empty."""

    kept: KeptPaths
    sums: PathSums
    shift: KeptPaths  # of one path


@kernel
def _keep(block: Block, z: Array, output: int, kept: KeptPaths) -> None:
    """Hold the n rows of states, and store all that are held once there is no more room."""
    n = len(z)
    held = block.held
    width = block.cursor.width
    earlier = output % (len(held) // n) * n  # rows that are held already
    copy_rows(held[earlier:], z, width)
    if earlier + n == len(held) or output == kept.z.shape[1] - 1:
        for i in range(width):
            target = flat(kept.z[block.paths[i]])[output * n - earlier :]
            for r in range(earlier + n):
                target[r] = held[r, i]
    for r in range(len(block.observed)):
        for i in range(width):
            kept.observed[block.paths[i], output, r] = block.observed[r, i]


@summing_kernel
def _add_up(job: Job, block: Block, state: Array, output: int, out: Destination) -> None:
    """Add the block's states and observables to the sums."""
    width = block.cursor.width
    sums = out.sums
    shift = out.shift.z[0, output]
    call_at(job.model.accumulate, (state, shift, sums.totals[output], sums.products[output], width))
    for r in range(len(block.observed)):
        row = block.observed[r]
        centre = out.shift.observed[0, output, r]
        total = 0.0
        squares = 0.0
        for i in range(width):
            total += row[i] - centre
            squares += (row[i] - centre) ** 2
        sums.observed[output, r] += total
        sums.observed_squares[output, r] += squares


@kernel
def restore_stopped(block: Block, state: Array) -> None:
    """Put back in a state the columns that stopped in earlier windows."""
    for r in range(len(block.frozen)):
        for i in range(block.cursor.alive, block.cursor.width):
            state[r, i] = block.frozen[r, i]


@kernel
def write_output(
    job: Job, chunk: Chunk, block: Block, k: int, output: int, out: Destination
) -> int:
    """Record state k of the window as the output of that number."""
    cursor = block.cursor
    state = block.states[k]
    t = block.times[k]
    restore_stopped(block, state)
    z = state[: job.model.n]
    if cursor.observe:
        call_at(cursor.observe, (job, chunk, block, t, flat(state)))
        if not rows_are_finite(block.observed, cursor.width):
            return fail(job, NOT_FINITE if rows_are_finite(z, cursor.width) else OVERFLOW, t)
    if not out.sums.totals.size:
        _keep(block, z, output, out.kept)
        return DONE
    _add_up(job, block, state, output, out)
    if job.model.barrier_count:
        for i in range(cursor.alive):
            out.sums.survivors[output] += block.hit_time[i] > t
    return DONE
