"""A system's force, observables and stopping condition."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean

from magnusgen.errors import ModelError
from magnusgen.model.coefficients import Bind
from magnusgen.model.symbols import t


def read_observables(observables: Any, bind: Bind) -> dict[str, sp.Expr]:
    if not isinstance(observables, Mapping | None):
        raise ModelError(f"observables must map names to expressions, not {observables!r:.60}")
    found = {}
    for name, value in (observables or {}).items():
        if not isinstance(name, str):
            raise ModelError(f"an observable's name must be a string, not {name!r:.60}")
        label = f"observable {str(name)!r}"
        found[str(name)] = bind(value, label)
        for integral in found[name].atoms(sp.Integral):
            if integral.limits != ((t,),) or integral.function.has(sp.Integral):
                raise ModelError(
                    f"{label} holds {integral}; an integral along the path runs from the start, "
                    "has no limits and is not nested: write it as Integral(expr, t)"
                )
    return found


def read_until(until: Any, bind: Bind) -> Boolean | None:
    if until is None:
        return None
    if not isinstance(until, sp.Rel | sp.And | sp.Or | sp.Not):
        raise ModelError(
            f"until must be an inequality in the states, such as x >= 1, not {until!r:.60}; "
            "join several with |, and declare states real=True so that sympy leaves it undecided"
        )

    def bound(part: Boolean) -> Boolean:
        if part.is_Relational:
            return part.func(*(bind(side, "until") for side in part.args))
        return part.func(*map(bound, part.args))

    condition = bound(until.to_nnf(simplify=False))
    barriers(condition)
    return condition


class Barriers(NamedTuple):
    """A condition as inequalities, distance ≤ 0, and the way in which they are joined."""

    distances: list[sp.Expr]
    strict: list[int]  # the numbers of those that are distance < 0
    joined: Any  # a number, or "any" or "all" and then more of these


def barriers(condition: Boolean) -> Barriers:
    found: dict[tuple[sp.Expr, bool], int] = {}

    def inequality(high: sp.Expr, low: sp.Expr, strict: bool) -> Any:
        """A kink is taken apart, as the bridge is exact for each flat part."""
        for side, larger in ((high, True), (low, False)):
            if isinstance(side, sp.Abs | sp.Max | sp.Min) and side.free_symbols:
                parts = (side.args[0], -side.args[0]) if isinstance(side, sp.Abs) else side.args
                pairs = [(x, low) if larger else (high, x) for x in parts]
                kind = "any" if larger != isinstance(side, sp.Min) else "all"
                return kind, *(inequality(*pair, strict) for pair in pairs)
        high, low = _peeled(high, low)
        return found.setdefault((low - high, strict), len(found))

    def joined(part: Boolean) -> Any:
        if isinstance(part, sp.Or | sp.And):
            return "any" if isinstance(part, sp.Or) else "all", *map(joined, sp.ordered(part.args))
        if not isinstance(part, sp.Ge | sp.Gt | sp.Le | sp.Lt):
            raise ModelError(f"until holds {part}, which no path meets exactly; use >= or <=")
        return inequality(part.gts, part.lts, isinstance(part, sp.Gt | sp.Lt))

    tree = joined(condition)
    return Barriers([d for d, _ in found], [k for (_, strict), k in found.items() if strict], tree)


def _peeled(high: sp.Expr, low: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Compare exponents, which show from afar a bump that the exponential itself would hide."""
    for side, other in ((high, low), (low, high)):
        factor, rest = side.as_coeff_Mul()
        if isinstance(rest, sp.exp) and factor.is_positive and other.is_positive:
            pair = rest.exp, sp.log(other / factor)
            return pair if side is high else pair[::-1]
    return high, low
