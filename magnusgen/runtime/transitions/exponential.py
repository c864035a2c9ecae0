"""Exponentials: from a constant generator over unit time to its transition.

The method is scaling and squaring of Taylor's series, applied to S, Σ and b together (Van Loan,
*Computing integrals involving the matrix exponential*, 1978).
"""

import math

from magnusgen.runtime.module.generator import check_generator, evaluate_generator
from magnusgen.runtime.module.job import JobRef, fail
from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.module.status import DONE, OVERFLOW
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import addressed, kernel, shared_kernel
from magnusgen.runtime.native.linalg import EPS, TINY
from magnusgen.runtime.native.lu import lu_factor, lu_solve
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.spectral import fastest_rate
from magnusgen.runtime.native.workspace import flat, scratch
from magnusgen.runtime.transitions.request import Diagnostics
from magnusgen.runtime.transitions.step_control import LARGEST_ENTRYWISE

SCALED_RATE = 0.5  # The generator is halved until its fastest rate is at most this.
TAYLOR_TOLERANCE = 0.1 * EPS  # of a term, beside its entry's sum

# At that rate, the first number of terms gives every entry to round-off beside the largest. Small
# systems may take the second, so that their weakest couplings converge too.
_TERMS = 19
_TERMS_ENTRYWISE = 48

NEAR_ONE = 0.5  # Within this of 1, a diagonal entry of S is carried as its excess over 1.
_LOOSEST_PROJECTION = 1e-7  # S counts as a projection only if squaring changes it by less.


@addressed
def constant_interval(
    job: JobRef, t0: float, t1: float, out: PackedTransition, seen: Diagnostics
) -> int:
    """Find the exact transition of a model in which nothing depends on time."""
    generator = new(Generator, out.n, 1)
    evaluate_generator(job, t0, generator)
    status = check_generator(job, t0, generator, fastest_rate(generator.L))
    if status:
        return status
    la.assign(generator.values, t1 - t0, generator.values)
    seen.condition += exponentiate(job.stop, generator, out, scratch(out.n))
    return DONE if la.all_finite(out.values) else fail(job, OVERFLOW, t1)


@kernel
def compose(total: PackedTransition, step: PackedTransition) -> None:
    """Follow `total` by `step`, in place: (S, Σ, b) ← (S₂ S, S₂ Σ S₂ᵀ + Σ₂, S₂ b + b₂)."""
    result = new(PackedTransition, total.n, 1)
    la.assign(result.values, 1.0, step.values)
    la.multiply(result.S, step.S, total.S)
    la.add_congruence(result.Sigma, 1.0, step.S, total.Sigma)
    la.add_matvec(result.b, 1.0, step.S, total.b)
    la.assign(total.values, 1.0, result.values)


@kernel
def _taylor(generator: Generator, out: PackedTransition) -> None:
    """Sum the series for (S − I, Σ, b), whose k-th term is (L S, L Σ + Σ Lᵀ, L b)/k of the last."""
    n = out.n
    term = new(PackedTransition, n, 1)
    following = new(PackedTransition, n, 1)
    product = scratch(n, n)
    la.assign(term.values, 1.0, generator.values)
    la.assign(out.values, 1.0, generator.values)
    sums = flat(out.values)
    for k in range(2, _TERMS_ENTRYWISE if n <= LARGEST_ENTRYWISE else _TERMS):
        la.clear(following.values)
        la.add_product(following.S, 1.0 / k, generator.L, term.S)
        la.multiply(product, generator.L, term.Sigma)
        la.add_symmetrised(following.Sigma, 1.0 / k, product)
        la.add_matvec(following.b, 1.0 / k, generator.L, term.b)
        term, following = following, term
        terms = flat(term.values)
        converged = True
        for i in range(sums.size):
            sums[i] += terms[i]
            converged &= abs(terms[i]) <= TAYLOR_TOLERANCE * abs(sums[i])
        if converged:
            break


@kernel
def add_identity(s: Array, excess: Array) -> None:
    """Go from S − I to S. `excess`, of length n, keeps diag(S) − 1 free of cancellation."""
    for i in range(len(s)):
        excess[i] = s[i, i]
        s[i, i] += 1.0


@shared_kernel
def excess_of_square(s: Array, excess: float, i: int) -> float:
    """Return (S²)ᵢᵢ − 1 from Sᵢᵢ − 1. A slow rate beside a fast one lives in that excess."""
    returning = 0.0
    for k in range(len(s)):
        if k != i:
            returning = returning + s[i, k] * s[k, i]
    return excess * (excess + 2.0) + returning


