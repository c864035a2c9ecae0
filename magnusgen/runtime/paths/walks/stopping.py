"""Stopping the lanes of a block that met `until` in a tile, and giving their places to others."""

import math

from numba.cpython.unsafe.numbers import trailing_zeros

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import LANES, Job, JobRef, fail
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, scratch
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.paths.random import U, philox
from magnusgen.runtime.paths.systems.block import Block, BlockRef
from magnusgen.runtime.paths.systems.course import Course, CourseRef, Weights
from magnusgen.runtime.paths.walks import crossing
from magnusgen.runtime.paths.walks.along import on_rows
from magnusgen.runtime.paths.walks.crossing import Bridge
from magnusgen.runtime.paths.walks.staged import inside
from magnusgen.runtime.paths.walks.survey import FAR, surveyor


def link(model: Model) -> None:
    if model.barriers and not model.linked.retire_lanes:
        model.linked.survey = surveyor(model)
        if model.integrands:
            model.linked.lone_integrands = on_rows(model, "integrands", 1)
        model.link(stop_lanes=stop_lanes, retire_lanes=retire_lanes)


@kernel
def _load(job: Job, course: Course, block: Block, k: int, i: int, z: Array) -> None:
    """Take lane i of plane k, and its parameter values."""
    for r in range(len(z)):
        z[r] = block.planes[k, r, i]
    for r in range(course.values.shape[1]):
        job.p[r] = course.values[block.rows[i], r]


@kernel
def _freeze(block: Block, k: int, i: int, z: Array, time: float) -> None:
    """Give lane i the values z from plane k on."""
    block.hit_time[i] = time
    block.place.stopping += 1
    for r in range(len(block.frozen)):
        block.frozen[r, i] = z[r] if r < len(z) else block.planes[k, r, i]
        for later in range(k, block.place.count + 1):
            block.planes[later, r, i] = block.frozen[r, i]


@kernel
def _look_into(job: Job, course: Course, block: Block, k: int, i: int) -> int:
    """Stop lane i if it meets the condition in step k."""
    model, place, t, h = job.model, block.place, block.times[k], block.times[k + 1] - block.times[k]
    n, count = model.n, model.integrand_count
    z, last, before, after = scratch(n + count), scratch(n), scratch(count), scratch(count)
    _load(job, course, block, k + 1, i, last)
    _load(job, course, block, k, i, z)
    early, late = inside(job, t, block.times[k + 1])
    if count:
        call(model.lone_integrands, (job, early, z, before, 1))
    noise = view(Weights, course.weights)[block.rows[i], block.places[k]].G
    bridge = Bridge(
        U(place.seed), place.path + block.who[i], place.step + k + 1, early, late, noise
    )
    share = crossing.first_passage(job, bridge, z[:n], last)
    if math.isnan(share):
        return fail(job, abi.GRAZING if la.all_finite(last) else abi.BLOWN_UP, t + h)
    if share <= 1.0:
        if count and share:
            call(model.lone_integrands, (job, min(early + share * h, late), z, after, 1))
            la.add(z[n:], 0.5 * share * h, before)
            la.add(z[n:], 0.5 * share * h, after)
        _freeze(block, k + 1, i, z, t + share * h)
    return abi.DONE


@kernel
def _near(odds: Array) -> int:
    """A bit for each lane that has a chance."""
    bits = 0
    for j in range(len(odds)):
        bits |= (odds[j] < FAR) << j
    return bits


@inlined
def _may_stop(job: Job, block: Block, k: int, i: int) -> bool:
    """The first test that `crossing` would make, which most lanes near a barrier pass."""
    place = block.place
    counter = crossing.event(place.step + k + 1, job.model.barrier_count, block.nearest[k, i])
    chance, _ = philox(U(place.seed), U(place.path + block.who[i]), U(counter))
    return block.hit_time[i] == math.inf and not crossing.escapes(block.odds[k, i], chance)


@kernel
def _at_start(job: Job, course: Course, block: Block) -> None:
    z = scratch(job.model.n)
    for i in range(block.place.alive):
        _load(job, course, block, 0, i, z)
        if crossing.holds(job, block.times[0], z, view(Weights, course.weights).G):
            _freeze(block, 0, i, z, block.times[0])


@addressed
def stop_lanes(job: JobRef, course: CourseRef, block: BlockRef) -> int:
    """A tile of no steps stops the paths that start where the condition holds."""
    place = block.place
    if not place.count:
        _at_start(job, course, block)
    for k in range(place.count):
        for first in range(0, place.alive, 32):
            near = _near(block.odds[k, first : min(first + 32, place.alive)])
            while near:
                i = first + trailing_zeros(near)
                near &= near - 1
                if not _may_stop(job, block, k, i):
                    continue
                status = _look_into(job, course, block, k, i)
                if status:
                    return status
    return abi.DONE


@addressed
def retire_lanes(block: BlockRef) -> None:
    """Swap the lanes that have stopped behind those that go on."""
    place, plane, who, rows = block.place, block.planes[0], block.who, block.rows
    place.stopping = 0
    for i in range(place.alive - 1, -1, -1):
        if block.hit_time[i] < math.inf:
            place.alive = last = place.alive - 1
            who[i], who[last], rows[i], rows[last] = who[last], who[i], rows[last], rows[i]
            block.hit_time[last], block.hit_time[i] = block.hit_time[i], block.hit_time[last]
            for r in range(len(plane)):
                block.frozen[r, last], plane[r, i] = plane[r, i], plane[r, last]
            for r in range(4):
                block.streams[r * LANES + i] = block.streams[r * LANES + last]
