"""A system with multiplicative noise, as an additive system and the flows of its other noises.

A step is Strang's: half a step of the additive system, the flows, and the other half. The flows are
split in the same way among themselves, so the weak order is 2. Each keeps the sense in which it
was written: Itô's flows keep the mean, and Stratonovich's keep what the equation conserves.
"""

from dataclasses import dataclass, field

import sympy as sp

from magnusgen.derive.basis import decompose
from magnusgen.derive.commuting import all_commute
from magnusgen.derive.flows import Flow, clipped, flow_of, own_roots, roots_in
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.multiplicative import MultiplicativeNoise, VectorField, multiplied_out
from magnusgen.model.symbols import t
from magnusgen.model.system import System

_WHOLE_LINE = (sp.sin, sp.cos, sp.tanh, sp.atan, sp.Abs, sp.Min, sp.Max, sp.Piecewise)


@dataclass(frozen=True)
class Splitting:
    """The parts of a step."""

    additive: System
    flows: list[Flow]
    order: list[tuple[int, float]]  # the flows as they are taken, each with its share of the step
    is_exact: bool
    # If an exact path's noise varies in time, each flow's increment ∫ c(t) dW is a further state of
    # the additive system. These are their rows of Q.
    drivers: Coefficient = Coefficient((0, 0))
    radicands: list[sp.Expr] = field(default_factory=list)  # that count as 0 where negative
    drift_at_zero: VectorField = field(default_factory=dict)  # of each state that 0 holds up
    fragile: list[sp.Expr] = field(default_factory=list)  # terms that are not finite everywhere

    def report(self) -> list[str]:
        """Return the flows as lines, and what they make of a path."""
        lines = []
        states = self.additive.states
        for flow in self.flows:
            lines.append(f"\nThe flow of {flow.name}:")
            for i in flow.g:
                shown = sp.sstr(flow.closed.get(i, f"by the rule {flow.rule!r}"), full_prec=False)
                lines.append(f"  {states[i].name} → {shown}")
        if self.is_exact:
            return [*lines, "\nAll matrices commute, so paths are exact. The rest of a step is:"]
        return [*lines, "\nPaths have weak order 2. The flows stand between two halves of this:"]


def _with_drift(system: System, extra: list[VectorField], roots: list[sp.Pow]) -> System:
    """Return the system with only its additive noise, and with these vector fields in its drift."""
    assert system._multiplicative is not None
    noise = system._multiplicative.additive
    drift, forcing, force = (
        dict(Coefficient.of(x.matrix).entries)
        for x in (system._drift, system._forcing, system._force)
    )
    for i, x in (item for each in extra for item in each.items()):
        for product, c in multiplied_out(x, system.states).items():
            if product in system.states:
                at = i, system.states.index(product)
                drift[at] = drift.get(at, 0) + c
            else:
                target = forcing if product == 1 else force
                target[i, 0] = target.get((i, 0), 0) + c * product
    parts = vars(system) | {
        "_drift": Coefficient(system._drift.shape, drift).map(sp.S),
        "_forcing": Coefficient((system.n, 1), forcing).map(sp.S),
        "_force": Coefficient((system.n, 1), force).map(lambda x: clipped(x, roots)),
        "_noise": noise,
        "_noise_kind": "Q" if noise else "none",
        "_multiplicative": None,
    }
    del parts["name"]
    return System._assembled(system, system._parameters, **parts)


def _commuting_matrices(system: System, noise: MultiplicativeNoise) -> list[Coefficient] | None:
    """Return each noise's B in g = B z, if the system is homogeneous and all matrices commute."""
    observes_path = any(x.has(sp.Integral) for x in system.observables.values())
    is_forced = system._forcing or system._kicks or system._force
    if is_forced or noise.additive or observes_path or system.until is not None:
        return None
    n = system.n
    matrices = []
    for _, g in noise.columns:
        terms = {(i, x): c for i in g for x, c in multiplied_out(g[i], system.states).items()}
        if any(x not in system.states for _, x in terms):
            return None
        entries = {(i, system.states.index(x)): c for (i, x), c in terms.items()}
        matrices.append(Coefficient((n, n), entries))
    parts = [part for x in (system._drift, *matrices) for (part,) in decompose([x]).values()]
    generators = [(part, Coefficient((n, n)), Coefficient((n, 1))) for part in parts]
    return matrices if all_commute(generators) else None


