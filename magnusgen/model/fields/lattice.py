"""A field whose modes couple, as a large sparse system with a state for each point."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from magnusgen.errors import ModelError
from magnusgen.model.coefficients import MAX_STATES, Coefficient
from magnusgen.model.fields.boundaries import wall_term
from magnusgen.model.fields.grid import Axis, Ends
from magnusgen.model.fields.partials import Partial, source_of, stencil, summed, terms_of
from magnusgen.model.symbols import Wavenumber, k
from magnusgen.model.terms import Terms

Summands = dict[sp.Expr, Any]  # a sum of expressions times matrices, or vectors, of numbers
_MOST_DENSE_FLOATS = 5e7
_ROUNDING = 1e-13  # of a projection's entries
_OPPOSITE = {"value": "derivative", "derivative": "value"}


def _on_grid(
    expr: sp.Expr, values: Mapping[sp.Symbol, np.ndarray], label: str, wanted: Any = None
) -> dict[sp.Expr, np.ndarray]:
    """`expr` at every point, in C order, as a sum of expressions times vectors of numbers.

    If `wanted` lists some points, it is left 0 at the others.
    """
    points = list(itertools.product(*[map(sp.Float, each.tolist()) for each in values.values()]))
    used = [i for i, symbol in enumerate(values) if symbol in expr.free_symbols]
    symbols = list(values)
    known = {}
    vectors: dict[sp.Expr, np.ndarray] = {}
    for i in range(len(points)) if wanted is None else wanted:
        point = points[i]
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


def _added(total: Summands, parts: Summands) -> None:
    for factor, numbers in parts.items():
        total[factor] = total[factor] + numbers if factor in total else numbers


def _product(left: Summands, right: Summands) -> Summands:
    total: Summands = {}
    for (x, a), (y, b) in itertools.product(left.items(), right.items()):
        _added(total, {x * y: a @ b})
    return total


def _transposed(parts: Summands) -> Summands:
    return {factor: numbers.T for factor, numbers in parts.items()}


def reach(expr: sp.Expr, i: int) -> int:
    """Return how many points away along axis i the stencils in an expression read."""
    own = (expr.orders[i] + 1) // 2 if isinstance(expr, Partial) else 0
    return own + max((reach(part, i) for part in expr.args if part.has(Partial)), default=0)


def _extension(axis: Axis, ends: Ends, halo: int) -> sparse.csr_array:
    """Return the matrix that adds so many mirror points on each side."""
    n = axis.points
    crossings, rest = np.divmod(np.arange(-halo, n + halo), n)
    lower, upper = ends.signs if halo else (1, 1)
    signs = np.where(crossings % 2, np.where(crossings < 0, lower, upper), 1.0)
    signs *= (lower * upper) ** (np.abs(crossings) // 2)
    columns = np.where(crossings % 2, n - 1 - rest, rest)
    return sparse.csr_array((signs, (np.arange(n + 2 * halo), columns)), (n + 2 * halo, n))


def _derivative(order: int, bias: int, axis: Axis, size: int, space: str) -> sparse.csr_array:
    """Return a derivative on a ring of that many points, which may include mirror points."""
    if space == "spectral" and order:
        column = np.fft.ifft((1j * axis.wavenumbers) ** order).real
        column = (column + (-1) ** order * np.roll(column[::-1], 1)) / 2
        return sparse.csr_array(column[np.subtract.outer(np.arange(size), np.arange(size))])
    weights = stencil(order, bias, axis.spacing)
    rows = np.arange(size).repeat(len(weights))
    columns = (rows + np.tile(np.arange(len(weights)), size) - len(weights) // 2) % size
    matrix = sparse.csr_array((np.tile(weights, size), (rows, columns)), (size, size))
    matrix.eliminate_zeros()
    return matrix


def _waves(axis: Axis, ends: Ends) -> np.ndarray:
    """Return a column for each mode, with a mean square of 1."""
    phases = np.outer(axis.positions, ends.wavenumbers(axis))
    if not ends.has_walls:
        return np.exp(1j * phases)
    waves = np.sin(phases) if ends.kind.startswith("value") else np.cos(phases)
    return waves / np.sqrt((waves**2).mean(0))


class Lattice:
    """Puts a field's terms on its grid. `cause` is the term that couples the modes."""

    def __init__(self, field: Any, cause: str = "", copies: int = 1) -> None:
        self._field = field
        self._axes = field._axes
        self._points = math.prod(field.shape)
        self._m = len(field.states)
        most = MAX_STATES // (self._m * copies)
        if self._points > most:
            fitting = [
                max(int(n * (most / self._points) ** (1 / len(field.shape))), 2)
                for n in field.shape
            ]
            reason = f"{cause} couples the modes, so each point is a state; " if cause else ""
            raise ModelError(
                f"{reason}the grid has {self._points} points, and at most {most} fit in a System, "
                f"as {'×'.join(map(str, fitting))} would; coarsen it, or make the coefficients "
                "uniform"
            )

    def _matrix(self, product: sp.Expr, coefficient: sp.Expr, ends: Sequence[Ends]) -> Summands:
        """Return a linear term's matrix, from the outermost factor in, with homogeneous walls."""
        axes = self._axes
        halos = [reach(product, i) * axis.has_walls for i, axis in enumerate(axes)]
        sizes = [axis.points + 2 * halo for axis, halo in zip(axes, halos, strict=True)]
        positions = {}
        crops = []
        for axis, halo, size in zip(axes, halos, sizes, strict=True):
            positions[axis.coordinate] = axis.positions[0] + (np.arange(size) - halo) * axis.spacing
            crops.append(sparse.eye_array(axis.points, size, k=halo))
        parts = {sp.S.One: sparse.csr_array(reduce(sparse.kron, crops))}
        while parts:
            read = np.unique(np.concatenate([x.indices[x.data != 0] for x in parts.values()]))
            weights = _on_grid(
                coefficient, positions, f"the coefficient {coefficient}", read.tolist()
            )
            parts = _product(parts, {x: sparse.diags_array(w).tocsr() for x, w in weights.items()})
            if not isinstance(product, Partial):
                break
            spaces = itertools.repeat(self._field.space)
            factors = map(_derivative, product.orders, product.bias, axes, sizes, spaces)
            parts = _product(parts, {sp.S.One: sparse.csr_array(reduce(sparse.kron, factors))})
            ((product, coefficient),) = terms_of(product.inner).items()
        return _product(parts, {sp.S.One: reduce(sparse.kron, map(_extension, axes, ends, halos))})

    def _placed(self, parts: Summands, a: int, b: int, shape: tuple[int, int]) -> Summands:
        """Return a matrix of so many blocks that has these parts in block (a, b)."""
        place = sparse.coo_array(([1.0], ([a], [b])), shape)
        return {factor: sparse.csr_array(sparse.kron(place, x)) for factor, x in parts.items()}

    def _operator(self, rows: Sequence[Terms]) -> Summands:
        """Return the matrix of terms in the states."""
        total: Summands = {}
        for a, terms in enumerate(rows):
            for product, coefficient in terms.items():
                b = self._field._quantities.index(source_of(product))
                block = self._matrix(product, coefficient, self._field._ends[b])
                _added(total, self._placed(block, a, b, (len(rows), self._m)))
        return total

    def _column(self, rows: Sequence[Terms], ends: Sequence[Sequence[Ends]]) -> Summands:
        """Return the matrix of terms in one quantity that is no state, with ends for each row."""
        total: Summands = {}
        for a, terms in enumerate(rows):
            for product, coefficient in terms.items():
                block = self._matrix(product, coefficient, ends[a])
                _added(total, self._placed(block, a, 0, (len(rows), 1)))
        return total

    def _sampled(self, exprs: Sequence[sp.Expr]) -> Summands:
        positions = {axis.coordinate: axis.positions for axis in self._axes}
        total: Summands = {}
        for a, expr in enumerate(exprs):
            for factor, values in _on_grid(expr, positions, "f").items():
                _added(total, {factor: np.kron(np.eye(len(exprs))[a], values)})
        return total

    def _kernel(self, variance: sp.Expr, ends: Sequence[Ends]) -> Summands:
        """Return ⟨w(x) w(x′)⟩ = Σ C_k φ_k(x) φ_k(x′)* for the modes φ_k."""
        pairs = list(zip(self._axes, ends, strict=True))
        spectra = _on_grid(variance, {k(x.coordinate): own.wavenumbers(x) for x, own in pairs}, "C")
        if len(spectra) * self._points**2 > _MOST_DENSE_FLOATS:
            raise ModelError(
                f"C = {variance} mixes k with t or a parameter, which needs a dense matrix for "
                "each mode; write that parameter as a number, or coarsen the grid"
            )
        parts = {}
        for factor, spectrum in spectra.items():
            if (spectrum == spectrum[0]).all():
                parts[factor] = self._points * spectrum[0] * sparse.eye_array(self._points)
                continue
            products = spectrum.reshape(self._field.shape)
            for (
                axis,
                own,
            ) in pairs:  # Each turn trades a first axis of modes for two last of points.
                waves = _waves(axis, own)
                products = (np.moveaxis(products, 0, -1)[..., None, :] * waves) @ waves.conj().T
            order = [*range(0, products.ndim, 2), *range(1, products.ndim, 2)]
            parts[factor] = sparse.csr_array(
                products.real.transpose(order).reshape(self._points, -1)
            )
        return parts

    def _covariance(self) -> Summands:
        total: Summands = {}
        for (a, b), variance in self._field._covariance.todok().items():
            block = self._kernel(variance, self._field._ends[b])
            _added(total, self._placed(block, a, b, (self._m, self._m)))
        return total

    def _diffusion(self) -> Summands:
        """Return Q Qᵀ. White noise has the variance 1 over a cell's volume."""
        field = self._field
        volume = math.prod(axis.length for axis in self._axes)
        total: Summands = {}
        for noise, spectrum in field._spectra.items():
            own = [{x: c for x, c in terms.items() if x.has(noise)} for terms in field._noise]
            ends = next(x for x, terms in zip(field._ends, own, strict=True) if terms)
            kernel = self._kernel(spectrum / volume, ends)
            is_uniform = all(field._is_uniform(summed(terms)) for terms in own)
            if is_uniform or not spectrum.has(Wavenumber):
                blocks = {x: sparse.kron(sparse.eye_array(self._m), y) for x, y in kernel.items()}
                _added(total, _product(self._operator(field._diffusion(noise)), blocks))
            else:  # An amplitude does not commute with a spectrum, so both stay as they are.
                amplitude = self._column(own, [_opposite(ends)] * self._m)
                _added(total, _product(_product(amplitude, kernel), _transposed(amplitude)))
        return total

    def _projection(self) -> Summands:
        """Return I − G (C G)⁺ C for the gradient G and the constraint C, or nothing."""
        pressure = self._field._pressure
        if pressure is None:
            return {}
        # The pressure's mirror points make its gradient the adjoint of the divergence.
        gradient = self._column(pressure.gradient, list(map(_opposite, self._field._ends)))
        constraint = self._operator([pressure.constraint])
        if len(gradient) > 1 or len(constraint) > 1:
            raise ModelError(
                f"where the modes couple, the terms of the pressure {pressure.name} and those of "
                f"{pressure.label} may each have only one factor in t and the parameters; "
                "write the others as numbers, and drop any shear"
            )
        (g,), (c,) = gradient.values(), constraint.values()
        across = g @ np.linalg.pinv((c @ g).toarray(), 1e-10) @ c
        projection = np.eye(len(across)) - across
        return {sp.S.One: sparse.csr_array(projection * (np.abs(projection) > _ROUNDING))}

    def coefficients(self) -> tuple[Coefficient, ...]:
        """Return L, f, C or Q Qᵀ, and a pressure's projection."""
        field = self._field
        if any(field._mass):
            raise ModelError(
                "a derivative in space of the highest rate needs modes that do not couple; "
                "solve for that rate, or make the box periodic and the coefficients uniform"
            )
        drift = self._operator(field._linear)
        forcing = self._sampled(total_forcing(field, field._linear))
        noise = self._diffusion() if field._covariance is None else self._covariance()
        projection = self._projection()
        if projection:
            drift = _product(projection, _product(drift, projection))
            forcing = _product(projection, forcing)
            noise = _product(projection, _product(noise, _transposed(projection)))
        size = self._m * self._points
        entries: dict[tuple[int, int], sp.Expr] = {}
        for factor, weights in forcing.items():
            for i in np.flatnonzero(weights).tolist():
                entries[i, 0] = entries.get((i, 0), 0) + float(weights[i]) * factor
        return (
            Coefficient.summed((size, size), drift),
            Coefficient((size, 1), dict(sorted(entries.items()))),
            Coefficient.summed((size, size), {x: (y + y.T) / 2 for x, y in noise.items()}),
            Coefficient.summed((size, size), projection),
        )


def _opposite(ends: Sequence[Ends]) -> list[Ends]:
    """Return the homogeneous ends of what a field with these ends is the derivative of."""
    return [Ends("-".join(_OPPOSITE.get(x, x) for x in each.kind.split("-"))) for each in ends]


def total_forcing(field: Any, linear: Sequence[Terms]) -> list[sp.Expr]:
    """Return each state's forcing, with what the walls add through these terms."""

    def from_walls(product: sp.Expr) -> sp.Expr:
        return wall_term(product, field._axes, field._ends_of(product), field.space)

    return [
        sp.Add(own, *[coefficient * from_walls(product) for product, coefficient in terms.items()])
        for own, terms in zip(field._forcing, linear, strict=True)
    ]
