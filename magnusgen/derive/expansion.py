"""Ω₁ and Ω₂ as constant matrices times scalar integrals.

With the generator G(t) = Σ g_j(t) G_j: Ω₁ = Σ I_j G_j and Ω₂ = Σ_{k<j} J_jk [G_j, G_k]. A
generator is (L, D, f), and its bracket is that of the equations for the mean and covariance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from magnusgen.derive.basis import Generator, decompose
from magnusgen.derive.commuting import all_commute, bracket_patterns
from magnusgen.derive.integrals import ClosedForm, double_integral, single_integral
from magnusgen.model.calculus import tidy
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.system import System

Pair = tuple[int, int]


@dataclass(frozen=True)
class Expansion:
    functions: tuple[sp.Expr, ...]
    generators: tuple[Generator, ...]

    @classmethod
    def of(
        cls,
        drift: Coefficient,
        diffusion: Coefficient | None = None,
        forcing: Coefficient | None = None,
    ) -> "Expansion":
        n = drift.shape[0]
        terms = decompose([drift, diffusion or Coefficient((n, n)), forcing or Coefficient((n, 1))])
        return cls(tuple(terms), tuple((a, b, c) for a, b, c in terms.values()))

    @cached_property
    def commutes(self) -> bool:
        return all_commute(self.generators)

    @cached_property
    def brackets(self) -> dict[Pair, Generator]:
        """[G_j, G_k] for each k < j that does not commute."""
        found = {}
        for (j, k), pattern in ({} if self.commutes else bracket_patterns(self.generators)).items():
            x, y = ([part.matrix for part in self.generators[i]] for i in (j, k))
            noise = x[0] * y[1] - y[0] * x[1]
            parts = x[0] * y[0] - y[0] * x[0], noise + noise.T, x[0] * y[2] - y[0] * x[2]
            drift, diffusion, forcing = map(_kept, parts, pattern)
            found[j, k] = drift, diffusion, forcing
        return found

    def single(self, j: int) -> ClosedForm | None:
        return single_integral(self.functions[j])

    def double(self, pair: Pair) -> ClosedForm | None:
        return double_integral(*[self.functions[i] for i in pair])


def _kept(matrix: sp.MatrixBase, pattern: np.ndarray) -> Coefficient:
    where = [(i, j) for i, j in np.argwhere(pattern).tolist()]
    return Coefficient(matrix.shape, {at: matrix[at] for at in where}).map(tidy)


def diffusion(system: System) -> Coefficient | None:
    """D = Q Qᵀ, where the Magnus series carries it. Noise from C follows from S instead."""
    if system.Q is not None:
        return Coefficient.of(system.Q * system.Q.T)
    return system._noise if system._noise_kind == "QQT" else None
