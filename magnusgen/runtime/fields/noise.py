"""The fields' ensemble kernel: the part of each path that noise makes, x ← S x + F ξ.

Lanes run over modes. Each has a stream keyed by (seed, path, mode), which it shares with its
conjugate. The first normals come straight from Philox, so a run of one step seeds no generator.
"""

from typing import NamedTuple

import numpy as np

from magnusgen.runtime.abi import LANES, Array
from magnusgen.runtime.native.intrinsics import fma
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.references import by_reference
from magnusgen.runtime.sampling import lanes
from magnusgen.runtime.sampling.random import (
    U,
    begin_pair,
    draw,
    finish_pairs,
    load_words,
    philox,
    store_words,
)

GROUP = 4  # Paths that share each load of a step.

# Rows of the scratch lanes. Complex values take two, and the group's members come last.
_XI, _S, _F, _SUMS, _STATES = (row * LANES for row in (0, 2, 4, 6, 9))
_MEMBER = 6 * LANES  # x, and then the state of its generator


class Course(NamedTuple):
    S: Array  # (gaps, 2·modes), real and imaginary parts interleaved
    F: Array  # (edges, modes): the spread of a real part's noise; row 0 is that of the start
    numbers: Array  # from `Modes.pairing`, padded to whole rows of lanes
    signs: Array
    first: int  # 1 if the start has no spread, else 0


def new_scratch() -> Array:
    return lanes.aligned((_STATES + GROUP * _MEMBER) // LANES)


@kernel
def _fill_bits(out: Array, numbers: Array, seed: U, counter: int, path: int, width: int) -> None:
    for i in range(width):
        store_words(out, i, philox(seed, numbers[i] | (U(counter) << U(32)), U(path)))


@kernel
def _draw(
    out: Array, streams: Array, numbers: Array, seed: U, drawn: int, path: int, width: int
) -> None:
    if drawn == 0:
        _fill_bits(out, numbers, seed, 0, path, width)
        for i in range(width):
            begin_pair(out, i, load_words(out, i))
        finish_pairs(out, width)
        return
    if drawn == 1:
        _fill_bits(streams, numbers, seed, 1, path, width)
        _fill_bits(streams[2 * LANES :], numbers, seed, 2, path, width)
    draw(streams, out, 1, width)


@kernel
def _load(rows: Array, course: Course, k: int, tile: int, width: int) -> None:
    spread, signs = course.F[k, tile:], course.signs[tile:]
    for i in range(width):
        rows[_F + i], rows[_F + LANES + i] = spread[i], spread[i] * signs[i]
    if k:
        s = course.S[k - 1, 2 * tile :]
        for i in range(width):
            rows[_S + i], rows[_S + LANES + i] = s[2 * i], s[2 * i + 1]
    for i in range(3 * LANES):
        rows[_SUMS + i] = 0.0


@kernel
def _advance(x: Array, rows: Array, width: int) -> None:
    for i in range(width):
        a, b, u, v = rows[_S + i], rows[_S + LANES + i], x[i], x[LANES + i]
        real = fma(a, u, fma(-b, v, rows[_F + i] * rows[_XI + i]))
        imaginary = fma(a, v, fma(b, u, rows[_F + LANES + i] * rows[_XI + LANES + i]))
        x[i], x[LANES + i] = real, imaginary
        rows[_SUMS + i] += real
        rows[_SUMS + LANES + i] += imaginary
        rows[_SUMS + 2 * LANES + i] += fma(real, real, imaginary * imaginary)


@kernel
def _run_tile(
    course: Course,
    seed: U,
    path: int,
    members: int,
    tile: int,
    out: Array,
    sums: Array,
    rows: Array,
) -> None:
    width = min(LANES, course.F.shape[1] - tile)
    padded = (width + 31) // 32 * 32  # whole vectors, so that no loop has a scalar tail
    for j in range(members):
        x = rows[_STATES + j * _MEMBER :]
        for i in range(2 * LANES):
            x[i] = 0.0
    numbers = course.numbers[tile:]
    for k in range(course.first, len(course.F)):
        _load(rows, course, k, tile, width)
        for j in range(members):
            x = rows[_STATES + j * _MEMBER :]
            _draw(rows, x[2 * LANES :], numbers, seed, k - course.first, path + j, padded)
            _advance(x, rows, padded)
            if out.size:
                target = out[j, k, 2 * tile :]
                for i in range(width):
                    target[2 * i] += x[i]
                    target[2 * i + 1] += x[LANES + i]
        for r in range(3 if sums.size else 0):
            target, source = sums[r, k, tile:], rows[_SUMS + r * LANES :]
            for i in range(width):
                target[i] += source[i]


@entry
def add_noise(
    course: Course,
    seed: U,
    first_path: int,
    count: int,
    out: Array,
    sums: Array,
    rows: Array,
    stop: Array,
) -> None:
    """Add each path's x to `out`, and Re x, Im x and |x|² to `sums`. Either may be empty."""
    course = by_reference(course)
    for tile in range(0, course.F.shape[1], LANES):
        for first in range(0, count, GROUP):
            if stop[0]:
                return
            members = min(GROUP, count - first)
            _run_tile(course, seed, first_path + first, members, tile, out[first:], sums, rows)


NOTHING = np.empty((0, 0, 0))
