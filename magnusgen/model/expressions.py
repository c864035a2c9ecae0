"""Reading one expression: what is refused, and what is rewritten so that floats can hold it."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from magnusgen.errors import ModelError
from magnusgen.model.equations.terms import WhiteNoise
from magnusgen.model.operators import KICK, OPERATORS, carried_out
from magnusgen.model.symbols import t
from magnusgen.model.tables import Table


def expression(value: Any, label: str, states: Collection[str] = ()) -> sp.Expr:
    """`value` as a real, finite sympy expression in which any symbol named t is time."""
    expr = plain(sympified(value, label))
    if expr.has(*OPERATORS):
        expr = expr.replace(
            lambda x: isinstance(x, OPERATORS), lambda x: carried_out(x, label, states)
        )
        expr = plain(expr)
    for table in expr.atoms(Table):
        if table.roughness > 0:
            raise ModelError(f"{label} holds {table}, the derivative of a jump, {KICK}")
    _require_real(expr, label)
    return safe_exponentials(expr)


def sympified(value: Any, label: str) -> sp.Expr:
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        value = float(value) if value.dtype.kind == "f" else value.item()
    if isinstance(value, numbers.Number) and not isinstance(value, sp.Basic):
        value = sp.sympify(int(value) if isinstance(value, bool) else value)
    if hasattr(value, "magnitude") or (isinstance(value, sp.Expr) and _has_unit(value)):
        raise ModelError(f"{label} = {value} has a unit; choose units, and give the bare numbers")
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        hint = "; text is not parsed, so use sympy.sympify" if isinstance(value, str) else ""
        raise ModelError(f"{label} must be a number or a sympy expression, not {value!r:.60}{hint}")
    return value


def _has_unit(expr: sp.Expr) -> bool:
    return any(hasattr(atom, "scale_factor") for atom in expr.atoms(sp.AtomicExpr))


def plain(expr: Any) -> Any:
    """With our t, a symbol for each entry such as `k[0]`, and floats with a double's digits."""
    changes = {}
    for node in expr.atoms(sp.Symbol, sp.Float, sp.Indexed, MatrixElement):
        if node.is_Float and node._prec < 53:  # Sympy would round its sums to as few.
            changes[node] = sp.Float(float(node))
        elif isinstance(node, sp.Symbol) and node.name == "t" and node != t:
            changes[node] = t
        elif isinstance(node, sp.Indexed | MatrixElement) and all(
            i.is_Integer for i in node.args[1:]
        ):
            changes[node] = sp.Symbol(str(node), **node.assumptions0)
    return expr.xreplace(changes)


def _require_real(expr: sp.Expr, label: str) -> None:
    if expr.has(sp.I) or (expr.is_number and expr.is_extended_real is False and expr.is_finite):
        raise ModelError(
            f"{label} = {expr} is complex; it must be real, so make the real and imaginary parts "
            "separate states, as equations() does"
        )
    if _is_unbounded(expr):
        raise ModelError(f"{label} = {expr} is NaN or infinite; give it a finite value")


def _is_unbounded(node: sp.Basic) -> bool:
    if node.is_Atom:
        return node in (sp.nan, sp.oo, -sp.oo, sp.zoo)
    return not node.is_Relational and any(map(_is_unbounded, node.args))


def require_defined(expr: sp.Basic, label: str) -> None:
    for noise in expr.atoms(WhiteNoise):
        raise ModelError(
            f"{label} holds the noise {noise}, which belongs in equations(); or give Q"
        )
    for call in sorted(expr.atoms(AppliedUndef), key=str):
        raise ModelError(
            f"{label} holds the undefined function {call}; "
            "replace it with an expression, or with measured values by table()"
        )


def safe_exponentials(expr: sp.Expr) -> sp.Expr:
    if not expr.has(sp.exp):
        return expr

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
