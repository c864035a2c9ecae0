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
    if isinstance(expr, Table) and expr.args[1] + 1 >= expr.args[0].pieces.terms.shape[1]:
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


def may_jump(expr: sp.Expr, x: sp.Symbol = t) -> bool:
    """Whether `expr` can be discontinuous in x. Pieces that meet at a bound on x are recognised."""
    rough = [node for node in expr.atoms(sp.Function, sp.Rel) if x in node.free_symbols]
    stairs = sp.floor, sp.ceiling, sp.Mod, sp.frac
    if any(isinstance(y, stairs) or (isinstance(y, Table) and y.roughness >= 0) for y in rough):
        return True
    switches = {y: y.lhs - y.rhs for y in rough if y.is_Relational}
    switches |= {y: y.args[0] for y in rough if isinstance(y, sp.sign | sp.Heaviside)}
    rates = {y: slope(argument, x) for y, argument in switches.items()}
    if any(rate.has(x) or rate == 0 for rate in rates.values()):
        return True
    bounds = {y: sp.expand(x - switches[y] / rates[y]) for y in switches}

    def beside(bound: sp.Expr, side: int) -> sp.Expr:
        decided = {
            y: y.func(side * rates[y], *([0] if y.is_Relational else y.args[1:]))
            for y in switches
            if bounds[y] == bound
        }
        return expr.xreplace(decided).subs(x, bound)

    return any(not _same(beside(bound, -1), beside(bound, 1)) for bound in set(bounds.values()))


def _same(a: sp.Expr, b: sp.Expr) -> bool:
    difference = tidy(a - b)
    if difference.is_number and difference.is_finite and a.is_number:
        return bool(abs(difference) <= 1e-14 * abs(a))
    return bool(difference == 0)


def may_hide_a_jump(expr: sp.Expr) -> bool:
    """Return whether it could jump in time though `may_jump` sees no cause.

    That takes a branch cut, or a pole whose two sides some function brings back, as in atan(1/t) or
    t/|t|. Only its values can tell.
    """
    cuts = sp.atan2, sp.acot, sp.arg
    poles = sp.tan, sp.cot, sp.sec, sp.csc, sp.coth, sp.csch, sp.gamma, sp.polygamma
    if any(t in node.free_symbols for node in expr.atoms(*cuts, *poles)):
        return True
    return any(
        t in power.base.free_symbols
        and not (power.exp.is_nonnegative or _never_vanishes(power.base))
        for power in expr.atoms(sp.Pow)
    )


def _never_vanishes(expr: sp.Expr) -> bool:
    """Return whether sympy can tell that it keeps one sign."""
    return bool(expr.is_positive or expr.is_negative)


def is_shifted_time(expr: sp.Expr) -> bool:
    """Return whether it is a sum with a bare t, whose powers would cancel if multiplied out."""
    return bool(expr.is_Add) and any(t in sp.Mul.make_args(term) for term in expr.args)


def tidy(expr: sp.Expr) -> sp.Expr:
    """`expr` multiplied out and reduced by sin² + cos² = 1, if that shortens it.

    Arguments of functions and sums with a bare t stay as written: expanded, they would cancel.
    """
    frozen: dict[sp.Expr, sp.Dummy] = {}

    def freeze(node: sp.Expr) -> sp.Expr:
        whole_power = node.is_Pow and node.exp.is_Integer and 0 < node.exp < 9
        shifted = is_shifted_time(node)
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
