"""Where a field's terms jump, change fast and repeat, whatever point or mode they are taken at."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import sympy as sp

from magnusgen.derive.features import Features, features
from magnusgen.derive.periods import Dependence, periodicity
from magnusgen.errors import ModelError
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.fields.definition import FieldEquations
from magnusgen.model.symbols import k, t

_SMOOTH_PLACES = 256
_ROUGH_PLACES = 4096


def spread_features(
    field: FieldEquations, expressions: Iterable[sp.Expr], excluded: Collection[sp.Symbol] = ()
) -> Features:
    """Return the features. One that depends on the point or the mode is listed for each."""
    places = {axis.coordinate: axis.positions for axis in field._axes}
    places |= {k(axis.coordinate): np.sort(axis.wavenumbers) for axis in field._axes}
    found = {
        kind: list(dict.fromkeys(x for expr in exprs for x in _spread(expr, kind, places)))
        for kind, exprs in features(expressions, excluded).items()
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
            f"a term jumps as {expr} changes, at a time of its own in each of {count} places, and "
            f"at most {_ROUGH_PLACES} can be followed; smooth it with tanh, or coarsen the grid"
        )
    points = itertools.product(*[map(sp.Float, values.tolist()) for values in used.values()])
    spread = (expr.xreplace(dict(zip(used, point, strict=True))) for point in points)
    return [x for x in spread if x.has(t) and not x.has(sp.zoo)]


def common_periodicity(
    field: FieldEquations, parts: Mapping[str, Sequence[sp.Expr]]
) -> list[Dependence]:
    """Return how the named parts depend on time at all places, or nothing if that differs."""
    columns = {name: Coefficient.of(sp.Matrix([0, *exprs])) for name, exprs in parts.items()}
    found = periodicity(columns)
    everywhere = {t, *field.params}
    if not all(each.value.free_symbols <= everywhere for each in found):
        return []
    return [
        each if each.amplitude.free_symbols <= everywhere else each._replace(amplitude=sp.S.One)
        for each in found
    ]
