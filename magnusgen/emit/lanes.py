"""The routines that work on a block of paths. Row r of lane i is at [r * lanes + i]."""

from collections.abc import Sequence

import sympy as sp

from magnusgen.derive.systems import SystemPlan
from magnusgen.emit.blocks import Block, Layout
from magnusgen.model.calculus import slope
from magnusgen.model.symbols import Own, t

_LOOP = "for i in range(width):"
_HIT_TIME = Own("hit_time", real=True)


def _row(array: str, r: int) -> str:
    return f"{array}[{'i' if r == 0 else 'rt.LANES + i' if r == 1 else f'{r} * rt.LANES + i'}]"


def rows(
    layout: Layout, plan: SystemPlan, exprs: Sequence[sp.Expr], known: dict | None = None
) -> list[str]:
    """A row of `out` for each expression in the states, integrals and stopping time."""
    sources = [*plan.system.states, *map(_integral, range(len(plan.integrals))), _HIT_TIME]
    inputs = {symbol: _row("z", r) for r, symbol in enumerate(sources)}
    assignments = [(f"{_row('out', r)} = ", expr) for r, expr in enumerate(exprs)]
    if len(exprs) <= 16:
        return Block(layout, inputs, known).lines(assignments, _LOOP)
    # Short loops vectorise where one long one would not.
    parts = (assignments[r : r + 8] for r in range(0, len(exprs), 8))
    return [line for part in parts for line in Block(layout, inputs, known).lines(part, _LOOP)]


def _integral(index: int) -> sp.Symbol:
    return Own(f"integral_{index}", real=True)


def observe(layout: Layout, plan: SystemPlan) -> list[str]:
    known = {integral: _integral(i) for i, integral in enumerate(plan.integrals)}
    if plan.barriers:
        known[t] = sp.Min(t, _HIT_TIME)
    return rows(layout, plan, [expr.xreplace(known) for expr in plan.system.observables.values()])


def barriers(layout: Layout, plan: SystemPlan) -> list[str]:
    states, exprs = plan.system.states, []
    known: dict[sp.Symbol, str] = {}
    for distance in plan.barriers:
        gradient = {j: slope(distance, x) for j, x in enumerate(states) if distance.has(x)}
        noise = {(i, j): Own(f"hD[{i}, {j}]") for i in range(len(states)) for j in gradient}
        known |= {symbol: symbol.name for symbol in noise.values()}
        direction = [
            sp.Add(*[noise[i, j] * x for j, x in gradient.items()]) for i in range(len(states))
        ]
        variance = sp.Add(*[x * direction[j] for j, x in gradient.items()])
        bend = sp.Add(
            *[
                slope(x, states[i]) * direction[i] * direction[j]
                for j, x in gradient.items()
                for i in gradient
            ]
        )
        exprs += [distance, _straightened(distance, variance, bend), *direction]
    return rows(layout, plan, exprs, known)


def _straightened(distance: sp.Expr, variance: sp.Expr, bend: sp.Expr) -> sp.Expr:
    """The v for which d/√v counts the standard deviations to the barrier, though d is curved.

    Along the noise's direction d falls as d − variance·s + bend·s²/2, whose root is taken.
    """
    if bend.is_zero:
        return variance
    at_barrier = sp.Max(variance - 2 * distance * bend / variance, 0, evaluate=False)
    mean = (sp.sqrt(variance) + sp.sqrt(at_barrier)) ** 2 / 4
    return sp.Piecewise((mean, sp.Gt(variance, 0, evaluate=False)), (0, True), evaluate=False)
