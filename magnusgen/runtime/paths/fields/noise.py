"""The fields' ensemble kernel: the part of each path that noise makes, x ← S x + F ξ.

Lanes run over modes. Each has a stream keyed by (seed, path, mode), which it shares with its
conjugate. The first normals come straight from Philox, so a run of one step seeds no generator.
A complex number in lanes is a row of real parts, and then a row of imaginary ones.
"""

from typing import NamedTuple

import numpy as np

from magnusgen.runtime.model.abi import LANES
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, scratch
from magnusgen.runtime.native.intrinsics import fma
from magnusgen.runtime.native.jit import entry, inlined, kernel
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.paths import random
from magnusgen.runtime.paths.random import U

GROUP = 4  # Paths that share each load of a step.
NOTHING = np.empty((0, 0, 0))


class Course(NamedTuple):
    S: Array  # (gaps, 2·modes), real and imaginary parts interleaved
    F: Array  # (edges, modes): the spread of a real part's noise; row 0 is that of the start
    numbers: Array  # from `Modes.pairing`, padded to whole rows of lanes
    signs: Array
    first: int  # 1 if the start has no spread, else 0
    seed: U


@kernel
def _fill_bits(out: Array, numbers: Array, seed: U, counter: int, path: int) -> None:
    for i in range(len(numbers)):
        random.store_words(out, i, random.philox(seed, numbers[i] | (U(counter) << U(32)), U(path)))


@kernel
def _draw(xi: Array, streams: Array, numbers: Array, seed: U, drawn: int, path: int) -> None:
    if drawn == 0:
        _fill_bits(xi, numbers, seed, 0, path)
        for i in range(len(numbers)):
            random.begin_pair(xi, i, random.load_words(xi, i))
        random.finish_pairs(xi, len(numbers))
        return
    if drawn == 1:
        _fill_bits(streams, numbers, seed, 1, path)
        _fill_bits(streams[2 * LANES :], numbers, seed, 2, path)
    random.draw(streams, xi, 1, len(numbers))


@inlined
def _advance(x: Array, s: Array, f: Array, xi: Array, sums: Array, i: int) -> None:
    a, b, u, v = s[i], s[LANES + i], x[i], x[LANES + i]
    real = fma(a, u, fma(-b, v, f[i] * xi[i]))
    imaginary = fma(a, v, fma(b, u, f[LANES + i] * xi[LANES + i]))
    x[i], x[LANES + i] = real, imaginary
    sums[i] += real
    sums[LANES + i] += imaginary
    sums[2 * LANES + i] += fma(real, real, imaginary * imaginary)


@kernel
def _run_tile(course: Course, path: int, members: int, tile: int, out: Array, sums: Array) -> None:
    s = scratch(2 * LANES)
    f = scratch(2 * LANES)
    xi = scratch(2 * LANES)
    gathered = scratch(3 * LANES)
    states, streams = scratch(GROUP, 2 * LANES), scratch(GROUP, 4 * LANES)
    width = min(LANES, course.F.shape[1] - tile)
    padded = (width + 31) // 32 * 32  # whole vectors, so that no loop has a scalar tail
    numbers, signs = course.numbers[tile : tile + padded], course.signs[tile:]
    la.clear(states[:members])
    la.clear(s)
    la.clear(f)
    for k in range(course.first, len(course.F)):
        spread, factor = course.F[k, tile:], course.S[k - 1, 2 * tile :]
        for i in range(width):
            f[i], f[LANES + i] = spread[i], spread[i] * signs[i]
        for i in range(width if k else 0):
            s[i], s[LANES + i] = factor[2 * i], factor[2 * i + 1]
        la.clear(gathered)
        for j in range(members):
            x = states[j]
            _draw(xi, streams[j], numbers, course.seed, k - course.first, path + j)
            for i in range(padded):
                _advance(x, s, f, xi, gathered, i)
            if out.size:
                target = out[j, k, 2 * tile :]
                for i in range(width):
                    target[2 * i] += x[i]
                    target[2 * i + 1] += x[LANES + i]
        for r in range(3 if sums.size else 0):
            la.add(sums[r, k, tile : tile + width], 1.0, gathered[r * LANES :])


@entry
def add_noise(course: Course, path: int, count: int, out: Array, sums: Array, stop: Array) -> None:
    """Add each path's x to `out`, and Re x, Im x and |x|² to `sums`. Either may be empty."""
    course = by_reference(course)
    for tile in range(0, course.F.shape[1], LANES):
        for first in range(0, count, GROUP):
            if stop[0]:
                return
            _run_tile(course, path + first, min(GROUP, count - first), tile, out[first:], sums)
