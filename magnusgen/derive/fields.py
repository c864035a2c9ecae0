"""Everything that a field's generated module needs, above all its Fourier symbol."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import sympy as sp

from magnusgen.derive.basis import split
from magnusgen.derive.features import Features, features, table_spans
from magnusgen.derive.options import Options
from magnusgen.errors import ModelError, mode_balance_error
from magnusgen.model.calculus import slope
from magnusgen.model.expressions import safe_exponentials
from magnusgen.model.field import Field
from magnusgen.model.lattice import fourier_symbol
from magnusgen.model.symbols import k, t

_PROBES = (0.013, 0.7, 1.9, 4.1, 29.0)
_SMOOTH_PLACES = 256
_ROUGH_PLACES = 4096


@dataclass(frozen=True)
class FieldPlan:
    """A mode decays at the rate λ(k, t) = Σ g_j(t) σ_j(k)."""

    field: Field
    options: Options
    functions: tuple[sp.Expr, ...]
    symbols: tuple[tuple[sp.Expr, sp.Expr], ...]  # the real and imaginary part of each σ_j
    variance_rate: sp.Expr
    features: Features
    tables: list[tuple[str, float, float]]

    def rate(self, part: int) -> sp.Expr:
        """The real (0) or imaginary (1) part of λ."""
        return sp.Add(
            *[g * each[part] for g, each in zip(self.functions, self.symbols, strict=True)]
        )


def plan_field(field: Field, options: Options) -> FieldPlan:
    parts: dict[sp.Expr, list[sp.Expr]] = {}
    for orders, coefficient in field._terms.items():
        if coefficient.free_symbols & set(field.grid):
            raise ModelError(
                f"the coefficient {coefficient} in L varies in space, which couples the Fourier "
                "modes; generate field.to_system() instead"
            )
        symbol = fourier_symbol(orders, field._axes, field.space)
        odd = sum(orders) % 2
        for g, factor in split(coefficient).items():
            parts.setdefault(g, [sp.S.Zero, sp.S.Zero])[odd] += factor * symbol / sp.I**odd
    parts = parts or {sp.S.One: [sp.S.Zero, sp.S.Zero]}
    functions = tuple(sorted(parts, key=sp.default_sort_key))
    plan = FieldPlan(
        field=field,
        options=options,
        functions=functions,
        symbols=tuple((parts[g][0], parts[g][1]) for g in functions),
        variance_rate=safe_exponentials(slope(field.C)),
        features=_features(field, functions),
        tables=table_spans([*functions, field.f, field.C]),
    )
    _require_keepable(plan)
    return plan


def _features(field: Field, functions: tuple[sp.Expr, ...]) -> Features:
    """A feature of f or C that depends on the point or the mode is listed for each."""
    places = {axis.coordinate: axis.positions for axis in field._axes}
    places |= {k(axis.coordinate): np.sort(axis.wavenumbers) for axis in field._axes}
    found = {
        kind: list(dict.fromkeys(x for expr in exprs for x in _spread(expr, kind, places)))
        for kind, exprs in features([*functions, field.f, field.C]).items()
    }
    return {kind: exprs for kind, exprs in found.items() if exprs}


def _spread(expr: sp.Expr, kind: str, places: dict[sp.Symbol, np.ndarray]) -> list[sp.Expr]:
    """Every place has its own jumps. For smooth features, an even sample stands for the rest."""
    used = {symbol: values for symbol, values in places.items() if symbol in expr.free_symbols}
    if used and kind not in ("switch", "stair"):
        most = round(_SMOOTH_PLACES ** (1 / len(used)))
        used = {symbol: values[:: -(-len(values) // most)] for symbol, values in used.items()}
    elif (count := math.prod(map(len, used.values()))) > _ROUGH_PLACES:
        raise ModelError(
            f"f or C jumps as {expr} changes, at a time of its own in each of {count} places, and "
            f"at most {_ROUGH_PLACES} can be followed; smooth it with tanh, or coarsen the grid"
        )
    points = itertools.product(*[map(sp.Float, values.tolist()) for values in used.values()])
    spread = (expr.xreplace(dict(zip(used, point, strict=True))) for point in points)
    return [x for x in spread if x.has(t) and not x.has(sp.zoo)]


def _require_keepable(plan: FieldPlan) -> None:
    """Refuse a C that fails at every time tried. The runtime checks the times of each run."""
    field = plan.field
    axes = [_some(axis.points) for axis in field._axes]
    index = np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
    modes = np.array([axis.wavenumbers[i] for axis, i in zip(field._axes, index, strict=True)])
    odd = np.where(2 * index == np.array(field.shape)[:, None], 0.0, modes)
    arguments = [*map(k, field.grid), *[axis.odd for axis in field._axes]]
    defaults = {symbol: sp.Float(x) if x else sp.S.Zero for symbol, x in field.params.items()}
    for time in _PROBES:
        exprs = [
            x.xreplace({**defaults, t: sp.Float(time)})
            for x in (plan.rate(0), field.C, plan.variance_rate)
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
