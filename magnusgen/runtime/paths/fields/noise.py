"""The fields' ensemble kernel: the part of each path that noise makes, x ← S x + std·ξ.

It works on a block of modes at a time. Each mode has a stream keyed by (seed, path, mode), which
it shares with its conjugate. The first normals come straight from Philox, so a run of one step
seeds no generator. A block of complex numbers is a row of real parts, and then one of imaginary.
"""

from typing import NamedTuple

import numpy as np

from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import entry, inlined, kernel
from magnusgen.runtime.native.operations import fma
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.paths.layout import BLOCK
from magnusgen.runtime.paths.random import (
    GENERATOR_WORDS,
    UInt,
    begin_pair,
    draw_pair,
    finish_pairs,
    load_words,
    philox,
    store_words,
)

PATHS_TOGETHER = 4  # that share each load of a step
NOT_WANTED = np.empty((0, 0, 0))
_WHOLE_VECTORS = 32  # modes; a loop over a multiple of this has no scalar tail


class ModeNoise(NamedTuple):
    """What the noise of a run needs."""

    S: Array  # (intervals, 2·modes), with real and imaginary parts interleaved
    std: Array  # (edges, modes): of the noise in a real part; row 0 is that of the start
    streams: Array  # the number of each mode's, padded by a block
    signs: Array  # of the noise in each imaginary part, or 0 for a real mode
    first_edge: int  # that has any noise: 1 if the start is certain, else 0
    seed: UInt


@kernel
def _fill_bits(out: Array, streams: Array, seed: UInt, counter: int, path: int) -> None:
    """Put the two words of Philox for each stream in two rows of `out`."""
    for i in range(len(streams)):
        low = streams[i] | (UInt(counter) << UInt(32))
        store_words(out, i, philox(seed, low, UInt(path)))


@kernel
def _draw(xi: Array, states: Array, streams: Array, seed: UInt, drawn: int, path: int) -> None:
    """Fill two rows of `xi` with a path's normals, after it has drawn that many pairs."""
    if drawn == 0:
        _fill_bits(xi, streams, seed, 0, path)
        for i in range(len(streams)):
            begin_pair(xi, i, load_words(xi, i))
        finish_pairs(xi, len(streams))
        return
    if drawn == 1:
        _fill_bits(states, streams, seed, 1, path)
        _fill_bits(states[2 * BLOCK :], streams, seed, 2, path)
    draw_pair(states, xi, len(streams))


@inlined
def _advance(x: Array, s: Array, std: Array, xi: Array, sums: Array, i: int) -> None:
    """Step mode i of a block, and add Re x, Im x and |x|² to three rows of `sums`."""
    j = BLOCK + i
    real = fma(s[i], x[i], fma(-s[j], x[j], std[i] * xi[i]))
    imaginary = fma(s[i], x[j], fma(s[j], x[i], std[j] * xi[j]))
    x[i] = real
    x[j] = imaginary
    sums[i] += real
    sums[j] += imaginary
    sums[2 * BLOCK + i] += fma(real, real, imaginary * imaginary)


@kernel
def _run_block(noise: ModeNoise, path: int, paths: int, mode: int, out: Array, sums: Array) -> None:
    """Take the block of modes from `mode` on through the run, for a few paths from `path` on."""
    s = scratch(2 * BLOCK)
    std = scratch(2 * BLOCK)
    xi = scratch(2 * BLOCK)
    block_sums = scratch(3 * BLOCK)
    values = scratch(PATHS_TOGETHER, 2 * BLOCK)
    generators = scratch(PATHS_TOGETHER, GENERATOR_WORDS * BLOCK)
    width = min(BLOCK, noise.std.shape[1] - mode)
    padded = (width + _WHOLE_VECTORS - 1) // _WHOLE_VECTORS * _WHOLE_VECTORS
    streams = noise.streams[mode : mode + padded]
    signs = noise.signs[mode:]
    la.clear(values[:paths])
    la.clear(s)
    la.clear(std)
    for k in range(noise.first_edge, len(noise.std)):
        deviations = noise.std[k, mode:]
        for i in range(width):
            std[i] = deviations[i]
            std[BLOCK + i] = deviations[i] * signs[i]
        if k:
            factors = noise.S[k - 1, 2 * mode :]
            for i in range(width):
                s[i] = factors[2 * i]
                s[BLOCK + i] = factors[2 * i + 1]
        la.clear(block_sums)
        for j in range(paths):
            x = values[j]
            _draw(xi, generators[j], streams, noise.seed, k - noise.first_edge, path + j)
            for i in range(padded):
                _advance(x, s, std, xi, block_sums, i)
            if out.size:
                target = out[j, k, 2 * mode :]
                for i in range(width):
                    target[2 * i] += x[i]
                    target[2 * i + 1] += x[BLOCK + i]
        if sums.size:
            for r in range(3):
                la.add(sums[r, k, mode : mode + width], 1.0, block_sums[r * BLOCK :])


@entry
def add_mode_noise(
    noise: ModeNoise, path: int, count: int, out: Array, sums: Array, stop: Array
) -> None:
    """Take `count` paths from `path` on through the run. Either output may be NOT_WANTED.

    Each path's x is added to `out`, of shape (count, edges, 2·modes). Re x, Im x and |x|² are
    added to `sums`, of shape (3, edges, modes).
    """
    noise = by_reference(noise)
    for mode in range(0, noise.std.shape[1], BLOCK):
        for first in range(0, count, PATHS_TOGETHER):
            if stop[0]:
                return
            paths = min(PATHS_TOGETHER, count - first)
            _run_block(noise, path + first, paths, mode, out[first:], sums)
