"""The model as it stands at the top of its module."""

import textwrap
from collections.abc import Iterator

import sympy as sp

from magnusgen.emit.bodies import WIDTH
from magnusgen.emit.names import prose
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.fields.definition import FieldEquations
from magnusgen.model.fields.scalar import Field
from magnusgen.model.system import System

_ENTRIES = 24  # A matrix with more is only counted.
_OPERATIONS = 200  # A longer formula is left to the code.


def describe(model: System | FieldEquations) -> list[str]:
    lines = _field(model) if isinstance(model, FieldEquations) else _system(model)
    wrapped = (textwrap.wrap(prose(x, 400), WIDTH - 4, subsequent_indent="    ") for x in lines)
    return [line for each in wrapped for line in each or [""]]


def _formula(expr: sp.Basic) -> str:
    for count, _ in enumerate(sp.preorder_traversal(expr)):
        if count > _OPERATIONS:
            return "…"
    return sp.sstr(
        expr.xreplace({x: sp.Symbol(x.name) for x in expr.atoms(sp.Dummy)}), full_prec=False
    )


def _entries(name: str, matrix: Coefficient, is_vector: bool = False) -> Iterator[str]:
    count = len(matrix.entries) + sum(part.nnz for _, part in matrix.bulk)
    if matrix.bulk or count > _ENTRIES:
        yield f"{name} has {count:,} entries."
        return
    for (i, j), expr in sorted(matrix.entries.items()):
        yield f"{name}[{i if is_vector else f'{i}, {j}'}] = {_formula(expr)}"


def _system(system: System) -> Iterator[str]:
    force = " + force" * bool(system._force)
    kind = system._noise_kind
    states = ", ".join(state.name for state in system.states[:_ENTRIES]) + ", …" * (
        system.n > _ENTRIES
    )
    yield f"dz = (L z + f{force}) dt{' + Q dW' * (kind != 'none')}, for z = ({states})"
    if system._multiplicative:
        yield from system._multiplicative.findings()[:_ENTRIES]
    if kind == "C":
        yield "Q Qᵀ = dC/dt − L C − C Lᵀ"
    yield ""
    yield from _entries("L", system._drift)
    yield from _entries("f", system._given_forcing or system._forcing, is_vector=True)
    yield from _entries("force", system._force, is_vector=True)
    yield from _entries(kind, system._noise)
    yield from (f"{name} = {_formula(expr)}" for name, expr in system.observables.items())
    yield from (f"{name} = {_formula(x)}, as measured" for name, x in system.outputs.items())
    yield from _entries("R", system._errors)
    if system.until is not None:
        yield f"until {_formula(system.until)}"


def _field(field: FieldEquations) -> Iterator[str]:
    axes = ", ".join(f"{x.points} points in 0 ≤ {x.coordinate} < {x.length:g}" for x in field._axes)
    yield f"On a grid of {axes}, where a prime is ∂/∂t:"
    yield ""
    if isinstance(field, Field):
        yield f"{field.states[0]}′ = {_formula(field._rate(0))} + noise"
        yield f"C = {_formula(field.C)}"
        return
    for label, part in field._described():
        yield f"{label} = {_formula(part)}"
