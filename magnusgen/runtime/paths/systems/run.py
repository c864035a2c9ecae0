"""The ensemble kernel: blocks of paths, each taken through a whole chunk while it is in cache."""

import math

from magnusgen.runtime.module.job import Job, fail, set_parameters
from magnusgen.runtime.module.status import BLOWN_UP, DONE, OVERFLOW, STOPPED
from magnusgen.runtime.native.intrinsics import call_at, call_for_status
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.operations import fma
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.paths.layout import BLOCK
from magnusgen.runtime.paths.random import GENERATOR_WORDS, UInt, seed_generators
from magnusgen.runtime.paths.systems.block import BatchState, Block
from magnusgen.runtime.paths.systems.normals import draw_normals
from magnusgen.runtime.paths.systems.outputs import Destination, restore_stopped, write_output
from magnusgen.runtime.paths.systems.products import copy_rows, fill_row, rows_are_finite
from magnusgen.runtime.paths.systems.steps import Chunk


@kernel
def _start_paths(n: int, chunk: Chunk, batch: BatchState, block: Block) -> None:
    """Seed the block's generators, and draw its starts z0 + F ξ."""
    cursor = block.cursor
    state = block.states[0]
    for r in range(len(state)):
        if r >= n:
            fill_row(state[r], 0.0, cursor.width)
        elif len(batch.z0) == 1:
            fill_row(state[r], batch.z0[0, r], cursor.width)
        else:
            for i in range(cursor.width):
                state[r, i] = batch.z0[block.paths[i], r]
    fill_row(block.hit_time, math.inf, cursor.width)
    first_path = cursor.first_path + block.paths[0]
    seed_generators(block.generators, UInt(cursor.seed), first_path, cursor.width)
    factors = chunk.start_factors
    if factors.size:
        draw_normals(cursor.draw, block.generators, block.xi, n, cursor.width)
        for r in range(n):
            for c in range(n):
                target = state[r]
                xi = block.xi[c]
                for i in range(cursor.width):
                    target[i] = fma(factors[block.rows[i], r, c], xi[i], target[i])


@kernel
def _save_paths(batch: BatchState, block: Block) -> None:
    """Save the block's columns after a chunk."""
    state = block.states[0]
    restore_stopped(block, state)
    for i in range(block.cursor.width):
        path = block.paths[i]
        batch.hit_time[path] = block.hit_time[i]
        for r in range(len(state)):
            batch.states[path, r] = state[r, i]
        for r in range(GENERATOR_WORDS):
            batch.generators[path, r] = block.generators[r * BLOCK + i]


@kernel
def _resume_paths(batch: BatchState, block: Block) -> None:
    """Take up the columns that `_save_paths` saved."""
    state = block.states[0]
    for i in range(block.cursor.width):
        path = block.paths[i]
        block.hit_time[i] = batch.hit_time[path]
        for r in range(len(state)):
            state[r, i] = batch.states[path, r]
        for r in range(GENERATOR_WORDS):
            block.generators[r * BLOCK + i] = batch.generators[path, r]


@kernel
def _next_window(chunk: Chunk, block: Block) -> None:
    """Find the window's times, tables and outputs. If all paths have stopped, skip to an edge."""
    cursor = block.cursor
    if cursor.alive:
        cursor.step += cursor.count
        cursor.count = min(len(block.table_index), chunk.last - cursor.step)
    else:
        cursor.step = min(chunk.steps_before[cursor.interval + 1], chunk.last) - 1
        cursor.count = 1
    filled = 0
    while filled < cursor.count:
        interval = cursor.interval
        step = cursor.step + filled
        first = chunk.steps_before[interval]
        last = chunk.steps_before[interval + 1]
        start = chunk.edges[interval]
        h = (chunk.edges[interval + 1] - start) / (last - first)
        count = min(cursor.count - filled, last - step)
        passed = float(step - first)
        # Either the interval's steps share one table, or each has its own.
        table = chunk.table_index[interval] if len(chunk.table_index) else step - chunk.first
        increment = 0 if len(chunk.table_index) else 1
        times = block.times[filled:]
        index = block.table_index[filled:]
        outputs = block.outputs[filled:]
        for j in range(count):
            times[j] = start + (passed + j) * h
            index[j] = table + increment * j
            outputs[j] = -1
        if step + count == last:
            times[count] = chunk.edges[interval + 1]
            outputs[count - 1] = chunk.outputs[interval + 1]
            cursor.interval += 1
        else:
            times[count] = start + (passed + count) * h
        filled += count


