"""Solving equations for their highest derivatives, and sorting the terms into L, f, Q and force."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.sparse import csgraph

from magnusgen.errors import ModelError
from magnusgen.model.calculus import tidy
from magnusgen.model.equations.terms import complex_parts, unwrapped
from magnusgen.model.equations.unknowns import Unknowns
from magnusgen.model.inversion import inverse, is_singular
from magnusgen.model.multiplicative import ASK_FOR_SENSE
from magnusgen.model.noise import value_of
from magnusgen.model.symbols import t
from magnusgen.model.system import System
from magnusgen.model.terms import Terms, collected


class Row(NamedTuple):
    label: str
    terms: Terms  # whose sum is 0


class StateVariables(NamedTuple):
    states: list[sp.Symbol]
    highest: list[sp.Symbol]
    noises: dict[sp.Expr, sp.Symbol]
    sense: str | None  # of multiplicative noise, which is refused without one

    @property
    def all(self) -> set[sp.Symbol]:
        return {*self.states, *self.highest, *self.noises.values()}


def _fault(product: sp.Expr, variables: StateVariables) -> str | None:
    """Why a term that is not linear can go neither to the force nor to Q."""
    noises = product.free_symbols & {*variables.noises.values()}
    used = sp.Mul(product, *[1 / x for x in noises]).free_symbols
    if len(noises) > 1 or used & noises:
        return "not linear in the noise, as a square of white noise has no meaning; filter it first"
    if noises and not variables.sense:
        return ASK_FOR_SENSE
    if not used.isdisjoint(variables.highest):
        return (
            "not linear in the highest derivative, as with a mass matrix that depends on the "
            "state; solve for that derivative first, or linearise"
        )
    if product.has(sp.Integral):
        return "an integral of the past; make it an unknown, whose derivative is the integrand"
    return None


def real_rows(label: str, law: sp.Expr, variables: StateVariables) -> list[Row]:
    rows = []
    every = variables.all
    for part in complex_parts(law.xreplace(variables.noises)):
        terms = collected(part, every)
        if any(_fault(x, variables) for x in terms.keys() - every - {1}):
            terms = collected(tidy(part), every)  # as where sin² + cos² hides a constant mass
        elif any(x.is_polynomial(*every) for x in terms.keys() - every - {1}):
            expanded = collected(tidy(part), every)  # as where (x + 1)² − x² is linear
            terms = terms if expanded.keys() - every - {1} else expanded
        for product in sp.ordered(terms.keys() - every - {1}):
            if fault := _fault(product, variables):
                shown = product.xreplace({x: noise for noise, x in variables.noises.items()})
                shown = shown.xreplace({x: sp.Symbol(x.name) for x in variables.highest})
                raise ModelError(
                    f"{label} holds the term {terms[product] * shown}, which is {fault}"
                )
        if terms := {product: x for product, x in terms.items() if tidy(x) != 0}:
            rows.append(Row(label, terms))
    if len(rows) > 1 and any(row.terms.keys().isdisjoint(variables.highest) for row in rows):
        term = next(x for x in sp.Add.make_args(law) if complex_parts(x)[1] != 0)
        raise ModelError(
            f"{label} holds the complex term {term}, but its unknown is real; declare that as "
            "Function('a', complex=True)"
        )
    return rows


def require_determined(rows: list[Row], unknowns: Unknowns) -> None:
    for name, (part, *_) in unknowns.parts.items():
        if not unknowns.orders[part]:
            label = next(
                label
                for label, law in unknowns.laws.items()
                if law.has(sp.Function(part, real=True)(t))
            )
            raise ModelError(
                f"{label} holds {name}(t), whose derivative is in no equation; give it an equation "
                f"of motion or a linear definition, or if it is an input write table(name={name!r})"
            )
    if len(rows) != len(unknowns.orders):
        raise ModelError(
            f"there are too {'few' if len(rows) < len(unknowns.orders) else 'many'} equations: "
            f"{len(rows)} real ones for the unknowns {', '.join(unknowns.orders) or '(none)'}; "
            "give one for each function of t, and none for a conjugate"
        )


def solve(rows: list[Row], highest: list[sp.Symbol]) -> dict[sp.Symbol, Terms]:
    """The mass matrix is inverted block by block."""
    touched = np.array([[x in row.terms for x in highest] for row in rows])
    count, blocks = csgraph.connected_components(touched.astype(int) @ touched.T)
    solved: dict[sp.Symbol, Terms] = {}
    for block in range(count):
        own = [rows[i] for i in np.flatnonzero(blocks == block)]
        rates = [highest[j] for j in np.flatnonzero(touched[blocks == block].any(0))]
        mass = sp.Matrix([[row.terms.get(x, 0) for x in rates] for row in own])
        if len(rates) != len(own) or (weights := inverse(mass)) is None:
            raise _singular(own, rates)
        for i, rate in enumerate(rates):
            parts = defaultdict(list)
            for weight, row in zip(weights[i, :], own, strict=True):
                for product in (x for x in row.terms if x not in rates):
                    parts[product].append(-weight * row.terms[product])
            solved[rate] = {product: sp.Add(*terms) for product, terms in parts.items()}
    return solved


def _singular(rows: list[Row], rates: list[sp.Symbol]) -> ModelError:
    wanted = ", ".join(x.name for x in rates) or "any highest derivative"
    return ModelError(
        f"the mass matrix is singular in {' and '.join(dict.fromkeys(row.label for row in rows))}, "
        f"which cannot be solved for {wanted}; eliminate each "
        "constraint, and each coordinate that has no inertia"
    )


def require_inertia(rows: list[Row], highest: list[sp.Symbol], system: System) -> None:
    """A constant mass matrix must not be singular at the default parameters."""
    defaults = {x.name: value for x, value in system.params.items()}
    mass = sp.Matrix([[row.terms.get(x, 0) for x in highest] for row in rows])
    values = {x: defaults.get(x.name, np.nan) for x in mass.free_symbols}
    numbers = np.array([[value_of(x, values) for x in row] for row in mass.tolist()])
    if np.isfinite(numbers).all() and is_singular(numbers):
        raise _singular(
            [row for row, x in zip(rows, numbers, strict=True) if not x.any()] or rows, highest
        )


def matrices(rates: list[Terms], variables: StateVariables) -> dict[str, Any]:
    every = variables.all
    noises = list(variables.noises.values())

    def matrix(columns: list[sp.Expr]) -> sp.SparseMatrix:
        places = {x: j for j, x in enumerate(columns)}
        entries = {
            (i, places[x]): row[x] for i, row in enumerate(rates) for x in row if x in places
        }
        return sp.SparseMatrix(len(rates), len(columns), entries)

    force = [sp.S.Zero] * len(rates)
    noise = matrix(noises)
    for i, row in enumerate(rates):
        for product in row.keys() - every - {1}:
            term = unwrapped(product * row[product])
            if (x := next((x for x in noises if x in product.free_symbols), None)) is None:
                force[i] += term
            else:
                noise[i, noises.index(x)] += term.xreplace({x: sp.S.One})
    found = {"L": matrix(variables.states), "f": matrix([sp.S.One])}
    return found | ({"Q": noise} if noises else {}) | ({"force": force} if any(force) else {})
