"""A small model's `step`, traced. That compiles in a tenth of numba's time, and runs faster.

Each helper is that of `helpers.py`, from the formulas of the lanes. Traced code cannot leave early,
so a helper that meets a rare case notes it, and the general step then takes that step again.
"""

import math
from types import FunctionType

import numpy as np

from magnusgen.runtime.module.failures import OFF_CENTRE
from magnusgen.runtime.module.in_lanes import RoutineCodes, link_scalar_calls
from magnusgen.runtime.module.job import ModelRecord
from magnusgen.runtime.module.matrices import Generator
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.routines import Routine
from magnusgen.runtime.native.arrays import Array, Vector
from magnusgen.runtime.native.cache import code_digest
from magnusgen.runtime.native.cholesky import (
    ROUNDOFF_VARIANCE,
    factor_in_lanes,
    is_semidefinite_in_lanes,
)
from magnusgen.runtime.native.operations import where
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.matrices import each, sum_of_products
from magnusgen.runtime.native.tracing.memory import Memory, TracedRecord
from magnusgen.runtime.native.tracing.values import Number, Truth, as_lanes, negated
from magnusgen.runtime.transitions.balance import ROUNDING, balanced_step_noise, has_cancelled
from magnusgen.runtime.transitions.kernels import fits_lanes
from magnusgen.runtime.transitions.magnus.coefficients import LaneModel, StepFacts
from magnusgen.runtime.transitions.magnus.constant import halvings, repeated_exponential
from magnusgen.runtime.transitions.magnus.exponent import completed_integrals
from magnusgen.runtime.transitions.magnus.fixed import integrated_entries

_ROUTINES = ("coefficients", "noise", "integrals", "omega1", "omega2")


class _TracedHelpers:
    """What `rt` stands for. `is_usual` tells whether the step has met no rare case."""

    def __init__(self, model: LaneModel) -> None:
        self._model = model
        self.is_usual: Truth = True

    def zeros(self, *shape: int) -> Array:
        return np.zeros(shape, object)

    def zero_generator(self, n: int) -> Generator:
        return Generator(self.zeros(*Generator.shape(n)))

    def add_gram(self, out: Array, q: Array) -> None:
        out += q @ q.T

    def dot(self, row: Array, x: Array) -> Number:
        return sum_of_products(row, x)

    def check_noise(self, t: Number, h: Number, p: LaneModel) -> None:
        time = t + h * OFF_CENTRE
        generator = p.generator(time)
        self.is_usual &= p.is_valid(time, generator, p.diffusion_sizes(time, generator))

    def quadrature(self, t: Number, h: Number, p: LaneModel, single: Array, double: Array) -> None:
        if not p.has("integrals"):
            single[:], double[:] = p.closed_forms(t, h)
        single[:], double[:], is_resolved = completed_integrals(p, t, h, single, double, True)
        self.is_usual &= is_resolved

    def exponential(self, omega: Generator) -> tuple[Array, Array, Array, Array]:
        copies, is_short = halvings(omega.L)
        scaled = Generator(omega.values * (1.0 / copies))
        entries = integrated_entries(self._model.facts)
        step, diagonal = repeated_exponential(scaled, copies, entries, is_short)
        excess = step.S.copy()
        np.fill_diagonal(excess, diagonal)
        self.is_usual &= is_short
        return step.S, excess, step.b, step.Sigma

    def balance(self, after: Array, before: Array, excess: Array) -> Array:
        sigma = np.zeros_like(excess)
        sizes = self.zeros(len(excess))
        balanced_step_noise(sigma, sizes, excess, before, after, self._model.has("noise_rate"))
        self.is_usual &= negated(has_cancelled(sigma, sizes))
        return sigma

    def factor(self, covariance: Array) -> Array:
        covariance = each(as_lanes, covariance)
        slack = abs(covariance.diagonal()) * (ROUNDING * len(covariance))
        self.is_usual &= is_semidefinite_in_lanes(covariance, slack)
        return factor_in_lanes(covariance, ROUNDOFF_VARIANCE)

    def is_nan(self, matrix: Array) -> bool:
        return False


def _trace_step(
    facts: tuple[StepFacts, RoutineCodes],
    record: TracedRecord,
    p: Memory,
    z: Memory,
    t: Number,
    h: Number,
    xi: Memory,
    out: Memory,
) -> None:
    """Trace the module's step. In a rare case, it gives NaN."""
    step_facts, step_codes = facts
    model = LaneModel(step_facts, record, p, p)
    helpers = _TracedHelpers(model)
    names = {name: model.bound(name) for name in _ROUTINES}
    step = FunctionType(step_codes.codes[0], {"rt": helpers, **names})
    every_entry = np.ones(step_facts.size)
    result = step(z.array(every_entry), t, h, xi.array(every_entry), model)
    out.write(each(where, helpers.is_usual, result, math.nan))


def can_be_traced(model: Model, step: Routine) -> bool:
    """Return whether the model fits lanes, and the step calls nothing that only numba has."""
    used = set(step.code.co_names)
    has_branches = any(model.routine[name].has_branches for name in used & model.routine.keys())
    return (
        fits_lanes(model)
        and "exponential" in used
        and "magnus_exponent" not in used
        and not has_branches
    )


def traced_step(model: Model, step: Routine) -> int:
    """Return the address of (model, p, z, t, h, xi, out)."""
    link_scalar_calls(model)
    facts = StepFacts.of(model), RoutineCodes((code_digest(step.code),), (step.code,))
    return traced(
        _trace_step, facts, (ModelRecord, Vector, Vector, float, float, Vector, Vector), 1
    )
