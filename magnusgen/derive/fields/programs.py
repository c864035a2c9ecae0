"""How to find a force, or observables, on the grid: derivatives, with pointwise passes between.

A program fills rows of values, one after another. Its steps are
- ("state", a, orders): a derivative of a state, from its modes;
- ("derivative", row, orders, bias): the grid's derivative of an earlier row;
- ("pointwise", routine, count): so many rows from one pass over the points.
Differences need no transform, so with `fd2` only the states themselves come from the modes.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from magnusgen.labelled import rate_name
from magnusgen.model.equations.terms import unwrapped
from magnusgen.model.fields.boundaries import (
    offsets,
    spectral_jump_error,
    through_stencils,
    wall_term,
)
from magnusgen.model.fields.definition import FieldEquations
from magnusgen.model.fields.grid import Orders
from magnusgen.model.fields.lattice import reach
from magnusgen.model.fields.partials import Partial, Quantity, plain_orders, source_of, summed
from magnusgen.model.terms import Terms

Weights = dict[tuple[int, Orders], sp.Expr]  # of an output's derivative, in the rate of a state


@dataclass
class Program:
    """The steps, and what their rows stand for."""

    halo: tuple[int, ...]  # the mirror points on each side of each axis
    steps: list[tuple] = dataclasses.field(default_factory=list)
    rows: list[sp.Symbol] = dataclasses.field(default_factory=list)
    passes: dict[str, list[sp.Expr]] = dataclasses.field(default_factory=dict)  # by routine
    outputs: list[int] = dataclasses.field(default_factory=list)  # rows
    # Of a force: the state, the output and the orders of each term, with its weight.
    terms: dict[tuple[int, int, Orders], sp.Expr] = dataclasses.field(default_factory=dict)

    @property
    def expressions(self) -> list[sp.Expr]:
        """All that its routines evaluate."""
        return [*(x for exprs in self.passes.values() for x in exprs), *self.terms.values()]


def _depth(expr: sp.Expr) -> int:
    """Return how many passes must come before the one that finds an expression."""
    nested = [x.inner for x in expr.atoms(Partial) if not isinstance(x.inner, Quantity)]
    return max((1 + _depth(inner) for inner in nested), default=0)


def _has_halo(field: FieldEquations, i: int) -> bool:
    return field.space == "fd2" and any(ends[i].kind != "periodic" for ends in field._ends)


class _Builder:
    def __init__(self, field: FieldEquations, name: str, wanted: Sequence[sp.Expr]) -> None:
        self._field = field
        self._found: dict[sp.Expr, int] = {}  # the row of each state and derivative
        whole = sp.Tuple(*wanted)
        halo = [reach(whole, i) * _has_halo(field, i) for i in range(len(field._axes))]
        self.program = Program(tuple(halo))
        inners = [x.inner for x in sp.ordered(whole.atoms(Partial))]
        needed = dict.fromkeys([*(x for x in inners if not isinstance(x, Quantity)), *wanted])
        self._results: dict[sp.Expr, int] = {}  # the row of each expression that a pass finds
        for depth in sorted({*map(_depth, needed)}):
            own = [expr for expr in needed if _depth(expr) == depth]
            routine = f"{name}_{depth + 1}" if any(map(_depth, needed)) else name
            self.program.passes[routine] = [self._in_rows(expr) for expr in own]
            self.program.steps.append(("pointwise", routine, len(own)))
            self._results |= {expr: self._new_row("term") for expr in own}
        self.program.outputs = [self._results[expr] for expr in wanted]

    def _new_row(self, name: str) -> int:
        self.program.rows.append(sp.Dummy(name, real=True))
        return len(self.program.rows) - 1

    def _row(self, node: sp.Expr) -> int:
        """Return the row of a state or a derivative, with homogeneous walls for a state."""
        if node in self._found:
            return self._found[node]
        field = self._field
        orders = plain_orders(node, len(field._axes))
        step: tuple
        if isinstance(node, Quantity) or (field.space == "spectral" and orders):
            step = "state", field._quantities.index(source_of(node)), orders
        else:
            is_of_state = isinstance(node.inner, Quantity)
            source = self._row(node.inner) if is_of_state else self._results[node.inner]
            step = "derivative", source, node.orders, node.bias
        self.program.steps.append(step)
        self._found[node] = self._new_row(self._name(node))
        return self._found[node]

    def _name(self, node: sp.Expr) -> str:
        if isinstance(node, Quantity):
            return rate_name(node.base, node.order)
        inner = self._name(node.inner) if isinstance(node.inner, Quantity) else "term"
        pairs = zip(self._field.grid, node.orders, strict=True)
        return f"{inner}_{''.join(x.name * order for x, order in pairs)}"

    def _from_walls(self, node: sp.Expr) -> sp.Expr:
        """Return what a row lacks, as the walls and jumps are not homogeneous."""
        field = self._field
        axes = field._axes
        if isinstance(node, Partial) and not isinstance(node.inner, Quantity):
            slopes = {x: sp.Dummy() for x in node.inner.atoms(Partial)}
            for state in (
                node.inner.xreplace(slopes).atoms(Quantity) if field.space != "fd2" else ()
            ):
                pairs = zip(field._ends_of(state), node.orders, strict=True)
                if any(order and ends.lower != 0 for ends, order in pairs):
                    raise spectral_jump_error(node)
            return sp.S.Zero
        ends = field._ends_of(node)
        if field.space == "fd2":
            is_read_beyond = isinstance(node, Partial) or any(self.program.halo)
            return (
                through_stencils(node, offsets(axes, ends), axes) if is_read_beyond else sp.S.Zero
            )
        return wall_term(node, axes, ends, field.space)

    def _in_rows(self, expr: sp.Expr) -> sp.Expr:
        leaves = {x: sp.Dummy() for x in sp.ordered(expr.atoms(Partial, Quantity))}
        flat = expr.xreplace(leaves)
        values = {}
        for leaf in (x for x, symbol in leaves.items() if flat.has(symbol)):
            row = self._row(leaf)
            values[leaf] = self.program.rows[row] + self._from_walls(leaf)
        return unwrapped(expr.xreplace(values))


def observing_program(field: FieldEquations) -> Program:
    """Return the program whose outputs are the observables' densities."""
    return _Builder(field, "densities", list(field._observables.values())).program


