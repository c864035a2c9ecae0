"""The mean and covariance under multiplicative noise, as a linear system with no noise.

For Itô's drift A z + a, and D(z) = Q Qᵀ of degree two:

    m′ = A m + a
    P′ = A P + P Aᵀ + ⟨D(z)⟩, in which ⟨z zᵀ⟩ = P + M
    M′ = A M + M Aᵀ + a mᵀ + m aᵀ

M = m mᵀ has states of its own, since ⟨z zᵀ⟩ − m mᵀ would cancel where the mean is large. The states
are m, the upper triangle of P by rows, and then that of M if D needs it.
"""

import itertools
from collections import defaultdict
from typing import NamedTuple

import sympy as sp

from magnusgen.model.coefficients import Coefficient
from magnusgen.model.multiplicative import MultiplicativeNoise, degree
from magnusgen.model.system import System

_MOST_STATES = 30  # whose moments are a system of 960 states


class MomentEquations(NamedTuple):
    """The system, and the entries of its L on which the growth of m and of P alone depends."""

    system: System
    growth: Coefficient


def why_moments_are_open(noise: MultiplicativeNoise) -> str | None:
    """Return why there are no moment equations, or None if there are."""
    if len(noise.states) > _MOST_STATES:
        return f"they are found for at most {_MOST_STATES} states, and this has {len(noise.states)}"
    return noise.obstacle


def moment_equations(system: System) -> MomentEquations:
    """Return the equations of a system whose moments close."""
    noise = system._multiplicative
    assert noise is not None
    states = system.states
    n = system.n
    pairs = list(itertools.combinations_with_replacement(range(n), 2))
    products = [x for terms in noise.diffusion_terms.values() for x in terms]
    has_products = any(degree(x, states) == 2 for x in products)
    covariance = {states[i] * states[j]: n + k for k, (i, j) in enumerate(pairs)}
    mean = {state: i for i, state in enumerate(states)}
    blocks = [0, len(pairs)][: 1 + has_products]  # from a place in P, to that in P and that in M

    drift: dict[tuple[int, int], sp.Expr] = defaultdict(lambda: sp.S.Zero)
    forcing = {}
    for i, terms in enumerate(noise.ito_terms):
        drift |= {(i, mean[x]): c for x, c in terms.items() if x != 1}
        forcing[i, 0] = terms.get(sp.S.One, sp.S.Zero)
    for row, (i, j) in enumerate(pairs, n):
        for one, other in (i, j), (j, i):
            for x, c in noise.ito_terms[one].items():
                if x != 1:
                    for block in blocks:
                        drift[row + block, covariance[x * states[other]] + block] += c
                elif has_products:
                    drift[row + len(pairs), other] += c
        for x, c in noise.diffusion_terms.get((i, j), {}).items():
            if x == 1:
                forcing[row, 0] = c
            elif x in mean:
                drift[row, mean[x]] += c
            else:
                for block in blocks:
                    drift[row, covariance[x] + block] += c

    size = n + len(pairs) * len(blocks)
    matrix = Coefficient((size, size), dict(sorted(drift.items()))).map(sp.S)
    linear = System._assembled(
        system,
        system._parameters,
        _drift=matrix,
        _forcing=Coefficient((size, 1), forcing).map(sp.S),
        _noise=Coefficient((size, 0)),
        _noise_kind="none",
    )
    growth = {(i, j): x for (i, j), x in matrix.entries.items() if (i < n) == (j < n)}
    return MomentEquations(linear, Coefficient(matrix.shape, growth))
