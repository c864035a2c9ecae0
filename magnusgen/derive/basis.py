"""Writing a matrix as Σ g_j(t) A_j with the A_j constant."""

from collections.abc import Sequence
from functools import lru_cache

import sympy as sp

from magnusgen.derive.waves import waves_of
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.symbols import t

Generator = tuple[Coefficient, Coefficient, Coefficient]  # L, D = Q Qᵀ and f


@lru_cache(maxsize=4096)
def split(expr: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """Map functions of time to their constant factors.

    A polynomial in sines and cosines becomes its Fourier series, so that sin² and cos² share
    their functions. Other products stay as written: multiplied out, they could cancel.
    """
    if t not in expr.free_symbols:
        return {sp.S.One: expr}
    if expr.is_Add:
        parts: dict[sp.Expr, list[sp.Expr]] = {}
        for term in expr.args:
            for g, factor in split(term).items():
                parts.setdefault(g, []).append(factor)
        return {g: total for g, factors in parts.items() if not (total := sp.Add(*factors)).is_zero}
    varying, fixed = sp.sift(sp.Mul.make_args(expr), lambda x: t in x.free_symbols, binary=True)
    if fixed:
        return {g: sp.Mul(*fixed, factor) for g, factor in split(sp.Mul(*varying)).items()}
    waves = waves_of(expr, sp.S.Zero)
    if waves is None or not all(wave.is_harmonic for wave in waves):
        return {expr: sp.S.One}
    series: dict[sp.Expr, sp.Expr] = {}
    for wave, weight in waves.items():
        sign, g = wave.at(t).as_coeff_Mul()
        series[g] = series.get(g, 0) + sign * weight
    return series


def decompose(matrices: Sequence[Coefficient]) -> dict[sp.Expr, tuple[Coefficient, ...]]:
    """For each function of time, its constant share of each matrix."""
    entries: dict[sp.Expr, list[dict]] = {}
    bulk: dict[sp.Expr, list[list]] = {}
    for m, matrix in enumerate(matrices):
        for g in (g for expr in matrix.expressions() for g in split(expr) if g not in entries):
            entries[g] = [{} for _ in matrices]
            bulk[g] = [[] for _ in matrices]
        for at, expr in matrix.entries.items():
            for g, factor in split(expr).items():
                entries[g][m][at] = factor
        for expr, part in matrix.bulk:
            for g, factor in split(expr).items():
                bulk[g][m].append((factor, part))
    return {
        g: tuple(
            Coefficient(x.shape, entries[g][m], tuple(bulk[g][m])) for m, x in enumerate(matrices)
        )
        for g in sorted(entries, key=sp.default_sort_key)
    }
