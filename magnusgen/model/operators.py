"""Carrying out what sympy leaves unevaluated: derivatives, integrals, sums and complex parts."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import mpmath
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.integrals.manualintegrate import manualintegrate

from magnusgen.errors import ModelError
from magnusgen.model.calculus import ROUGH, may_jump, slope
from magnusgen.model.symbols import t
from magnusgen.model.tables import Table

OPERATORS = (
    *(sp.Derivative, sp.Integral, sp.Sum, sp.Product, sp.Subs, sp.SingularityFunction),
    *(sp.re, sp.im, sp.conjugate, sp.Abs, sp.arg),
)
KICK = "which is a kick of no duration; write that in f with DiracDelta, or smooth the jump"


class NoImaginaryPart(sp.Function):
    """Zero where its argument is real, and undefined elsewhere."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


def carried_out(node: Any, label: str, states: Collection[str]) -> sp.Expr:
    """One of the operators, whose arguments hold no more of them."""
    if isinstance(node, sp.Derivative):
        return _derivative(node, label, states)
    if isinstance(node, sp.Integral):
        along_path = any(symbol.name in states for symbol in node.free_symbols)
        return node if along_path or {*map(len, node.limits)} != {3} else _integral(node, label)
    if isinstance(node, sp.SingularityFunction):
        x, start, power = node.args
        if power.is_negative:
            return node.rewrite(sp.DiracDelta)
        return sp.Piecewise(((x - start) ** power, x >= start), (0, True))
    if isinstance(node, sp.Sum | sp.Product | sp.Subs):
        limits = getattr(node, "limits", ())
        return node.doit() if all((high - low).is_Integer for _, low, high in limits) else node
    return _complex_part(node)


def _as_real(expr: sp.Expr) -> tuple[sp.Expr, dict[sp.Expr, sp.Expr]]:
    """`expr` in real symbols, and the way back."""
    unknown = (x for x in expr.atoms(sp.Symbol) if x in expr.free_symbols and not x.is_real)
    real = {x: sp.Dummy(x.name, real=True) for x in unknown}
    return expr.xreplace(real), {dummy: x for x, dummy in real.items()}


def _complex_part(node: sp.Expr) -> sp.Expr:
    inner, back = _as_real(node.args[0])
    if inner.has(sp.I):
        return sp.expand_complex(node.func(inner)).replace(sp.arg, _angle).xreplace(back)
    if isinstance(node, sp.im):
        return sp.S.Zero if inner.is_real else NoImaginaryPart(node.args[0])
    if isinstance(node, sp.arg):
        return sp.atan2(0, node.args[0], evaluate=False)
    return node if isinstance(node, sp.Abs) else node.args[0]


def _angle(z: sp.Expr) -> sp.Expr:
    return sp.atan2(sp.im(z), sp.re(z))


def _derivative(node: sp.Derivative, label: str, states: Collection[str]) -> sp.Expr:
    expr = node.expr
    if t in node.variables and any(symbol.name in states for symbol in expr.free_symbols):
        raise ModelError(
            f"{label} holds {node}, the rate of a state; use the state that is that rate, or "
            "write the model with equations()"
        )
    for x in node.variables:
        if may_jump(expr, x):
            raise ModelError(
                f"{label} holds {str(node):.80}, the derivative of a jump in {x}, {KICK}"
            )
        plain = expr.has(AppliedUndef) or not expr.has(*ROUGH)
        expr = expr.diff(x) if plain else slope(expr, x)
    return expr


def differentiated(node: sp.Derivative) -> list[sp.Expr]:
    """Return what a derivative in time needs to be continuous: its argument, and each lower one."""
    order = node.variables.count(t)
    return [sp.Derivative(node.expr, (t, k)) if k else node.expr for k in range(order)]


def _antiderivative(term: sp.Expr, s: sp.Symbol) -> sp.Expr:
    factor, rest = term.as_independent(s, as_Add=False)
    if isinstance(rest, Table) and not (rate := slope(rest.args[2], s)).has(s):
        signal, order, x = rest.args
        return (
            factor
            / rate
            * (Table(signal, order - 1, x) if order else Table(signal.integral(), 0, x))
        )
    if rest.has(*ROUGH):  # Sympy finds only some of the roots of a curved condition.
        pieces = sp.piecewise_fold(rest.rewrite(sp.Piecewise))
        straight = not any(slope(x.lhs - x.rhs, s).has(s) for x in pieces.atoms(sp.Rel))
        return factor * (pieces.integrate(s) if straight else sp.Integral(rest, s))
    waves = {
        x: sp.Dummy() for x in rest.atoms(sp.sin, sp.cos, sp.exp) if not slope(x.args[0], s).has(s)
    }
    if rest.xreplace(waves).is_polynomial(s, *waves.values()):
        return factor * sp.integrate(rest, s)
    if rest.is_rational_function(s):
        return factor * sp.integrate(rest, s, meijerg=False, heurisch=False)
    return factor * manualintegrate(rest, s)


def _is_right(found: sp.Expr, integrand: sp.Expr, s: sp.Symbol) -> bool:
    """Sympy's antiderivatives can have false jumps, so each is tried against quadrature."""
    if found.has(sp.Integral, sp.I):
        return False
    if integrand.has(Table) or integrand.is_polynomial(s):
        return True
    others = enumerate(sorted(integrand.free_symbols - {s}, key=str))
    values = {x: sp.Float(0.7 + 0.31 * i) for i, x in others}
    compared = 0
    function = sp.lambdify(s, integrand.xreplace(values), "mpmath")
    total = found.xreplace(values)
    for a, b in ((0.03, 0.41), (0.41, 2.3), (2.3, 7.9), (-3.7, -0.2)):
        with suppress(TypeError, ZeroDivisionError):
            exact, error = mpmath.quad(function, mpmath.linspace(a, b, 9), error=True, maxdegree=4)
            difference = float(total.subs(s, b) - total.subs(s, a)) - float(exact)
            if abs(difference) > 1e-3 * abs(exact) + 1e3 * error + 1e-12:
                return False
            compared += 1
    return compared > 0 or not found.has(sp.atan, sp.log)


def _integral(node: sp.Integral, label: str) -> sp.Expr:
    total = node.function
    for variable, low, high in node.limits:
        s = sp.Dummy("s", real=True)
        integrand, back = _as_real(total.xreplace({variable: s}))
        terms = sp.Add.make_args(sp.expand_mul(integrand, deep=False))
        parts = [_antiderivative(term, s) for term in terms]
        if not all(_is_right(*pair, s) for pair in zip(parts, terms, strict=True)):
            raise ModelError(
                f"{label} holds {node}, an Integral with no closed form that can be trusted; "
                "sum it with scipy.integrate.cumulative_simpson, and give that by table()"
            )
        found = sp.Add(*parts).xreplace(back)
        total = found.subs(s, high) - found.subs(s, low)
    return total
