"""A field's routines and facts, beside those of the system that its modes obey."""

from collections.abc import Mapping, Sequence

import sympy as sp

from magnusgen.derive.continuity import must_be_continuous
from magnusgen.derive.fields.diagonal import Diagonal
from magnusgen.derive.fields.plan import FieldPlan
from magnusgen.derive.integrals import single_integral
from magnusgen.emit import routines
from magnusgen.emit.bodies import Body, Layout
from magnusgen.emit.contexts import (
    Bodies,
    Facts,
    continuity_context,
    feature_counts,
    path_feature_facts,
    scheme_facts,
    system_context,
)
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.fields.partials import summed
from magnusgen.model.symbols import k, t


def _looped(
    layout: Layout, array: str, symbols: Sequence[sp.Symbol], results: Mapping[str, sp.Expr]
) -> list[str]:
    """Return a loop over the columns of an array, whose rows are the symbols' values."""
    inputs = {symbol: f"{array}[{r}, m]" for r, symbol in enumerate(symbols)}
    kept = [(f"{target} = ", expr) for target, expr in results.items() if not expr.is_zero]
    return Body(layout, inputs).lines(kept, f"for m in range({array}.shape[1]):")


def _diagonal_bodies(plan: FieldPlan, form: Diagonal, layout: Layout) -> Bodies:
    axes = plan.field._axes
    wavenumbers = [*[k(axis.coordinate) for axis in axes], *[axis.odd for axis in axes]]
    parts = {
        f"{x}[{j}, m]": s[i] for j, s in enumerate(form.symbols) for i, x in enumerate(("re", "im"))
    }
    singles = [single_integral(g) for g in form.functions]
    has_closed_forms = plan.options.integrals == "auto"
    return {
        "symbol": _looped(layout, "k", wavenumbers, parts),
        "variance": _looped(layout, "k", wavenumbers, {"C[m]": form.variance}),
        "variance_rate": _looped(layout, "k", wavenumbers, {"dC_dt[m]": form.variance_rate}),
        "basis": routines.vector(layout, "g", form.functions),
        "integrals": routines.integrals(layout, singles, {}) if has_closed_forms else [],
    }


def _program_context(plan: FieldPlan, layout: Layout) -> tuple[Bodies, Facts]:
    bodies = {}
    facts = {}
    for name, program in plan.programs.items():
        sources = [*plan.field.grid, *program.rows]
        inputs = {symbol: f"z[{r}]" for r, symbol in enumerate(sources)}
        for routine, exprs in program.passes.items():
            assignments = [(f"out[{r}] = ", expr) for r, expr in enumerate(exprs)]
            bodies[routine] = Body(layout, inputs).lines(assignments)
        if program.terms:
            bodies[f"{name}_weights"] = routines.vector(layout, "out", [*program.terms.values()])
        facts[name] = {
            "halo": program.halo,
            "steps": program.steps,
            "outputs": program.outputs,
            "terms": list(program.terms),
        }
    return bodies, facts


def field_context(plan: FieldPlan, layout: Layout) -> tuple[Bodies, Facts]:
    """Return the routines and facts of the field as a whole."""
    field = plan.field
    targets = (
        [f"f[{a}, m]" for a in range(len(field.states))] if field._has_state_axis else ["f[m]"]
    )
    forcing = dict(zip(targets, plan.forcing, strict=True))
    is_sheared = not field._deformation.is_diagonal()
    deformation = Coefficient.of(field._deformation) if is_sheared else Coefficient((1, 1))
    passes, programs = _program_context(plan, layout)
    bodies = {
        "forcing": _looped(layout, "at", list(field.grid), forcing),
        "deformation": routines.matrices(layout, out=deformation),
        **(_diagonal_bodies(plan, plan.diagonal, layout) if plan.diagonal else {}),
        **passes,
        "field_features": routines.features(layout, plan.features),
        "field_periodicity": routines.periodicity(layout, plan.periodicity),
        "path_features": routines.features(layout, plan.path_features),
    }
    covariances = [] if field._covariance is None else list(field._covariance)
    varying = {"f": plan.forcing, "C": covariances}
    kinds = [tuple(each.kind for each in ends) for ends in field._ends]
    facts = {
        "states": [state.name for state in field.states] if field._has_state_axis else [],
        "grid": [(axis.coordinate.name, axis.length, axis.points) for axis in field._axes],
        "space": field.space,
        "walls": kinds if any(x != "periodic" for each in kinds for x in each) else [],
        "mode_inputs": [(each.symbol.name, *each[1:]) for each in plan.reduction.inputs],
        "complex_modes": plan.reduction.is_complex,
        "coupled": bool(plan.coupling),
        "constraint": field._pressure
        and f"{field._pressure.label}, {summed(field._pressure.constraint)} = 0",
        "constant": plan.constant,
        "time_dependent": [name for name, exprs in varying.items() if sp.Tuple(*exprs).has(t)],
        "noise": plan.reduction.system._noise_kind,
        "features": feature_counts(plan.features),
        "periodicity": [(each.kind, each.part) for each in plan.periodicity],
        "terms": plan.options.terms,
        "basis_size": len(plan.diagonal.functions) if plan.diagonal else 0,
        "forced": plan.forced,
        "linear_part": plan.linear_part,
        "dealias": field._dealias,
        "observables": list(field._observables),
        "programs": programs,
        **path_feature_facts(plan.path_features, field.params),
    }
    checks, checked = continuity_context(layout, must_be_continuous(field, covariances))
    return bodies | checks, facts | checked | scheme_facts(plan.options)


def mode_context(plan: FieldPlan, layout: Layout) -> tuple[Bodies, Facts]:
    """Return those of the system that each mode obeys. The field checks its continuity."""
    bodies, facts = system_context(plan.mode, layout)
    bodies["projection"] = routines.matrices(layout, out=plan.reduction.projection)
    for name in ("continuous", "continuity_features"):
        del bodies[name], facts[name]
    return bodies, {"size": len(facts.pop("states")), **facts}
