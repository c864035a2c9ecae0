"""Which commutators vanish, found by trying them on numbers.

Every symbol and every function call stands for an independent number, so no special value of a
parameter can hide a term. The numbers range over many magnitudes, so that no small term hides
behind a large one either.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from magnusgen.derive.basis import Generator
from magnusgen.model.coefficients import Coefficient

_DECADES = (0, 3, 10, 10, 25, 25)
_ROUNDING = 16 * float(np.finfo(float).eps)
_DENSE = 64

Nonzero = tuple[np.ndarray, np.ndarray, np.ndarray]


def _stand_in(label: object, trial: int) -> float:
    bits = hashlib.sha256(f"{label} {trial}".encode()).digest()
    mantissa = int.from_bytes(bits[:6]) / 2**48
    exponent = int.from_bytes(bits[6:8]) / 2**15 - 1
    return (1 + mantissa) * 10 ** (_DECADES[trial] * exponent)


def _tried(expr: sp.Expr, trial: int) -> float:
    if expr.is_Number:
        return float(expr)
    if expr.is_Add or expr.is_Mul:
        return (sum if expr.is_Add else math.prod)(_tried(arg, trial) for arg in expr.args)
    if expr.is_Pow and (expr.exp.is_Integer or (expr.exp.is_Rational and expr.base.is_Atom)):
        return float(np.float64(_tried(expr.base, trial)) ** float(expr.exp))
    return _stand_in(expr.name if expr.is_Symbol else expr, trial)


def _numbers(matrix: Coefficient, trial: int) -> Any:
    values = matrix.numeric(lambda expr: _tried(expr, trial))
    dense = matrix.shape[0] <= _DENSE or values.nnz * 16 > math.prod(matrix.shape)
    return values.toarray() if dense else values


def _products(x: Sequence[Any], y: Sequence[Any]) -> Iterator[Any]:
    """One half of the bracket of two generators."""
    noise = x[0] @ y[1]
    yield from (x[0] @ y[0], noise + noise.T, x[0] @ y[2])


def _nonzero(x: Sequence[Any], y: Sequence[Any]) -> Iterator[np.ndarray]:
    sizes = [abs(part) for part in x], [abs(part) for part in y]
    for a, b, c, d in zip(
        _products(x, y), _products(y, x), _products(*sizes), _products(*sizes[::-1]), strict=True
    ):
        excess = abs(a - b) - _ROUNDING * (c + d)
        yield ~((excess.toarray() if sparse.issparse(excess) else excess) <= 0)


def _any(trials: list[list[np.ndarray]]) -> Nonzero:
    drift, noise, forcing = (np.any(part, axis=0) for part in zip(*trials, strict=True))
    return drift, noise, forcing


def bracket_patterns(generators: Sequence[Generator]) -> dict[tuple[int, int], Nonzero]:
    """For k < j, where the bracket of generators j and k is not zero, unless it is everywhere."""
    patterns = {}
    with np.errstate(all="ignore"):
        tried = [
            [[_numbers(part, i) for part in g] for g in generators] for i in range(len(_DECADES))
        ]
        for j in range(len(generators)):
            for k in range(j):
                pattern = _any([list(_nonzero(each[j], each[k])) for each in tried])
                if any(part.any() for part in pattern):
                    patterns[j, k] = pattern
    return patterns


def all_commute(generators: Sequence[Generator]) -> bool:
    """Whether all brackets vanish: then so does that of two arbitrary combinations."""
    if len(generators) < 2:
        return True
    with np.errstate(all="ignore"):
        for trial in range(len(_DECADES)):
            tried = [[_numbers(part, trial) for part in generator] for generator in generators]
            if any(
                part.any()
                for part in _nonzero(_mixed(tried, "x", trial), _mixed(tried, "y", trial))
            ):
                return False
    return True


def _mixed(tried: list[list[Any]], label: str, trial: int) -> list[Any]:
    weights = [_stand_in(j, trial) * _stand_in((label, j), 0) for j in range(len(tried))]
    return [sum(w * parts[m] for w, parts in zip(weights, tried, strict=True)) for m in range(3)]
