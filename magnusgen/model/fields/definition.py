"""A field's equations, solved for the rates and sorted into their kinds of term."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.model.base import Definition
from magnusgen.model.calculus import tidy
from magnusgen.model.fields.grid import Axis, Ends
from magnusgen.model.fields.lattice import Lattice
from magnusgen.model.fields.partials import (
    Noise,
    Quantity,
    adjoint,
    applied,
    source_of,
    staggered,
    summed,
    terms_of,
)
from magnusgen.model.system import System
from magnusgen.model.tables import Signal
from magnusgen.model.terms import Terms


class Pressure(NamedTuple):
    """An algebraic unknown that keeps a constraint."""

    name: str
    gradient: list[Terms]  # its terms in each state's rate
    constraint: Terms  # whose sum is 0
    label: str  # of the constraint


class FieldEquations(Definition):
    """Equations for fields on a grid, as `equations` returns them. They are immutable.

    Attributes
    ----------
    states : tuple of sympy.Symbol
        The m real components, in the order of the arrays.
    grid : dict
        Each coordinate's (length, points).
    shape : tuple of int
        The points along each coordinate.
    space : str
    params : mapping
    """

    states: tuple[sp.Symbol, ...]
    space: str
    # All expressions are in the grid's coordinates, and lists have an item for each state.
    _axes: tuple[Axis, ...]
    _quantities: tuple[Quantity, ...]  # which stand for the states in products
    _ends: list[list[Ends]]  # on each axis
    _linear: list[Terms]
    _forcing: list[sp.Expr]
    _force: list[Terms]
    _noise: list[Terms]
    _spectra: dict[Noise, sp.Expr]
    _covariance: sp.ImmutableMatrix | None  # C
    _mass: list[Terms | None]  # a derivative in space of the highest rate, in place of that rate
    _pressure: Pressure | None = None
    _observables: Mapping[str, sp.Expr] = MappingProxyType({})
    _deformation: sp.ImmutableMatrix  # from the grid to the laboratory
    _dealias = False
    _has_state_axis = True

    @property
    def grid(self) -> dict[sp.Symbol, tuple[float, int]]:
        """Each coordinate's (length, points)."""
        return {axis.coordinate: (axis.length, axis.points) for axis in self._axes}

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each coordinate."""
        return tuple(axis.points for axis in self._axes)

    @property
    def signals(self) -> list[str]:
        """The names of the tables whose data come with each call."""
        return sorted({x.name for x in self._everything.atoms(Signal) if x.awaited})

    def to_system(self) -> System:
        """Return a linear field as a system on the flattened (C-order) grid, state after state.

        Returns
        -------
        System
            It has a state for each point of each component.

        Raises
        ------
        ModelError
            If the field is nonlinear, or has over 4,096 such states.

        Examples
        --------
        >>> x = sp.Symbol("x", real=True)
        >>> w = sp.Function("w")(x)
        >>> mg.Field(w, w.diff(x, 2) - w, C=1, grid={x: (10, 4)}).to_system().n
        4
        """
        if any(self._force):
            raise ModelError("to_system is for linear fields; build this one as it is")
        drift, forcing, noise, _ = Lattice(self).coefficients()
        kind: dict[str, Any] = {"QQT" if self._covariance is None else "C": noise or None}
        system = System(drift, forcing, params=self.params, name=self.name, **kind)
        return system._inherit(self._assumed, self._continuous)

    def _is_uniform(self, expr: sp.Expr) -> bool:
        return expr.free_symbols.isdisjoint(self.grid)

    def _ends_of(self, product: sp.Expr) -> list[Ends]:
        """Return those of the state that a linear product acts on."""
        return self._ends[self._quantities.index(source_of(product))]

    def _diffusion(self, noise: Noise) -> list[Terms]:
        """Return N N† for one noise's terms N ξ, multiplied out as an operator on the states."""
        own = [{x: c for x, c in terms.items() if x.has(noise)} for terms in self._noise]
        turned = sp.Add(
            *[
                adjoint(product, coefficient * state, self._axes)
                for state, terms in zip(self._quantities, own, strict=True)
                for product, coefficient in terms.items()
            ]
        )
        rows = [
            sp.Add(*[c * applied(x, turned, self._axes) for x, c in row.items()]) for row in own
        ]
        return [on_grid(terms_of(row), self._axes, self.space) for row in rows]

    def _rate(self, a: int) -> sp.Expr:
        parts = [self._linear[a], self._force[a], self._noise[a]]
        parts += [self._pressure.gradient[a]] if self._pressure else []
        return sp.Add(self._forcing[a], *map(summed, parts))

    def _parts(self) -> dict[str, Any]:
        parts = {}
        for a, state in enumerate(self._quantities):
            rate = summed(self._mass[a] or {state.rate: 1})
            parts[sp.sstr(rate, full_prec=False)] = self._rate(a)
        if self._pressure:
            parts["0"] = summed(self._pressure.constraint)
        if self._covariance is not None:
            parts["C"] = self._covariance[0] if len(self.states) == 1 else self._covariance
        return parts

    def _described(self) -> Iterator[tuple[str, Any]]:
        """Yield the mathematics by name, with the conditions at the ends."""
        yield from self._parts().items()
        yield from ((f"spectrum of {x}", y) for x, y in self._spectra.items() if y != 1)
        for state, own in zip(self._quantities, self._ends, strict=True):
            for axis, (kind, *amounts) in zip(self._axes, own, strict=True):
                places = ["across"] if kind == "jump" else ["at lower", "at upper"]
                for place, what, amount in zip(places, kind.split("-"), amounts, strict=False):
                    if kind != "periodic":
                        yield f"{what} of {state} {place} {axis.coordinate}", amount
        for (i, j), strain in self._deformation.todok().items():
            if i != j:
                yield f"strain {self._axes[i].coordinate}{self._axes[j].coordinate}", strain
        yield from ((f"{name}, as a mean over the box", x) for name, x in self._observables.items())

    @cached_property
    def _everything(self) -> sp.Tuple:
        return sp.Tuple(*[part for _, part in self._described()])

    def _fingerprint(self) -> str:
        labels = [label for label, _ in self._described()]
        options = self.space, self._dealias, self._has_state_axis, self.states
        mathematics = sp.srepr([self._everything, *self._continuous.items()])
        return repr(
            (self.name, labels, mathematics, self._axes, options, self._parameters, self._assumed)
        )

    def __str__(self) -> str:
        lines = (f"{label} = {sp.sstr(x, full_prec=False)}" for label, x in self._described())
        return "\n".join([repr(self)[1:-1], *lines])

    def __repr__(self) -> str:
        grid = "×".join(map(str, self.shape))
        states = f"{', '.join(map(str, self.states))} on a " * self._has_state_axis
        return (
            f"<Field {self.name!r}: {states}grid {grid}, {self.space}, params {dict(self.params)}>"
        )


def on_grid(terms: Terms, axes: Sequence[Axis], space: str) -> Terms:
    """Return the terms as the grid takes them: staggered, and with no coordinate that cancels."""
    coordinates = [axis.coordinate for axis in axes]
    found = {}
    for product, coefficient in terms.items():
        if coefficient.has(*coordinates) and not (plain := sp.expand(coefficient)).has(
            *coordinates
        ):
            coefficient = plain
        if tidy(coefficient) != 0:
            found[staggered(product, axes) if space == "fd2" else product] = coefficient
    return found
