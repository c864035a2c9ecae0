"""The linear part of a force, which a warning names as it could be taken exactly."""

import itertools
from collections.abc import Collection, Iterable

import sympy as sp

from magnusgen.model.calculus import slope

_MOST_NAMED = 3
_LONGEST = 120


def about_zero(expr: sp.Expr, variables: Collection[sp.Symbol]) -> sp.Expr:
    """Return the terms of first order in the variables, or 0 if it has no finite slope there."""
    used = [x for x in sp.ordered(expr.free_symbols) if x in variables]
    origin = dict.fromkeys(used, sp.S.Zero)
    try:
        linear = sp.Add(*[slope(expr, x).xreplace(origin) * x for x in used])
    except TypeError:  # A condition has no truth there.
        return sp.S.Zero
    return sp.S.Zero if linear.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I) else linear


def named_parts(states: Iterable[sp.Symbol], parts: Iterable[sp.Expr]) -> str:
    """Return the first few parts that are not 0, each with the state whose rate it is in."""
    found = ((state, part) for state, part in zip(states, parts, strict=True) if part != 0)
    first = itertools.islice(found, _MOST_NAMED)
    return ", ".join(
        f"{sp.sstr(part, full_prec=False):.{_LONGEST}} for {x.name}" for x, part in first
    )
