"""The kernel of linear fields: the part of each path that noise makes, x ← S x + F ξ.

It works on a block of modes at a time. Each mode has a stream keyed by (seed, path, mode), which
it shares with its conjugate. The first normals come straight from Philox, so a run of one step
seeds no generator. A block of complex numbers is a row of real parts, and then one of imaginary.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from magnusgen.runtime.module.modes import Modes, Points
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, Array3D, Matrix, aligned_zeros, writable
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.memory import Index, Memory, StridedRows
from magnusgen.runtime.native.tracing.trace import current_trace
from magnusgen.runtime.native.tracing.values import Number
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
    """What the noise of a run needs. Rows over the modes are padded to whole vectors."""

    tables: Array  # (steps, planes, modes): the real and imaginary parts of S and F that are not 0
    steps: Array  # the table for each edge. The first is the start's, whose S is 0.
    weights: Array  # (2, modes): of the normals for a real and an imaginary part
    streams: Array  # the number of each mode's
    modes: int
    states: int
    draws: int  # complex normals in a step
    first_edge: int  # that has any noise: 1 if the start is certain, else 0
    seed: UInt


# For S and F, for each entry, and for its real and imaginary part: whether any mode has it.
Planes = tuple[tuple[tuple[tuple[bool, ...], ...], ...], ...]


def unit_weights(basis: Modes | Points) -> Array:
    """Return the factors that make a mode of unit variance from two normals.

    A complex mode has half of it in each part, and its conjugate has the opposite imaginary part.
    """
    signs = basis.conjugate_pairs[1]
    return np.array([np.where(signs, math.sqrt(0.5), 1.0), signs * math.sqrt(0.5)])


def mode_noise(
    modes: Modes, s: Array, factors: Array, index: Array, start: Array | None, seed: int
) -> tuple[ModeNoise, Planes]:
    """Lay out a run's steps. `start` is the factor of the starting covariance, if there is one."""
    m = s.shape[1]
    first = np.zeros((1, m, m, 1)) if start is None else start[None]
    padding = -modes.count % _WHOLE_VECTORS
    is_used = np.zeros((2, m, m, 2), bool)
    sources = []
    for which, a, b, part in np.ndindex(is_used.shape):
        arrays = [x[:, a, b] for x in ((0 * first, s), (first, factors))[which]]
        arrays = [x.imag if part else x.real for x in arrays]
        if any(x.any() for x in arrays):
            is_used[which, a, b, part] = True
            sources.append(arrays)
    tables = np.zeros((len(s) + 1, len(sources), modes.count + padding))
    for plane, (at_start, later) in enumerate(sources):
        tables[:1, plane, : modes.count] = at_start
        tables[1:, plane, : modes.count] = later
    noise = ModeNoise(
        tables=tables,
        steps=np.append(0, index + 1),
        weights=np.pad(unit_weights(modes), [(0, 0), (0, padding)]),
        streams=np.pad(modes.conjugate_pairs[0], (0, padding)).astype(np.uint64),
        modes=modes.count,
        states=m,
        draws=int(np.flatnonzero(is_used[1].any((0, 2))).max(initial=-1)) + 1,
        first_edge=int(start is None),
        seed=np.uint64(seed),
    )
    return noise, _as_tuples(is_used.tolist())


def _as_tuples(nested: Any) -> Any:
    return tuple(map(_as_tuples, nested)) if isinstance(nested, list) else nested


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


def _complex_product(matrix: Array, vector: Array, start: Array) -> Array:
    """Return start + matrix·vector, where a last axis holds real and imaginary parts."""
    out = start.copy()
    for a, b in np.ndindex(matrix.shape[:2]):
        real, imaginary = matrix[a, b]
        out[a, 0] = real * vector[b, 0] + (-imaginary * vector[b, 1] + out[a, 0])
        out[a, 1] = real * vector[b, 1] + (imaginary * vector[b, 0] + out[a, 1])
    return out


def _summed_terms(x: Array) -> list[Number]:
    """Return the real and imaginary parts of each x_a, and then those of x_a x_b* for b ≤ a."""
    terms = list(x.flat)
    for a, b in zip(*np.tril_indices(len(x)), strict=True):
        terms.append(x[a, 0] * x[b, 0] + x[a, 1] * x[b, 1])
        terms += [x[a, 1] * x[b, 0] - x[a, 0] * x[b, 1]] if a != b else []
    return terms


def sums_as_moments(sums: Array, m: int, count: int) -> tuple[Array, Array]:
    """Return the sums of x and of x x†, for each edge, from those of `_summed_terms`."""
    planes = iter(sums[..., :count].swapaxes(0, 1))
    totals = np.stack([next(planes) + 1j * next(planes) for _ in range(m)], 1)
    products = np.zeros((len(sums), m, m, count), complex if m > 1 else float)
    for a, b in zip(*np.tril_indices(m), strict=True):
        products[:, a, b] = next(planes) + 1j * next(planes) if a != b else next(planes)
        products[:, b, a] = products[:, a, b].conj()
    return totals, products


