"""Inner expressions that say where coefficients jump or change fast.

The runtime watches their values, so places, widths and frequencies may be run-time parameters.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator

import sympy as sp

from magnusgen.derive.waves import linear_rate
from magnusgen.model.symbols import t
from magnusgen.model.tables import Signal, Table

KINDS = ("switch", "stair", "phase", "bump", "exponent", "denominator")
Features = dict[str, list[sp.Expr]]

# The kinds that a function's last argument is of.
_BY_FUNCTION = {
    "switch": (sp.Heaviside, sp.sign, sp.Abs, sp.acot),
    "stair": (sp.floor, sp.ceiling, sp.frac),
    "phase": (sp.sin, sp.cos, sp.tan, sp.cot, sp.sec, sp.csc, sp.sinc, sp.besselj, sp.bessely),
    "bump": (
        sp.sinh, sp.cosh, sp.tanh, sp.coth, sp.sech, sp.csch,
        sp.atan, sp.acot, sp.asinh, sp.erf, sp.erfc, sp.erfi, sp.besseli, sp.besselk,
    ),
    "exponent": (sp.exp,),
    "denominator": (sp.log, sp.coth, sp.csch, sp.bessely, sp.besselk, sp.Ei),
}  # fmt: skip


class Piece(sp.Function):
    """Piece(signal, x) is the number of the table's piece that x is in."""


def _own(node: sp.Basic) -> Iterator[tuple[str, sp.Expr]]:
    args = node.args
    yield from (
        (kind, args[0 if isinstance(node, sp.Heaviside) else -1])
        for kind, functions in _BY_FUNCTION.items()
        if isinstance(node, functions)
    )
    if node.is_Relational:
        if not node.has(sp.oo, -sp.oo):
            yield "switch", args[0] - args[1]
    elif isinstance(node, sp.Min | sp.Max):
        yield from (("switch", a - b) for a, b in itertools.combinations(args, 2))
    elif isinstance(node, sp.Mod):
        yield "stair", args[0] / args[1]
    elif isinstance(node, Table):
        yield "stair", Piece(args[0], args[2])
    elif isinstance(node, sp.atan2):
        yield from (("switch", args[0]), ("switch", args[1]))
        yield "denominator", sp.Abs(args[0]) + sp.Abs(args[1])  # It turns fast near the origin.
    elif isinstance(node, sp.tan | sp.sec | sp.cot | sp.csc):
        yield "denominator", (sp.cos if isinstance(node, sp.tan | sp.sec) else sp.sin)(args[0])
    elif isinstance(node, sp.gamma | sp.loggamma | sp.polygamma):
        yield "denominator", 1 / sp.gamma(sp.Min(args[-1], 1))
    elif node.is_Pow:
        yield from _of_power(*args)


def _of_power(base: sp.Expr, exponent: sp.Expr) -> Iterator[tuple[str, sp.Expr]]:
    if not (exponent.is_Number and abs(exponent) <= 8):
        yield "exponent", exponent * sp.log(sp.Abs(base, evaluate=False), evaluate=False)
    if not exponent.is_nonnegative:
        yield "denominator", base
    elif not exponent.is_Integer:
        yield "switch", base


def _walk(node: sp.Basic, when: sp.Basic, seen: set) -> Iterator[tuple[str, sp.Expr, sp.Basic]]:
    """Each feature, with the condition under which its branch is in use."""
    if node.is_Atom or (node, when) in seen or t not in node.free_symbols:
        return
    seen.add((node, when))
    yield from ((kind, expr, when) for kind, expr in _own(node) if t in expr.free_symbols)
    if not isinstance(node, sp.Piecewise):
        for arg in node.args:
            yield from _walk(arg, when, seen)
        return
    for index, (value, condition) in enumerate(node.args):
        yield from _walk(condition, when, seen)
        earlier = [sp.Not(other) for _, other in node.args[max(index - 1, 0) : index]]
        yield from _walk(value, sp.And(when, condition, *earlier), seen)


def features(expressions: Iterable[sp.Expr], excluded: Collection[sp.Symbol] = ()) -> Features:
    """The features by kind, except those that depend on an `excluded` symbol."""
    found: dict[str, dict[sp.Expr, None]] = {kind: {} for kind in KINDS}
    seen: set = set()
    fastest = sp.S.Zero
    for kind, expr, when in (x for each in expressions for x in _walk(each, sp.true, seen)):
        rate = linear_rate(expr) if kind == "phase" and when is sp.true else None
        if rate is not None and rate.is_Number:
            fastest = max(fastest, abs(rate))
            continue
        if rate is not None:
            expr = rate * t
        elif when is not sp.true and kind not in ("switch", "stair"):
            expr = sp.Piecewise((expr, when), (sp.nan, True), evaluate=False)
        if expr.free_symbols.isdisjoint(excluded):
            found[kind][expr] = None
    if fastest:
        found["phase"][fastest * t] = None
    return {kind: list(exprs) for kind, exprs in found.items() if exprs}


def table_spans(expressions: Iterable[sp.Basic]) -> list[tuple[str, float, float]]:
    """The tables that are read at t itself at all times, and so must cover a run."""
    return sorted({(x.name, *x.span) for expr in expressions for x in _always_read(expr)})


def _always_read(node: sp.Basic) -> Iterator[Signal]:
    if isinstance(node, Table) and node.args[2] == t:
        yield node.args[0]
    elif isinstance(node, sp.Piecewise):
        yield from _always_read(node.args[0].cond)
    elif node.has(Table) and not isinstance(node, sp.And | sp.Or):
        yield from (x for arg in node.args for x in _always_read(arg))
