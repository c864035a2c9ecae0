"""What makes the coefficients repeat, and what keeps them from it.

Over a period T, every part of an expression must come back to its value plus drift·T, and the
whole must have no drift. Waves, `Mod` and `floor` turn a drift into a tone; other functions take
none. Whether a tone or a drift is present can depend on the parameters, and on a switch's side.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy as sp

from magnusgen.derive.basis import split
from magnusgen.derive.waves import linear_rate
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.symbols import t
from magnusgen.model.tables import Table

_ZERO = sp.S.Zero
_ONE = sp.S.One
_WAVES = sp.sin, sp.cos, sp.sec, sp.csc
_MOST = 64  # entries; a model with more is taken to have no period


@dataclass
class Periodicity:
    """Each part of the model adds to these in turn. A weight is nonzero where its entry counts."""

    tones: dict[sp.Expr, list[sp.Expr]] = field(default_factory=dict)  # weights, by frequency
    switches: dict[sp.Expr, list[sp.Expr]] = field(default_factory=dict)  # by time
    drifts: list[sp.Expr] = field(default_factory=list)

    def _tone(self, frequency: sp.Expr, weight: sp.Expr) -> None:
        if frequency != 0:
            self.tones.setdefault(frequency, []).append(weight)

    def _still(self, expr: sp.Basic, weight: sp.Expr) -> None:
        if (drift := self._drift(expr, weight)) != 0:
            self.drifts.append(drift * weight)

    def _drift(self, expr: sp.Basic, weight: sp.Expr) -> sp.Expr:
        if expr == t or t not in expr.free_symbols:
            return _ONE if expr == t else _ZERO
        if expr.is_Add:
            return sp.Add(*[self._drift(term, weight) for term in expr.args])
        if expr.is_Mul:
            gates, rest = sp.sift(expr.args, _is_gate, binary=True)
            for gate in gates:
                self._drift(gate, weight)
            if len(rest) == 1:
                return sp.Mul(*gates) * self._drift(rest[0], weight * sp.Mul(*gates))
            for factor in rest:
                self._still(factor, weight * sp.Mul(*gates))
            return _ZERO
        if isinstance(expr, sp.Abs | sp.Min | sp.Max) and all(map(_is_straight, expr.args)):
            expr = sp.Piecewise(*_branches(expr))
        if isinstance(expr, sp.Piecewise) and all(_is_gate(when) for _, when in expr.args):
            return self._by_epoch(expr, weight)
        return self._of_function(expr, weight)

    def _by_epoch(self, expr: sp.Piecewise, weight: sp.Expr) -> sp.Expr:
        drifts = []
        for i, (value, when) in enumerate(expr.args):
            self._drift(when, weight)
            used = sp.Piecewise(
                *[(int(i == j), x.cond) for j, x in enumerate(expr.args)], (0, True)
            )
            drifts.append(used * self._drift(value, weight * used))
        return sp.Add(*drifts)

    def _of_function(self, expr: sp.Basic, weight: sp.Expr) -> sp.Expr:
        args = expr.args
        even = isinstance(expr, sp.Abs) or (expr.is_Pow and expr.exp.is_even)
        if even and isinstance(args[0], _WAVES):
            self._tone(self._drift(args[0].args[0], weight) / sp.pi, weight)
        elif expr.is_Pow and expr.base.is_Number and float(expr.base) == -1:  # a square wave
            self._tone(self._drift(expr.exp, weight) / 2, weight)
        elif isinstance(expr, (*_WAVES, sp.tan, sp.cot)):
            turn = 2 * sp.pi if isinstance(expr, _WAVES) else sp.pi
            self._tone(self._drift(args[0], weight) / turn, weight)
        elif isinstance(expr, sp.floor | sp.ceiling | sp.frac):
            self._tone(drift := self._drift(args[0], weight), weight)
            return _ZERO if isinstance(expr, sp.frac) else drift
        elif isinstance(expr, sp.Mod) and t not in args[1].free_symbols:
            self._tone(self._drift(args[0], weight) / args[1], weight)
        elif (argument := _switched(expr)) is not None and (rate := linear_rate(argument)):
            self.switches.setdefault(-argument.xreplace({t: _ZERO}) / rate, []).append(weight)
        else:
            for arg in args if argument is None else [argument]:
                self._still(arg, weight)
        return _ZERO

    def add(self, matrix: Coefficient) -> None:
        for expr in matrix.expressions():
            self._still(sp.Add(*[g * x for g, x in split(expr).items()]), _ONE)


def _switched(expr: sp.Basic) -> sp.Expr | None:
    if expr.is_Relational:
        return expr.lhs - expr.rhs
    return expr.args[0] if isinstance(expr, sp.Heaviside | sp.sign) else None


def _is_straight(expr: sp.Expr) -> bool:
    return linear_rate(expr) is not None


def _is_gate(expr: sp.Basic) -> bool:
    """Whether it is constant between switches that each happen once."""
    if isinstance(expr, sp.And | sp.Or | sp.Not):
        return all(map(_is_gate, expr.args))
    argument = _switched(expr)
    return t not in expr.free_symbols or (argument is not None and _is_straight(argument))


def _branches(expr: sp.Expr) -> list[tuple[sp.Expr, sp.Basic]]:
    options = (expr.args[0], -expr.args[0]) if isinstance(expr, sp.Abs) else expr.args
    wins = sp.Le if isinstance(expr, sp.Min) else sp.Ge
    return [(x, sp.And(*[wins(x, y) for y in options[i + 1 :]])) for i, x in enumerate(options)]


def _weight(weights: Sequence[sp.Expr]) -> sp.Expr:
    """Return an expression that is zero only where all of the weights are."""
    if any((x.is_number and x != 0) or x.has(Table, sp.polygamma) for x in weights):
        return _ONE
    distinct = list(dict.fromkeys(x.as_coeff_Mul()[1] for x in weights if x != 0))
    if len(distinct) == 1:
        return distinct[0]
    return sp.Add(*[sp.Abs(x, evaluate=False) for x in distinct])


class Dependence(NamedTuple):
    """One way in which a part of the model depends on time."""

    kind: str  # "tone", "switch" or "drift"
    part: str
    value: sp.Expr  # a tone's frequency, or a switch's time
    amplitude: sp.Expr  # zero where it is absent


def periodicity(parts: Mapping[str, Coefficient]) -> list[Dependence]:
    """Return how the named parts depend on time, or nothing if that cannot be said."""
    found = []
    for name, part in parts.items():
        own = Periodicity()
        own.add(part)
        drifts = {_ZERO: own.drifts} if own.drifts else {}
        for kind, entries in (("tone", own.tones), ("switch", own.switches), ("drift", drifts)):
            found += [Dependence(kind, name, x, _weight(each)) for x, each in entries.items()]
    exprs = [x for each in found for x in (each.value, each.amplitude)]
    if len(found) > _MOST or any(x.has(Table, sp.polygamma, sp.oo, -sp.oo) for x in exprs):
        return []
    return found
