"""Generators and transitions whose entries are lanes."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from operator import and_

import numpy as np

from magnusgen.runtime.model.abi import Generator, Transition
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.tracing.control import Repeat, Variables, loop
from magnusgen.runtime.native.tracing.elementary import sqrt
from magnusgen.runtime.native.tracing.values import (
    Number,
    Truth,
    lanes,
    llvm,
    maximum,
    minimum,
    where,
)
from magnusgen.runtime.transitions.magnus.state import Entries

# Of Taylor's series: before any test of convergence, between tests, and in all.
_FIRST_TERMS, _TERMS, _MOST_TERMS = 5, 2, 60


def each(function: Callable[..., object], *arrays: object) -> Array:
    """The function of corresponding entries."""
    with np.errstate(all="ignore"):
        return np.frompyfunc(function, len(arrays), 1)(*arrays)


def every(truths: Iterable[Truth]) -> Truth:
    return reduce(and_, truths, True)


def are_finite(numbers: Iterable[Number]) -> Truth:
    return sum(map(abs, numbers)) < math.inf


def symmetric(n: int, entry: Callable[..., Number]) -> Array:
    out = np.zeros((n, n), object)
    for i, j in zip(*np.tril_indices(n), strict=True):
        out[i, j] = out[j, i] = entry(i, j)
    return out


def _dot(x: Iterable[Number], y: Iterable[Number], start: Number = 0) -> Number:
    return sum((a * b for a, b in zip(x, y, strict=True)), start)


def acted(drift: Array, x: Array, start: Array | None = None) -> Array:
    """start + (A S, A Σ + Σ Aᵀ, A b), for A the drift and x the values of (S, Σ, b)."""
    n, given = len(drift), Transition(x)
    out = Transition(np.zeros_like(x) if start is None else start.copy())

    def noise(i: int, j: int) -> Number:
        if i == j:
            return _dot(drift[i], given.Sigma[i]) * 2.0 + out.Sigma[i, i]
        return _dot(drift[i], given.Sigma[j], _dot(drift[j], given.Sigma[i], out.Sigma[i, j]))

    for i, j in np.ndindex(n, n):
        out.S[i, j] = _dot(drift[i], given.S[:, j], out.S[i, j])
    out.Sigma = symmetric(n, noise)
    out.b[:] = [_dot(drift[i], given.b, out.b[i]) for i in range(n)]
    return out.values


def bracket(x: Array, y: Array) -> Array:
    """[x, y], for the values of two generators."""
    return acted(Generator(x).L, y, acted(-Generator(y).L, x))


def congruence(s: Array, x: Array, start: Array | None = None) -> Array:
    """start + s x sᵀ, for symmetric x."""
    half = s @ x
    return symmetric(len(s), lambda i, j: _dot(half[i], s[j], 0 if start is None else start[i, j]))


def composed(later: Transition, earlier: Transition) -> Transition:
    out = Transition(np.zeros_like(later.values))
    out.S, out.Sigma = later.S @ earlier.S, congruence(later.S, earlier.Sigma, later.Sigma)
    out.b[:] = [_dot(row, earlier.b, start) for row, start in zip(later.S, later.b, strict=True)]
    return out


def jittered(drift: Array, size: Number) -> Array:
    """Each entry disturbed by ±1 or ±2 times the size."""
    return drift * (np.resize([1, -2, 2, -1, 1, 2, -2], drift.shape).astype(object) * size + 1.0)


def scrambled(n: int, k: Number) -> Array:
    """For each count k, numbers between −1 and 1 that follow no pattern of a model's."""
    turns = (np.arange(n * n).reshape(n, n) + 7.0) ** 2 * 0.309017
    return each(lambda x: (x - llvm("floor", x)) * 2.0 - 1.0, turns.astype(object) * lanes(k * k))


def reach(drift: Array) -> Number:
    """About the spectral radius of |A|, from traces of its powers, whatever the units."""
    n, first = len(drift), abs(drift)
    powers = {1: first, 2: first @ first}
    if n > 4:
        powers |= {3: powers[2] @ first, 4: powers[2] @ powers[2]}

    def trace(k: int) -> Number:
        return _dot(powers[k // 2].flat, powers[k - k // 2].T.flat)

    # The next power of 2 stands for k in the k-th root. That is right near 1, where it matters.
    largest = maximum(*first.diagonal())
    for roots in range(1, (n - 1).bit_length() + 1):
        traces = [trace(k) for k in range(2 ** (roots - 1) + 1, min(2**roots, n) + 1)]
        found = reduce(lambda x, _: sqrt(x), range(roots), maximum(*traces) * (1 / n))
        largest = maximum(largest, found)
    return lanes(largest)


def excess_exponential(
    omega: Generator, entries: Entries, wanted: Truth, tolerance: Number
) -> Transition:
    """(S − I, Σ, b) by Taylor's series. Each lane stops when its own entries have converged."""
    start = entries.pack(omega.values)
    powers = Variables(start)
    sums = Variables(start)
    scalars = Variables([1.0, where(wanted, 1.0, 0.0)])

    def add_terms(count: int) -> None:
        for _ in loop(count):
            (k, weight), last = scalars.get(), entries.unpack(powers.get())
            power, weight = entries.pack(acted(omega.L, last.values)), weight * (1.0 / (k + 1.0))
            sums.set([total + weight * x for total, x in zip(sums.get(), power, strict=True)])
            powers.set(power)
            scalars.set([k + 1.0, weight])

    add_terms(_FIRST_TERMS)
    rounds = Repeat()
    add_terms(_TERMS)
    (k, weight), pairs = scalars.get(), zip(powers.get(), sums.get(), strict=True)
    scale, going = weight / tolerance, False
    for x, total in pairs:
        going = (abs(x) * scale > abs(total)) | going
    going = (k < _MOST_TERMS) & going
    scalars.set([k, where(going, weight, 0.0)])
    rounds.while_any(going)
    return entries.unpack(sums.get())


def with_identity(excess: Transition) -> Transition:
    out = Transition(excess.values.copy())
    out.S = excess.S + np.eye(out.n, dtype=object)
    return out


def pivots(matrix: Array, counts: Callable[[int, Number], Truth]) -> list[Number]:
    """D in L D Lᵀ. A pivot i for which counts(i, pivot) is false eliminates nothing."""
    rest, found = matrix.copy(), []
    for k in range(len(rest)):
        found.append(rest[k, k])
        if any(not isinstance(x, int) for x in rest[k + 1 :, k]):
            inverse = where(counts(k, rest[k, k]), 1.0 / lanes(rest[k, k]), 0.0)
            for i in range(k + 1, len(rest)):
                rest[i, k + 1 : i + 1] -= rest[k + 1 : i + 1, k] * (rest[i, k] * inverse)
    return found


def is_semidefinite(matrix: Array, slack: Array) -> Truth:
    """Whether it is so once `slack` is added to its diagonal."""
    return every(x > 0.0 for x in pivots(matrix + np.diag(slack + 1e-300), lambda *_: True))


def variance_floor(exposure: Number) -> Number:
    """Up to this share of a state's variance, that of a direction is round-off."""
    return minimum(maximum(exposure * (8 * EPS), 1e-13), 1e-8)
