"""Stopping the paths of a block that met `until` in a window, and freeing their columns."""

import math

from magnusgen.runtime.module.job import Job, JobRef, fail, set_parameters
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import BLOWN_UP, DONE, GRAZING
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.native.operations import trailing_zeros
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.paths.layout import BLOCK
from magnusgen.runtime.paths.random import GENERATOR_WORDS, UInt, philox
from magnusgen.runtime.paths.stepwise.bridge import NEGLIGIBLE_EXPONENT, bridge_kernel
from magnusgen.runtime.paths.stepwise.crossing import (
    PathStep,
    escapes,
    first_passage,
    step_counter,
    until_holds,
)
from magnusgen.runtime.paths.stepwise.one_path import bridge_noise_kernel
from magnusgen.runtime.paths.stepwise.routines import routine_on_rows, times_inside
from magnusgen.runtime.paths.systems.block import Block, BlockRef
from magnusgen.runtime.paths.systems.steps import Chunk, ChunkRef, StepWeights

_MASK_BITS = 32  # columns that are screened at once


def link_stopping(model: Model) -> None:
    """Compile what stopping needs, if the model has barriers."""
    if model.barriers and not model.record.retire_paths:
        model.record.examine_bridge = bridge_kernel(model)
        if model.flows:
            model.record.bridge_noise = bridge_noise_kernel(model)
        if model.integrands:
            model.record.integrands_of_one_path = routine_on_rows(model, "integrands", 1)
        model.link(stop_paths=stop_paths, retire_paths=retire_paths)


@kernel
def _load_path(job: Job, chunk: Chunk, block: Block, k: int, i: int, z: Array) -> None:
    """Copy column i of state k to z, and give the job its parameter values."""
    for r in range(len(z)):
        z[r] = block.states[k, r, i]
    set_parameters(job.p, chunk.values[block.rows[i]])


@kernel
def _freeze(block: Block, k: int, i: int, z: Array, time: float) -> None:
    """Stop column i at that time, with the values z from state k on."""
    block.hit_time[i] = time
    block.cursor.stopping += 1
    for r in range(len(block.frozen)):
        block.frozen[r, i] = z[r] if r < len(z) else block.states[k, r, i]
        for later in range(k, block.cursor.count + 1):
            block.states[later, r, i] = block.frozen[r, i]


@kernel
def _examine_step(job: Job, chunk: Chunk, block: Block, k: int, i: int) -> int:
    """Stop column i if it meets the condition in step k."""
    model = job.model
    cursor = block.cursor
    n = model.n
    count = model.integrand_count
    t = block.times[k]
    h = block.times[k + 1] - t
    z = scratch(n + count)
    last = scratch(n)
    before = scratch(count)
    after = scratch(count)
    _load_path(job, chunk, block, k + 1, i, last)
    _load_path(job, chunk, block, k, i, z)
    early, late = times_inside(t, block.times[k + 1], model.steps_per_piece > 0)
    if count:
        call_at(model.integrands_of_one_path, (job, early, z, before, 1))
    weights = view(StepWeights, chunk.weights)
    noise = scratch(n, n)
    if model.bridge_noise:  # It depends on the state, which is taken midway.
        first = weights[block.rows[i], 2 * block.table_index[k]].G
        second = weights[block.rows[i], 2 * block.table_index[k] + 1].G
        middle = scratch(n)
        la.assign(middle, 0.5, z[:n])
        la.add(middle, 0.5, last)
        call_at(model.bridge_noise, (job, (early + late) * 0.5, h, first, second, middle, noise))
    else:
        la.assign(noise, 1.0, weights[block.rows[i], block.table_index[k]].G)
    path = cursor.first_path + block.paths[i]
    step = PathStep(UInt(cursor.seed), path, cursor.step + k + 1, early, late, noise)
    share = first_passage(job, step, z[:n], last)
    if math.isnan(share):
        return fail(job, GRAZING if la.all_finite(last) else BLOWN_UP, t + h)
    if share <= 1.0:
        if count and share:
            call_at(model.integrands_of_one_path, (job, min(early + share * h, late), z, after, 1))
            la.add(z[n:], 0.5 * share * h, before)
            la.add(z[n:], 0.5 * share * h, after)
        _freeze(block, k + 1, i, z, t + share * h)
    return DONE


@kernel
def _columns_with_a_chance(exponents: Array) -> int:
    """Return a mask with a bit for each column that may have crossed."""
    bits = 0
    for j in range(len(exponents)):
        bits |= (exponents[j] < NEGLIGIBLE_EXPONENT) << j
    return bits


@inlined
def _may_stop(job: Job, block: Block, k: int, i: int) -> bool:
    """Make the first test that `first_passage` would, which spares most columns the rest."""
    cursor = block.cursor
    counter = step_counter(
        cursor.step + k + 1, job.model.barrier_count, block.nearest_barrier[k, i]
    )
    chance, _ = philox(UInt(cursor.seed), UInt(cursor.first_path + block.paths[i]), UInt(counter))
    return block.hit_time[i] == math.inf and not escapes(block.crossing_exponent[k, i], chance)


@kernel
def _stop_at_start(job: Job, chunk: Chunk, block: Block) -> None:
    """Stop the paths that start where the condition holds."""
    z = scratch(job.model.n)
    for i in range(block.cursor.alive):
        _load_path(job, chunk, block, 0, i, z)
        if until_holds(job, block.times[0], z, view(StepWeights, chunk.weights).G):
            _freeze(block, 0, i, z, block.times[0])


@addressed
def stop_paths(job: JobRef, chunk: ChunkRef, block: BlockRef) -> int:
    """Stop the paths that met the condition in this window. One of no steps is the run's start."""
    cursor = block.cursor
    if not cursor.count:
        _stop_at_start(job, chunk, block)
    for k in range(cursor.count):
        for first in range(0, cursor.alive, _MASK_BITS):
            last = min(first + _MASK_BITS, cursor.alive)
            candidates = _columns_with_a_chance(block.crossing_exponent[k, first:last])
            while candidates:
                i = first + trailing_zeros(candidates)
                candidates &= candidates - 1  # which clears that bit
                if _may_stop(job, block, k, i):
                    status = _examine_step(job, chunk, block, k, i)
                    if status:
                        return status
    return DONE


@addressed
def retire_paths(block: BlockRef) -> None:
    """Swap the columns that have stopped behind those that go on."""
    cursor = block.cursor
    state = block.states[0]
    cursor.stopping = 0
    for i in range(cursor.alive - 1, -1, -1):
        if block.hit_time[i] < math.inf:
            cursor.alive -= 1
            last = cursor.alive
            block.paths[i], block.paths[last] = block.paths[last], block.paths[i]
            block.rows[i], block.rows[last] = block.rows[last], block.rows[i]
            block.hit_time[i], block.hit_time[last] = block.hit_time[last], block.hit_time[i]
            for r in range(len(state)):
                block.frozen[r, last] = state[r, i]
                state[r, i] = state[r, last]
            for r in range(GENERATOR_WORDS):
                block.generators[r * BLOCK + i] = block.generators[r * BLOCK + last]
