"""`equations` with a grid: reading its options, and sorting each rate's terms."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.labelled import by_name
from magnusgen.model.calculus import slope, tidy
from magnusgen.model.coefficients import Coefficient, read
from magnusgen.model.equations.definitions import eliminated
from magnusgen.model.equations.laws import read_laws, split_parameters, with_parts, written_out
from magnusgen.model.equations.reduction import Row
from magnusgen.model.equations.terms import complex_parts, unwrapped
from magnusgen.model.expressions import expression, sympified
from magnusgen.model.fields.boundaries import wall_term
from magnusgen.model.fields.definition import FieldEquations, Pressure, on_grid
from magnusgen.model.fields.grid import (
    Ends,
    Translate,
    checked_space,
    coordinate_names,
    read_axis,
    read_shear,
    read_walls,
)
from magnusgen.model.fields.laboratory import Laboratory
from magnusgen.model.fields.partials import (
    Noise,
    Partial,
    Quantity,
    along,
    source_of,
    staggered,
    summed,
)
from magnusgen.model.fields.solving import SolvedEquations, real_rows
from magnusgen.model.noise import require_variance, symmetrised
from magnusgen.model.scope import Scope
from magnusgen.model.symbols import GENERIC_VALUE, Wavenumber, t
from magnusgen.model.terms import Terms


class _Reader:
    """Takes what the user wrote to real terms on the grid, in one scope of parameters."""

    def __init__(self, grid: Any, shear: Any, params: Any) -> None:
        params, self._split = split_parameters(params)
        self.scope = Scope(params, coordinate_names(grid), "coordinate")
        self.axes = tuple(map(read_axis, self.scope.variables(), grid.values()))
        for axis in (x for x in self.axes if x.points < 2):
            raise ModelError(
                f"grid[{axis.coordinate}] has one point, so nothing can vary along it; give it at "
                "least 2, or drop that coordinate from the grid and the unknowns"
            )
        self.deformation = read_shear(shear, self.axes, self._strain)
        self.laboratory = Laboratory(self.axes, self.deformation)

    def prepared(self, expr: Any) -> Any:
        """Return it with our own t and coordinates, and with complex parameters in parts."""
        expr = self.scope.symbolic(written_out(expr))
        own = self._split | {axis.coordinate.name: axis.coordinate for axis in self.axes}
        return expr.xreplace({x: own[x.name] for x in expr.atoms(sp.Symbol) if x.name in own})

    def _bound_part(self, expr: sp.Expr, label: str) -> sp.Expr:
        leaves = {x: sp.Dummy(real=True) for x in expr.atoms(Partial, Quantity)}
        flat = self.scope.bind(
            expr.xreplace(leaves), label, variables=None, passed={*leaves.values()}
        )
        back = {}
        for leaf, symbol in leaves.items():
            if isinstance(leaf, Partial) and flat.has(symbol):
                leaf = leaf.func(self._bound_part(leaf.inner, label), *leaf.args[1:])
            back[symbol] = leaf
        return flat.xreplace(back)

    def _bound(self, expr: sp.Expr, label: str) -> sp.Expr:
        """Return it checked, and in the scope's own parameters. It may be complex."""
        real, imaginary = (self._bound_part(part, label) for part in complex_parts(expr))
        return real + sp.I * imaginary

    def _strain(self, given: Any, label: str) -> sp.Expr:
        strain = self.scope.bind(self.prepared(sympified(given, label)), label, variables=None)
        self.scope.watch(strain, f"the strain in {label}")
        return strain

    def formula(self, given: Any, label: str) -> sp.Expr:
        """Return an expression that holds no unknown."""
        return self.laboratory.moved(self._bound(self.prepared(sympified(given, label)), label))

    def of_modes(self, given: Any, label: str) -> sp.Expr:
        """Return an expression in the laboratory's wavenumbers."""
        expr = self.prepared(sympified(with_parts(given, self._split), label))
        reason = "that is a mode's variance, so use the wavenumber k(x) instead"
        return self.scope.bind(expr, label, variables=reason, wavenumbers=True)

    def term(
        self, expr: sp.Expr, label: str, names: Mapping[str, sp.Expr] | None = None
    ) -> sp.Expr:
        """Return an expression in the unknowns. A symbol that is no parameter may be in `names`."""
        expr = self.laboratory.translated(expr, label)
        plain = (x for x in expr.free_symbols if type(x) is sp.Symbol)
        named = [x for x in plain if x.name in (names or ()) and not self.scope.declares(x.name)]
        return self._bound(expr.xreplace({x: (names or {})[x.name] for x in named}), label)

    def watch_derivatives(self) -> None:
        """Note what was differentiated in time, which a run must see no jump in."""
        for expr, label in self.laboratory.differentiated.items():
            generic = expr.xreplace(dict.fromkeys(expr.atoms(Partial, Quantity), GENERIC_VALUE))
            self.scope.watch(generic, f"what {label} differentiates")


