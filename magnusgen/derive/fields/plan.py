"""Everything that a field's generated module needs, computed before any of it is written."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from magnusgen.derive.features import Features, table_spans
from magnusgen.derive.fields.diagonal import Diagonal, diagonal_form
from magnusgen.derive.fields.modes import Reduction, is_modal, reduce_to_lattice, reduce_to_modes
from magnusgen.derive.fields.programs import Program, force_program, observing_program
from magnusgen.derive.fields.timing import common_periodicity, spread_features
from magnusgen.derive.linearising import about_zero, named_parts
from magnusgen.derive.options import Options
from magnusgen.derive.periods import Dependence
from magnusgen.derive.systems import SystemPlan, plan_system
from magnusgen.errors import ModelError
from magnusgen.model.equations.terms import unwrapped
from magnusgen.model.fields.definition import FieldEquations
from magnusgen.model.fields.lattice import total_forcing
from magnusgen.model.fields.partials import Partial, Quantity, applied, repeatedly, summed, terms_of
from magnusgen.model.symbols import t
from magnusgen.model.terms import Terms


@dataclass(frozen=True)
class FieldPlan:
    """What is linear and uniform is one system for each mode. The rest is a force."""

    field: FieldEquations
    options: Options
    reduction: Reduction
    mode: SystemPlan
    coupling: str  # the term that couples the modes, if one does
    diagonal: Diagonal | None
    forcing: list[sp.Expr]  # at the points, unless the lattice or the force has it
    forced: list[int]  # the states that feel a force
    programs: dict[str, Program]
    linear_part: str  # of the force, as a warning names it
    features: Features
    path_features: Features  # of what the steps must resolve beside a force
    periodicity: list[Dependence]
    constant: bool
    tables: list[tuple[str, float, float]]

    @property
    def summary(self) -> str:
        """What the states of the linear system are, for a reader."""
        states = ", ".join(map(str, self.field.states))
        if self.coupling:
            text = f"One system holds {states} at all points, as {self.coupling} couples modes."
        else:
            text = f"Each mode of {states} is a linear system, with its wavenumbers as parameters."
        if self.forced:
            text += " Two more states for each that feels the force give that its weights."
        if self.reduction.is_complex:
            text += " The real parts of all these come first, and then the imaginary ones."
        if self.field._pressure and not self.coupling:
            text += " What the pressure removes moves on its own, and is dropped after each step."
        return text


def _first_coupling(field: FieldEquations, rows: Sequence[Terms]) -> sp.Expr | None:
    """Return a linear term that takes one mode to others, if there is one."""
    for a, terms in enumerate(rows):
        for product in sp.ordered(terms):
            if not is_modal(field, a, product, terms[product]):
                return terms[product] * product
    return None


def _coupling(field: FieldEquations) -> str:
    """Name what calls for the lattice. Beside a force, a linear term can join that instead."""
    has_walls = any(axis.has_walls for axis in field._axes)
    if pressure := field._pressure:
        terms = [*pressure.gradient, pressure.constraint]
        if has_walls or not all(field._is_uniform(summed(x)) for x in terms):
            return f"the pressure {pressure.name}, between walls or with a factor in space,"
    masses = [_as_states(field, a) for a in range(len(field.states))]
    if _first_coupling(field, masses) is not None:
        return "the derivative of a rate"
    for noise in field._spectra:
        if _first_coupling(field, field._diffusion(noise)) is not None:
            own = sp.Add(
                *[c * x for terms in field._noise for x, c in terms.items() if x.has(noise)]
            )
            return f"the noise term {sp.sstr(own, full_prec=False)}"
    if field._covariance is not None:
        rows = [
            {state: sp.S.One for state, x in zip(field._quantities, row, strict=True) if x != 0}
            for row in field._covariance.tolist()
        ]
        if _first_coupling(field, rows) is not None:
            return "C, between states with unlike walls,"
    term = _first_coupling(field, field._linear)
    if term is None or (any(field._force) and field._covariance is None):
        return ""
    return f"the term {sp.sstr(term, full_prec=False)}"


def _as_states(field: FieldEquations, a: int) -> Terms:
    """Return a state's mass as if it acted on the state, and not on its rate."""
    state = field._quantities[a]
    return {applied(x, state, field._axes): c for x, c in (field._mass[a] or {}).items()}


def _linear_part(field: FieldEquations) -> str:
    """Return the terms of the force that are linear about 0, as text."""

    def linearised(expr: sp.Expr) -> sp.Expr:
        leaves = {x: sp.Dummy(real=True) for x in expr.atoms(Partial, Quantity)}
        values = {
            symbol: repeatedly(linearised(x.inner), field._axes, x.orders, "")
            if isinstance(x, Partial)
            else x
            for x, symbol in leaves.items()
        }
        return about_zero(unwrapped(expr.xreplace(leaves)), list(values)).xreplace(values)

    return named_parts(field.states, [linearised(summed(terms)) for terms in field._force])


