"""Exponentials of triples: from a constant generator over unit time to its transition."""

import math

from magnusgen.runtime.abi import Array
from magnusgen.runtime.native.intrinsics import as_matrix
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.stepping import linalg as la
from magnusgen.runtime.stepping.workspace import POWERS, Workspace

EXCESS = POWERS + 4  # The row of work.vectors that gets diag(S) − 1, free of cancellation.


@kernel
def compose(total: Array, step: Array, work: Workspace) -> None:
    """Follow the transition `total` by `step`, in place."""
    n = total.shape[1]
    result = work.triples[0]
    la.assign(result, 1.0, step)
    la.multiply(result[:n], step[:n], total[:n])
    la.add_congruence(result[n : 2 * n], 1.0, step[:n], total[n : 2 * n], work.squares[0])
    la.add_applied(result[2 * n], 1.0, step[:n], total[2 * n])
    la.assign(total, 1.0, result)


@kernel
def _taylor(out: Array, generator: Array, work: Workspace) -> None:
    """Sum the series for (S − I, Σ, b)."""
    n = out.shape[1]
    drift, term, following = generator[:n], work.triples[1], work.triples[2]
    la.assign(term, 1.0, generator)
    la.assign(out, 1.0, generator)
    # Small systems go on until the weakest coupling has converged too.
    for k in range(2, 48 if n <= 16 else 19):
        la.clear(following)
        la.add_product(following[:n], 1.0 / k, drift, term[:n])
        la.multiply(work.squares[0], drift, term[n : 2 * n])
        la.add_symmetrised(following[n : 2 * n], 1.0 / k, work.squares[0])
        la.add_applied(following[2 * n], 1.0 / k, drift, term[2 * n])
        term, following = following, term
        sums, terms, converged = la.flat(out), la.flat(term), True
        for i in range(sums.size):
            sums[i] += terms[i]
            converged &= abs(terms[i]) <= 0.1 * la.EPS * abs(sums[i])
        if converged:
            break


@kernel
def _square(s: Array, excess: Array, squared: Array, tolerance: float) -> bool:
    """Square S in place, unless that would change it by less than `tolerance`."""
    n, settled = len(s), True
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
def _grow_conserved(out: Array, copies: float, tolerance: float, work: Workspace) -> None:
    """Append `copies` of a transition whose S is a projection, without amplifying round-off."""
    n = out.shape[1]
    gain = work.triples[1]
    la.clear(gain)
    la.add_congruence(gain[n : 2 * n], 1.0, out[:n], out[n : 2 * n], work.squares[0])
    la.add_applied(gain[2 * n], 1.0, out[:n], out[2 * n])
    for i in range(n):
        spread = shift = 0.0
        for j in range(n):
            spread += abs(out[i, j]) * math.sqrt(abs(out[n + j, j]))
            shift += abs(out[i, j] * out[2 * n, j])
        if abs(gain[2 * n, i]) <= tolerance * shift:
            gain[2 * n, i] = 0.0
        if gain[n + i, i] <= tolerance * spread * spread:
            for j in range(n):
                gain[n + i, j] = gain[n + j, i] = 0.0
    la.add(out, copies, gain)


@kernel
def exponentiate(out: Array, generator: Array, work: Workspace) -> None:
    """The exact transition, by a short Taylor step that is then doubled. Spends `generator`."""
    n, excess = out.shape[1], work.vectors[EXCESS]
    reach = min(la.rate(generator[:n], work.vectors), 1e300)
    doublings = int(math.log2(reach) + 2.0) if reach > 0.5 else 0
    la.assign(generator, 0.5**doublings, generator)
    _taylor(out, generator, work)
    for i in range(n):
        excess[i] = out[i, i]
        out[i, i] += 1.0
    amplification = 1.0
    for done in range(doublings):
        la.add_congruence(out[n : 2 * n], 1.0, out[:n], out[n : 2 * n], work.squares[0])
        la.assign(generator[2 * n :], 1.0, out[2 * n :])
        la.add_applied(out[2 * n], 1.0, out[:n], generator[2 * n])
        amplification *= 2.0
        tolerance = min(4 * la.EPS * amplification, 1e-7)
        if _square(out[:n], excess, work.squares[0], tolerance):
            _grow_conserved(out, 2.0 ** (doublings - done - 1) - 1.0, tolerance, work)
            break
        if work.stop[0]:
            break
    work.state[0].exposure += amplification


@kernel
def pade(out: Array, generator: Array, p: int, q: int, work: Workspace) -> None:
    """Set S and b by the (p, q) Padé approximant N/M of the exponential of [[Ω, a], [0, 0]].

    With Φ = M(Ω)⁻¹ (N(Ω) − M(Ω)) Ω⁻¹, they are I + Φ Ω and Φ a.
    """
    n = out.shape[1]
    columns = as_matrix(work.system, 2 * n, n)
    denominator, phi = columns[:n], columns[n:]
    power, following = work.squares[0], work.squares[1]
    la.set_identity(power)
    la.set_identity(denominator)
    la.clear(phi)
    above = below = 1.0
    for k in range(1, max(p, q) + 1):
        above *= (p - k + 1) / (k * (p + q - k + 1))
        below *= -(q - k + 1) / (k * (p + q - k + 1))
        la.add(phi, above - below, power)
        la.multiply(following, generator[:n], power)
        power, following = following, power
        la.add(denominator, below, power)
    la.decompose(denominator, work.pivots)  # It sees the transposes, but the two matrices commute.
    la.solve(phi, denominator, work.pivots)
    la.multiply(out[:n], phi, generator[:n])
    la.clear(out[2 * n :])
    la.add_applied(out[2 * n], 1.0, phi, generator[2 * n])
    for i in range(n):
        work.vectors[EXCESS, i] = out[i, i]
        out[i, i] += 1.0
