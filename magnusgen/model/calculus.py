"""Differentiation and simplification that always end, and treat every symbol as real."""

import sympy as sp

from magnusgen.model.symbols import t
from magnusgen.model.tables import Table

_FLAT = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling)
ROUGH = (*_FLAT, sp.Piecewise, sp.Abs, sp.Mod, sp.frac, sp.Min, sp.Max, Table)


def slope(expr: sp.Expr, x: sp.Symbol = t) -> sp.Expr:
    """The derivative wherever there is one: jumps contribute nothing."""
    if expr == x:
        return sp.S.One
    if x not in expr.free_symbols or isinstance(expr, _FLAT):
        return sp.S.Zero
    if isinstance(expr, sp.Piecewise):
        return sp.Piecewise(*[(slope(value, x), when) for value, when in expr.args])
    args = expr.args
    if isinstance(expr, sp.Min | sp.Max):
        rest = expr.func(*args[1:])
        wins = args[0] > rest if isinstance(expr, sp.Max) else args[0] < rest
        return sp.Piecewise((slope(args[0], x), wins), (slope(rest, x), True))
    varying = [i for i, arg in enumerate(args) if x in arg.free_symbols]
    return sp.Add(*[_partial(expr, i) * slope(args[i], x) for i in varying])


def _partial(expr: sp.Expr, i: int) -> sp.Expr:
    args = expr.args
    if expr.is_Add or isinstance(expr, sp.frac):
        return sp.S.One
    if expr.is_Mul:
        return sp.Mul(*args[:i], *args[i + 1 :])
    if expr.is_Pow:
        return expr * sp.log(args[0]) if i else args[1] * args[0] ** (args[1] - 1)
    if isinstance(expr, sp.Abs):
        return sp.sign(args[0])
    if isinstance(expr, sp.Mod):
        return -sp.floor(args[0] / args[1]) if i else sp.S.One
    if isinstance(expr, sp.sinc):
        return sp.Piecewise((0, sp.Eq(args[0], 0)), (expr.fdiff(), True))
    return expr.fdiff(i + 1) if isinstance(expr, sp.Function) else sp.Derivative(expr, args[i])


def may_jump(expr: sp.Expr) -> bool:
    """Whether `expr` holds a function of time that can be discontinuous."""
    for node in expr.atoms(sp.Function):
        if t not in node.free_symbols:
            continue
        if isinstance(node, (*_FLAT, sp.Mod, sp.frac)):
            return True
        if isinstance(node, sp.Piecewise) and not _is_continuous(node):
            return True
        if isinstance(node, Table) and node.args[0].pieces.shape[1] == node.args[1] + 1:
            return True
    return False


def _is_continuous(expr: sp.Piecewise) -> bool:
    """Recognises pieces that meet at bounds on t itself."""
    for (value, when), (following, _) in zip(expr.args, expr.args[1:], strict=False):
        if not (isinstance(when, sp.Lt | sp.Le) and when.lhs == t and not when.rhs.has(t)):
            return False
        if tidy((value - following).xreplace({t: when.rhs})) != 0:
            return False
    return True


def tidy(expr: sp.Expr) -> sp.Expr:
    """`expr` multiplied out and reduced by sin² + cos² = 1, if that shortens it.

    Arguments of functions and sums with a bare t stay as written: expanded, they would cancel.
    """
    frozen: dict[sp.Expr, sp.Dummy] = {}

    def freeze(node: sp.Expr) -> sp.Expr:
        whole_power = node.is_Pow and node.exp.is_Integer and 0 < node.exp < 9
        shifted = node.is_Add and any(t in sp.Mul.make_args(term) for term in node.args)
        if node.is_Atom:
            return node
        if (node.is_Add or node.is_Mul or whole_power) and not (shifted and node is not expr):
            return node.func(*map(freeze, node.args))
        return frozen.setdefault(node, sp.Dummy())

    expanded = sp.expand(freeze(expr))
    for node, cosine in list(frozen.items()):
        if isinstance(node, sp.cos):
            square = 1 - frozen.setdefault(sp.sin(node.args[0]), sp.Dummy()) ** 2
            powers = [p for p in expanded.atoms(sp.Pow) if p.base == cosine]
            lowered = {p: square ** (p.exp // 2) * cosine ** (p.exp % 2) for p in powers}
            expanded = sp.expand(expanded.xreplace(lowered))
    reduced = expanded.xreplace({dummy: node for node, dummy in frozen.items()})
    return reduced if sp.count_ops(reduced) <= sp.count_ops(expr) else expr
