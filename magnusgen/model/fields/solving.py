"""Solving a field's equations for each state's rate, and finding its pressure."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.labelled import rate_name
from magnusgen.model.calculus import tidy
from magnusgen.model.equations import reduction
from magnusgen.model.equations.reduction import Row
from magnusgen.model.equations.terms import complex_parts
from magnusgen.model.equations.unknowns import Unknowns
from magnusgen.model.fields.grid import Axis
from magnusgen.model.fields.partials import (
    Noise,
    Quantity,
    plain_orders,
    source_of,
    summed,
    terms_of,
)
from magnusgen.model.symbols import t
from magnusgen.model.system_arguments import listed
from magnusgen.model.terms import Terms


def real_rows(label: str, law: sp.Expr) -> list[Row]:
    """Return the equation's real part, and its imaginary part if it has one."""
    rows = []
    for part in complex_parts(law):
        terms = terms_of(part)
        if not all(x == 1 or source_of(x) is not None for x in terms):
            expanded = terms_of(tidy(part))  # as where (u + 1)² − u² is linear
            terms = expanded if all(x == 1 or source_of(x) is not None for x in expanded) else terms
        if terms := {product: x for product, x in terms.items() if tidy(x) != 0}:
            rows.append(Row(label, terms))
    for row in rows:
        for product, coefficient in row.terms.items():
            if product.has(Noise) and source_of(product) is None:
                is_alone = product.atoms(Quantity) == product.atoms(Noise)
                fault = "not linear in the noise" if is_alone else "multiplicative noise"
                raise ModelError(
                    f"{label} holds the term {coefficient * product}, which is {fault}; a field "
                    "takes only additive noise, so put a formula in place of the factor, such as "
                    "its mean, or change variables"
                )
    return rows


class SolvedEquations:
    """The real equations, and what each unknown in them is."""

    def __init__(self, rows: list[Row], parts: Mapping[str, list[str]], states: Any) -> None:
        self.rows = rows
        used = {x for row in rows for product in row.terms for x in product.atoms(Quantity)}
        used = {x for x in used if not isinstance(x, Noise)}
        orders = {
            name: max((x.order for x in used if x.base in own), default=0)
            for name, own in parts.items()
        }
        self.parts = {name: parts[name] for name in sorted(orders) if orders[name]}
        self.pressures = sorted({x.base for x in used}.difference(*self.parts.values()))
        if not self.parts:
            raise ModelError("no unknown has a derivative in time, so nothing moves; give one")
        # The states are named and ordered as those of a system with the same derivatives.
        calls = {
            name: sp.Function(name, complex=len(x) > 1 or None)(t) for name, x in self.parts.items()
        }
        alike = Unknowns({name: call.diff(t, orders[name]) for name, call in calls.items()})
        self.states = alike.states(None if states is None else listed(states))
        by_name = {
            rate_name(part, k): Quantity(part + "′" * k, real=True)
            for part, order in alike.orders.items()
            for k in range(order)
        }
        self.quantities = [by_name[state.name] for state in self.states]
        self.highest = [Quantity(x + "′" * order, real=True) for x, order in alike.orders.items()]
        self.labels = [  # of the equation that gives each state's rate
            next((row.label for row in rows if summed(row.terms).has(x.rate)), "the equations")
            for x in self.quantities
        ]
        self.mass: dict[Quantity, Terms] = {}

    def _with_plain_rate(self, row: Row, axes: Sequence[Axis]) -> Row:
        """Return the row with a bare highest rate in place of derivatives of that in space."""
        inertia = {x: c for x, c in row.terms.items() if x.has(*self.highest)}
        if inertia.keys() <= {*self.highest}:
            return row
        rate: Any = source_of(next(iter(inertia)))
        for product, coefficient in inertia.items():
            orders = plain_orders(product, len(axes))
            is_uniform = not coefficient.has(*[axis.coordinate for axis in axes])
            is_even = orders is not None and sum(orders) % 2 == 0
            is_shared = any(
                x.has(product) for each in self.rows if each is not row for x in each.terms
            )
            if not (is_uniform and is_even and source_of(product) == rate) or is_shared:
                raise ModelError(
                    f"{row.label} holds the term {coefficient * product}, so it cannot be solved "
                    "for the highest derivative in time; that may have a factor, or in one "
                    "equation even derivatives in space with uniform factors, so solve for it "
                    "first"
                )
        self.mass[rate] = inertia
        rest = {x: c for x, c in row.terms.items() if x not in inertia}
        return Row(row.label, {rate: sp.S.One, **rest})

    def constraint(self) -> Row | None:
        """Return the equation that the pressure keeps, after checking that each has the other."""
        found = [row for row in self.rows if not summed(row.terms).has(*self.highest)]
        for row in found:
            own = [x for x in summed(row.terms).atoms(Quantity) if x.base in self.pressures]
            if own:
                raise ModelError(
                    f"{row.label} gives {own[0]} only through its derivatives or nonlinearly, and "
                    f"an inverse is no term; put what {own[0]} determines alone on the left, as in "
                    "Eq(omega, -laplacian(psi))"
                )
        if self.pressures and not found:
            row = next(
                x for x in self.rows if summed(x.terms).has(Quantity(self.pressures[0], real=True))
            )
            raise ModelError(
                f"{row.label} holds {self.pressures[0]}, which has no derivative in time and no "
                "definition; if it is a pressure, add its constraint, such as divergence(u) = 0"
            )
        if found and not self.pressures:
            raise ModelError(
                f"{found[0].label} has no highest derivative in time, so it is a constraint, and "
                "no pressure keeps it; add one to the other equations, or drop this one, or if it "
                "is complex, declare its unknown complex=True"
            )
        if len(found) > 1 or len(self.pressures) > 1:
            raise ModelError(
                f"a field takes one real pressure and one constraint, not {self.pressures} and "
                f"{[row.label for row in found]}; eliminate the others"
            )
        for row in found:
            for product, coefficient in row.terms.items():
                if source_of(product) not in self.quantities:
                    raise ModelError(
                        f"{row.label} holds the term {coefficient * product}, and a constraint "
                        "must be linear and homogeneous in the states; subtract a flow that has "
                        "that source"
                    )
        return found[0] if found else None

    def rates(self, axes: Sequence[Axis]) -> list[Terms]:
        """Return the terms of each state's rate."""
        moving = [row for row in self.rows if summed(row.terms).has(*self.highest)]
        if len(moving) != len(self.highest):
            raise ModelError(
                f"there are too {'few' if len(moving) < len(self.highest) else 'many'} equations: "
                f"{len(moving)} real ones for the rates {', '.join(map(str, self.highest))}; give "
                "one for each unknown, and declare a complex one complex=True"
            )
        solved = reduction.solve([self._with_plain_rate(x, axes) for x in moving], self.highest)
        return [solved.get(x.rate, {x.rate: sp.S.One}) for x in self.quantities]
