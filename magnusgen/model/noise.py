"""What can be checked about the noise before a run's times are known."""

import math
from collections.abc import Mapping

import numpy as np
import sympy as sp

from magnusgen.errors import ModelError, balance_error
from magnusgen.model.calculus import ROUGH, tidy
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.symbols import Wavenumber, t

Values = Mapping[sp.Symbol, float]


def value_of(expr: sp.Basic, values: Values) -> float:
    """The value as a float; NaN where it is not a real number."""
    try:
        if not expr.is_Number:
            expr = expr.xreplace({s: sp.Float(values[s]) for s in expr.free_symbols})
        return float(expr)
    except (TypeError, ValueError, ZeroDivisionError):
        return math.nan


def symmetrised(noise: Coefficient, label: str, defaults: Values) -> Coefficient:
    """The matrix with its rounding errors mirrored, if it is symmetric to round-off."""
    entries = dict(noise.entries)
    for (i, j), entry in noise.entries.items():
        mirror = entries.get((j, i), sp.S.Zero)
        scale = entries.get((i, i), sp.S.Zero) * entries.get((j, j), sp.S.Zero)
        if entry != mirror and not _agree(entry, mirror, scale, defaults):
            raise _asymmetric(label, i, j, entry, mirror)
        entries[j, i] = entries[i, j]
    bulk = []
    for factor, part in noise.bulk:
        spread = np.sqrt(np.abs(part.diagonal()))
        skew = (part - part.T).tocoo()
        off = np.abs(skew.data) > 1e-12 * spread[skew.row] * spread[skew.col]
        for i, j in zip(skew.row[off], skew.col[off], strict=True):
            raise _asymmetric(label, i, j, part.tocsr()[i, j], part.tocsr()[j, i])
        bulk.append((factor, ((part + part.T) / 2).tocoo()))
    return Coefficient(noise.shape, dict(sorted(entries.items())), tuple(bulk))


def _asymmetric(label: str, i: int, j: int, entry: object, mirror: object) -> ModelError:
    return ModelError(
        f"{label} must be symmetric, but {label}[{i}, {j}] = {entry} and {label}[{j}, {i}] = "
        f"{mirror}; {_remedy(label)}"
    )


def _remedy(label: str) -> str:
    return "correct it" + ", or pass a noise matrix as Q" * (label != "R")


def _agree(a: sp.Expr, b: sp.Expr, scale: sp.Expr, defaults: Values) -> bool:
    difference = tidy(a - b)
    if difference == 0:
        return True
    if difference.has(*ROUGH) and not all(_is_rounding(x, a) for x in sp.Add.make_args(difference)):
        return False
    compared = False
    for time in (0.0137, 0.61, 1.73, 29.3):
        values = {s: (x or 1) * (1 + time / (97 + i)) for i, (s, x) in enumerate(defaults.items())}
        x, y, size = (value_of(expr, {**values, t: time}) for expr in (a, b, scale))
        if abs(x - y) > 1e-12 * max(abs(x), abs(size) ** 0.5):
            return False
        compared |= math.isfinite(x - y)
    return compared or difference.has(*ROUGH)


def _is_rounding(term: sp.Expr, whole: sp.Expr) -> bool:
    return bool(abs(term.as_coeff_Mul()[0]) < 1e-14 * max(map(abs, whole.atoms(sp.Number) | {0})))


def _at_defaults(matrix: Coefficient, defaults: Values) -> np.ndarray:
    return matrix.numeric(lambda expr: value_of(expr, defaults)).toarray()


def _is_indefinite(matrix: np.ndarray, sizes: np.ndarray) -> bool:
    """Judged in each state's own units. A state of no size can have no covariance at all."""
    if not np.isfinite(matrix).all():
        return False
    spread = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    try:
        np.linalg.cholesky(matrix / np.outer(spread, spread) + 1e-10 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return True
    return bool(matrix[sizes == 0].any())


def require_possible(drift: Coefficient, noise: Coefficient, kind: str, defaults: Values) -> None:
    """Refuse constant noise that cannot exist at the default parameters."""
    if noise.has(t):
        return
    given = _at_defaults(noise, defaults)
    if _is_indefinite(given, np.abs(np.diag(given))):
        raise ModelError(
            f"{kind} must be positive semidefinite, but it has the eigenvalue "
            f"{np.linalg.eigvalsh(given)[0]:.3g}; {_remedy(kind)}"
        )
    if kind == "C" and not drift.has(t):
        rates = _at_defaults(drift, defaults)
        needed = -rates @ given - given @ rates.T
        spread = np.sqrt(np.diag(given))
        reach = np.abs(rates) @ spread
        if _is_indefinite(needed, reach * spread):
            raise balance_error(np.linalg.eigvalsh(needed)[0], "any time")


def require_variance(variance: sp.Expr, defaults: Values, label: str = "C") -> None:
    """Refuse a variance of the modes that is plainly negative, or is not even in k."""
    if variance.free_symbols <= set(defaults) and not value_of(variance, defaults) >= 0:
        raise ModelError(f"{label} = {variance} is a variance; make it a finite number, at least 0")
    wavenumbers = sorted(variance.atoms(Wavenumber), key=str)
    mirror = variance.xreplace({k: -k for k in wavenumbers})
    if tidy(variance - mirror) == 0:
        return
    for size in (0.013, 0.37, 1.9, 23.0):
        values = {**defaults, t: 0.3, **{k: size * (1 + i / 3) for i, k in enumerate(wavenumbers)}}
        here = value_of(variance, values)
        there = value_of(mirror, values)
        if math.isfinite(here + there) and not math.isclose(here, there, rel_tol=1e-10):
            raise ModelError(
                f"{label} = {variance} changes when k changes sign, and a real field has one "
                f"variance at k and −k; make {label} even, as with k**2 or Abs(k)"
            )
