"""The ensemble kernel: blocks of paths, each taken through the whole run while it is in cache."""

import math
from typing import NamedTuple

import numpy as np

from magnusgen.runtime import abi
from magnusgen.runtime.abi import LANES, Array, Record
from magnusgen.runtime.model import Model
from magnusgen.runtime.native.intrinsics import call, call_for_status, flat
from magnusgen.runtime.native.jit import entry, kernel, summing_kernel
from magnusgen.runtime.native.references import by_reference
from magnusgen.runtime.sampling import lanes, random, walk
from magnusgen.runtime.sampling.random import U

_HELD = 64  # rows


class Course(NamedTuple):
    """What paths go through. The first axis of the last three runs over parameter values."""

    edges: Array  # the times between steps
    slots: Array  # for each edge, its output's index, or −1
    places: Array  # for each step, its place in `steps`
    values: Array
    steps: Array  # S, F with F Fᵀ = Σ, and b, stacked
    spreads: Array  # the factor of cov0; empty if there is none


class Outputs(NamedTuple):
    """Either paths, or their sums about a shift. What is not wanted is empty."""

    z: Array  # (paths, times, n)
    observed: Array  # (paths, times, observables)
    hit_time: Array
    shift: Array  # (times, n + observables)
    sums: Array  # (times, n + 1, n): products, then plain sums
    observed_sums: Array  # (times, observables + 1, 2): sums and squares; the survivors come last


class Block(NamedTuple):
    streams: Array
    z: Array
    xi: Array
    observed: Array
    held: Array  # states of the latest outputs, so that each path's are stored in one run
    scratch: Array


