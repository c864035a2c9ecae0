"""The linear system that one mode obeys, whose parameters include its wavenumbers.

Complex states are real and imaginary parts, unless all the symbols are real. A force adds two
states for each that feels it, as in `derive/systems.py`. If the modes couple, the one "mode" is the
whole lattice.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy import sparse

from magnusgen.derive.basis import split
from magnusgen.errors import ModelError
from magnusgen.model.calculus import slope
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.equations.terms import complex_parts
from magnusgen.model.fields.definition import FieldEquations, Pressure
from magnusgen.model.fields.lattice import Lattice
from magnusgen.model.fields.partials import fourier_symbol, plain_orders, source_of
from magnusgen.model.symbols import Own, k
from magnusgen.model.system import System
from magnusgen.model.terms import Terms
from magnusgen.parameters import Parameter


class ModeInput(NamedTuple):
    """A parameter of the system that each mode has a value of."""

    symbol: sp.Symbol
    kind: str  # "k" or "odd k"; or "real f" or "imaginary f", the parts of a constant forcing
    state: int
    axis: int = 0


class Reduction(NamedTuple):
    """A field's linear part as a system."""

    system: System
    inputs: list[ModeInput]
    is_complex: bool
    projection: Coefficient  # what a pressure leaves of a state; empty if there is none


def is_modal(field: FieldEquations, a: int, product: sp.Expr, coefficient: sp.Expr) -> bool:
    """Return whether a linear term in the rate of state a takes each mode to itself."""
    orders = plain_orders(product, len(field._axes))
    if orders is None or not field._is_uniform(coefficient):
        return False
    return all(
        not own.has_walls or (order % 2 == 0 and own.kind == other.kind)
        for order, own, other in zip(orders, field._ends[a], field._ends_of(product), strict=True)
    )


