"""Exponentials: from a constant generator over unit time to its transition."""

import math

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Generator, Job, JobRef, Notes, Transition, fail
from magnusgen.runtime.model.generator import check, evaluate
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, flat, scratch
from magnusgen.runtime.native.jit import addressed, kernel
from magnusgen.runtime.native.packed import new


@addressed
def constant_gap(job: JobRef, t0: float, t1: float, out: Transition, notes: Notes) -> int:
    """The exact transition of a model in which nothing depends on time."""
    generator = new(Generator, out.n, 1)
    evaluate(job, t0, generator)
    status = check(job, t0, generator, la.rate(generator.L))
    if status:
        return status
    la.assign(generator.values, t1 - t0, generator.values)
    notes.exposure += exponentiate(job, generator, out, scratch(out.n))
    return abi.DONE if la.all_finite(out.values) else fail(job, abi.OVERFLOW, t1)


@kernel
def compose(total: Transition, step: Transition) -> None:
    """Follow `total` by `step`, in place."""
    result = new(Transition, total.n, 1)
    la.assign(result.values, 1.0, step.values)
    la.multiply(result.S, step.S, total.S)
    la.add_congruence(result.Sigma, 1.0, step.S, total.Sigma)
    la.add_applied(result.b, 1.0, step.S, total.b)
    la.assign(total.values, 1.0, result.values)


@kernel
def _taylor(generator: Generator, out: Transition) -> None:
    """Sum the series for (S − I, Σ, b)."""
    n = out.n
    term, following, product = new(Transition, n, 1), new(Transition, n, 1), scratch(n, n)
    la.assign(term.values, 1.0, generator.values)
    la.assign(out.values, 1.0, generator.values)
    # Small systems go on until the weakest coupling has converged too.
    for k in range(2, 48 if n <= 16 else 19):
        la.clear(following.values)
        la.add_product(following.S, 1.0 / k, generator.L, term.S)
        la.multiply(product, generator.L, term.Sigma)
        la.add_symmetrised(following.Sigma, 1.0 / k, product)
        la.add_applied(following.b, 1.0 / k, generator.L, term.b)
        term, following = following, term
        sums, terms, converged = flat(out.values), flat(term.values), True
        for i in range(sums.size):
            sums[i] += terms[i]
            converged &= abs(terms[i]) <= 0.1 * la.EPS * abs(sums[i])
        if converged:
            break


@kernel
def add_identity(s: Array, excess: Array) -> None:
    """From S − I to S. `excess` keeps diag(S) − 1, free of cancellation."""
    for i in range(len(s)):
        excess[i] = s[i, i]
        s[i, i] += 1.0


@kernel
def _square(s: Array, excess: Array, tolerance: float) -> bool:
    """Square S in place, unless that would change it by less than `tolerance`."""
    n, settled = len(s), True
    squared = scratch(n, n)
    la.multiply(squared, s, s)
    for i in range(n):
        returning = 0.0
        for k in range(n):
            if k != i:
                returning += s[i, k] * s[k, i]
        # Near 1, the diagonal is carried as its excess: a slow rate beside a fast one lives there.
        doubled = excess[i] * (2.0 + excess[i]) + returning
        if abs(doubled) < 0.5:
            settled &= abs(doubled - excess[i]) <= tolerance * abs(doubled)
            excess[i], squared[i, i] = doubled, 1.0 + doubled
        else:
            excess[i] = squared[i, i] - 1.0
        for j in range(n):
            if abs(squared[i, j]) < la.TINY:
                squared[i, j] = 0.0
            settled &= abs(squared[i, j] - s[i, j]) <= tolerance * abs(s[i, j])
    if not settled:
        la.assign(s, 1.0, squared)
    return settled


@kernel
def _grow_conserved(out: Transition, copies: float, tolerance: float) -> None:
    """Append `copies` of a transition whose S is a projection, without amplifying round-off."""
    gain = new(Transition, out.n, 1)
    la.clear(gain.values)
    la.add_congruence(gain.Sigma, 1.0, out.S, out.Sigma)
    la.add_applied(gain.b, 1.0, out.S, out.b)
    for i in range(out.n):
        spread = shift = 0.0
        for j in range(out.n):
            spread += abs(out.S[i, j]) * math.sqrt(abs(out.Sigma[j, j]))
            shift += abs(out.S[i, j] * out.b[j])
        if abs(gain.b[i]) <= tolerance * shift:
            gain.b[i] = 0.0
        if gain.Sigma[i, i] <= tolerance * spread * spread:
            for j in range(out.n):
                gain.Sigma[i, j] = gain.Sigma[j, i] = 0.0
    la.add(out.values, copies, gain.values)


@kernel
def exponentiate(job: Job, generator: Generator, out: Transition, excess: Array) -> float:
    """By a short Taylor step that is then doubled. Returns how much that amplifies round-off."""
    short, half_b = new(Generator, out.n, 1), scratch(out.n)
    reach = min(la.rate(generator.L), 1e300)
    doublings = int(math.log2(reach) + 2.0) if reach > 0.5 else 0
    la.assign(short.values, 0.5**doublings, generator.values)
    _taylor(short, out)
    add_identity(out.S, excess)
    amplification = 1.0
    for done in range(doublings):
        la.add_congruence(out.Sigma, 1.0, out.S, out.Sigma)
        la.assign(half_b, 1.0, out.b)
        la.add_applied(out.b, 1.0, out.S, half_b)
        amplification *= 2.0
        tolerance = min(4 * la.EPS * amplification, 1e-7)
        if _square(out.S, excess, tolerance):
            _grow_conserved(out, 2.0 ** (doublings - done - 1) - 1.0, tolerance)
            break
        if job.stop[0]:
            break
    return amplification


@kernel
def pade(generator: Generator, p: int, q: int, out: Transition, excess: Array) -> None:
    """Set S and b by the (p, q) Padé approximant N/M of the exponential of [[Ω, a], [0, 0]].

    With Φ = M(Ω)⁻¹ (N(Ω) − M(Ω)) Ω⁻¹, they are I + Φ Ω and Φ a.
    """
    n = out.n
    denominator, phi, power, following = scratch(n, n), scratch(n, n), scratch(n, n), scratch(n, n)
    pivots = scratch(n + 1)
    la.set_identity(power)
    la.set_identity(denominator)
    la.clear(phi)
    above = below = 1.0
    for k in range(1, max(p, q) + 1):
        above *= (p - k + 1) / (k * (p + q - k + 1))
        below *= -(q - k + 1) / (k * (p + q - k + 1))
        la.add(phi, above - below, power)
        la.multiply(following, generator.L, power)
        power, following = following, power
        la.add(denominator, below, power)
    la.decompose(denominator, pivots)  # It sees the transposes, but the two matrices commute.
    la.solve(phi, denominator, pivots)
    la.multiply(out.S, phi, generator.L)
    la.clear(out.b)
    la.add_applied(out.b, 1.0, phi, generator.f)
    add_identity(out.S, excess)