def _driven(system: System, noise: MultiplicativeNoise, matrices: list[Coefficient]) -> Splitting:
    """Return the exact splitting for B(t) = Σ c_k(t) B_k, whose flow is Π exp(B_k ∫ c_k dW)."""
    flows: list[Flow] = []
    drivers = {}
    for j, (column, matrix) in enumerate(zip(noise.columns, matrices, strict=True)):
        for k, (function, (part,)) in enumerate(decompose([matrix]).items()):
            g = {i: x for i, x in enumerate(part.matrix * sp.Matrix(system.states)) if x != 0}
            drivers[len(flows), j] = function
            flows.append(flow_of(f"{column.name}_{k}", g, noise, "stratonovich"))
    corrections = [noise.correction(g) for _, g in noise.columns] if noise.sense == "ito" else []
    additive = _with_drift(system, [{i: -x for i, x in c.items()} for c in corrections], [])
    order = [(k, 1.0) for k in range(len(flows))]
    return Splitting(
        additive, flows, order, True, Coefficient((len(flows), len(matrices)), drivers)
    )


def _strang_order(noise: MultiplicativeNoise) -> list[tuple[int, float]]:
    """Take whole steps of some noises that commute, between half steps of the others.

    A square root's flow costs the most, so it has the first claim to a whole step.
    """
    fields = [g for _, g in noise.columns]
    middle: list[int] = []
    outer: list[int] = []
    for k in sorted(range(len(fields)), key=lambda k: not own_roots(fields[k], noise)):
        fits = all(noise.commute(fields[k], fields[j]) for j in middle)
        (middle if fits else outer).append(k)
    halves = [(k, 0.5) for k in outer]
    return [*halves, *[(k, 1.0) for k in middle], *halves[::-1]]


def _held_up_states(noise: MultiplicativeNoise) -> list[int]:
    """Return the states whose every noise is their own root's."""
    rooted = {i for _, g in noise.columns for i in own_roots(g, noise)}
    others = {i for _, g in noise.columns for i in g.keys() - own_roots(g, noise).keys()}
    return sorted(rooted - others - {i for i, _ in noise.additive.entries})


def _drift_at_zero(noise: MultiplicativeNoise, i: int) -> sp.Expr:
    terms = [(x * c).xreplace({noise.states[i]: sp.S.Zero}) for x, c in noise.ito_terms[i].items()]
    total = sp.Add(*[x for x in terms if not x.has(sp.nan, sp.zoo)])  # such as x log x
    return clipped(total, roots_in(total, noise.states))


def _fragile_terms(exprs: list[sp.Expr], states: tuple[sp.Symbol, ...]) -> list[sp.Expr]:
    nodes = {node for x in exprs for node in x.atoms(sp.Function, sp.Pow) if node.has(*states)}
    safe = {x for x in nodes if isinstance(x, _WHOLE_LINE) or (x.is_Pow and x.exp.is_positive)}
    return list(sp.ordered(nodes - safe))


def split_noise(system: System) -> Splitting:
    """Return the parts of a step of a system whose noise is multiplicative."""
    noise = system._multiplicative
    assert noise is not None
    matrices = _commuting_matrices(system, noise)
    if matrices and any(x.has(t) for x in matrices):
        return _driven(system, noise, matrices)

    flows = []
    corrections = []
    for name, g in noise.columns:
        sense = "ito" if own_roots(g, noise) else noise.sense  # Only Itô's root stays above 0.
        corrections += [noise.correction(g)] if sense != noise.sense else []
        flows.append(flow_of(name, g, noise, sense))

    held_up = _held_up_states(noise)
    entries = [x for _, g in noise.columns for x in g.values()]
    force = system._force.expressions()
    roots = [root for x in entries for root in roots_in(x, system.states)]
    drift_roots = [
        root for c in corrections for x in c.values() for root in roots_in(x, system.states)
    ]
    drift_roots += [sp.sqrt(system.states[i]) for i in held_up]
    return Splitting(
        additive=_with_drift(system, corrections, drift_roots),
        flows=flows,
        order=_strang_order(noise),
        is_exact=matrices is not None,
        radicands=list(dict.fromkeys(root.base for root in roots)),
        drift_at_zero={i: _drift_at_zero(noise, i) for i in held_up},
        fragile=_fragile_terms(entries + force, system.states),
    )
