"""One step by Taylor's series in time, for the polynomial through the generator at Gauss's nodes.

An entry that couples distant states begins with a high power of the step, so no method of a fixed
order gives it any digits. The series goes on until each entry has them.
"""

import math

import numpy as np

from magnusgen.runtime.module.generator import check_generator, evaluate_generator
from magnusgen.runtime.module.job import Job
from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import kernel, summing_kernel
from magnusgen.runtime.native.operations import maximum
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.spectral import fastest_rate
from magnusgen.runtime.native.workspace import flat, scratch, zeros
from magnusgen.runtime.transitions.magnus.rules import quadrature_error
from magnusgen.runtime.transitions.magnus.sampling import NODE_SHARES, PROJECTION

_NODES = len(NODE_SHARES)
_MIDDLE = _NODES // 2
_MOST_TERMS = 72

# Row j gives the coefficient of xʲ, for x from 0 to 1 across the step, from the Legendre terms.
_TO_POWERS = np.array(
    [
        [(-1) ** (j + k) * math.comb(k, j) * math.comb(k + j, j) for k in range(_NODES)]
        for j in range(_NODES)
    ],
    float,
)


@kernel
def legendre_terms_of_generator(job: Job, start: float, h: float, terms: Generator) -> int:
    """Fill a stack with the Legendre terms of h·G over a step, and return G's check at its middle.

    The nodes are measured from the middle one, so an entry that does not vary has no later terms.
    """
    centre = new(Generator, terms.n, 1)
    sample = new(Generator, terms.n, 1)
    evaluate_generator(job, start + 0.5 * h, centre)
    for k in range(_NODES):
        la.assign(terms[k].values, 0.0 if k else h, centre.values)
    for node in range(_NODES):
        if node != _MIDDLE:
            evaluate_generator(job, start + NODE_SHARES[node] * h, sample)
            la.add(sample.values, -1.0, centre.values)
            for k in range(_NODES):
                la.add(terms[k].values, h * PROJECTION[k, node], sample.values)
    return check_generator(job, start + 0.5 * h, centre, fastest_rate(centre.L))


@kernel
def _to_powers(terms: Generator, powers: Generator, drifts: Array) -> None:
    """Find the generator's coefficients of each xʲ, and put their L's side by side, last first."""
    n = terms.n
    for j in range(_NODES):
        la.clear(powers[j].values)
        for k in range(j, _NODES):
            la.add(powers[j].values, _TO_POWERS[j, k], terms[k].values)
        for i in range(n):
            la.assign(drifts[i, (_NODES - 1 - j) * n :][:n], 1.0, powers[j].L[i])


@kernel
def _complete_term(term: Array, powers: Generator, k: int) -> None:
    """From L times the earlier terms [S, Σ, b] to term k + 1, by adding Σ's transpose, D and f."""
    n = len(term)
    for i in range(n):
        for j in range(i + 1):
            term[i, n + j] = term[j, n + i] = term[i, n + j] + term[j, n + i]
    if k < _NODES:
        for i in range(n):
            la.add(term[i, n : 2 * n], 1.0 / (k + 1), powers[k].D[i])
            term[i, 2 * n] += powers[k].f[i] / (k + 1)


@summing_kernel
def _add_term(total: Array, term: Array, tolerance: float) -> bool:
    """Add a term, and return whether it changed no entry by more than that share."""
    sums = flat(total)
    values = flat(term)
    excess = 0.0
    for i in range(len(sums)):
        sums[i] += values[i]
        excess += maximum(0.0, abs(values[i]) - tolerance * abs(sums[i]))
    return excess == 0.0


@kernel
def sum_series(terms: Generator, tolerance: float, out: PackedTransition) -> bool:
    """Find the step's transition from its Legendre terms. Returns whether the series converged.

    Each term follows from as many before it as there are nodes, so that many must be small.
    """
    n = terms.n
    width = 2 * n + 1
    powers = new(Generator, n, _NODES)
    drifts = scratch(n, _NODES * n)
    series = scratch((_NODES + _MOST_TERMS) * n, width)  # after zeros, so that all have a past
    total = zeros(n, width)
    _to_powers(terms, powers, drifts)
    la.clear(series[: _NODES * n])
    for i in range(n):
        series[(_NODES - 1) * n + i, i] = 1.0
        total[i, i] = 1.0
    small_terms = 0
    k = 0
    while small_terms < _NODES and k < _MOST_TERMS:
        term = series[(k + _NODES) * n : (k + _NODES + 1) * n]
        la.clear(term)
        la.add_rectangular_product(term, 1.0 / (k + 1), drifts, series[k * n : (k + _NODES) * n])
        _complete_term(term, powers, k)
        small_terms = small_terms + 1 if _add_term(total, term, tolerance) else 0
        k += 1
    for i in range(n):
        la.assign(out.S[i], 1.0, total[i, :n])
        la.assign(out.Sigma[i], 1.0, total[i, n : 2 * n])
        out.b[i] = total[i, 2 * n]
    return small_terms == _NODES


@kernel
def error_sizes(error: Generator, terms: Generator, rounding: float) -> None:
    """Find the size of each entry's error, from what its last Legendre terms leave unresolved."""
    errors = flat(error.values)
    slope = flat(terms[1].values)
    bend = flat(terms[2].values)
    last_odd = flat(terms[_NODES - 2].values)
    last_even = flat(terms[_NODES - 1].values)
    for i in range(len(errors)):
        tail = abs(last_even[i]) + abs(last_odd[i]) / 16
        errors[i] = quadrature_error(tail, (abs(slope[i]) + abs(bend[i])) * rounding)
