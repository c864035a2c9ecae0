"""Noise that depends on the state: its two senses, and what sympy can tell of it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.model.calculus import slope, tidy
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.terms import Terms, collected

SENSES = {"ito": "Itô", "stratonovich": "Stratonovich"}
ASK_FOR_SENSE = (
    "multiplicative noise, whose meaning must be chosen; pass sense='ito' or sense='stratonovich'"
)
VectorField = dict[int, sp.Expr]  # its nonzero components, by the number of their state


def checked_sense(sense: Any) -> str | None:
    """Return the name of a sense, or None if none was given."""
    if sense is None or (isinstance(sense, str) and sense in SENSES):
        return sense and str(sense)
    raise ModelError(f"sense must be 'ito' or 'stratonovich', not {sense!r:.60}")


def multiplied_out(expr: sp.Expr, states: Sequence[sp.Symbol]) -> Terms:
    """Return the coefficient of each product of the states. The coefficients are not expanded."""
    frozen: dict[sp.Expr, sp.Dummy] = {}

    def freeze(node: sp.Expr) -> sp.Expr:
        if node.is_Atom:
            return node
        if node.free_symbols.isdisjoint(states):
            return frozen.setdefault(node, sp.Dummy(real=True))
        is_algebraic = node.is_Add or node.is_Mul or node.is_Pow
        return node.func(*map(freeze, node.args)) if is_algebraic else node

    expanded = sp.expand(freeze(expr), power_exp=False, power_base=False, log=False)
    back = {dummy: node for node, dummy in frozen.items()}
    terms = {x.xreplace(back): c.xreplace(back) for x, c in collected(expanded, states).items()}
    return {product: c for product, c in terms.items() if tidy(c) != 0}


def degree(product: sp.Expr, states: Sequence[sp.Symbol]) -> float:
    """Return how many states a product has as factors, or infinity if it is no monomial."""
    powers = {} if product == 1 else product.as_powers_dict()
    is_monomial = all(x in states and sp.S(k).is_Integer and k > 0 for x, k in powers.items())
    return int(sum(powers.values())) if is_monomial else float("inf")


def _normalised(expr: sp.Expr, states: Sequence[sp.Symbol]) -> sp.Expr:
    """Write x**0.5 as √x, and take the states out of a Piecewise in time."""
    powers = [x for x in expr.atoms(sp.Pow) if x.exp.is_Float and float(2 * x.exp).is_integer()]
    expr = expr.xreplace({x: x.base ** sp.Rational(float(x.exp)) for x in powers})
    if not expr.has(sp.Piecewise):
        return expr
    return sp.Add(*[product * c for product, c in collected(expr, states).items()])


class NoiseColumn(NamedTuple):
    """One noise's column g of Q."""

    name: str
    g: VectorField


