"""Algebraic unknowns: finding the equations that define them, and substituting those."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from magnusgen.errors import ModelError
from magnusgen.model.calculus import tidy
from magnusgen.model.symbols import t
from magnusgen.model.terms import collected


class Law(NamedTuple):
    """An equation."""

    rest: sp.Expr  # which equals 0
    left: sp.Expr | None  # what the user put on its left


def _time_derivatives(expr: sp.Expr) -> list[sp.Derivative]:
    return [rate for rate in expr.atoms(sp.Derivative) if t in rate.variables]


def _solved(law: Law, unknown: sp.Expr) -> sp.Expr | None:
    """Return what the equation makes of an unknown, or None unless it is linear in that."""
    symbol = sp.Dummy(complex=True)
    if any(rate.has(unknown) for rate in law.rest.atoms(sp.Derivative, sp.Integral)):
        return None
    terms = collected(law.rest.xreplace({unknown: symbol}), [symbol])
    if terms.keys() - {1} != {symbol} or tidy(terms[symbol]).is_zero:
        return None
    return -terms.get(sp.S.One, sp.S.Zero) / terms[symbol]


def _candidates(laws: Mapping[str, Law]) -> Iterator[tuple[str, sp.Expr]]:
    """Yield each equation with an unknown that it could define, the plainest first."""
    rates = {label: _time_derivatives(law.rest) for label, law in laws.items()}
    moving = {label: set().union(*[x.atoms(AppliedUndef) for x in rates[label]]) for label in laws}
    unknowns = set().union(*[law.rest.atoms(AppliedUndef) for law in laws.values()])
    still = unknowns.difference(*moving.values())
    for label, law in laws.items():
        # Where v has a derivative of its own, v = x′ is an equation of motion for x.
        if isinstance(law.left, AppliedUndef) and (law.left in still or not moving[label]):
            yield label, law.left
    if len(laws) >= len(unknowns):  # Else one of them has no equation, and is an input.
        for label in sorted(laws, key=lambda label: len(moving[label])):
            yield from ((label, x) for x in sp.ordered(still) if laws[label].rest.has(x))


def _first_definition(laws: Mapping[str, Law]) -> tuple[str, sp.Expr, sp.Expr] | None:
    """Return an equation, the unknown that it defines, and that unknown's value."""
    for label, unknown in _candidates(laws):
        value = _solved(laws[label], unknown)
        if value is not None:
            return label, unknown, value
        is_algebraic = not _time_derivatives(laws[label].rest)
        if is_algebraic and laws[label].left == unknown and laws[label].rest.has(unknown):
            raise ModelError(
                f"{label} defines {unknown}, but is not linear in it; solve it for {unknown} first"
            )
    return None


def eliminated(given: Mapping[str, Law]) -> tuple[dict[str, sp.Expr], dict[sp.Expr, sp.Expr]]:
    """Return the equations of motion, and each algebraic unknown in terms of their unknowns."""
    laws = dict(given)
    definitions: dict[sp.Expr, sp.Expr] = {}
    while found := _first_definition(laws):
        used, unknown, value = found
        change = {unknown: value}
        definitions = {x: old.xreplace(change) for x, old in definitions.items()} | change
        laws = {
            label: Law(law.rest.xreplace(change), None if law.left == unknown else law.left)
            for label, law in laws.items()
            if label != used
        }
    if not laws:
        raise ModelError("every equation is algebraic, so nothing moves; give one a derivative")
    return {label: law.rest for label, law in laws.items()}, definitions