def new_block(model: Model) -> Block:
    n, rows = model.n, model.n + model.integrands
    scratch_rows = max(rows + 4, model.barriers * (n + 2)) if model.walks else 0
    return Block(
        lanes.aligned(4),
        lanes.aligned(rows + 4),
        lanes.aligned(4 * n + 12),
        lanes.aligned(len(model.observables)),
        np.empty((max(_HELD // n, 1) * n, LANES + 8)),  # padded, so that rows differ in cache set
        lanes.aligned(walk.SLOTS * scratch_rows).reshape(walk.SLOTS, -1),
    )


def link(model: Model, summing: bool) -> None:
    """Compile what `run_paths` needs for this model."""
    model.link("advance", "force", "integrands", "observe", "barriers")
    model.link_kernel("advance", lanes.advance, abi.ROUTINES["advance"])
    if summing:
        model.link("accumulate")
        model.link_kernel("accumulate", lanes.accumulate, abi.ROUTINES["accumulate"])
    if model.walks:
        model.link_kernel("walk", walk.walk, walk.SIGNATURE)


@kernel
def _store(out: Array, first: int, slot: int, rows: Array, width: int) -> None:
    for r in range(out.shape[2]):
        for i in range(width):
            out[first + i, slot, r] = rows[r * LANES + i]


@kernel
def _hold(out: Array, first: int, slot: int, z: Array, held: Array, width: int) -> None:
    """Like `_store`, for the slots in order."""
    n = out.shape[2]
    place = slot % (len(held) // n)
    for r in range(n):
        target, source = held[place * n + r], z[r * LANES :]
        for i in range(width):
            target[i] = source[i]
    if (place + 1) * n == len(held) or slot == out.shape[1] - 1:
        for i in range(width):
            target = flat(out[first + i])[(slot - place) * n :]
            for r in range((place + 1) * n):
                target[r] = held[r, i]


@summing_kernel
def _add_observed(sums: Array, shift: Array, rows: Array, width: int) -> None:
    for r in range(len(shift)):
        row, total, squares = rows[r * LANES :], 0.0, 0.0
        for i in range(width):
            total += row[i] - shift[r]
            squares += (row[i] - shift[r]) ** 2
        sums[r, 0] += total
        sums[r, 1] += squares


@kernel
def _survivors(stopped: Array, width: int) -> int:
    count = 0
    for i in range(width):
        count += stopped[i] == math.inf
    return count


@kernel
def _run_block(
    model: Record, p: Array, course: Course, row: int, block: Block, seed: U, path: int,
    width: int, out: Outputs, first: int, stop: Array,
) -> tuple[int, int]:  # fmt: skip
    """Run the lanes from their start. Returns a status, and the edge that was reached."""
    n, z, edges = model.n, block.z, course.edges
    stopped = z[(n + model.integrand_count) * LANES :]
    random.start_streams(block.streams, seed, path, width)
    if course.spreads.size:
        random.draw(block.streams, block.xi, (n + 1) // 2, width)
        lanes.add_mixed(z, course.spreads[row], block.xi, width)
    alive, summing, odd = width, out.sums.size > 0, n & 1
    for k in range(len(edges)):
        if stop[0]:
            return abi.STOPPED, k
        if alive and (k or model.barrier_count):
            # For odd n one draw serves two steps, so that no half of a pair is wasted.
            second = odd & (k + 1)
            if k and not second and model.noise_kind != abi.NO_NOISE:
                random.draw(block.streams, block.xi, n if odd else n // 2, width)
            xi, previous = block.xi[second * n * LANES :], max(k - 1, 0)
            step = course.steps[row, course.places[previous]]
            if model.walk:
                arguments = (
                    model, p, step, edges[previous], edges[k], z, xi, block.scratch,
                    width, seed, path, k,
                )  # fmt: skip
                if call_for_status(model.walk, arguments):
                    return abi.BLOWN_UP, k
                alive = _survivors(stopped, width) if model.barrier_count else width
            else:
                call(model.advance, (step, z, xi, width))
        slot = course.slots[k]
        if slot < 0:
            continue
        if model.observable_count:
            call(model.observe, (edges[k], p, z, block.observed, width))
            if not lanes.all_finite(block.observed, model.observable_count, width):
                return abi.NOT_FINITE if lanes.all_finite(z, n, width) else abi.OVERFLOW, k
        if summing:
            call(model.accumulate, (z, out.shift[slot, :n], out.sums[slot], width))
            if model.observable_count:
                _add_observed(out.observed_sums[slot], out.shift[slot, n:], block.observed, width)
            out.observed_sums[slot, -1, 0] += alive
        else:
            _hold(out.z, first, slot, z, block.held, width)
            if model.observable_count:
                _store(out.observed, first, slot, block.observed, width)
    for i in range(width if out.hit_time.size else 0):
        out.hit_time[first + i] = stopped[i]
    return abi.DONE if lanes.all_finite(z, n, width) else abi.OVERFLOW, len(edges) - 1


@entry
def run_paths(
    models: Array, p: Array, course: Course, rows: Array, z0: Array, block: Block, seed: U,
    first_path: int, count: int, out: Outputs, stop: Array,
) -> tuple[int, int]:  # fmt: skip
    """Run `count` paths. `rows` gives each its parameter values, unless it is empty."""
    course, block, out = by_reference(course), by_reference(block), by_reference(out)
    model, first = models[0], 0
    while first < count:
        row, width = rows[first] if rows.size else 0, min(LANES, count - first)
        for i in range(1, width if rows.size else 0):
            if rows[first + i] != row:
                width = i
                break
        for i in range(course.values.shape[1]):
            p[i] = course.values[row, i]
        for r in range(model.n + model.integrand_count + 1):
            lane = block.z[r * LANES :]
            fill = (
                z0[0, r] if r < model.n else 0.0 if r < model.n + model.integrand_count else np.inf
            )
            for i in range(width):
                lane[i] = fill
            for i in range(width if len(z0) > 1 and r < model.n else 0):
                lane[i] = z0[first + i, r]
        status, edge = _run_block(
            model, p, course, row, block, seed, first_path + first, width, out, first, stop
        )
        if status:
            return status, edge
        first += width
    return abi.DONE, 0