@kernel
def _take_window(job: Job, chunk: Chunk, block: Block) -> int:
    """Take the window's steps, stop the paths that meet `until`, and check that all are finite."""
    model = job.model
    cursor = block.cursor
    if cursor.count:
        normals = cursor.count * model.normals
        draw_normals(cursor.draw, block.generators, block.xi, normals, cursor.alive)
        call_at(cursor.advance, (job, chunk, block))
    if model.stop_paths:
        status = call_for_status(model.stop_paths, (job, chunk, block))
        if status:
            return status
    is_stepwise = chunk.weights.size > 0
    if not is_stepwise and cursor.step + cursor.count != chunk.last:
        return DONE  # A linear model's overflow lasts, so one check at the end finds it.
    rows = model.n + model.integrand_count
    k = cursor.count
    while k >= 0 and not rows_are_finite(block.states[k, :rows], cursor.alive):
        k -= 1
    if k == cursor.count:
        return DONE
    return fail(job, BLOWN_UP if is_stepwise else OVERFLOW, block.times[k + 1])


@kernel
def _run_block(job: Job, chunk: Chunk, block: Block, out: Destination) -> int:
    """Take the block through the chunk."""
    cursor = block.cursor
    cursor.step = chunk.first
    cursor.count = 0
    cursor.interval = chunk.interval
    status = DONE
    if chunk.first == 0:  # The start is a window of no steps.
        block.times[0] = chunk.edges[0]
        status = _take_window(job, chunk, block)
        if chunk.outputs[0] == 0 and not status:
            status = write_output(job, chunk, block, 0, 0, out)
    while not status:
        if cursor.count:
            copy_rows(block.states[0], block.states[cursor.count], cursor.alive)
        if job.model.retire_paths and (cursor.stopping or not cursor.count):
            call_at(job.model.retire_paths, (block,))
        if job.stop[0]:
            return STOPPED
        if cursor.step + cursor.count == chunk.last:
            return DONE
        _next_window(chunk, block)
        outcome = _take_window(job, chunk, block) if cursor.alive else DONE
        if outcome in (DONE, OVERFLOW):  # The outputs will show when an overflow began.
            for k in range(cursor.count):
                if block.outputs[k] >= 0 and not status:
                    status = write_output(job, chunk, block, k + 1, block.outputs[k], out)
        status = status or outcome
    return status


@kernel
def _fill_block(batch: BatchState, block: Block, first: int) -> None:
    """Put paths from `first` on in the block: as many as fit, of one row unless it is mixed."""
    cursor = block.cursor
    width = 0
    while width < min(len(block.paths), cursor.paths - first):
        row = batch.rows[first + width] if len(batch.rows) else 0
        if width and row != block.rows[0] and not cursor.mixed:
            break
        block.paths[width] = first + width
        block.rows[width] = row
        width += 1
    cursor.width = width
    cursor.alive = width


@entry
def run_paths(job: Job, chunk: Chunk, batch: BatchState, block: Block, out: Destination) -> int:
    """Take the batch through the chunk, a block at a time."""
    job = by_reference(job)
    chunk = by_reference(chunk)
    batch = by_reference(batch)
    block = by_reference(block)
    out = by_reference(out)
    first = 0
    while first < block.cursor.paths:
        _fill_block(batch, block, first)
        first += block.cursor.width
        set_parameters(job.p, chunk.values[block.rows[0]])
        if chunk.first:
            _resume_paths(batch, block)
        else:
            _start_paths(job.model.n, chunk, batch, block)
        status = _run_block(job, chunk, block, out)
        if status:
            return status
        if len(batch.states):
            _save_paths(batch, block)
    return DONE
