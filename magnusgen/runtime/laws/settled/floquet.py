"""Floquet's multipliers and exponents, and whether solutions stay bounded."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.laws.settled.cycles import Cycle
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, distinct, scratch
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.transitions.report import Report

_WHOLE = np.array([0.0, 1.0])
_MOST_PIECES, _SWEEPS = 2**18, 24
_TOO_STIFF = (
    "some modes decay too far in a period for their exponents to be found, so only those of the "
    "larger multipliers are right"
)


class Stability(NamedTuple):
    """Each but the last has a row for each row of parameter values."""

    monodromy: Array | None
    exponents: Array  # the fastest growth first
    stable: Array
    report: Report


@np.errstate(all="ignore")
def eigenvalues(stack: Array) -> Array:
    if stack.shape[-1] != 2:
        return np.linalg.eigvals(stack).astype(complex)
    (a, b), (c, d) = np.moveaxis(stack, 0, -1)
    middle, split = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
    root = np.sqrt(np.abs(split))
    larger = middle + np.copysign(root, middle)
    found = np.empty((len(stack), 2), complex)
    found.real[:, 0] = np.where(split < 0, middle, larger)
    found.real[:, 1] = np.where((split < 0) | (larger == 0), middle, (a * d - b * c) / larger)
    found.imag = np.where(split < 0, root, 0.0)[:, None] * [1, -1] + 0.0
    for row in np.flatnonzero(~np.isfinite(found).all(1)):
        found[row] = np.linalg.eigvals(stack[row])
    return found


@kernel
def _orthonormalise(q: Array, r: Array) -> None:
    """Replace the rows of q, which are the columns of a matrix, by those of Q in Q R."""
    n = len(q)
    la.clear(r)
    for j in range(n):
        for _ in range(2):  # Gram and Schmidt's rule is stable if it is repeated.
            for i in range(j):
                overlap = 0.0
                for k in range(n):
                    overlap += q[i, k] * q[j, k]
                la.add(q[j], -overlap, q[i])
                r[i, j] += overlap
        for k in range(n):
            r[j, j] = math.hypot(r[j, j], q[j, k])
        la.assign(q[j], 1.0 / r[j, j], q[j])


@entry
def _sweep(pieces: Array, bases: Array, logs: Array, products: Array) -> None:
    """Carry each row's basis through its pieces. Their product R is diag(exp(logs))·`products`."""
    n = bases.shape[1]
    moved, r = scratch(n, n), scratch(n, n)
    for row in range(len(pieces)):
        q, sizes, product = bases[row], logs[row], products[row]
        la.clear(sizes)
        la.set_identity(product)
        for piece in pieces[row]:
            la.clear(moved)
            for j in range(n):
                la.add_applied(moved[j], 1.0, piece, q[j])
            _orthonormalise(moved, r)
            la.assign(q, 1.0, moved)
            for i in range(n):
                for k in range(i + 1, n):
                    share = r[i, k] / r[i, i] * math.exp(min(sizes[k] - sizes[i], 300.0))
                    la.add(product[i], share, product[k])
                sizes[i] += math.log(r[i, i])


def _of_product(pieces: Array) -> Array:
    """The logarithms of the eigenvalues of each row's product, which is never formed.

    Orthogonal iteration makes it block triangular, with eigenvalues of like size in each block.
    """
    count, n = len(pieces), pieces.shape[-1]
    start = np.linalg.qr(np.cos(np.arange(1.0, n * n + 1) ** 2).reshape(n, n))[0]
    bases, logs, products = (
        np.tile(start, (count, 1, 1)),
        np.empty((count, n)),
        np.empty((count, n, n)),
    )
    for sweep in range(_SWEEPS):
        before = bases.copy()
        _sweep(pieces, bases, logs, products)
        turn = before @ bases.mT
        below = [np.abs(turn[:, k:, :k]).max((1, 2)) for k in range(1, n)]
        apart = np.reshape(below, (n - 1, count)).T < 1e-12
        if sweep > 1 and (apart | (np.abs(np.diff(logs)) < 1)).all():
            break
    found, (patterns, which) = np.empty((count, n), complex), distinct(apart.astype(float))
    for i, pattern in enumerate(patterns):
        rows = which == i
        for a, b in itertools.pairwise([0, *np.flatnonzero(pattern) + 1, n]):
            top = logs[rows, a:b].max(1, keepdims=True)
            block = np.exp(logs[rows, a:b] - top)[..., None] * products[rows, a:b, a:b]
            found[rows, a:b] = top + np.log(eigenvalues(turn[rows, a:b, a:b] @ block))
    return found


def _balanced(pieces: Array) -> Array:
    from scipy.linalg import matrix_balance

    sizes = np.abs(pieces).mean((0, 1))
    scale = matrix_balance(sizes - np.diag(np.diag(sizes)), False, separate=True)[1][0]
    return np.ascontiguousarray(pieces * scale / scale[:, None])