def _require_plain_scheme(options: Options) -> None:
    if options.method != "magnus" or options.exponential or options.forcing != "magnus":
        raise ModelError(
            "method=, exponential= and forcing= are for comparing schemes on a linear field whose "
            "forcing is constant, or on a scalar that keeps C; drop them"
        )


def plan_field(field: FieldEquations, options: Options) -> FieldPlan:
    """Reduce a field to what the runtime solves."""
    coupling = _coupling(field)
    if coupling and not field._has_state_axis:
        raise ModelError(
            f"{coupling} in L varies in space, which couples the Fourier modes; write the field "
            "with equations(), or generate field.to_system()"
        )
    m = len(field.states)
    is_nonlinear = any(field._force)
    exact = [
        {x: c for x, c in terms.items() if coupling or is_modal(field, a, x, c)}
        for a, terms in enumerate(field._linear)
    ]
    stepped = [{x: c for x, c in field._linear[a].items() if x not in exact[a]} for a in range(m)]
    forcing = [sp.S.Zero] * m if coupling else total_forcing(field, exact)
    forcing_varies = any(x.has(t) for x in forcing)
    if is_nonlinear and forcing_varies:
        stepped = [
            x | {sp.S.One: f} if f != 0 else x for x, f in zip(stepped, forcing, strict=True)
        ]
        forcing = [sp.S.Zero] * m
        forcing_varies = False
    if forcing_varies and any(field._mass):
        raise ModelError(
            "a forcing that varies in time does not go with a derivative in space of the highest "
            "rate; make the forcing an unknown with an equation of its own"
        )

    forces = {"force": field._force, "linear_force": stepped}
    if not field._dealias:  # Else only the first is filtered.
        forces = {"force": [x | y for x, y in zip(*forces.values(), strict=True)]}
    programs = {name: force_program(field, name, x) for name, x in forces.items() if any(x)}
    forced = [a for a in range(m) if field._force[a] or stepped[a]]
    along_paths = [x for program in programs.values() for x in program.expressions]
    rows = [x for program in programs.values() for x in program.rows]
    if field._observables:
        programs["densities"] = observing_program(field)

    is_scalar = (
        m == 1 and field._covariance is not None and not any(x.has_walls for x in field._axes)
    )
    is_plain = not (coupling or is_nonlinear or any(field._mass) or field._pressure)
    diagonal = diagonal_form(field) if is_scalar and is_plain else None
    if not diagonal and (is_nonlinear or forcing_varies):
        _require_plain_scheme(options)
    if coupling:
        reduction = reduce_to_lattice(field, coupling, forced)
    else:
        pushed = [a for a in range(m) if forcing[a] != 0 and not forcing_varies]
        reduction = reduce_to_modes(field, exact, forced, pushed)

    pressure = [*field._pressure.gradient, field._pressure.constraint] if field._pressure else []
    parts = {
        "L": [
            c * _in_time(x)
            for terms in [*exact, *pressure, *filter(None, field._mass)]
            for x, c in terms.items()
        ],
        "noise": [
            *(c * _in_time(x) for terms in field._noise for x, c in terms.items()),
            *field._spectra.values(),
            *(() if field._covariance is None else field._covariance),
        ],
        "f": total_forcing(field, exact) if coupling else forcing,
    }
    linear = [x for exprs in parts.values() for x in exprs]
    observed = programs["densities"].expressions if field._observables else []
    followed = (
        [*diagonal.functions, *forcing, diagonal.variance] if diagonal else [*parts["L"], *forcing]
    )
    return FieldPlan(
        field=field,
        options=options,
        reduction=reduction,
        mode=plan_system(reduction.system, options, expands=False),
        coupling=coupling,
        diagonal=diagonal,
        forcing=forcing,
        forced=forced,
        programs=programs,
        linear_part=_linear_part(field) if is_nonlinear else "",
        features={} if coupling or is_nonlinear else spread_features(field, followed),
        path_features=spread_features(field, along_paths, rows),
        periodicity=[] if is_nonlinear else common_periodicity(field, parts),
        constant=not any(x.has(t) for x in linear),
        tables=table_spans([*linear, *along_paths, *observed]),
    )


def _in_time(product: sp.Expr) -> sp.Expr:
    """Return the coefficients within a linear product, multiplied, which show its time."""
    if not isinstance(product, Partial):
        return sp.S.One
    ((inner, coefficient),) = terms_of(product.inner).items()
    return coefficient * _in_time(inner)
