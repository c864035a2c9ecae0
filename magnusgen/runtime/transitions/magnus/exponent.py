"""A fixed step's exponent Ω = Ω₁ + Ω₂ in lanes: from the module's own terms, or by quadrature."""

import math
from collections.abc import Callable

import numpy as np

from magnusgen.runtime.module.matrices import Generator
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import TINY
from magnusgen.runtime.native.operations import where
from magnusgen.runtime.native.spectral import fastest_rate_in_lanes
from magnusgen.runtime.native.tracing.control import Variables, if_any
from magnusgen.runtime.native.tracing.matrices import are_finite, every
from magnusgen.runtime.native.tracing.values import Number, Truth, negated
from magnusgen.runtime.transitions.magnus.algebra import LONGEST_SCALED_STEP, bracket
from magnusgen.runtime.transitions.magnus.coefficients import LaneModel
from magnusgen.runtime.transitions.magnus.sampling import (
    LegendreSeries,
    legendre_series,
    legendre_terms,
    scan_features,
)

_RESOLVED = 2e-6  # the last Legendre terms beside the first, for integrals near round-off


def _omega2(terms: list[Array], bracket: Callable[[Array, Array], Array]) -> Array:
    """Return Ω₂ = −Σ [c_k, c_k₊₁] / (2 (2k + 1)(2k + 3)), for Legendre terms c_k."""
    weight = [1 / (2 * (2 * k + 1) * (2 * k + 3)) for k in range(len(terms))]
    brackets = [
        bracket(terms[k + 1] * weight[k] - terms[k - 1] * weight[k - 1], terms[k])
        for k in range(1, len(terms), 2)
    ]
    return sum(brackets[1:], brackets[0])


def _wedge(x: Array, y: Array) -> Array:
    """Return the coefficients of [G_j, G_k] in the bracket of Σ x_j G_j and Σ y_j G_j."""
    return np.outer(x, y) - np.outer(y, x)


def _is_resolved(
    model: LaneModel, start: Number, h: Number, series: LegendreSeries, wanted: Array
) -> Truth:
    """Return whether the nodes miss no feature, and the wanted entries' series have converged."""
    scan = scan_features(model, start, start + h)
    leading = abs(series.terms[0]) + abs(series.terms[1]) + abs(series.terms[2])
    pairs = zip(series.tail[wanted], leading[wanted], strict=True)
    converged = every(x <= size * _RESOLVED + TINY for x, size in pairs)
    return converged & (scan.variation <= 1.0) & negated(scan.near_jump)


def exponent_by_quadrature(model: LaneModel, start: Number, h: Number) -> tuple[Generator, Truth]:
    """Return Ω from whole matrices at Gauss's nodes, and where it can be trusted."""
    series = legendre_series(model, start, h)
    omega = series.terms[0]
    if model.facts.terms > 1:
        omega = omega + _omega2(series.terms, bracket)
    wanted = Generator(np.array(model.facts.nonzero))
    if model.facts.noise == "C":  # Σ does not come from D, whose zeros may be all rounding.
        wanted.D[:] = False
    return Generator(omega), _is_resolved(model, start, h, series, wanted.values) & series.valid


def completed_integrals(
    model: LaneModel, start: Number, h: Number, single: Array, double: Array, running: Truth
) -> tuple[Array, Array, Truth]:
    """Replace each integral that is NaN by quadrature. Also returns where that can be trusted."""
    count = len(single)
    lower = np.tril_indices(count, -1)
    closed = [*single, *double[lower]]
    integrals = Variables(closed)
    trusted = Variables([1.0])
    is_missing = running & negated(are_finite(closed))
    with if_any(is_missing):
        middle = start + h * 0.5
        terms = legendre_terms(model.basis, middle, model.basis(middle), h)
        summed = [*terms[0], *_omega2(terms, _wedge)[lower]]
        integrals.set([where(abs(x) < math.inf, x, y) for x, y in zip(closed, summed, strict=True)])
        is_resolved = _is_resolved(model, start, h, LegendreSeries(terms), np.ones(count, bool))
        trusted.set([where(is_resolved | negated(is_missing), 1.0, 0.0)])
    values = np.array(integrals.get())
    double = np.zeros_like(double)
    double[lower] = values[count:]
    return values[:count], double, trusted.get()[0] > 0.0


def exponent_of_module(
    model: LaneModel, start: Number, h: Number, running: Truth
) -> tuple[Generator, Truth]:
    """Return Ω from the module's `integrals`, `omega1` and `omega2`, and where it is sound."""
    # Like the scalar kernel, check the noise and the rate at one time in the step.
    middle = start + h * 0.5
    generator = model.generator(middle)
    sound = model.is_valid(middle, generator, model.diffusion_sizes(middle, generator))
    sound &= fastest_rate_in_lanes(generator.L * h) <= LONGEST_SCALED_STEP

    single, double = model.closed_forms(start, h)
    if model.may_lack_closed_forms:
        single, double, is_resolved = completed_integrals(model, start, h, single, double, running)
        sound &= is_resolved
    omega = model.magnus_term("omega1", single) + model.magnus_term("omega2", double)
    return Generator(omega), sound
