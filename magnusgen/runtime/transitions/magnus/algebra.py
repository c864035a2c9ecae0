"""Brackets, products and exponentials of generators and transitions whose entries are lanes."""

import numpy as np

from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import TINY
from magnusgen.runtime.native.operations import where
from magnusgen.runtime.native.tracing.control import DoWhile, Variables, loop
from magnusgen.runtime.native.tracing.matrices import congruence, each, sum_of_products, symmetric
from magnusgen.runtime.native.tracing.values import Number, Truth
from magnusgen.runtime.transitions.magnus.state import NonzeroEntries

# The most that a step may be times the fastest rate: well inside π, where Magnus's series stops
# converging, and where Taylor's loses no digits.
LONGEST_SCALED_STEP = 1.5

# Terms of Taylor's series. A test of convergence costs about as much as one term.
_TERMS_BEFORE_TESTING = 5
_TERMS_BETWEEN_TESTS = 2
_MOST_TERMS = 60


def acted_on(drift: Array, values: Array, start: Array | None = None) -> Array:
    """Return start + (A S, A Σ + Σ Aᵀ, A b), for A the drift and `values` those of (S, Σ, b)."""
    n = len(drift)
    given = PackedTransition(values)
    out = PackedTransition(np.zeros_like(values) if start is None else start.copy())

    def noise(i: int, j: int) -> Number:
        if i == j:
            return sum_of_products(drift[i], given.Sigma[i]) * 2.0 + out.Sigma[i, i]
        half = sum_of_products(drift[j], given.Sigma[i], out.Sigma[i, j])
        return sum_of_products(drift[i], given.Sigma[j], half)

    for i, j in np.ndindex(n, n):
        out.S[i, j] = sum_of_products(drift[i], given.S[:, j], out.S[i, j])
    out.Sigma = symmetric(n, noise)
    out.b[:] = [sum_of_products(drift[i], given.b, out.b[i]) for i in range(n)]
    return out.values


def bracket(x: Array, y: Array) -> Array:
    """Return [x, y], for the values of two generators."""
    return acted_on(Generator(x).L, y, acted_on(-Generator(y).L, x))


def composed(later: PackedTransition, earlier: PackedTransition) -> PackedTransition:
    """Return the transition that is `earlier` and then `later`."""
    out = PackedTransition(np.zeros_like(later.values))
    out.S = later.S @ earlier.S
    out.Sigma = congruence(later.S, earlier.Sigma, later.Sigma)
    out.b[:] = [sum_of_products(later.S[i], earlier.b, later.b[i]) for i in range(out.n)]
    return out


def perturbed(drift: Array, size: Number) -> Array:
    """Return the drift with each entry changed by ±1 or ±2 times that share."""
    multiples = np.resize([1, -2, 2, -1, 1, 2, -2], drift.shape).astype(object)
    return drift * (multiples * size + 1.0)


def flushed(propagator: Array) -> Array:
    """Return a propagator with its tiny entries set to zero, before they become subnormal."""
    return each(lambda x: where(abs(x) < TINY, 0, x), propagator)


def taylor_in_lanes(
    omega: Generator, entries: NonzeroEntries, wanted: Truth, tolerance: Number
) -> PackedTransition:
    """Return (S − I, Σ, b) by Taylor's series. Each lane stops when its own entries converge."""
    start = entries.pack(omega.values)
    power = Variables(start)  # Ωᵏ
    total = Variables(start)
    counter = Variables([1.0, where(wanted, 1.0, 0.0)])  # k, and 1/k! or 0 once a lane is done

    def add_terms(count: int) -> None:
        for _ in loop(count):
            k, weight = counter.get()
            following = entries.pack(acted_on(omega.L, entries.unpack(power.get()).values))
            weight = weight * (1.0 / (k + 1.0))
            total.set([old + weight * x for old, x in zip(total.get(), following, strict=True)])
            power.set(following)
            counter.set([k + 1.0, weight])

    add_terms(_TERMS_BEFORE_TESTING)
    rounds = DoWhile()
    add_terms(_TERMS_BETWEEN_TESTS)
    k, weight = counter.get()
    scale = weight / tolerance
    unconverged = False
    for x, partial_sum in zip(power.get(), total.get(), strict=True):
        unconverged = (abs(x) * scale > abs(partial_sum)) | unconverged
    unconverged = (k < _MOST_TERMS) & unconverged
    counter.set([k, where(unconverged, weight, 0.0)])
    rounds.while_any(unconverged)
    return entries.unpack(total.get())


def plus_identity(excess: PackedTransition) -> PackedTransition:
    """Return (S, Σ, b) from (S − I, Σ, b)."""
    out = PackedTransition(excess.values.copy())
    out.S = excess.S + np.eye(out.n, dtype=object)
    return out
