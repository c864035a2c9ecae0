"""A scalar field that keeps a given C, whose modes have their steps in closed form."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from magnusgen.derive.basis import split
from magnusgen.errors import mode_balance_error
from magnusgen.model.calculus import slope
from magnusgen.model.expressions import safe_exponentials
from magnusgen.model.fields.definition import FieldEquations
from magnusgen.model.fields.partials import fourier_symbol, plain_orders
from magnusgen.model.symbols import k, t

_PROBES = (0.013, 0.7, 1.9, 4.1, 29.0)


@dataclass(frozen=True)
class Diagonal:
    """A mode decays at the rate λ(k, t) = Σ g_j(t) σ_j(k)."""

    functions: tuple[sp.Expr, ...]
    symbols: tuple[tuple[sp.Expr, sp.Expr], ...]  # the real and imaginary part of each σ_j
    variance: sp.Expr
    variance_rate: sp.Expr

    def rate(self, part: int) -> sp.Expr:
        """The real (0) or imaginary (1) part of λ."""
        return sp.Add(
            *[g * each[part] for g, each in zip(self.functions, self.symbols, strict=True)]
        )


def diagonal_form(field: FieldEquations) -> Diagonal:
    """Return the rate and the variance of a periodic field of one state, with uniform terms."""
    parts: dict[sp.Expr, list[sp.Expr]] = {}
    wavenumbers = list(map(k, field.grid))
    for product, coefficient in field._linear[0].items():
        orders = plain_orders(product, len(wavenumbers)) or ()
        symbol = fourier_symbol(orders, field._axes, field.space, wavenumbers)
        odd = sum(orders) % 2
        for g, factor in split(coefficient).items():
            parts.setdefault(g, [sp.S.Zero, sp.S.Zero])[odd] += factor * symbol / sp.I**odd
    parts = parts or {sp.S.One: [sp.S.Zero, sp.S.Zero]}
    functions = tuple(sorted(parts, key=sp.default_sort_key))
    assert field._covariance is not None
    variance = field._covariance[0]
    symbols = tuple((parts[g][0], parts[g][1]) for g in functions)
    form = Diagonal(functions, symbols, variance, safe_exponentials(slope(variance)))
    _require_keepable(field, form)
    return form


def _require_keepable(field: FieldEquations, form: Diagonal) -> None:
    """Refuse a C that fails at every time tried. The runtime checks the times of each run."""
    axes = [_some(axis.points) for axis in field._axes]
    index = np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
    modes = np.array([axis.wavenumbers[i] for axis, i in zip(field._axes, index, strict=True)])
    odd = np.where(2 * index == np.array(field.shape)[:, None], 0.0, modes)
    arguments = [*map(k, field.grid), *[axis.odd for axis in field._axes]]
    defaults = {symbol: sp.Float(x) if x else sp.S.Zero for symbol, x in field.params.items()}
    for time in _PROBES:
        exprs = [
            x.xreplace({**defaults, t: sp.Float(time)})
            for x in (form.rate(0), form.variance, form.variance_rate)
        ]
        try:
            with np.errstate(all="ignore"):
                values = sp.lambdify(arguments, exprs, "scipy", dummify=True)(*modes, *odd)
                rate, variance, change = np.broadcast_arrays(*values, modes[0])[:3]
                needed = change - 2 * rate * variance
        except (NameError, KeyError, TypeError, ValueError, NotImplementedError):
            return  # Numpy lacks some function in it.
        slack = 1e-12 * (np.abs(rate).max() * np.abs(variance) + np.abs(change))
        if not (np.isrealobj(needed) and (needed < -slack).any()):
            return
    worst = np.nanargmin(needed)
    raise mode_balance_error(modes[:, worst].tolist(), "any time tried", rate[worst], needed[worst])


def _some(points: int) -> np.ndarray:
    """Indices of the lowest modes, the highest, and a spread between."""
    spread = np.geomspace(1, max(points // 2, 1), 12).round().astype(int)
    return np.unique(np.concatenate([[0], spread, -spread]) % points)
