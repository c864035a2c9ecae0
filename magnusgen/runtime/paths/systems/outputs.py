"""What a block leaves at each output time: its paths, or their sums."""

from typing import NamedTuple

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Job, fail
from magnusgen.runtime.native.arrays import Array, flat
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import kernel, summing_kernel
from magnusgen.runtime.paths.systems import lanes
from magnusgen.runtime.paths.systems.block import Block
from magnusgen.runtime.paths.systems.course import Course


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


@kernel
def _keep(block: Block, states: Array, slot: int, out: Outputs) -> None:
    n, held, width, kept = len(states), block.held, block.place.width, out.kept
    waiting = slot % (len(held) // n) * n  # rows
    lanes.copy_rows(held[waiting:], states, width)
    if waiting + n == len(held) or slot == kept.z.shape[1] - 1:
        for i in range(width):
            target = flat(kept.z[block.who[i]])[slot * n - waiting :]
            for r in range(waiting + n):
                target[r] = held[r, i]
    for r in range(len(block.observed)):
        for i in range(width):
            kept.observed[block.who[i], slot, r] = block.observed[r, i]


@summing_kernel
def _add_up(job: Job, block: Block, states: Array, slot: int, out: Outputs) -> None:
    width, shift, sums = block.place.width, out.shift, out.sums
    call(
        job.model.accumulate,
        (states, shift.z[0, slot], sums.totals[slot], sums.products[slot], width),
    )
    for r in range(len(block.observed)):
        row, centre, total, squares = block.observed[r], shift.observed[0, slot, r], 0.0, 0.0
        for i in range(width):
            total += row[i] - centre
            squares += (row[i] - centre) ** 2
        sums.observed[slot, r] += total
        sums.observed_squares[slot, r] += squares


@kernel
def thaw(block: Block, plane: Array) -> None:
    """Put back in the plane the lanes that stopped in earlier tiles."""
    for r in range(len(block.frozen)):
        for i in range(block.place.alive, block.place.width):
            plane[r, i] = block.frozen[r, i]


@kernel
def write(job: Job, course: Course, block: Block, k: int, slot: int, out: Outputs) -> int:
    """Plane k of the tile is the output of that number."""
    place, plane, t = block.place, block.planes[k], block.times[k]
    thaw(block, plane)
    states = plane[: job.model.n]
    if place.observe:
        call(place.observe, (job, course, block, t, flat(plane)))
        if not lanes.all_finite(block.observed, place.width):
            finite = lanes.all_finite(states, place.width)
            return fail(job, abi.NOT_FINITE if finite else abi.OVERFLOW, t)
    if not out.sums.totals.size:
        _keep(block, states, slot, out)
        return abi.DONE
    _add_up(job, block, states, slot, out)
    for i in range(place.alive if job.model.barrier_count else 0):
        out.sums.survivors[slot] += block.hit_time[i] > t
    return abi.DONE
