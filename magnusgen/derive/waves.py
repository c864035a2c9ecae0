"""Sums of uᵏ·exp(αu)·cos(ωu + φ) and the like: the functions that are safe to integrate.

They are closed under products and antiderivatives, both by formula. `sympy.integrate` is never
used: it can hang, and is wrong for some functions with kinks.
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import sympy as sp

from magnusgen.model.calculus import slope
from magnusgen.model.symbols import t

_ZERO = sp.S.Zero
_MAX_POWER = 8
_MAX_TERMS = 32


class Wave(NamedTuple):
    power: int = 0
    rate: sp.Expr = _ZERO
    frequency: sp.Expr = _ZERO
    phase: sp.Expr = _ZERO
    sine: bool = False

    @property
    def is_harmonic(self) -> bool:
        return self.power == 0 and self.rate == 0

    @property
    def is_monomial(self) -> bool:
        return self.rate == 0 and self.frequency == 0

    def at(self, u: sp.Expr) -> sp.Expr:
        turning = (sp.sin if self.sine else sp.cos)(self.frequency * u + self.phase)
        return u**self.power * sp.exp(self.rate * u) * turning


Waves = dict[Wave, sp.Expr]
ONE: Waves = {Wave(): sp.S.One}


def collected(terms: Iterable[tuple[Wave, sp.Expr]]) -> Waves:
    """Sum like terms, with every frequency written one way."""
    parts: dict[Wave, list[sp.Expr]] = {}
    for wave, weight in terms:
        if wave.frequency.is_zero:
            weight *= (sp.sin if wave.sine else sp.cos)(wave.phase)
            wave = Wave(wave.power, wave.rate)
        elif wave.frequency.could_extract_minus_sign():
            weight = -weight if wave.sine else weight
            wave = wave._replace(frequency=-wave.frequency, phase=-wave.phase)
        parts.setdefault(wave, []).append(weight)
    sums = {wave: sp.Add(*weights) for wave, weights in parts.items()}
    return {
        wave: weight for wave, weight in sums.items() if not (weight.is_Number and weight.is_zero)
    }


def product(first: Waves, second: Waves) -> Waves:
    terms = []
    for a, x in first.items():
        for b, y in second.items():
            for side in (1, -1):
                frequency = a.frequency + side * b.frequency
                phase = a.phase + side * b.phase
                wave = Wave(a.power + b.power, a.rate + b.rate, frequency, phase, a.sine != b.sine)
                sign = (-side if a.sine else side) if b.sine else 1
                terms.append((wave, sign * x * y / 2))
    return collected(terms)


def antiderivative(waves: Waves, start: sp.Expr) -> Waves:
    """The integral from `start` to u. Unless a wave is a monomial, it divides by α² + ω²."""
    terms = []
    pending = list(waves.items())
    while pending:
        wave, weight = pending.pop()
        if wave.is_monomial:
            terms.append((Wave(wave.power + 1), weight / (wave.power + 1)))
            continue
        size = wave.rate**2 + wave.frequency**2
        turned = -wave.frequency if wave.sine else wave.frequency
        parts = collected(
            [
                (wave, weight * wave.rate / size),
                (wave._replace(sine=not wave.sine), weight * turned / size),
            ]
        )
        terms += parts.items()
        if wave.power:
            pending += [(w._replace(power=w.power - 1), -w.power * x) for w, x in parts.items()]
    return collected([*terms, (Wave(), -value(collected(terms), start))])


def value(waves: Waves, u: sp.Expr) -> sp.Expr:
    return sp.Add(*[weight * wave.at(u) for wave, weight in waves.items()])


def waves_of(expr: sp.Expr, origin: sp.Expr) -> Waves | None:
    """`expr` at t = origin + u, or None if it is not a short sum of waves."""
    if t not in expr.free_symbols:
        return {Wave(): expr}
    if expr == t:
        return collected([(Wave(), origin), (Wave(1), sp.S.One)])
    if isinstance(expr, sp.sin | sp.cos | sp.exp | sp.sinh | sp.cosh):
        return _elementary(expr, origin)
    whole_power = expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp <= _MAX_POWER
    if not (expr.is_Add or expr.is_Mul or whole_power):
        return None
    parts = []
    for arg in [expr.base] * int(expr.exp) if whole_power else expr.args:
        if (part := waves_of(arg, origin)) is None:
            return None
        parts.append(part)
    if expr.is_Add:
        return _if_short(collected(term for part in parts for term in part.items()))
    return reduce(_short_product, parts[1:], _if_short(parts[0]))


def _if_short(waves: Waves) -> Waves | None:
    short = len(waves) <= _MAX_TERMS and all(wave.power <= _MAX_POWER for wave in waves)
    return waves if short else None


def _short_product(first: Waves | None, second: Waves) -> Waves | None:
    return None if first is None else _if_short(product(first, second))


def linear_rate(argument: sp.Expr) -> sp.Expr | None:
    """The slope of an expression that is a straight line in t."""
    if not argument.is_polynomial(t):
        return None
    rate = slope(argument)
    return None if t in rate.free_symbols else rate


def _elementary(expr: sp.Expr, origin: sp.Expr) -> Waves | None:
    rate = linear_rate(expr.args[0])
    if rate is None:
        return None
    start = expr.args[0].xreplace({t: origin})
    if isinstance(expr, sp.sin | sp.cos):
        return collected([(Wave(0, _ZERO, rate, start, isinstance(expr, sp.sin)), sp.S.One)])
    # Unevaluated, as sympy would move a float out of the exponent, where it may overflow.
    rising, falling = (sp.exp(x, evaluate=bool(x.is_zero)) for x in (start, -start))
    if isinstance(expr, sp.exp):
        return {Wave(0, rate): rising}
    sign = 1 if isinstance(expr, sp.cosh) else -1
    return collected([(Wave(0, rate), rising / 2), (Wave(0, -rate), sign * falling / 2)])
