"""Paths that share their steps with too few others to fill lanes.

Their normals are drawn in lanes along time, and only the recurrence is scalar. A path has the bits
that it would have in a block.
"""

from typing import NamedTuple

import numpy as np

from magnusgen.runtime.model.abi import LANES
from magnusgen.runtime.model.model import UNROLLED, Model
from magnusgen.runtime.native.arrays import Array, Integers, Vector, flat, scratch
from magnusgen.runtime.native.intrinsics import call, fma
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.memory import Memory
from magnusgen.runtime.paths import random
from magnusgen.runtime.paths.random import U
from magnusgen.runtime.paths.systems import unrolled
from magnusgen.runtime.paths.systems.course import Course
from magnusgen.runtime.paths.systems.lanes import Step

FEW = 8  # From this many paths on, a block is quicker.


def suits(model: Model) -> bool:
    return model.n <= UNROLLED and not (model.walks or model.observables)


def _recur(
    nonzero: tuple, steps: Memory, places: Memory, xi: Memory, z: Memory, out: Memory
) -> None:
    n = len(nonzero[0])
    state = Variables(z.array([True] * n))
    for k in loop(places.shape[0]):
        step = Step((steps + places.index(k) * np.size(nonzero)).array(nonzero))
        state.set(new := unrolled.advanced(step, state.get(), (xi + k * n).array([True] * n)))
        (out + k * n).write(np.array(new))
    z.write(np.array(state.get()))


def recurrence(model: Model) -> int:
    return traced(
        _recur, unrolled.step_pattern(model), (Vector, Integers, Vector, Vector, Vector), 1
    )


@kernel
def _draw(stream: Array, out: Array, pairs: int) -> None:
    """The stream's next normals, in order."""
    rows = scratch(2 * LANES)
    a, b = random.load_words(stream, 0)
    c, d = random.load_words(stream, 2 * LANES)
    for i in range(pairs):
        first, a, b, c, d = random.xoshiro(a, b, c, d)
        second, a, b, c, d = random.xoshiro(a, b, c, d)
        random.store_words(rows, i, (first, second))
    random.store_words(stream, 0, (a, b))
    random.store_words(stream, 2 * LANES, (c, d))
    for i in range(pairs):
        random.begin_pair(rows, i, random.load_words(rows, i))
    random.finish_pairs(rows, pairs)
    for i in range(pairs):
        out[2 * i], out[2 * i + 1] = rows[i], rows[LANES + i]


class Paths(NamedTuple):
    seed: U
    first: int
    rows: Array  # as for `run_paths`
    z0: Array
    z: Array  # the result


@entry
def run_alone(recur: int, course: Course, paths: Paths, stop: Array) -> None:
    n, count = paths.z.shape[2], len(course.edges) - 1
    stream, xi, z, stride = scratch(4 * LANES), scratch(2 * LANES), scratch(n), LANES // n * 2
    for i in range(len(paths.z)):
        row, out = paths.rows[i] if len(paths.rows) else 0, flat(paths.z[i])
        random.start_streams(stream, paths.seed, paths.first + i, 1)
        _draw(stream, xi, (n + 1) // 2 if course.spreads.size else 0)
        for r in range(n):
            z[r] = paths.z0[i if len(paths.z0) > 1 else 0, r]
            for c in range(n if course.spreads.size else 0):
                z[r] = fma(course.spreads[row, r, c], xi[c], z[r])
            out[r] = z[r]
        skipped = len(out) - count * n  # the start, if it is an output
        for k in range(0, count, stride):
            if stop[0]:
                return
            places = course.places[k : k + stride]
            _draw(stream, xi, (len(places) * n + 1) // 2)
            call(recur, (flat(course.steps[row]), places, xi, z, out[skipped + k * n :]))