def _terms_where(rates: Sequence[Terms], is_wanted: Callable[[Any], bool]) -> list[Terms]:
    """Return the terms whose source is wanted. That of a nonlinear one is None."""
    return [
        {x: c for x, c in terms.items() if x != 1 and is_wanted(source_of(x))} for terms in rates
    ]


def _pressure(
    equations: SolvedEquations, constraint: Row, rates: Sequence[Terms], reader: _Reader, space: str
) -> Pressure:
    (name,) = equations.pressures
    symbol = Quantity(name, real=True)
    for terms, label in zip(
        _terms_where(rates, lambda x: x is None), equations.labels, strict=True
    ):
        for product in (x for x in terms if x.has(symbol)):
            raise ModelError(
                f"{label} holds {product}, which is not linear in the pressure {name}; "
                "take that whole term as the pressure, or drop it"
            )
    gradient = _terms_where(rates, lambda source: source == symbol)
    return Pressure(name, gradient, on_grid(constraint.terms, reader.axes, space), constraint.label)


def _ends_of_states(
    equations: SolvedEquations, walls: Mapping[str, list[Ends]], used: sp.Expr
) -> list[list[Ends]]:
    """Return each state's ends. A rate has the rates of the amounts, if any term needs them."""
    found = []
    for state in equations.quantities:
        name, parts = next(x for x in equations.parts.items() if state.base in x[1])
        is_needed = not state.order or any(x.has(state) for x in used.atoms(Partial))

        def own(amount: sp.Expr, i: int = parts.index(state.base), order: int = state.order) -> Any:
            part = complex_parts(amount)[i]
            return expression(sp.Derivative(part, (t, order)) if order else part, "walls")

        for ends in walls[name] if len(parts) == 1 else ():
            if sp.expand(complex_parts(ends.lower + sp.pi * ends.upper)[1]) != 0:
                raise ModelError(
                    f"walls gives the real unknown {name} a complex condition; drop its i"
                )
        found.append([Ends(x.kind, *map(own, x[1:] if is_needed else ())) for x in walls[name]])
    return found


def _read_covariance(given: Any, names: list[str], bind: Callable[..., Any]) -> sp.ImmutableMatrix:
    try:
        ordered = by_name(given, names, "C", (0, 1))
    except ValueError as error:
        raise ModelError(str(error)) from None
    matrix = read(ordered, "C", bind).matrix
    if matrix.shape != (len(names), len(names)):
        raise ModelError(
            f"C has shape {matrix.shape}; expected a row and a column for each of {names}, as "
            "sympy.diag makes"
        )
    return matrix


def _read_observables(given: Any, translate: Translate, states: Collection[Quantity]) -> dict:
    """Return each density on the grid. A complex one becomes two."""
    if not isinstance(given, Mapping | None) or not all(isinstance(x, str) for x in given or ()):
        raise ModelError(f"observables must map names to expressions, not {given!r:.60}")
    found: dict[str, sp.Expr] = {}
    for name, value in (given or {}).items():
        label = f"observable {name!r}"
        real, imaginary = complex_parts(unwrapped(translate(value, label)))
        for other in (real + sp.I * imaginary).atoms(Quantity).difference(states):
            raise ModelError(f"{label} holds {other}, which is no state; use {list(states)}")
        is_real = sp.expand(imaginary) == 0
        parts = {name: real} if is_real else {f"{name}_re": real, f"{name}_im": imaginary}
        for part in parts.keys() & found.keys():
            raise ModelError(f"two observables have the name {part!r}, as a complex one is split")
        found |= parts
    return found


def _require_covariance(covariance: sp.MatrixBase, defaults: Mapping[sp.Symbol, float]) -> None:
    """Refuse a C that is not symmetric, or not even in k."""
    symmetrised(
        Coefficient.of(covariance),
        "C",
        {**defaults, **dict.fromkeys(covariance.atoms(Wavenumber), 1.0)},
    )
    for (i, j), entry in covariance.todok().items():
        require_variance(entry if i == j else entry**2, defaults)
        if i != j and tidy(entry - entry.xreplace({x: -x for x in entry.atoms(Wavenumber)})) != 0:
            raise ModelError(f"C[{i}, {j}] = {entry} changes when k changes sign; make it even")


