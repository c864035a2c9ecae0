"""The ensemble kernel: blocks of paths, each taken through the whole run while it is in cache."""

import math
from typing import NamedTuple

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import LANES, Job, fail
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array, flat
from magnusgen.runtime.native.intrinsics import call, call_for_status
from magnusgen.runtime.native.jit import entry, kernel, summing_kernel
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.paths import random
from magnusgen.runtime.paths.random import U
from magnusgen.runtime.paths.systems import lanes, unrolled, walk
from magnusgen.runtime.paths.systems.block import Block
from magnusgen.runtime.paths.systems.course import Course
from magnusgen.runtime.paths.systems.lanes import Step
from magnusgen.runtime.paths.systems.walk import Weights


class Kept(NamedTuple):
    """Whole paths. What is not wanted is empty."""

    z: Array  # (paths, times, n)
    observed: Array  # (paths, times, observables)
    hit_time: Array


class Sums(NamedTuple):
    """Sums over paths at each time, about a shift."""

    totals: Array  # (times, n)
    products: Array  # (times, n, n), in the lower triangle
    observed: Array  # (times, observables)
    observed_squares: Array
    survivors: Array


class Outputs(NamedTuple):
    """Either `kept` or `sums` is empty."""

    kept: Kept
    sums: Sums
    shift: Kept  # of one path


def link(model: Model, summing: bool) -> None:
    """Compile what `run_paths` needs for this model."""
    if not model.linked.advance:
        model.link("force", "integrands", "observe", "barriers")
        if model.walks:
            model.link(walk=walk.walk)
        unrolled.link_advance(model)
    if summing and not model.linked.accumulate:
        unrolled.link_accumulate(model)


@kernel
def _keep(block: Block, slot: int, out: Kept) -> None:
    n, held, first, width = len(block.states), block.held, block.place.first, block.place.width
    waiting = slot % (len(held) // n) * n  # rows
    lanes.copy_rows(held[waiting:], block.states, width)
    if waiting + n == len(held) or slot == out.z.shape[1] - 1:
        for i in range(width):
            target = flat(out.z[first + i])[slot * n - waiting :]
            for r in range(waiting + n):
                target[r] = held[r, i]
    for r in range(len(block.observed)):
        for i in range(width):
            out.observed[first + i, slot, r] = block.observed[r, i]


@summing_kernel
def _add_up(job: Job, block: Block, slot: int, shift: Kept, sums: Sums) -> None:
    width = block.place.width
    call(
        job.model.accumulate,
        (block.states, shift.z[0, slot], sums.totals[slot], sums.products[slot], width),
    )
    for r in range(len(block.observed)):
        row, centre, total, squares = block.observed[r], shift.observed[0, slot, r], 0.0, 0.0
        for i in range(width):
            total += row[i] - centre
            squares += (row[i] - centre) ** 2
        sums.observed[slot, r] += total
        sums.observed_squares[slot, r] += squares


@kernel
def _start(course: Course, z0: Array, block: Block) -> None:
    place, n = block.place, len(block.states)
    for r in range(len(block.z)):
        lanes.fill(block.z[r], z0[0, r] if r < n else 0.0, place.width)
        for i in range(place.width if len(z0) > 1 and r < n else 0):
            block.z[r, i] = z0[place.first + i, r]
    lanes.fill(block.hit_time, math.inf, place.width)
    random.start_streams(block.streams, U(place.seed), place.path, place.width)
    if course.spreads.size:
        random.draw(block.streams, flat(block.xi), (n + 1) // 2, place.width)
        lanes.add_mixed(block.states, course.spreads[place.row], block.xi, place.width)


@kernel
def _step(job: Job, course: Course, block: Block, k: int) -> int:
    """Take the lanes to edge k. Returns how many have not stopped, or −1 if one blew up."""
    model, place, n, previous = job.model, block.place, job.model.n, max(k - 1, 0)
    second = n & (k + 1) & 1  # For odd n one draw serves two steps, so that no half pair is lost.
    if k and not second and model.noise_kind != abi.NO_NOISE:
        random.draw(block.streams, flat(block.xi), n if n & 1 else n // 2, place.width)
    xi, at = block.xi[second * n :], (place.row, course.places[previous])
    step = view(Step, course.steps)[at]
    if not model.walk:
        call(model.advance, (step, block.states, xi, place.width))
        return place.width
    place.edge, place.t, place.end = k, course.edges[previous], course.edges[k]
    return call_for_status(model.walk, (job, block, step, view(Weights, course.weights)[at], xi))


@kernel
def _run_block(job: Job, course: Course, block: Block, out: Outputs) -> int:
    model, edges, width = job.model, course.edges, block.place.width
    alive = width
    for k in range(len(edges)):
        if job.stop[0]:
            return abi.STOPPED
        if alive and (k or model.barrier_count):
            alive = _step(job, course, block, k)
        if alive < 0:
            return fail(job, abi.BLOWN_UP, edges[k])
        slot = course.slots[k]
        if slot < 0:
            continue
        if model.observable_count:
            call(model.observe, (edges[k], job.p, flat(block.z), flat(block.observed), width))
            if not lanes.all_finite(block.observed, width):
                finite = lanes.all_finite(block.states, width)
                return fail(job, abi.NOT_FINITE if finite else abi.OVERFLOW, edges[k])
        if out.sums.totals.size:
            _add_up(job, block, slot, out.shift, out.sums)
            out.sums.survivors[slot] += alive
        else:
            _keep(block, slot, out.kept)
    for i in range(width if out.kept.hit_time.size else 0):
        out.kept.hit_time[block.place.first + i] = block.hit_time[i]
    return abi.DONE if lanes.all_finite(block.states, width) else fail(job, abi.OVERFLOW, edges[-1])


@entry
def run_paths(job: Job, course: Course, rows: Array, z0: Array, block: Block, out: Outputs) -> int:
    """Run the batch. In a sweep, `rows` gives each path its parameter values."""
    job, course, block = by_reference(job), by_reference(course), by_reference(block)
    out, place = by_reference(out), block.place
    while place.first < place.count:
        place.row = rows[place.first] if len(rows) else 0
        place.width = min(LANES, place.count - place.first)
        for i in range(1, place.width if len(rows) else 0):
            if rows[place.first + i] != place.row:
                place.width = i
                break
        for i in range(course.values.shape[1]):
            job.p[i] = course.values[place.row, i]
        _start(course, z0, block)
        status = _run_block(job, course, block, out)
        if status:
            return status
        place.first, place.path = place.first + place.width, place.path + place.width
    return abi.DONE
