"""What the templates lay out: each routine's body, and the facts that the runtime needs."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from magnusgen.derive.continuity import must_be_continuous
from magnusgen.derive.features import Features, features
from magnusgen.derive.options import Options
from magnusgen.derive.systems import SystemPlan, steps_per_piece
from magnusgen.emit import along_paths, routines
from magnusgen.emit.bodies import Layout
from magnusgen.model.symbols import t

Bodies = dict[str, list[str]]
Facts = dict[str, Any]

_SAMPLED = ("coefficients", "noise", "noise_rate", "features")
_BRANCH = re.compile(r"\b(if|for|rt\.scatter)\b")


def scheme_facts(options: Options) -> Facts:
    """Return the facts that choose the fixed step."""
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


def feature_counts(found: Features) -> dict[str, int]:
    """Return how many features there are of each kind."""
    return {kind: len(exprs) for kind, exprs in found.items()}


def path_feature_facts(found: Features, parameters: Iterable[sp.Symbol]) -> Facts:
    """Return the facts by which a stepwise run ends its steps on jumps, and resolves pulses."""
    used = {symbol for exprs in found.values() for x in exprs for symbol in x.free_symbols}
    moving = tuple(i for i, x in enumerate(parameters) if x in used)
    return {
        "steps_per_piece": steps_per_piece(found),
        "path_features": feature_counts(found),
        "path_feature_parameters": moving if found else None,
    }


def _path_facts(plan: SystemPlan) -> Facts:
    distances, strict, joined = plan.barriers
    return {
        "barriers": len(distances),
        "until": joined,
        "strict_barriers": strict,
        "flat_barriers": bool(distances) and plan.flat_barriers,
        **path_feature_facts(plan.path_features, plan.system.params),
    }


def continuity_context(layout: Layout, watched: Mapping[sp.Expr, str]) -> tuple[Bodies, Facts]:
    """Return the routines and facts by which a run checks that these expressions do not jump."""
    found = features(watched)
    bodies = {
        "continuous": routines.vector(layout, "out", list(watched)),
        "continuity_features": routines.features(layout, found),
    }
    counts = feature_counts(found)
    return bodies, {"continuous": list(watched.values()), "continuity_features": counts}


def system_context(plan: SystemPlan, layout: Layout) -> tuple[Bodies, Facts]:
    """Return a system's routines and facts."""
    system = plan.system
    force = [system._force.matrix[i] for i in plan.forced]
    measuring = {**system._affine._asdict(), "R": system._errors}
    bodies = {
        "coefficients": routines.matrices(layout, L=plan.drift, f=plan.forcing) or ["pass"],
        "noise": routines.matrices(layout, **{plan.noise_kind: plan.noise}),
        "noise_rate": routines.matrices(layout, dC_dt=plan.noise_rate),
        "kicks": routines.kicks(layout, system._kicks),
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
        "noise": plan.noise_kind,
        "noise_columns": plan.noise.shape[1],
        "constant": plan.constant and not system._kicks,
        "kicks": [(x.kind, layout.table(x.signal, 0) if x.signal else 0) for x in system._kicks],
        "constant_between_kicks": plan.constant and bool(system._kicks),
        "exact": plan.exact,
        "terms": plan.terms,
        "basis_size": len(plan.expansion.functions) if plan.expansion else 0,
        "periodicity": [(each.kind, each.part) for each in plan.periodicity],
        "forced": plan.forced,
        "linear_part": plan.linear_part,
        "features": feature_counts(plan.features),
        "integrands": len(plan.integrals),
        "observables": list(system.observables),
        "outputs": list(system.outputs),
        "constant_outputs": bool(system.outputs) and not any(x.has(t) for x in measuring.values()),
        "varying_gains": sorted({i for (i, _), x in system._affine.H.entries.items() if x.has(t)}),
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
        facts["drift_features"] = feature_counts(plan.drift_features)
    covariances = plan.noise.expressions() if system._noise_kind == "C" else []
    if not system.outputs or facts["constant_outputs"]:
        del facts["varying_gains"]
    checks, checked = continuity_context(layout, must_be_continuous(system, covariances))
    return bodies | checks, facts | checked | scheme_facts(plan.options)
