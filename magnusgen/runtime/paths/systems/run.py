"""The ensemble kernel: blocks of paths, each taken through a whole leg while it is in cache."""

import math

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import LANES, Job, fail
from magnusgen.runtime.native.intrinsics import call, call_for_status, fma
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.paths import random
from magnusgen.runtime.paths.random import U
from magnusgen.runtime.paths.systems import lanes, normals, outputs
from magnusgen.runtime.paths.systems.block import Block, Walkers
from magnusgen.runtime.paths.systems.course import Course
from magnusgen.runtime.paths.systems.outputs import Outputs


@kernel
def _start(n: int, course: Course, walkers: Walkers, block: Block) -> None:
    place, plane, z0 = block.place, block.planes[0], walkers.z0
    for r in range(len(plane)):
        lanes.fill(plane[r], z0[0, r] if r < n else 0.0, place.width)
        for i in range(place.width if len(z0) > 1 and r < n else 0):
            plane[r, i] = z0[block.who[i], r]
    lanes.fill(block.hit_time, math.inf, place.width)
    random.start_streams(block.streams, U(place.seed), place.path + block.who[0], place.width)
    if course.spreads.size:
        normals.draw(place.draw, block.streams, block.xi, n, place.width)
        for r in range(n):
            for c in range(n):
                target, xi, spreads = plane[r], block.xi[c], course.spreads
                for i in range(place.width):
                    target[i] = fma(spreads[block.rows[i], r, c], xi[i], target[i])


@kernel
def _exchange(walkers: Walkers, block: Block, saving: bool) -> None:
    """Save the lanes after a leg, or take them up for the next."""
    plane, streams = block.planes[0], block.streams
    for i in range(block.place.width):
        path = block.who[i]
        if saving:
            walkers.hit_time[path] = block.hit_time[i]
        block.hit_time[i] = walkers.hit_time[path]
        for r in range(len(plane)):
            walkers.planes[path, r] = plane[r, i] = (
                plane[r, i] if saving else walkers.planes[path, r]
            )
        for r in range(4):
            word = streams[r * LANES + i] if saving else walkers.streams[path, r]
            walkers.streams[path, r] = streams[r * LANES + i] = word


@kernel
def _next_tile(course: Course, block: Block) -> None:
    """Find its times, places and slots. If all lanes have stopped, skip to the next edge."""
    place, count, step = block.place, 0, block.place.step + block.place.count
    if not place.alive:
        step = min(course.taken[place.stretch + 1], course.last) - 1
    place.step, place.count = step, min(len(block.places) if place.alive else 1, course.last - step)
    own = 0 if len(course.places) else 1
    while count < place.count:
        at = place.stretch
        first, last, start = course.taken[at], course.taken[at + 1], course.edges[at]
        some, h = (
            min(place.count - count, last - step),
            (course.edges[at + 1] - start) / (last - first),
        )
        times, places, slots = block.times[count:], block.places[count:], block.slots[count:]
        passed, origin = float(step - first), step - course.first if own else course.places[at]
        for j in range(some):
            times[j], places[j], slots[j] = start + (passed + j) * h, origin + own * j, -1
        count, step, times[some] = count + some, step + some, start + (passed + some) * h
        if step == last:
            times[some], slots[some - 1] = course.edges[at + 1], course.slots[at + 1]
            place.stretch += 1


@kernel
def _take_tile(job: Job, course: Course, block: Block) -> int:
    """Returns a status."""
    model, place = job.model, block.place
    if place.count:
        count = place.count * model.n * (model.noise_kind != abi.NO_NOISE)
        normals.draw(place.draw, block.streams, block.xi, count, place.alive)
        call(place.take, (job, course, block))
    status = call_for_status(model.stop_lanes, (job, course, block)) if model.stop_lanes else 0
    rows = model.n + model.integrand_count
    if status or not (course.weights.size or place.step + place.count == course.last):
        return status
    k = place.count
    while k >= 0 and not lanes.all_finite(block.planes[k, :rows], place.alive):
        k -= 1
    if k == place.count:
        return abi.DONE
    return fail(job, abi.BLOWN_UP if course.weights.size else abi.OVERFLOW, block.times[k + 1])


@kernel
def _run_block(job: Job, course: Course, block: Block, out: Outputs) -> int:
    place, status = block.place, abi.DONE
    place.step, place.count, place.stretch = course.first, 0, course.stretch
    if course.first == 0:
        block.times[0] = course.edges[0]
        status = _take_tile(job, course, block)
        if course.slots[0] == 0 and not status:
            status = outputs.write(job, course, block, 0, 0, out)
    while not status:
        if place.count:
            lanes.copy_rows(block.planes[0], block.planes[place.count], place.alive)
        if job.model.retire_lanes and (place.stopping or not place.count):
            call(job.model.retire_lanes, (block,))
        if job.stop[0] or place.step + place.count == course.last:
            return abi.STOPPED if job.stop[0] else abi.DONE
        _next_tile(course, block)
        broken = _take_tile(job, course, block) if place.alive else abi.DONE
        for k in range(place.count):
            if block.slots[k] >= 0 and not status and broken in (abi.DONE, abi.OVERFLOW):
                status = outputs.write(job, course, block, k + 1, block.slots[k], out)
        status = status or broken
    return status


@entry
def run_paths(job: Job, course: Course, walkers: Walkers, block: Block, out: Outputs) -> int:
    """Take the batch through the leg."""
    job, course, block = by_reference(job), by_reference(course), by_reference(block)
    out, walkers, place, first = by_reference(out), by_reference(walkers), block.place, 0
    while first < place.paths:
        width = 0
        while width < min(len(block.who), place.paths - first):
            row = walkers.rows[first + width] if len(walkers.rows) else 0
            if width and row != block.rows[0] and not place.mixed:
                break
            block.who[width], block.rows[width], width = first + width, row, width + 1
        place.width, place.alive, first = width, width, first + width
        for i in range(course.values.shape[1]):
            job.p[i] = course.values[block.rows[0], i]
        if course.first:
            _exchange(walkers, block, False)
        else:
            _start(job.model.n, course, walkers, block)
        status = _run_block(job, course, block, out)
        if status:
            return status
        if len(walkers.planes):
            outputs.thaw(block, block.planes[0])
            _exchange(walkers, block, True)
    return abi.DONE
