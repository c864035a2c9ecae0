"""Sympy expressions as Python source for numba. Only what is listed here can be written."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp

from magnusgen.derive.features import Piece
from magnusgen.derive.flows import Clipped, RootStep
from magnusgen.derive.integrals import Cross
from magnusgen.errors import ModelError
from magnusgen.model.kicks import KICKS
from magnusgen.model.operators import NoImaginaryPart
from magnusgen.model.tables import Signal, Table

_MATH = "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh exp log erf erfc"
_RUNTIME = "besselj bessely besseli besselk gamma erfi erfinv floor sign sinc"

CALLS: dict[Any, str] = {
    **{getattr(sp, name): f"math.{name}" for name in _MATH.split()},
    **{getattr(sp, name): f"rt.{name}" for name in _RUNTIME.split()},
    sp.Abs: "abs",
    sp.Heaviside: "rt.heaviside",
    sp.Ei: "rt.expi",
    Cross: "rt.cross",
    RootStep: "rt.root_step",
}

# Functions that are written in terms of others. {0} and {1} are their arguments.
FORMULAS: dict[Any, str] = {
    sp.cot: "1.0 / math.tan({0})",
    sp.sec: "1.0 / math.cos({0})",
    sp.csc: "1.0 / math.sin({0})",
    sp.coth: "1.0 / math.tanh({0})",
    sp.sech: "1.0 / math.cosh({0})",
    sp.csch: "1.0 / math.sinh({0})",
    sp.acot: "math.atan(1.0 / {0})",
    sp.asec: "math.acos(1.0 / {0})",
    sp.acsc: "math.asin(1.0 / {0})",
    sp.acoth: "math.atanh(1.0 / {0})",
    sp.asech: "math.acosh(1.0 / {0})",
    sp.acsch: "math.asinh(1.0 / {0})",
    sp.loggamma: "rt.where({0} > 0.0, math.lgamma({0}), math.nan)",  # It is complex left of 0.
    NoImaginaryPart: "rt.where({0} == {0}, 0.0, math.nan)",
    Clipped: "rt.maximum({0}, 0.0)",
    sp.factorial: "rt.gamma({0} + 1.0)",
    sp.ceiling: "-rt.floor(-{0})",
    sp.frac: "{0} - rt.floor({0})",
    sp.Mod: "{0} - {1} * rt.floor({0} / {1})",  # by the same floor that finds its jumps
}

_TOTAL = (sp.sin, sp.cos, sp.exp, sp.tanh, sp.Abs, sp.Mod, sp.floor, sp.frac, Clipped)  # never NaN
CHOICE, LOGIC, SUM, PRODUCT, POWER, ATOM = range(6)  # from the loosest binding to the tightest
Text = tuple[str, int]
_BRANCHES = 32  # Up to this many are all evaluated, which lets lanes share the code.


def literal(number: Any) -> str:
    """A float with all its digits. Integers become floats too, so that they cannot overflow."""
    value = float(number)
    if math.isinf(value) and number.is_finite:
        raise ModelError(
            f"the number {sp.Float(number, 5)} is too large for a float; rescale the model"
        )
    return repr(value) if math.isfinite(value) else f"{'-' * (value < 0)}math.{abs(value)}"


def _is_divisor(power: sp.Pow) -> bool:
    return bool(power.exp.is_Number and power.exp.is_negative)


def _without_overflow(x: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """(m, y) for which log x = m + log y, and no exponential in y exceeds 1."""
    if isinstance(x, sp.cosh):
        size = sp.Abs(x.args[0], evaluate=False)
        return size, (1 + sp.exp(-2 * size, evaluate=False)) / 2
    terms = [
        sp.sift(sp.Mul.make_args(term), lambda y: isinstance(y, sp.exp), binary=True)
        for term in sp.Add.make_args(x)
    ]
    exponents = [sp.Add(*[y.exp for y in inner]) for inner, _ in terms]
    if len(set(exponents)) < 2 or not any(u.free_symbols for u in exponents):
        return None
    largest = sp.Max(*exponents, evaluate=False)
    scaled = (sp.exp(u - largest, evaluate=False) for u in exponents)
    return largest, sp.Add(
        *[sp.Mul(y, *outer) for y, (_, outer) in zip(scaled, terms, strict=True)]
    )


def _unless_undefined(condition: Any) -> Any:
    """The condition, with each comparison true where a side is NaN."""
    if not condition.is_Relational:
        normal = condition.to_nnf(simplify=False)
        parts = tuple(map(_unless_undefined, normal.args))
        return condition if parts == normal.args else normal.func(*parts)
    sides = [
        side
        for side in condition.args
        if any(not isinstance(x, _TOTAL) for x in side.atoms(sp.Function))
        or any(not (x.exp.is_integer or x.base.is_nonnegative) for x in side.atoms(sp.Pow))
    ]
    return sp.Or(condition, *[sp.Ne(NoImaginaryPart(x), 0, evaluate=False) for x in sides])


class Printer:
    """`named` gives the text of a node that has a name, such as a symbol, or else None."""

    def __init__(
        self, named: Callable[[sp.Basic], str | None], offset: Callable[[Signal, int], int]
    ) -> None:
        self._named = named
        self._offset = offset

    def __call__(self, node: sp.Basic, binding: int = CHOICE) -> str:
        name = self._named(node)
        text, own = self.spelt_out(node) if name is None else (name, ATOM)
        return text if own >= binding else f"({text})"

    def spelt_out(self, node: Any) -> Text:
        if node.is_Number or node.is_NumberSymbol:
            text = "math.pi" if node is sp.pi else literal(node)
            return text, SUM if text.startswith("-") else ATOM
        if node.is_Add:
            return self._sum(node.args)
        if node.is_Mul:
            return self._product(node.args)
        if node.is_Pow and _is_divisor(node):
            return f"1.0 / {self._power(node.base, -node.exp)}", PRODUCT
        if node.is_Pow:
            return self._power(node.base, node.exp), POWER
        if node.is_Relational or node.is_Boolean:
            return self._condition(node), LOGIC
        if isinstance(node, sp.Piecewise):
            return self._piecewise(node.args)
        if isinstance(node, sp.log) and (shifted := _without_overflow(node.args[0])):
            return f"{self(shifted[0], SUM)} + math.log({self(shifted[1])})", CHOICE
        if type(node) in FORMULAS:
            return FORMULAS[type(node)].format(*[self(arg, POWER) for arg in node.args]), CHOICE
        return self._call(node), ATOM

    def _call(self, node: Any) -> str:
        args = node.args
        if type(node) in CALLS:
            return f"{CALLS[type(node)]}({', '.join(map(self, args))})"
        if isinstance(node, sp.Max | sp.Min):
            return self._extreme("rt.maximum" if isinstance(node, sp.Max) else "rt.minimum", args)
        if isinstance(node, Table):
            return f"rt.table(p, {self._offset(args[0], int(args[1]))}, {args[1]}, {self(args[2])})"
        if isinstance(node, Piece):
            return f"rt.table_piece(p, {self._offset(args[0], 0)}, {self(args[1])})"
        if isinstance(node, sp.polygamma) and args[0] == 0:
            return f"rt.digamma({self(args[1])})"
        if isinstance(node, sp.polygamma) and args[0] in range(1, 100):
            return f"rt.polygamma({args[0]}, {self(args[1])})"
        raise ModelError(
            f"{type(node).__name__} cannot be compiled, in {str(node):.80}; rewrite it in "
            "elementary, error, gamma or Bessel functions, or sample it with table()"
            + "; only a system's f takes kicks, so give a narrow pulse"
            * isinstance(node, KICKS)
        )

    def _extreme(self, function: str, args: Sequence[sp.Expr]) -> str:
        if len(args) == 1:
            return self(args[0])
        halves = (
            self._extreme(function, part)
            for part in (args[: len(args) // 2], args[len(args) // 2 :])
        )
        return f"{function}({', '.join(halves)})"

    def _sum(self, terms: Sequence[sp.Expr]) -> Text:
        if len(terms) > 64:  # Python parses a sum recursively.
            halves = (
                self._sum(part)[0] for part in (terms[: len(terms) // 2], terms[len(terms) // 2 :])
            )
            return " + ".join(f"({half})" for half in halves), SUM
        texts = sorted((self(term, SUM) for term in terms), key=lambda text: text.startswith("-"))
        rest = (f" - {text[1:]}" if text.startswith("-") else f" + {text}" for text in texts[1:])
        return texts[0] + "".join(rest), SUM

    def _product(self, factors: Sequence[sp.Expr]) -> Text:
        for gate in (x for x in factors if isinstance(x, sp.Heaviside)):
            # What a step function switches off may be undefined or infinite there.
            rest = self._product([x for x in factors if x is not gate] or [sp.S.One])[0]
            return f"rt.where({self(gate.args[0], SUM)} < 0.0, 0.0, {self(gate)} * ({rest}))", ATOM
        sign = ""
        above = []
        below = []
        for factor in factors:
            if (name := self._named(factor)) is not None:
                above.append(name)
            elif factor.is_Number:
                sign = "-" if factor.is_negative != bool(sign) else ""
                small = factor.is_Rational and max(abs(factor.p), factor.q) < 2**53
                top, bottom = (abs(factor.p), factor.q) if small else (abs(factor), 1)
                above += [literal(top)] * (top != 1)
                below += [literal(bottom)] * (bottom != 1)
            elif factor.is_Pow and _is_divisor(factor):
                below.append(self._power(factor.base, -factor.exp))
            else:
                above.append(self(factor, POWER))
        return sign + " / ".join([" * ".join(above) or "1.0", *below]), SUM if sign else PRODUCT

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        if exponent == 1:
            return self(base, POWER)
        if exponent == sp.S.Half:
            return f"math.sqrt({self(base)})"
        whole = exponent.is_Integer and exponent <= 16
        return f"{self(base, ATOM)}**{exponent if whole else self(exponent, ATOM)}"

    def _piecewise(self, branches: Sequence[Any]) -> Text:
        text = "math.nan"
        few = len(branches) <= _BRANCHES
        form = "rt.where({when}, {value}, {rest})" if few else "{value} if {when} else {rest}"
        for value, when in reversed(branches):
            if when is sp.true:
                text = self(value, SUM)
                continue
            if (hopeful := _unless_undefined(when)) != when:
                text = f"rt.where({self(hopeful, LOGIC)}, math.nan, {text})"
            text = form.format(when=self(when, LOGIC), value=self(value, SUM), rest=text)
        return text, ATOM if few and branches[0][1] is not sp.true else CHOICE

    def _condition(self, node: Any) -> str:
        if node.is_Relational:
            return f"{self(node.lhs, SUM)} {node.rel_op} {self(node.rhs, SUM)}"
        if node in (sp.true, sp.false):
            return str(node)
        if isinstance(node, sp.And | sp.Or):
            word = " & " if isinstance(node, sp.And) else " | "
            return word.join(self(arg, SUM) for arg in sp.ordered(node.args))
        if isinstance(node, sp.Not):
            return f"~{self(node.args[0], SUM)}"
        if isinstance(node, sp.ITE | sp.Xor | sp.Implies | sp.Equivalent):
            return self._condition(node.to_nnf(simplify=False))
        return self._call(node)
