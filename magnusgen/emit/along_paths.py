"""The routines that are evaluated along paths. The runtime runs each on many paths at once."""

from collections.abc import Sequence

import sympy as sp

from magnusgen.derive.systems import SystemPlan
from magnusgen.emit.bodies import Body, Layout
from magnusgen.model.symbols import Own, t

_HIT_TIME = Own("hit_time", real=True)


def rows(layout: Layout, plan: SystemPlan, exprs: Sequence[sp.Expr]) -> list[str]:
    """An entry of `out` for each expression in the states, integrals and stopping time."""
    sources = [*plan.system.states, *map(_integral, range(len(plan.integrals))), _HIT_TIME]
    inputs = {symbol: f"z[{r}]" for r, symbol in enumerate(sources)}
    assignments = [(f"out[{r}] = ", expr) for r, expr in enumerate(exprs)]
    size = 16 if len(exprs) <= 16 else 8  # so that few values are held at once
    parts = (assignments[r : r + size] for r in range(0, len(exprs), size))
    return [line for part in parts for line in Body(layout, inputs).lines(part)]


def _integral(index: int) -> sp.Symbol:
    return Own(f"integral_{index}", real=True)


def observe(layout: Layout, plan: SystemPlan) -> list[str]:
    known = {integral: _integral(i) for i, integral in enumerate(plan.integrals)}
    if plan.barriers.distances:
        known[t] = sp.Min(t, _HIT_TIME)
    return rows(layout, plan, [expr.xreplace(known) for expr in plan.system.observables.values()])
