"""Every mode's step ŵ ← S ŵ + b + N(0, Σ).

A scalar that keeps a given C has them in closed form. Any other field is a sweep for the engine.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.modes import Modes, Points
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.continuity import require_continuity
from magnusgen.runtime.plan.intervals import Plan, plan_between_outputs
from magnusgen.runtime.transitions.fields.forcing import matrix_forcing
from magnusgen.runtime.transitions.fields.intervals import mode_transitions
from magnusgen.runtime.transitions.fields.rates import ModeRates
from magnusgen.runtime.transitions.fields.stacks import acted, factored, product, sandwich
from magnusgen.runtime.transitions.fields.systems import ModeSystem
from magnusgen.runtime.transitions.report import Report


@dataclass(frozen=True)
class FieldSteps:
    """The first axis runs over the distinct intervals, and the last over the modes."""

    S: Array
    b: Array  # It has one mode for all, if it is 0.
    unprojected: Array  # Σ, before a pressure has acted
    index: Array  # of each interval among the distinct ones
    report: Report
    indefinite: str | None = None  # why a fixed step cannot be sampled
    projection: Array | None = None  # at each one's end, or one for all
    weights: tuple[Array, Array] | None = None  # P₁ and P₂, with a column for each force

    @property
    def Sigma(self) -> Array:
        """The covariance that each step adds."""
        if self.projection is None:
            return self.unprojected
        return sandwich(self.projection, self.unprojected)

    def factors(self, basis: Modes | Points) -> Array:
        """Return F for which Σ = F F†, such that the noise keeps any constraint to rounding."""
        if self.indefinite:
            raise IntegrationError(self.indefinite)
        return noise_factors(self.unprojected, self.projection, basis)


def noise_factors(covariance: Array, projection: Array | None, basis: Modes | Points) -> Array:
    """Return factors of the projected covariances, which are conjugate where the modes are."""
    factors = factored(covariance)
    if projection is not None:
        factors = product(projection, factors)
    later, earlier = basis.twins
    factors[..., later] = factors[..., earlier].conj()
    return factors


def _of_scalar(model: Model, values: Array, schedule: Schedule) -> FieldSteps:
    found = mode_transitions(ModeRates(model, model.vector(values)), schedule)
    s, b, sigma = found.steps
    index = np.arange(len(s))
    return FieldSteps(
        s[:, None, None], b[:, None], sigma[:, None, None], index, found.report, found.indefinite
    )


def planned_steps(system: ModeSystem, plan: Plan) -> FieldSteps:
    """Return the steps over a plan's intervals, with a constant forcing and a force's weights."""
    m = system.m
    intervals = plan.intervals
    s, sigma, b, report, indefinite = system.transitions(plan)
    lengths = (intervals.ends - intervals.starts)[:, None, None, None]
    first, second = np.split(s[:, :m, m:], 2, 2)
    s, b, sigma, second = s[:, :m, :m], b[:, :m], sigma[:, :m, :m], second / lengths
    # On the lattice, the system's own terms are projected.
    projection = None if system.model.coupled or not len(s) else system.projection(intervals.ends)
    if projection is not None:
        s, first, second = (product(projection, x) for x in (s, first, second))
        b = acted(projection, b)
    weights = (first, second) if system.model.forced else None
    b = b if b.any() else b[..., :1]
    return FieldSteps(s, b, sigma, plan.index, report, indefinite, projection, weights)


@np.errstate(all="ignore")  # What is not finite is refused by name.
def _with_varying_forcing(system: ModeSystem, schedule: Schedule, steps: FieldSteps) -> FieldSteps:
    edges = schedule.edges
    system.watch(edges[0], edges[-1])
    b = np.array(
        [matrix_forcing(system, *ends, schedule.rtol) for ends in itertools.pairwise(edges)]
    )
    if steps.projection is not None:
        b = acted(steps.projection, b)
    index = steps.index
    return replace(
        steps, S=steps.S[index], b=b, unprojected=steps.unprojected[index], index=np.arange(len(b))
    )


def field_steps(model: Model, values: Array, schedule: Schedule) -> FieldSteps:
    """Return a linear field's steps from each edge of the schedule to the next."""
    if model.basis_size:
        return _of_scalar(model, values, schedule)
    edges = schedule.edges
    system = ModeSystem(model, values)
    require_continuity(model, system.p, edges[0], edges[-1])
    steps = planned_steps(system, plan_between_outputs(system.system, schedule))
    if system.forcing_varies and len(edges) > 1:
        return _with_varying_forcing(system, schedule, steps)
    return steps