def _require_box(field: FieldEquations, labels: Sequence[str]) -> None:
    """Refuse walls that do not go with the other options, and a shear that has no flow."""
    axes = field._axes
    if field.space != "fd2" and any(axis.has_walls for axis in axes):
        raise ModelError("walls need space='fd2'; Fourier's modes are for a periodic box")
    for (i, j), strain in field._deformation.todok().items():
        x, y = axes[i].coordinate, axes[j].coordinate
        if i != j and (axes[i].has_walls or axes[j].has_walls):
            raise ModelError(f"shear[{x}, {y}] needs both axes to be periodic; drop their walls")
        for state, terms, label in zip(field._quantities, field._linear, labels, strict=True):
            left = terms.get(along(state, axes, i, label), sp.S.Zero)
            is_ramp = left.has(y) and not slope(left, y).has(y)
            if i != j and strain.has(t) and is_ramp and not any(field._force):
                raise ModelError(
                    f"under shear, {label} is left with {left} times ∂{state}/∂{x}, which jumps at "
                    "the box's edge; give it the flow's term, "
                    f"strain.diff(t)*{y}*{state}.diff({x}), beside the derivative in time"
                )
    pressure = field._pressure
    if pressure:
        inflow = [
            c * wall_term(x, axes, field._ends_of(x), field.space)
            for x, c in pressure.constraint.items()
        ]
        if sp.Add(*inflow) != 0:
            raise ModelError(
                f"the walls or the jump put a source in {pressure.label}, and a constraint must be "
                "homogeneous; subtract a flow that has those values"
            )


def field_equations(
    laws: Any,
    *,
    grid: Any,
    space: Any = "fd2",
    walls: Any = None,
    shear: Any = None,
    dealias: Any = False,
    states: Any = None,
    params: Any = None,
    C: Any = None,
    observables: Any = None,
    name: str = "field",
    **others: Any,
) -> FieldEquations:
    """Return the field that obeys these equations; see `equations`."""
    for option in others:
        raise TypeError(f"a field takes no {option}=; see help(equations) for what it does take")
    if dealias not in (True, False):
        raise ModelError(f"dealias must be True or False, not {dealias!r:.60}")
    space = checked_space(space)
    reader = _Reader(grid, shear, params)
    axes = reader.axes
    laboratory = reader.laboratory

    motion, definitions = eliminated(read_laws(laws, reader.prepared))
    rows = [
        row for label, law in motion.items() for row in real_rows(label, reader.term(law, label))
    ]
    equations = SolvedEquations(rows, laboratory.parts, states)
    constraint = equations.constraint()
    rates = [on_grid(terms, axes, space) for terms in equations.rates(axes)]
    quantities = equations.quantities
    names = [state.name for state in equations.states]

    noise = _terms_where(rates, lambda source: isinstance(source, Noise))
    noises = list(sp.ordered(sp.Tuple(*map(summed, noise)).atoms(Noise)))
    if noises and C is not None:
        raise ModelError(f"{noises[0]} and C= each set the noise; give only one")
    spectra = {x: reader.of_modes(laboratory.spectra[x], f"the spectrum of {x}") for x in noises}
    covariance = None if C is None else _read_covariance(C, names, reader.of_modes)

    by_symbol = dict(zip(names, quantities, strict=True))
    by_symbol |= {x.name: laboratory.translated(y, x.name) for x, y in definitions.items()}

    def density(given: Any, label: str) -> sp.Expr:
        expr = reader.prepared(sympified(given, label)).xreplace(definitions)
        expr = reader.term(expr, label, by_symbol)
        return staggered(expr, axes) if space == "fd2" else expr

    densities = _read_observables(observables, density, quantities)
    conditions = read_walls(walls, axes, list(equations.parts), reader.formula)
    ends = _ends_of_states(
        equations, conditions, sp.Tuple(*map(summed, rates), *densities.values())
    )
    reader.watch_derivatives()

    field = FieldEquations()
    field._set(
        name=name,
        states=tuple(equations.states),
        space=space,
        _axes=tuple(replace(x, has_walls=y.has_walls) for x, y in zip(axes, ends[0], strict=True)),
        _quantities=tuple(quantities),
        _ends=ends,
        _linear=_terms_where(rates, lambda source: source in quantities),
        _forcing=[terms.get(sp.S.One, sp.S.Zero) for terms in rates],
        _force=_terms_where(rates, lambda source: source is None),
        _noise=noise,
        _spectra={x: laboratory.moved(spectrum) for x, spectrum in spectra.items()},
        _covariance=None if covariance is None else laboratory.moved(covariance),
        _mass=[equations.mass.get(x.rate) for x in quantities],
        _pressure=constraint and _pressure(equations, constraint, rates, reader, space),
        _observables=densities,
        _deformation=sp.ImmutableMatrix(reader.deformation),
        _dealias=bool(dealias),
        _parameters=reader.scope.parameters(),
        _assumed=reader.scope.assumed(["t"]),
        _continuous=reader.scope.continuous,
    )
    for symbol, spectrum in spectra.items():
        require_variance(spectrum, field.params, f"the spectrum of {symbol}")
    if covariance is not None:
        _require_covariance(covariance, field.params)
    _require_box(field, equations.labels)
    return field