def _by_operator(weights: Mapping[sp.Expr, Weights]) -> list[tuple[sp.Expr, Weights]]:
    """Join the expressions whose weights are in proportion, as c² and c³ in ∇²(c³ − c²)."""
    groups: dict[frozenset, list[sp.Expr]] = defaultdict(list)
    for inner, own in weights.items():
        factor = own[min(own)]
        ratios = {key: weight / factor for key, weight in own.items()}
        if any(sp.denom(ratio).free_symbols for ratio in ratios.values()):  # It may be 0.
            factor, ratios = sp.S.One, own
        groups[frozenset(ratios.items())].append(factor * inner)
    return [(sp.Add(*terms), dict(sorted(key))) for key, terms in groups.items()]


def _by_derivative(weights: Mapping[sp.Expr, Weights]) -> list[tuple[sp.Expr, Weights]]:
    """Join the expressions that one state has under one derivative."""
    groups: dict[tuple[int, Orders], list[sp.Expr]] = defaultdict(list)
    for inner, own in weights.items():
        for key, weight in own.items():
            groups[key].append(weight * inner)
    return [(sp.Add(*terms), {key: sp.S.One}) for key, terms in groups.items()]


def force_program(field: FieldEquations, name: str, force: Sequence[Terms]) -> Program:
    """Return the program with the fewest outputs, as each costs a transform.

    An outer derivative with a uniform factor is free in the modes, if no axis has mirror points.
    """
    dimensions = len(field._axes)
    none = (0,) * dimensions
    is_periodic = not any(_has_halo(field, i) for i in range(dimensions))
    weights: dict[sp.Expr, Weights] = defaultdict(dict)
    for a, terms in enumerate(force):
        for product in sp.ordered(terms):
            inner, orders, weight = product, none, terms[product]
            if not field._is_uniform(weight):
                inner, weight = weight * product, sp.S.One
            elif is_periodic and isinstance(product, Partial) and not any(product.bias):
                _Builder(field, name, [product])  # which refuses what a jump makes not periodic
                if not isinstance(product.inner, Quantity):
                    inner, orders = product.inner, product.orders
            weights[inner][a, orders] = weights[inner].get((a, orders), 0) + weight
    choices = [_by_operator(weights), _by_derivative(weights)]
    if field.space == "fd2":
        choices.append([(summed(x), {(a, none): sp.S.One}) for a, x in enumerate(force) if x])
    outputs = min(choices, key=len)
    program = _Builder(field, name, [expr for expr, _ in outputs]).program
    for j, (_, own) in enumerate(outputs):
        program.terms |= {(a, j, orders): weight for (a, orders), weight in own.items()}
    return program
