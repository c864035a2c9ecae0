"""A field's operator, forcing and covariance on its grid, mode by mode or point by point."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import sympy as sp
from scipy import sparse

from magnusgen.errors import ModelError
from magnusgen.model.coefficients import MAX_STATES, Coefficient
from magnusgen.model.symbols import k

Orders = tuple[int, ...]  # how often each coordinate is differentiated


@dataclass(frozen=True)
class Axis:
    coordinate: sp.Symbol
    length: float
    points: int

    @property
    def spacing(self) -> float:
        return self.length / self.points

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.points) * self.length / self.points

    @property
    def wavenumbers(self) -> np.ndarray:
        return 2 * np.pi * np.fft.fftfreq(self.points, self.spacing)

    @property
    def odd(self) -> sp.Symbol:
        """The wavenumber for odd derivatives: 0 at the Nyquist mode, which has no sine."""
        return k(f"{self.coordinate.name}^odd")


def fourier_symbol(orders: Orders, axes: Sequence[Axis], space: str) -> sp.Expr:
    """What a derivative multiplies the mode exp(i k·x) by."""
    product = sp.S.One
    for order, axis in zip(orders, axes, strict=True):
        even = k(axis.coordinate)
        odd = axis.odd
        dx = axis.spacing
        if space == "fd2":
            even = 2 * sp.sin(even * dx / 2) / dx
            odd = sp.sin(odd * dx) / dx
        product *= (-(even**2)) ** (order // 2) * (sp.I * odd) ** (order % 2)
    return product


def _derivative(order: int, axis: Axis, space: str) -> sparse.csr_array:
    n = axis.points
    if order == 0:
        return sparse.eye_array(n, format="csr")
    if space == "spectral":
        column = np.fft.ifft((1j * axis.wavenumbers) ** order).real
        column = (column + (-1) ** order * np.roll(column[::-1], 1)) / 2
        return sparse.csr_array(column[np.subtract.outer(np.arange(n), np.arange(n))])
    ahead = sparse.csr_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)))
    second = (ahead + ahead.T - 2 * sparse.eye_array(n)) / axis.spacing**2
    first = (ahead - ahead.T) / (2 * axis.spacing)
    return reduce(lambda a, b: a @ b, [second] * (order // 2) + [first] * (order % 2))


def _size(axes: Sequence[Axis]) -> int:
    size = math.prod(axis.points for axis in axes)
    if size > MAX_STATES:
        raise ModelError(
            f"the grid has {size} points, and a System has at most {MAX_STATES} states; "
            "coarsen it, or generate the Field itself, with coefficients that are uniform in space"
        )
    return size


def _on_grid(
    expr: sp.Expr, values: Mapping[sp.Symbol, np.ndarray], label: str
) -> dict[sp.Expr, np.ndarray]:
    """`expr` at every point, in C order, as a sum of expressions times vectors of numbers."""
    points = list(itertools.product(*[map(sp.Float, each.tolist()) for each in values.values()]))
    used = [i for i, symbol in enumerate(values) if symbol in expr.free_symbols]
    symbols = list(values)
    known = {}
    vectors: dict[sp.Expr, np.ndarray] = {}
    for i, point in enumerate(points):
        key = tuple(point[j] for j in used)
        if key not in known:
            known[key] = expr.xreplace({symbols[j]: point[j] or sp.S.Zero for j in used})
            if known[key].has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I):
                where = dict(zip(symbols, map(float, point), strict=True))
                raise ModelError(
                    f"{label} is not a finite real number at {where}; "
                    "give it a value there with Piecewise"
                )
        for term in sp.Add.make_args(known[key]):
            number, factor = term.as_coeff_Mul()
            vectors.setdefault(factor, np.zeros(len(points)))[i] += float(number)
    return {factor: vector for factor, vector in vectors.items() if vector.any()}


def _positions(axes: Sequence[Axis]) -> dict[sp.Symbol, np.ndarray]:
    return {axis.coordinate: axis.positions for axis in axes}


def operator(terms: Mapping[Orders, sp.Expr], axes: Sequence[Axis], space: str) -> Coefficient:
    size = _size(axes)
    parts: dict[sp.Expr, sparse.sparray] = {}
    for orders, coefficient in terms.items():
        factors = [
            _derivative(order, axis, space) for order, axis in zip(orders, axes, strict=True)
        ]
        derivative = reduce(sparse.kron, factors)
        for factor, weights in _on_grid(coefficient, _positions(axes), "L").items():
            parts[factor] = parts.get(factor, 0) + sparse.diags_array(weights) @ derivative
    return Coefficient.summed((size, size), parts)


def sampled(forcing: sp.Expr, axes: Sequence[Axis]) -> Coefficient:
    entries: dict[tuple[int, int], sp.Expr] = {}
    for factor, weights in _on_grid(forcing, _positions(axes), "f").items():
        for i in np.flatnonzero(weights).tolist():
            entries[i, 0] = entries.get((i, 0), 0) + float(weights[i]) * factor
    return Coefficient((_size(axes), 1), dict(sorted(entries.items())))


def covariance(variance: sp.Expr, axes: Sequence[Axis]) -> Coefficient:
    """⟨w(x) w(x')⟩ = Σ C_k cos k·(x − x')."""
    size = _size(axes)
    shape = tuple(axis.points for axis in axes)
    spectra = _on_grid(variance, {k(axis.coordinate): axis.wavenumbers for axis in axes}, "C")
    if len(spectra) * size**2 > 5e7:
        raise ModelError(
            f"C = {variance} mixes k with t or a parameter, which needs a dense matrix for each "
            "mode; write that parameter as a number, or coarsen the grid"
        )
    index = np.indices(shape).reshape(len(shape), -1).astype(np.int32)
    parts = {}
    for factor, spectrum in spectra.items():
        if (spectrum == spectrum[0]).all():
            parts[factor] = size * spectrum[0] * sparse.eye_array(size)
        else:
            matrix = np.fft.ifftn(spectrum.reshape(shape), norm="forward").real
            matrix = matrix[tuple(np.subtract.outer(i, i) for i in index)]
            parts[factor] = (matrix + matrix.T) / 2
    return Coefficient.summed((size, size), parts)