@dataclass(frozen=True, eq=False)
class MultiplicativeNoise:
    """dz = drift dt + Q dW, where Q depends on the states."""

    states: tuple[sp.Symbol, ...]
    drift: Sequence[sp.Expr]  # as it was written
    Q: Coefficient
    names: Sequence[str]  # of its columns
    sense: str

    @cached_property
    def _all_columns(self) -> list[NoiseColumn]:
        columns = [NoiseColumn(name, {}) for name in self.names]
        for (i, j), entry in Coefficient.of(self.Q.matrix).entries.items():
            columns[j].g[i] = _normalised(entry, self.states)
        return columns

    @cached_property
    def columns(self) -> list[NoiseColumn]:
        """Those that depend on the states."""
        return [column for column in self._all_columns if self.read_by(column.g)]

    @cached_property
    def additive(self) -> Coefficient:
        """The other columns of Q."""
        others = [g for _, g in self._all_columns if g and not self.read_by(g)]
        entries = {(i, j): x for j, g in enumerate(others) for i, x in g.items()}
        return Coefficient((len(self.states), len(others)), entries)

    def read_by(self, field: VectorField) -> set[int]:
        """Return the numbers of the states that a vector field depends on."""
        used = set().union(*[x.free_symbols for x in field.values()])
        return {i for i, state in enumerate(self.states) if state in used}

    def _along(self, field: VectorField, direction: VectorField) -> VectorField:
        """Return the derivative of one vector field in the direction of another."""
        return {
            i: sp.Add(*[slope(x, self.states[k]) * y for k, y in direction.items()])
            for i, x in field.items()
        }

    def correction(self, g: VectorField) -> VectorField:
        """Return ½ (g·∇) g, by which one noise makes Itô's drift exceed Stratonovich's."""
        terms = {i: multiplied_out(x / 2, self.states) for i, x in self._along(g, g).items()}
        return {i: sp.Add(*[x * c for x, c in own.items()]) for i, own in terms.items() if own}

    def drift_in(self, sense: str) -> list[sp.Expr]:
        """Return the drift that gives the same process in that sense."""
        drift = list(self.drift)
        for column in self.columns if sense != self.sense else ():
            for i, x in self.correction(column.g).items():
                drift[i] += x if sense == "ito" else -x
        return drift

    @cached_property
    def ito_terms(self) -> list[Terms]:
        """Itô's drift, by products of the states."""
        drift = (_normalised(x, self.states) for x in self.drift_in("ito"))
        return [multiplied_out(x, self.states) for x in drift]

    @cached_property
    def diffusion_terms(self) -> dict[tuple[int, int], Terms]:
        """The upper triangle of Q Qᵀ, likewise."""
        sums: dict[tuple[int, int], sp.Expr] = {}
        for _, g in self._all_columns:
            for i, j in itertools.combinations_with_replacement(sorted(g), 2):
                sums[i, j] = sums.get((i, j), 0) + g[i] * g[j]
        return {at: multiplied_out(x, self.states) for at, x in sums.items()}

    def _obstacles(self) -> Iterator[str]:
        for state, terms in zip(self.states, self.ito_terms, strict=True):
            for x in sp.ordered(x for x in terms if degree(x, self.states) > 1):
                yield f"Itô's drift of {state.name} holds {x}, which is not linear"
        for (i, j), terms in self.diffusion_terms.items():
            for x in sp.ordered(x for x in terms if degree(x, self.states) > 2):
                yield f"Q Qᵀ[{i}, {j}] holds {x}, which is not of degree two or less"

    @cached_property
    def obstacle(self) -> str | None:
        """The term that keeps the first two moments from closing, or None if they close."""
        return next(self._obstacles(), None)

    def _fields_commute(self, a: VectorField, b: VectorField) -> bool:
        forward = self._along(a, b)
        backward = self._along(b, a)
        brackets = (forward.get(i, 0) - backward.get(i, 0) for i in {*a, *b})
        return not any(multiplied_out(x, self.states) for x in brackets)

    def commute(self, a: VectorField, b: VectorField) -> bool:
        """Return whether the order in which two noises act is known to make no difference."""
        if self.read_by(a).isdisjoint(b) and self.read_by(b).isdisjoint(a):
            return True
        if not self._fields_commute(a, b):
            return False
        pairs = itertools.product([a, self.correction(a)], [b, self.correction(b)])
        return all(self._fields_commute(*pair) for pair in pairs)

    @cached_property
    def all_commute(self) -> bool:
        """Whether that holds for every pair of noises, the additive ones included."""
        pairs = itertools.combinations([g for _, g in self._all_columns], 2)
        return all(self.commute(*pair) for pair in pairs)

    def findings(self) -> list[str]:
        """Return, as lines, what has been found."""
        lines = [f"The noise is multiplicative, in {SENSES[self.sense]}'s sense."]
        other = "ito" if self.sense != "ito" else "stratonovich"
        for state, own, x in zip(self.states, self.drift, self.drift_in(other), strict=True):
            if x != own:
                shown = sp.sstr(x, full_prec=False)
                lines.append(f"In {SENSES[other]}'s, the drift of {state.name} is {shown}")
        if len(self.names) > 1:
            lines.append(
                "The noises commute." if self.all_commute else "The noises do not commute."
            )
        if self.obstacle:
            return [*lines, f"The moments do not close: {self.obstacle}."]
        return [*lines, "The mean and the covariance close, so they are exact."]
