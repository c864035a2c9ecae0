"""What a run must check for jumps that no function's name gives away."""

import sympy as sp

from magnusgen.derive.features import features
from magnusgen.model.base import Definition
from magnusgen.model.calculus import may_hide_a_jump
from magnusgen.model.symbols import GENERIC_VALUE, t


def must_be_continuous(model: Definition, covariances: list[sp.Expr]) -> dict[sp.Expr, str]:
    """Return expressions in t and the parameters, and where each comes from.

    A jump in an entry of C is a burst of noise, which kernels add only where a switch shows it.
    """
    found = dict(model._continuous)
    for entry in filter(may_hide_a_jump, covariances):
        if not features([entry]).keys() & {"switch", "stair"}:
            found.setdefault(entry, "C")

    def in_time_alone(expr: sp.Expr) -> sp.Expr:
        return expr.xreplace(dict.fromkeys(expr.free_symbols - {t, *model.params}, GENERIC_VALUE))

    return {in_time_alone(expr): where for expr, where in found.items()}