def _in_pieces(cycle: Cycle, t0: float, count: int) -> tuple[Array, bool]:
    """The logarithms of the multipliers from pieces that each keep their digits, if they can."""
    most = max(_MOST_PIECES * 4 // max(cycle.model.n**2, 4), 64)
    count = min(count, most)
    if len(cycle.values) * count > most:
        halves = np.array_split(np.arange(len(cycle.values)), 2)
        parts, sound = zip(*(_in_pieces(cycle.chosen(x), t0, count) for x in halves), strict=True)
        return np.concatenate(parts), all(sound)
    found = cycle.across(np.linspace(0, 1, count + 1), t0)
    sizes = np.abs(eigenvalues(found.steps.S.reshape(-1, cycle.model.n, cycle.model.n)))
    sound = bool((sizes.min(1) > 1e-5 * np.maximum(sizes.max(1), 1e-100)).all())
    if not sound and count < most:
        return _in_pieces(cycle, t0, 8 * count)
    if not sound:
        return np.log(eigenvalues(cycle.across(_WHOLE, t0).steps.S[:, 0])), False
    return _of_product(_balanced(found.steps.S)), True


def _is_defective(matrix: Array, repeated: Array, sizes: Array) -> bool:
    """Whether the eigenvalues, which are all but equal, lack eigenvectors.

    `sizes` are those of the terms from which each entry was formed.
    """
    rest = matrix - repeated.mean() * np.eye(len(matrix))
    rest[np.abs(rest) < 1e-6 * sizes] = 0
    for axis in (0, 1):
        rest /= np.abs(rest).max(axis, keepdims=True).clip(1e-300)
    return bool(np.linalg.matrix_rank(rest, 1e-5) > len(matrix) - len(repeated))


def _repeats(values: Array, marginal: Array, distance: Array | float) -> Array:
    """For each row, which pairs of marginal eigenvalues are within that distance."""
    near = np.abs(values[:, :, None] - values[:, None, :]) <= distance
    return near & marginal[:, :, None] & marginal[:, None, :]


def _of_constants(cycle: Cycle) -> Stability:
    drift = cycle.generators(np.zeros(1)).L[:, 0]
    found = eigenvalues(drift)
    rounding = 64 * EPS * np.abs(found).max(1, keepdims=True)
    stable = (found.real <= rounding).all(1)
    near = _repeats(found, np.abs(found.real) <= rounding, 1e6 * rounding[..., None])
    for row, i in np.argwhere(near.sum(2) > 1):
        stable[row] &= not _is_defective(drift[row], found[row, near[row, i]], np.abs(drift[row]))
    return Stability(None, _sorted(found), stable, Report())


def _sorted(exponents: Array) -> Array:
    return -np.sort(-exponents)


@np.errstate(divide="ignore")
def floquet(cycle: Cycle, t0: float) -> Stability:
    if cycle.periods is None:
        return _of_constants(cycle)
    steps, notes, kernels = cycle.across(_WHOLE, t0)
    monodromy, exposure, doubt = steps.S[:, 0].copy(), notes["exposure"][:, 0], None
    logs, rounding = np.log(eigenvalues(monodromy)), 1e-12 * (10 + exposure[:, None])
    size = np.abs(logs.real)
    if len(rows := np.flatnonzero(((size > rounding) & (size < 100 * cycle.rtol)).any(1))):
        monodromy[rows] = cycle.chosen(rows).across(_WHOLE, t0, 1e-13).steps.S[:, 0]
        logs[rows] = np.log(eigenvalues(monodromy[rows]))
    # Magnus steps err as a change in L would, so that only rounding hides a small multiplier.
    spread = 7 if "radau" in kernels else 18
    lowest, highest = logs.real.min(1), np.maximum(logs.real.max(1), -600)
    if len(rows := np.flatnonzero(lowest < highest - spread)):
        counts = 2 ** np.ceil(np.log2(exposure[rows] / 2 + 4)).astype(int)
        for count in np.unique(counts).tolist():
            chosen = rows[counts == count]
            logs[chosen], sound = _in_pieces(cycle.chosen(chosen), t0, count)
            doubt = doubt if sound else _TOO_STIFF
    stable = (logs.real <= rounding).all(1)
    rows = np.flatnonzero(stable & ((np.abs(logs.real) <= rounding).sum(1) > 1))
    near = _repeats(np.exp(logs[rows]), np.abs(logs[rows].real) <= rounding[rows], 1e-6)
    for k, i in np.argwhere(near.sum(2) > 1):
        row, early = rows[k], np.full(3, t0)
        partial = cycle.chosen([row]).between(
            early, early + cycle.periods[row] * np.array([0.13, 0.38, 1])
        )
        sizes = np.abs(partial.steps.S[0]).max(0)
        stable[row] &= not _is_defective(monodromy[row], np.exp(logs[row, near[k, i]]), sizes)
    return Stability(
        monodromy,
        _sorted(logs.real / cycle.periods[:, None] + 1j * (logs.imag / cycle.periods[:, None])),
        stable,
        Report(kernels, doubt),
    )
