"""The routines and facts of multiplicative noise: its flows, and the equations of its moments."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from magnusgen.derive.flows import DT, DW
from magnusgen.derive.moments import why_moments_are_open
from magnusgen.derive.splitting import Splitting
from magnusgen.derive.systems import plan_moments
from magnusgen.emit.bodies import Body, Layout
from magnusgen.emit.contexts import Bodies, Facts, system_context
from magnusgen.emit.names import identifiers
from magnusgen.model.system import System

_MOST_NAMED = 4  # terms, in a message


def _listed(exprs: list[sp.Expr]) -> str:
    return ", ".join(f"{sp.sstr(x, full_prec=False):.80}" for x in exprs[:_MOST_NAMED])


def flow_context(splitting: Splitting, layout: Layout) -> tuple[Bodies, Facts]:
    """Return each noise's routines, and the order in which a step takes them."""
    sources = [*splitting.additive.states, DW, DT]

    def entries(exprs: Mapping[Any, sp.Expr]) -> list[str]:
        inputs = {symbol: f"z[{r}]" for r, symbol in enumerate(sources)}
        targets = [f"out[{str(at).strip('()')}] = " for at in exprs]
        return Body(layout, inputs).lines(list(zip(targets, exprs.values(), strict=True)))

    names = identifiers(flow.name for flow in splitting.flows)
    bodies = {}
    for name, flow in zip(names, splitting.flows, strict=True):
        bodies[f"g_{name}"] = entries(flow.g)
        bodies[f"flow_{name}"] = entries(flow.closed)
        bodies[f"jacobian_{name}"] = entries(flow.jacobian)
    bodies["radicands"] = entries(dict(enumerate(splitting.radicands)))
    bodies["drift_at_zero"] = entries(splitting.drift_at_zero)
    facts = {
        "flows": [(names[k], splitting.flows[k].rule, share) for k, share in splitting.order],
        "drivers": splitting.drivers.shape[0],
        "exact_paths": splitting.is_exact,
        "radicands": _listed(splitting.radicands),
        "fragile_terms": _listed(splitting.fragile),
    }
    return bodies, facts


def moment_context(system: System, layout: Layout) -> tuple[Bodies, Facts]:
    """Return those of the system that the moments obey, or as a fact why there is none."""
    assert system._multiplicative is not None
    if reason := why_moments_are_open(system._multiplicative):
        return {}, {"open_moments": reason}
    bodies, facts = system_context(plan_moments(system), layout)
    facts = {"size": len(facts.pop("states")), **facts}
    return {f"moment_{name}": body for name, body in bodies.items()}, facts
