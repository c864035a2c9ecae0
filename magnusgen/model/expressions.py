"""Reading one expression: what is refused, and what is rewritten so that floats can hold it."""

import numbers
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from magnusgen.errors import ModelError
from magnusgen.model.symbols import t


def expression(value: Any, label: str) -> sp.Expr:
    """`value` as a real, finite sympy expression in which any symbol named t is time."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        value = value.item()
    if isinstance(value, numbers.Number) and not isinstance(value, sp.Basic):
        value = sp.sympify(int(value) if isinstance(value, bool) else value)
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        hint = "; text is not parsed, so use sympy.sympify" if isinstance(value, str) else ""
        raise ModelError(f"{label} must be a number or a sympy expression, not {value!r:.60}{hint}")
    expr = with_time(value)
    if expr.has(sp.Derivative, sp.Sum, sp.Product, sp.Subs):
        expr = expr.replace(_is_unevaluated, _evaluated)
    if expr.has(sp.re, sp.im, sp.conjugate) and not expr.has(sp.I):
        expr = expr.replace(sp.re, sp.Id).replace(sp.conjugate, sp.Id).replace(sp.im, lambda _: 0)
    _require_real(expr, label)
    return _safe_exponentials(expr) if expr.has(sp.exp) else expr


def with_time(expr: Any) -> Any:
    return expr.xreplace({s: t for s in expr.atoms(sp.Symbol) if s.name == "t" and s != t})


def _is_unevaluated(node: sp.Basic) -> bool:
    return isinstance(node, sp.Derivative | sp.Sum | sp.Product | sp.Subs)


def _evaluated(node: Any) -> sp.Expr:
    limits = getattr(node, "limits", ())
    return node.doit() if all((high - low).is_Integer for _, low, high in limits) else node


def _require_real(expr: sp.Expr, label: str) -> None:
    if expr.has(sp.I) or (expr.is_number and expr.is_extended_real is False and expr.is_finite):
        raise ModelError(
            f"{label} = {expr} is complex; it must be real, so make the real and imaginary parts "
            "separate states"
        )
    if _is_unbounded(expr):
        raise ModelError(f"{label} = {expr} is NaN or infinite; give it a finite value")


def _is_unbounded(node: sp.Basic) -> bool:
    if node.is_Atom:
        return node in (sp.nan, sp.oo, -sp.oo, sp.zoo)
    return not node.is_Relational and any(map(_is_unbounded, node.args))


def require_defined(expr: sp.Basic, label: str) -> None:
    for call in sorted(expr.atoms(AppliedUndef), key=str):
        raise ModelError(
            f"{label} holds the undefined function {call}; "
            "replace it with an expression, or with measured values by table()"
        )


def _safe_exponentials(expr: sp.Expr) -> sp.Expr:
    def holds_one(node: sp.Basic) -> bool:
        return bool(node.is_Mul) and any(isinstance(arg, sp.exp) for arg in node.args)

    return expr.replace(holds_one, lambda product: _divided_through(_refolded(product)))


def _refolded(product: sp.Expr) -> sp.Expr:
    """Sympy turns exp(5000.0 − 1000.0 t) into 3e2171·exp(−1000.0 t). A rational stays inside."""
    number, rest = product.as_coeff_Mul()
    if not number.is_Float or 1e-40 < abs(number) < 1e40:
        return product
    exponential = next(x for x in sp.Mul.make_args(rest) if isinstance(x, sp.exp))
    offset = sp.Rational(float(sp.log(abs(number))))
    return sp.sign(number) * rest.xreplace({exponential: sp.exp(exponential.exp + offset)})


def _divided_through(product: sp.Expr) -> sp.Expr:
    """Write eˣ/(1 + eˣ)ᵏ with x in the denominator only, so that it never gives ∞/∞."""
    factors = sp.Mul.make_args(product)
    above = [x for x in factors if isinstance(x, sp.exp) and x.has(t)]
    exponent = sp.Add(*[x.exp for x in above])
    for below in factors:
        if not (above and below.is_Pow and below.base.is_Add and below.exp.is_negative):
            continue
        rates = [x.exp.diff(t) for x in below.base.atoms(sp.exp)]
        ratios = [exponent.diff(t) / rate for rate in rates if rate != 0]
        if any(ratio.is_Number and 0 < ratio <= -below.exp for ratio in ratios):
            terms = [_times_exp(term, exponent / below.exp) for term in below.base.args]
            others = [x for x in factors if x != below and x not in above]
            return sp.Mul(*others, sp.Add(*terms) ** below.exp)
    return product


def _times_exp(term: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    inner, outer = sp.sift(sp.Mul.make_args(term), lambda x: isinstance(x, sp.exp), binary=True)
    return sp.Mul(*outer, sp.exp(sp.Add(exponent, *[x.exp for x in inner])))
