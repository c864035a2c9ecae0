"""A system's force, observables and stopping condition."""

from collections.abc import Mapping
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from magnusgen.errors import ModelError
from magnusgen.model.coefficients import Bind
from magnusgen.model.expressions import expression, with_time
from magnusgen.model.symbols import t


def read_observables(observables: Any, bind: Bind) -> dict[str, sp.Expr]:
    if not isinstance(observables, Mapping | None):
        raise ModelError(f"observables must map names to expressions, not {observables!r:.60}")
    found = {}
    for name, value in (observables or {}).items():
        if not isinstance(name, str):
            raise ModelError(f"an observable's name must be a string, not {name!r:.60}")
        label = f"observable {name!r}"
        found[name] = bind(expression(value, label), label)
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
    condition = bind(with_time(until).to_nnf(simplify=False), "until")
    distances(condition)
    return condition


def distances(condition: Boolean) -> list[sp.Expr]:
    """Expressions that are all positive until the condition holds."""
    if isinstance(condition, sp.Or):
        return [each for part in sp.ordered(condition.args) for each in distances(part)]
    if isinstance(condition, sp.And):
        return [sp.Max(*[sp.Min(*distances(part)) for part in condition.args])]
    if not isinstance(condition, sp.Ge | sp.Gt | sp.Le | sp.Lt):
        raise ModelError(f"until holds {condition}, which no path meets exactly; use >= or <=")
    high, low = (expression(side, "until") for side in (condition.gts, condition.lts))
    if isinstance(high, sp.Abs):  # Two flat barriers, for each of which the bridge is exact.
        return [low - high.args[0], low + high.args[0]]
    return [low - high]