def _advance(
    facts: tuple[Planes, bool],
    table: Memory,
    weights: Memory,
    values: Memory,
    xi: Memory,
    sums: Memory,
    mode: Index,
    width: Index,
) -> None:
    """Trace one step of a block of modes, for a few paths."""
    planes, are_summed = facts
    is_used = np.array(planes)
    m = is_used.shape[1]
    stride = table.shape[1]
    for i in loop(width, current_trace().width):
        matrices = np.zeros(is_used.shape, object)
        matrices[is_used] = [(table + stride * k + mode + i).load(0) for k in range(is_used.sum())]
        scales = [(weights + stride * part + mode + i).load(0) for part in range(2)]
        targets = [sums + stride * k + mode + i for k in range((m + 2) * m * are_summed)]
        totals = Variables([target.load(0) for target in targets])
        for path in loop(values.shape[0]):
            own, normals = (
                StridedRows(x + path * (2 * m * BLOCK) + i, BLOCK) for x in (values, xi)
            )
            old, drawn = (np.reshape([x[r] for r in range(2 * m)], (m, 2)) for x in (own, normals))
            noise = _complex_product(matrices[1], drawn * scales, np.zeros((m, 2), object))
            new = _complex_product(matrices[0], old, noise)
            for r, x in enumerate(new.flat):
                own[r] = x
            if are_summed:
                totals.set([a + b for a, b in zip(totals.get(), _summed_terms(new), strict=True)])
        for target, total in zip(targets, totals.get(), strict=True):
            target.store(0, total)


@kernel
def _run_block(
    advance: int, noise: ModeNoise, path: int, paths: int, mode: int, out: Array, sums: Array
) -> None:
    """Take the block of modes from `mode` on through the run, for a few paths from `path` on."""
    m = noise.states
    xi = scratch(paths, m, 2 * BLOCK)
    values = scratch(paths, m, 2 * BLOCK)
    generators = scratch(paths, GENERATOR_WORDS * BLOCK)
    streams = noise.streams[mode : mode + BLOCK]
    la.clear(values)
    for k in range(noise.first_edge, len(noise.steps)):
        for j in range(paths):
            for a in range(noise.draws):
                drawn = (k - noise.first_edge) * noise.draws + a
                _draw(xi[j, a], generators[j], streams, noise.seed, drawn, path + j)
        table = noise.tables[noise.steps[k]]
        own_sums = sums[k] if sums.size else table
        call_at(advance, (table, noise.weights, values, xi, own_sums, mode, len(streams)))
        for j in range(paths if out.size else 0):
            for a in range(m):
                x = values[j, a]
                target = out[j, k, 2 * (a * noise.modes + mode) :]
                for i in range(min(BLOCK, noise.modes - mode)):
                    target[2 * i] += x[i]
                    target[2 * i + 1] += x[BLOCK + i]


@entry
def _run_blocks(
    advance: int, noise: ModeNoise, path: int, count: int, out: Array, sums: Array, stop: Array
) -> None:
    noise = by_reference(noise)
    for mode in range(0, noise.modes, BLOCK):
        for first in range(0, count, PATHS_TOGETHER):
            if stop[0]:
                return
            paths = min(PATHS_TOGETHER, count - first)
            _run_block(advance, noise, path + first, paths, mode, out[first:], sums)


def add_mode_noise(
    noise: ModeNoise, planes: Planes, path: int, count: int, out: Array, sums: Array, stop: Array
) -> None:
    """Take `count` paths from `path` on through the run. Either output may be NOT_WANTED.

    Each path's x is added to `out`, of shape (count, edges, 2·states·modes), and its
    `_summed_terms` to `sums`, of shape (edges, terms, padded modes).
    """
    annotations = Matrix, Matrix, Array3D, Array3D, Matrix, int, int
    advance = traced(_advance, (planes, sums.size > 0), annotations)
    members = [writable(x) if isinstance(x, np.ndarray) else x for x in noise]  # after a pickle
    _run_blocks(advance, ModeNoise._make(members), path, count, out, sums, stop)


@entry
def _seed_entries(
    generators: Array, streams: Array, seed: UInt, first_path: int, paths: int
) -> None:
    for k in range(paths * len(streams)):
        path, entry = divmod(k, len(streams))
        block, i = divmod(k, BLOCK)
        for half in range(2):
            words = philox(seed, streams[entry], UInt(first_path + path) | (UInt(half) << UInt(63)))
            store_words(generators[block, 2 * half * BLOCK :], i, words)


@entry
def _draw_entries(generators: Array, weights: Array, out: Array) -> None:
    """Fill `out`, which has the real and the imaginary part of every entry of every path."""
    rows = scratch(2 * BLOCK)
    for block in range(len(generators)):
        width = min(BLOCK, len(out) // 2 - block * BLOCK)
        draw_pair(generators[block], rows, width)
        target = out[2 * block * BLOCK :]
        scales = weights[2 * block * BLOCK :]
        for i in range(width):
            target[2 * i] = rows[i] * scales[2 * i]
            target[2 * i + 1] = rows[BLOCK + i] * scales[2 * i + 1]


class ModeNormals:
    """Unit normals for a run that Python steps, with a generator for each mode, state and path."""

    def __init__(self, basis: Modes | Points, m: int, seed: int, first: int, paths: int) -> None:
        states = np.arange(m, dtype=np.uint64)[:, None] << np.uint64(32)
        streams = (states | basis.conjugate_pairs[0].astype(np.uint64)).ravel()
        self._generators = aligned_zeros(-(-paths * len(streams) // BLOCK), GENERATOR_WORDS * BLOCK)
        _seed_entries(self._generators, streams, np.uint64(seed), first, paths)
        self._weights = np.tile(unit_weights(basis).T.ravel(), paths * m)
        self._normals = np.empty((paths, m, basis.count), complex)
        self._is_real = isinstance(basis, Points)

    def draw(self) -> Array:
        """Return the next ones, of shape (paths, states, modes), which last until the next call."""
        _draw_entries(self._generators, self._weights, self._normals.view(float).ravel())
        return self._normals.real.copy() if self._is_real else self._normals