def _with_inverse(expr: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Return 1/expr, which is finite, and the factor 0 or 1 by which to drop it where expr is 0."""
    sizes = [abs(y) for x in complex_parts(expr) for y in split(sp.expand(x)).values()]
    vanishes = sp.Piecewise((1, sp.Eq(sp.Add(*sizes), 0, evaluate=False)), (0, True))
    return 1 / (expr + vanishes), 1 - vanishes


def _real_form(matrix: sp.MatrixBase, is_complex: bool) -> Coefficient:
    parts = [complex_parts(entry) for entry in matrix]
    real, imaginary = (sp.Matrix(*matrix.shape, each) for each in zip(*parts, strict=True))
    if not is_complex:
        return Coefficient.of(real)
    return Coefficient.of(real.row_join(-imaginary).col_join(imaginary.row_join(real)))


class _Symbols:
    """Turns a field's uniform operators into matrices in the wavenumbers."""

    def __init__(self, field: FieldEquations) -> None:
        self._field = field
        self._m = len(field.states)
        axes = field._axes
        self.inputs = [ModeInput(axis.odd, "odd k", 0, i) for i, axis in enumerate(axes)]
        self._wavenumbers: list[list[sp.Symbol]] = [[] for _ in field.states]
        for i, axis in enumerate(axes):  # States with like walls share their wavenumbers.
            kinds = [ends[i].kind if axis.has_walls else "" for ends in field._ends]
            for a, first in enumerate(map(kinds.index, kinds)):
                symbol = k(f"{axis.coordinate}{f' of {field.states[first]}' * bool(first)}")
                self._wavenumbers[a].append(symbol)
                if a == first:
                    self.inputs.append(ModeInput(symbol, "k", a, i))

    def of(self, terms: Terms, a: int) -> sp.Expr:
        """Return the symbol of terms in one quantity, in the modes of state a."""
        field = self._field
        parts: dict[sp.Expr, sp.Expr] = {}
        for product, coefficient in terms.items():
            orders = plain_orders(product, len(field._axes)) or ()
            symbol = fourier_symbol(orders, field._axes, field.space, self._wavenumbers[a])
            parts[coefficient] = parts.get(coefficient, 0) + symbol
        return sp.Add(*[coefficient * symbol for coefficient, symbol in parts.items()])

    def matrix(self, rows: Sequence[Terms]) -> sp.Matrix:
        """Return the matrix of terms in the states."""

        def entry(a: int, b: int) -> sp.Expr:
            state = self._field._quantities[b]
            return self.of({x: c for x, c in rows[a].items() if source_of(x) == state}, b)

        return sp.Matrix(len(rows), self._m, entry)

    def variance(self, expr: sp.Expr, a: int) -> sp.Expr:
        """Return a function of k for state a, as the mean over both signs of Nyquist's k."""
        axes = self._field._axes
        shared = [k(axis.coordinate) for axis in axes]
        flipped = {
            x: 2 * axis.odd - x
            for x, axis in zip(shared, axes, strict=True)
            if not axis.has_walls and axis.points % 2 == 0
        }
        if any(expr.xreplace({x: -x}) != expr for x in flipped):
            expr = (expr + expr.xreplace(flipped)) / 2
        return expr.xreplace(dict(zip(shared, self._wavenumbers[a], strict=True)))

    def noise(self) -> sp.Matrix:
        """Return C, or Q Q†, in which white noise gives each mode 1 over the volume."""
        field = self._field
        m = self._m
        if (given := field._covariance) is not None:
            return sp.Matrix(
                m, m, lambda a, b: self.variance(given[min(a, b), max(a, b)], min(a, b))
            )
        volume = math.prod(axis.length for axis in field._axes)
        total = sp.zeros(m)
        for noise, spectrum in field._spectra.items():
            variances = sp.diag(*[self.variance(spectrum, a) / volume for a in range(m)])
            total += variances * self.matrix(field._diffusion(noise))
        return total


def _with_pressure(
    symbols: _Symbols, pressure: Pressure, drift: sp.Matrix, inverse_mass: sp.Matrix
) -> tuple[sp.Matrix, sp.Matrix]:
    """Return a drift under which P z moves as the pressure would have it, and the projection P.

    With Q = I − P, the constrained state obeys z′ = (P L + P′) z. The rest, Q z, is made to follow
    the constraint as it turns, and to decay as the velocities do. So the noise need not be
    projected, its covariance stays regular, and P is applied once, after the step.
    """
    m = drift.rows
    gradient = inverse_mass * sp.Matrix([symbols.of(terms, 0) for terms in pressure.gradient])
    constraint = symbols.matrix([pressure.constraint])
    divisor = (constraint * gradient)[0]
    if sp.expand(divisor) == 0:
        raise ModelError(
            f"the pressure {pressure.name} does not act on the states in {pressure.label}, so it "
            "cannot keep that; put its gradient in their equations"
        )
    removed = gradient * constraint * _with_inverse(divisor)[0]
    projection = sp.eye(m) - removed
    is_velocity = [int(gradient[a] != 0 or constraint[a] != 0) for a in range(m)]
    rates = list(itertools.compress(drift.diagonal(), is_velocity))
    common = rates[0] if len(set(rates)) == 1 else sp.Add(*rates) / len(rates)
    isotropic = common * sp.diag(*is_velocity)
    turning = projection.applyfunc(slope) * (projection - removed)
    return isotropic + projection * (drift - isotropic) * projection + turning, projection


def _assembled(field: FieldEquations, inputs: list[ModeInput], *parts: Coefficient) -> System:
    drift, forcing, noise = parts
    kind = "C" if field._covariance is not None else "QQT" if noise else "none"
    extras = {each.symbol: Parameter(each.symbol.name, 0.0) for each in inputs}
    return System._assembled(
        field,
        field._parameters | extras,
        _drift=drift,
        _forcing=forcing,
        _noise=Coefficient((drift.shape[0], 0)) if kind == "none" else noise,
        _noise_kind=kind,
    )


def reduce_to_modes(
    field: FieldEquations, linear: Sequence[Terms], forced: Sequence[int], pushed: Sequence[int]
) -> Reduction:
    """Return one mode's system. States in `forced` feel a force, and in `pushed` a constant f."""
    symbols = _Symbols(field)
    m = len(field.states)
    inverse_mass = sp.eye(m)
    for a, terms in enumerate(field._mass):
        if terms:
            inverse_mass[a, a] = sp.Mul(*_with_inverse(symbols.of(terms, a)))
    drift = inverse_mass * symbols.matrix(linear)
    noise = symbols.noise()
    if field._covariance is None:
        noise = inverse_mass * noise * inverse_mass
    projection = sp.zeros(m)
    if field._pressure:
        drift, projection = _with_pressure(symbols, field._pressure, drift, inverse_mass)
    if field._pressure and field._covariance is not None:  # The two parts are kept apart.
        removed = sp.eye(m) - projection
        noise = projection * noise * projection.T + removed * noise * removed.T
    if any(complex_parts(entry)[1] != 0 for entry in projection):
        raise ModelError(
            "the pressure's terms and the constraint mix odd and even derivatives; "
            "write them as a gradient and a divergence"
        )

    count = len(forced)
    drift = sp.diag(drift, sp.zeros(2 * count))
    noise = sp.diag(noise, sp.zeros(2 * count))
    for j, a in enumerate(forced):
        drift[a, m + j] = inverse_mass[a, a]
        drift[m + j, m + count + j] = 1
    is_complex = any(complex_parts(entry)[1] != 0 for entry in [*drift, *noise])
    size = drift.rows * (1 + is_complex)
    matrices = [_real_form(drift, is_complex), _real_form(noise, is_complex)]
    used = set().union(*[x.free_symbols for each in matrices for x in each.expressions()])
    used |= projection.free_symbols | inverse_mass.free_symbols
    inputs = [each for each in symbols.inputs if each.symbol in used]
    forcing = {}
    for part, kind in enumerate(["real f", "imaginary f"][: 1 + is_complex]):
        for a in pushed:
            symbol = Own(f"f_{field.states[a]}{['_re', '_im'][part] * is_complex}", real=True)
            inputs.append(ModeInput(symbol, kind, a))
            forcing[part * drift.rows + a, 0] = inverse_mass[a, a] * symbol
    system = _assembled(field, inputs, matrices[0], Coefficient((size, 1), forcing), matrices[1])
    return Reduction(system, inputs, is_complex, _real_form(projection, False))


def reduce_to_lattice(field: FieldEquations, cause: str, forced: Sequence[int]) -> Reduction:
    """Return the system of all points. `cause` names the term that couples the modes."""
    lattice = Lattice(field, cause, 3 if forced else 1)
    drift, forcing, noise, projection = lattice.coefficients()
    if forced:
        n = drift.shape[0]
        entry = sparse.kron(
            np.eye(len(field.states))[:, forced], sparse.eye_array(math.prod(field.shape))
        )
        entry = projection.numeric(float) @ entry if projection else entry
        count = entry.shape[1]
        size = n + 2 * count
        blocks = [[sparse.coo_array((n, n)), entry, None], [None, None, sparse.eye_array(count)]]
        coupling = sparse.coo_array(sparse.block_array(blocks))
        drift = _resized([*drift.bulk, (sp.S.One, coupling)], size)
        forcing = Coefficient((size, 1), forcing.entries)
        noise = _resized(noise.bulk, size)
    return Reduction(_assembled(field, [], drift, forcing, noise), [], False, projection)


def _resized(bulk: Sequence[tuple[sp.Expr, Any]], size: int) -> Coefficient:
    """Return a matrix of numeric parts in the corner of a larger one."""
    shape = size, size
    parts = [(x, sparse.coo_array((y.data, y.coords), shape)) for x, y in bulk]
    return Coefficient(shape, {}, tuple(parts))
