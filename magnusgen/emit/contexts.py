"""What the templates lay out: each routine's body, and the facts that the runtime needs."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from magnusgen.derive.continuity import must_be_continuous
from magnusgen.derive.features import features
from magnusgen.derive.fields import FieldPlan
from magnusgen.derive.integrals import single_integral
from magnusgen.derive.options import Options
from magnusgen.derive.systems import SystemPlan
from magnusgen.emit import along_paths, routines
from magnusgen.emit.bodies import Body, Layout
from magnusgen.model.symbols import k, t

Bodies = dict[str, list[str]]
Facts = dict[str, Any]

_SAMPLED = ("coefficients", "noise", "noise_rate", "features")
_BRANCH = re.compile(r"\b(if|for|rt\.scatter)\b")


def _scheme(options: Options) -> Facts:
    return {"method": options.method, "pade": options.exponential, "forcing": options.forcing}


def _expansion(layout: Layout, plan: SystemPlan) -> Bodies:
    expansion = plan.expansion
    if expansion is None:
        return {}
    pairs = expansion.brackets if plan.terms > 1 else {}
    if plan.options.integrals == "auto":
        singles = [expansion.single(j) for j in range(len(expansion.functions))]
        closed = routines.integrals(
            layout, singles, {pair: expansion.double(pair) for pair in pairs}
        )
    return {
        "basis": routines.vector(layout, "g", expansion.functions),
        "integrals": closed if plan.options.integrals == "auto" else [],
        "omega1": routines.omega1(layout, expansion),
        "omega2": routines.omega2(layout, expansion) if pairs else [],
    }


def _path_facts(plan: SystemPlan) -> Facts:
    distances, strict, joined = plan.barriers
    found = plan.path_features
    used = {symbol for exprs in found.values() for x in exprs for symbol in x.free_symbols}
    moving = tuple(i for i, x in enumerate(plan.system.params) if x in used)
    return {
        "barriers": len(distances),
        "until": joined,
        "strict_barriers": strict,
        "flat_barriers": bool(distances) and plan.flat_barriers,
        "steps_per_piece": plan.steps_per_piece,
        "path_features": {kind: len(exprs) for kind, exprs in found.items()},
        "path_feature_parameters": moving if found else None,
    }


def _continuity(layout: Layout, watched: Mapping[sp.Expr, str]) -> tuple[Bodies, Facts]:
    """Return the routines and facts by which a run checks that these expressions do not jump."""
    found = features(watched)
    bodies = {
        "continuous": routines.vector(layout, "out", list(watched)),
        "continuity_features": routines.features(layout, found),
    }
    counts = {kind: len(exprs) for kind, exprs in found.items()}
    return bodies, {"continuous": list(watched.values()), "continuity_features": counts}


def system_context(plan: SystemPlan) -> tuple[Layout, Bodies, Facts]:
    system = plan.system
    layout = Layout(list(system.params), system.states)
    force = [system._force.matrix[i] for i in plan.forced]
    measuring = {**system._affine._asdict(), "R": system._errors}
    bodies = {
        "coefficients": routines.matrices(layout, L=plan.drift, f=plan.forcing) or ["pass"],
        "noise": routines.matrices(layout, **{system._noise_kind: plan.noise}),
        "noise_rate": routines.matrices(layout, dC_dt=plan.noise_rate),
        "features": routines.features(layout, plan.features),
        "periodicity": routines.periodicity(layout, plan.periodicity),
        **_expansion(layout, plan),
        "force": along_paths.rows(layout, plan, force),
        "integrands": along_paths.rows(layout, plan, [each.function for each in plan.integrals]),
        "observe": along_paths.observe(layout, plan),
        "barriers": along_paths.rows(layout, plan, plan.barriers.distances),
        "path_features": routines.features(layout, plan.path_features),
        "outputs": routines.matrices(layout, **measuring) or ["pass"] * bool(system.outputs),
    }
    if system._noise_kind != "none":
        bodies["noise"] = bodies["noise"] or ["pass"]
    facts = {
        "states": [state.name for state in system.states],
        "noise": system._noise_kind,
        "noise_columns": plan.noise.shape[1],
        "constant": plan.constant,
        "exact": plan.exact,
        "terms": plan.terms,
        "basis_size": len(plan.expansion.functions) if plan.expansion else 0,
        "periodicity": [(each.kind, each.part) for each in plan.periodicity],
        "forced": plan.forced,
        "integrands": len(plan.integrals),
        "observables": list(system.observables),
        "outputs": list(system.outputs),
        "constant_outputs": bool(system.outputs) and not any(x.has(t) for x in measuring.values()),
        **_path_facts(plan),
        "time_dependent": ["C"] if system._noise_kind == "C" and plan.noise.has(t) else [],
        "constant_noise": not plan.noise.has(t),
        "band": plan.band and (plan.band[0], layout.store(plan.band[1])),
        "branchless": not any(_BRANCH.search(line) for name in _SAMPLED for line in bodies[name]),
        "nonzero": {
            part: ["".join(np.where(row, "x", ".")) for row in np.atleast_2d(marks)]
            for part, marks in plan.nonzero.items()
        },
    }
    if plan.drift_features != plan.features:
        bodies["drift_features"] = routines.features(layout, plan.drift_features)
        facts["drift_features"] = {kind: len(x) for kind, x in plan.drift_features.items()}
    covariances = plan.noise.expressions() if system._noise_kind == "C" else []
    checks, checked = _continuity(layout, must_be_continuous(system, covariances))
    return layout, bodies | checks, facts | checked | _scheme(plan.options)


def field_context(plan: FieldPlan) -> tuple[Layout, Bodies, Facts]:
    field = plan.field
    axes = plan.field._axes
    wavenumbers = [*[k(axis.coordinate) for axis in axes], *[axis.odd for axis in axes]]
    layout = Layout(list(field.params), [*field.grid, *wavenumbers])

    def looped(array: str, symbols: list[sp.Symbol], results: dict[str, sp.Expr]) -> list[str]:
        inputs = {symbol: f"{array}[{r}, m]" for r, symbol in enumerate(symbols)}
        kept = [(f"{target} = ", expr) for target, expr in results.items() if not expr.is_zero]
        return Body(layout, inputs).lines(kept, f"for m in range({array}.shape[1]):")

    parts = {
        f"{x}[{j}, m]": s[i] for j, s in enumerate(plan.symbols) for i, x in enumerate(("re", "im"))
    }
    singles = [single_integral(g) for g in plan.functions]
    bodies = {
        "symbol": looped("k", wavenumbers, parts),
        "variance": looped("k", wavenumbers, {"C[m]": field.C}),
        "variance_rate": looped("k", wavenumbers, {"dC_dt[m]": plan.variance_rate}),
        "forcing": looped("at", list(field.grid), {"f[m]": field.f}),
        "features": routines.features(layout, plan.features),
        "basis": routines.vector(layout, "g", plan.functions),
        "integrals": routines.integrals(layout, singles, {})
        if plan.options.integrals == "auto"
        else [],
    }
    facts = {
        "grid": [(axis.coordinate.name, axis.length, axis.points) for axis in axes],
        "time_dependent": [
            name for name, expr in {"f": field.f, "C": field.C}.items() if expr.has(t)
        ],
        "noise": "C",
        "terms": plan.options.terms,
        "basis_size": len(plan.functions),
    }
    checks, checked = _continuity(layout, must_be_continuous(field, [field.C]))
    return layout, bodies | checks, facts | checked | _scheme(plan.options)