@kernel
def _square(s: Array, excess: Array, tolerance: float) -> bool:
    """Square S in place, unless it is a projection to that tolerance. Returns whether it is."""
    n = len(s)
    squared = scratch(n, n)
    la.multiply(squared, s, s)
    unchanged = True
    for i in range(n):
        doubled = excess_of_square(s, excess[i], i)
        if abs(doubled) < NEAR_ONE:
            unchanged &= abs(doubled - excess[i]) <= tolerance * abs(doubled)
            excess[i] = doubled
            squared[i, i] = 1.0 + doubled
        else:
            excess[i] = squared[i, i] - 1.0
        for j in range(n):
            if abs(squared[i, j]) < TINY:
                squared[i, j] = 0.0
            unchanged &= abs(squared[i, j] - s[i, j]) <= tolerance * abs(s[i, j])
    if not unchanged:
        la.assign(s, 1.0, squared)
    return unchanged


@kernel
def _repeat_projection(out: PackedTransition, copies: float, tolerance: float) -> None:
    """Append `copies` of a transition whose S is a projection. Each adds S Σ Sᵀ and S b.

    Gains that are only the round-off of their terms are dropped, so that they do not add up.
    """
    gain = new(PackedTransition, out.n, 1)
    la.clear(gain.values)
    la.add_congruence(gain.Sigma, 1.0, out.S, out.Sigma)
    la.add_matvec(gain.b, 1.0, out.S, out.b)
    for i in range(out.n):
        std_terms = 0.0
        mean_terms = 0.0
        for j in range(out.n):
            std_terms += abs(out.S[i, j]) * math.sqrt(abs(out.Sigma[j, j]))
            mean_terms += abs(out.S[i, j] * out.b[j])
        if abs(gain.b[i]) <= tolerance * mean_terms:
            gain.b[i] = 0.0
        if gain.Sigma[i, i] <= tolerance * std_terms * std_terms:
            for j in range(out.n):
                gain.Sigma[i, j] = gain.Sigma[j, i] = 0.0
    la.add(out.values, copies, gain.values)


@kernel
def exponentiate(stop: Array, generator: Generator, out: PackedTransition, excess: Array) -> float:
    """Find the generator's transition, and diag(S) − 1, unless the flag `stop` is raised.

    Returns how much round-off is amplified.
    """
    scaled = new(Generator, out.n, 1)
    half_b = scratch(out.n)
    rate = min(fastest_rate(generator.L), 1e300)
    squarings = int(math.log2(rate / SCALED_RATE) + 1.0) if rate > SCALED_RATE else 0
    la.assign(scaled.values, 0.5**squarings, generator.values)
    _taylor(scaled, out)
    add_identity(out.S, excess)
    condition = 1.0
    for done in range(squarings):
        la.add_congruence(out.Sigma, 1.0, out.S, out.Sigma)
        la.assign(half_b, 1.0, out.b)
        la.add_matvec(out.b, 1.0, out.S, half_b)
        condition *= 2.0
        tolerance = min(4 * EPS * condition, _LOOSEST_PROJECTION)
        if _square(out.S, excess, tolerance):
            _repeat_projection(out, 2.0 ** (squarings - done - 1) - 1.0, tolerance)
            break
        if stop[0]:
            break
    return condition


@kernel
def pade(generator: Generator, p: int, q: int, out: PackedTransition, excess: Array) -> None:
    """Set S and b by the (p, q) Padé approximant N/M of the exponential of [[Ω, a], [0, 0]].

    With Φ = M(Ω)⁻¹ (N(Ω) − M(Ω)) Ω⁻¹, they are I + Φ Ω and Φ a.
    """
    n = out.n
    denominator = scratch(n, n)
    phi = scratch(n, n)
    power = scratch(n, n)
    following = scratch(n, n)
    pivots = scratch(n + 1)
    la.set_identity(power)
    la.set_identity(denominator)
    la.clear(phi)
    above = 1.0  # the coefficients of N and M
    below = 1.0
    for k in range(1, max(p, q) + 1):
        above *= (p - k + 1) / (k * (p + q - k + 1))
        below *= -(q - k + 1) / (k * (p + q - k + 1))
        la.add(phi, above - below, power)
        la.multiply(following, generator.L, power)
        power, following = following, power
        la.add(denominator, below, power)
    lu_factor(denominator, pivots)  # It sees the transposes, but the two matrices commute.
    lu_solve(phi, denominator, pivots)
    la.multiply(out.S, phi, generator.L)
    la.clear(out.b)
    la.add_matvec(out.b, 1.0, phi, generator.f)
    add_identity(out.S, excess)
