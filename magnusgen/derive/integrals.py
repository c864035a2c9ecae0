"""Closed forms for the scalar integrals over a step.

Each is expanded about the step's midpoint, so that it keeps its digits for short steps and late
times. Harmonic and polynomial terms have forms that hold for every parameter value. The others
come with a condition, outside which the runtime uses quadrature.
"""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from magnusgen.derive.waves import Wave, Waves, antiderivative, product, value, waves_of
from magnusgen.model.symbols import Own, h, t

MID = Own("mid", real=True)
_MAX_PRODUCTS = 25


class Cross(sp.Function):
    """Cross(x, y) = ∫₀¹ sin(x u) sin(y u) / y du."""

    @staticmethod
    def spelt_out(x: sp.Expr, y: sp.Expr) -> sp.Expr:
        if y == 0:
            return (sp.sinc(x) - sp.cos(x)) / x
        return (sp.sinc(x - y) - sp.sinc(x + y)) / (2 * y)


@dataclass(frozen=True)
class ClosedForm:
    value: sp.Expr
    conditions: frozenset[sp.Rel] = frozenset()  # under which it is well conditioned

    def displayed(self) -> sp.Expr:
        """In standard functions of t and h."""
        return self.value.replace(Cross, Cross.spelt_out).xreplace({MID: t + h / 2})


def _conditions(*integrands: Waves) -> frozenset[sp.Rel]:
    found = set()
    for wave in (wave for waves in integrands for wave in waves if not wave.is_monomial):
        size = (wave.rate**2 + wave.frequency**2) * h**2
        found.add(sp.Gt(size, (1 + wave.power) ** 2, evaluate=False))
        if wave.rate != 0:
            found.add(sp.Lt((wave.rate * h) ** 2, 200**2, evaluate=False))
    return frozenset(found)


def _over_step(waves: Waves) -> sp.Expr:
    return value(antiderivative(waves, -h / 2), h / 2)


def _sum(terms: list[tuple[sp.Expr, ClosedForm]]) -> ClosedForm:
    conditions = frozenset().union(*[form.conditions for _, form in terms])
    return ClosedForm(sp.Add(*[weight * form.value for weight, form in terms]), conditions)


def _single(wave: Wave) -> ClosedForm:
    if wave.is_harmonic:
        return ClosedForm(h * wave.at(sp.S.Zero) * sp.sinc(wave.frequency * h / 2))
    return ClosedForm(_over_step({wave: sp.S.One}), _conditions({wave: sp.S.One}))


def _odd_with_even(a: Wave, b: Wave) -> sp.Expr:
    """The share of a's odd part and b's even part. Parts of one parity contribute nothing."""
    odd = sp.cos(a.phase) if a.sine else -sp.sin(a.phase)
    return odd * b.at(sp.S.Zero) * h**2 * Cross(a.frequency * h / 2, b.frequency * h / 2) / 2


def _double(a: Wave, b: Wave) -> ClosedForm:
    if a.is_harmonic and b.is_harmonic:
        return ClosedForm(_odd_with_even(a, b) - _odd_with_even(b, a))
    first = {a: sp.S.One}
    second = {b: sp.S.One}
    forward = product(first, antiderivative(second, -h / 2))
    backward = product(second, antiderivative(first, -h / 2))
    swept = (_over_step(forward) - _over_step(backward)) / 2
    return ClosedForm(swept, _conditions(first, second, forward, backward))


@lru_cache(maxsize=1024)
def single_integral(g: sp.Expr) -> ClosedForm | None:
    """∫ g over the step."""
    waves = waves_of(g, MID)
    return None if waves is None else _sum([(x, _single(wave)) for wave, x in waves.items()])


@lru_cache(maxsize=1024)
def double_integral(first: sp.Expr, second: sp.Expr) -> ClosedForm | None:
    """½ ∫∫_{r<s} first(s) second(r) − second(s) first(r) over the step."""
    ones = waves_of(first, MID)
    others = waves_of(second, MID)
    if ones is None or others is None:
        return None
    pairs = [(a, b) for a in ones for b in others if a != b]
    if (
        sum(1 if a.is_monomial and b.is_monomial else 1 + a.power + b.power for a, b in pairs)
        > _MAX_PRODUCTS
    ):
        return None
    return _sum([(ones[a] * others[b], _double(a, b)) for a, b in pairs])
