"""Kicks in f: a `DiracDelta`, a train of them, or a table of impulses."""

from collections import defaultdict
from typing import NamedTuple

import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.model.calculus import slope
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.symbols import t
from magnusgen.model.tables import Impulses, Signal
from magnusgen.model.terms import collected

KICKS = (sp.DiracDelta, Impulses)


class Kick(NamedTuple):
    """Kicks at the times offset + scale·x, where x is 0, every integer, or each time of a table."""

    kind: str  # "once", "train" or "table"
    offset: sp.Expr
    scale: sp.Expr
    sizes: dict[int, sp.Expr]  # of the jump in each state, which may depend on t
    signal: Signal | None


def refuse_kicks(exprs: list[sp.Expr], label: str, multiplies_state: bool) -> None:
    """Refuse a kick anywhere but in f."""
    for kick in (kick for x in exprs for kick in x.atoms(*KICKS)):
        if multiplies_state:
            raise ModelError(
                f"{label} holds the kick {kick}. One that multiplies a state or a noise is "
                "ambiguous, as the state jumps while it acts; put it in f, or give a narrow pulse"
            )
        raise ModelError(f"{label} holds the kick {kick}, which has no value; use the states")


def _straight_line(argument: sp.Expr, kick: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Return the time at which the argument is 0, and its slope."""
    rate = slope(argument)
    if not argument.is_polynomial(t) or rate.has(t) or rate == 0:
        raise ModelError(
            f"f holds {kick}, whose times cannot be read; write DiracDelta(t - s), "
            "DiracDelta(Mod(t - s, T)) for a train, or table(times, amounts, kind='impulse')"
        )
    return -argument.xreplace({t: sp.S.Zero}) / rate, rate


def _read(kick: sp.Expr, sizes: dict[int, sp.Expr]) -> Kick:
    signal = None
    if isinstance(kick, Impulses):
        signal, argument = kick.args
        kind = "table"
        spacing = sp.S.One
    elif len(kick.args) > 1 and kick.args[1]:
        raise ModelError(f"f holds {kick}, the derivative of a kick; kick the next state instead")
    else:
        kind = "once"
        spacing = sp.S.Zero
        argument = kick.args[0]
        shift, varying = argument.as_independent(t, as_Add=True)
        factor, rest = varying.as_independent(t, as_Add=False)  # Sympy takes it out of a Mod.
        if isinstance(rest, sp.Mod) and not rest.args[1].has(t):
            kind = "train"
            spacing = factor * rest.args[1]
            argument = factor * rest.args[0] + shift
    offset, rate = _straight_line(argument, kick)
    if signal and not rate.is_positive:
        raise ModelError(f"f holds {kick}, whose time may run backward; declare its rate positive")
    width = sp.Abs(rate)
    return Kick(
        kind, offset, sp.Abs(spacing) / width, {i: x / width for i, x in sizes.items()}, signal
    )


def split_kicks(forcing: Coefficient) -> tuple[Coefficient, tuple[Kick, ...]]:
    """Return f without its kicks, and those."""
    if not any(x.has(*KICKS) for x in forcing.expressions()):
        return forcing, ()
    smooth = {}
    sizes: dict[sp.Expr, dict[int, sp.Expr]] = defaultdict(dict)
    for (i, _), entry in Coefficient.of(forcing.matrix).entries.items():
        stand_ins = {sp.Dummy(real=True): kick for kick in sp.ordered(entry.atoms(*KICKS))}
        marked = entry.xreplace({kick: x for x, kick in stand_ins.items()})
        for product, size in collected(marked, stand_ins).items():
            if product == 1:
                smooth[i, 0] = size
            elif product in stand_ins:
                sizes[stand_ins[product]][i] = size
            else:
                raise ModelError(
                    f"f[{i}] holds {product.xreplace(stand_ins)}, which has no meaning; "
                    "a kick may only be multiplied by a function of t and the parameters"
                )
    return Coefficient(forcing.shape, smooth), tuple(_read(x, sizes[x]) for x in sp.ordered(sizes))
