"""The stationary law: the Gaussian that a stable system tends to, and then keeps or repeats."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.arguments.scalars import TIGHTEST_RTOL
from magnusgen.runtime.laws.stationary.cycles import WHOLE_PERIOD, Cycle
from magnusgen.runtime.laws.stationary.eigenvalues import eigenvalues_of
from magnusgen.runtime.laws.stationary.margins import growth_rates
from magnusgen.runtime.laws.systems import propagate
from magnusgen.runtime.module.failures import noise_at
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.plan.kicks import just_before
from magnusgen.runtime.transitions.report import Report

_LARGEST_KRONECKER = 8  # states, up to which Lyapunov's equation is solved as one linear system
_REFINEMENTS = 3  # Solving again for the residual makes small entries as exact as large ones.

# A period's errors add up for as long as the system remembers them. So it is crossed this much more
# tightly, and as tightly as can be if its slowest mode loses less than the second share in it.
_TIGHTER = 100
_SLOW_DECAY = 0.01
_WARNED_ERROR = 1e-5


class StationaryLaw(NamedTuple):
    """The arrays' first axis runs over rows of parameter values."""

    mean: Array
    cov: Array
    report: Report
    rtol: float  # that a period's transition needed


def _require_decay(cycle: Cycle, rates: Array, rounding: Array) -> None:
    """Refuse a row whose largest growth rate is not below zero by more than its rounding."""
    lasting = ~(rates < -rounding)
    if not lasting.any():
        return
    row = int(lasting.argmax())
    which = cycle.describe_row(row)
    if rates[row] > rounding[row]:
        cause = f"is unstable{which}: a mode grows at the rate {rates[row]:.3g}"
    else:
        cause = f"has a mode that does not decay{which}, or too slowly to tell"
    raise IntegrationError(
        f"the system {cause}, so it settles into no law; damp that mode, or follow it with moments"
    )


def _lyapunov_solver(drift: Array) -> Callable[[Array], Array]:
    """Return the function that gives X from D in L X + X L† + D = 0, for a stack of L."""
    n = drift.shape[-1]
    if n <= _LARGEST_KRONECKER:
        system = np.einsum("rik,jl->rijkl", drift, np.eye(n))
        system = (system + system.transpose(0, 2, 1, 4, 3).conj()).reshape(-1, n * n, n * n)
        return lambda x: np.linalg.solve(system, -x.reshape(-1, n * n, 1)).reshape(x.shape)
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov

    def solve(a: Array, x: Array) -> Array:
        a, (scale, _) = matrix_balance(a, False, separate=True)
        return solve_continuous_lyapunov(a, -x / np.outer(scale, scale)) * np.outer(scale, scale)

    return lambda x: np.array([solve(*pair) for pair in zip(drift, x, strict=True)])


def _of_constant_system(cycle: Cycle) -> StationaryLaw:
    """Solve L m + f = 0 and L P + P Lᵀ + D = 0."""
    generator = cycle.generators(np.zeros(1))[:, 0]
    drift = generator.L
    rates, errors = growth_rates(drift)
    slowest = np.arange(len(drift)), (rates.real + errors).argmax(1)
    _require_decay(cycle, rates.real[slowest], errors[slowest])
    return StationaryLaw(*constant_law(drift, generator.D, generator.f), Report(), cycle.rtol)


def constant_law(drift: Array, diffusion: Array, forcing: Array) -> tuple[Array, Array]:
    """Return the stationary mean and covariance for a stack of stable L, which may be complex."""
    solve_lyapunov = _lyapunov_solver(drift)
    mean = np.zeros_like(forcing)
    cov = np.zeros_like(drift)
    for _ in range(_REFINEMENTS):
        residual = drift @ mean[..., None] + forcing[..., None]
        mean = mean - np.linalg.solve(drift, residual)[..., 0]
        dissipation = drift @ cov
        cov = cov + solve_lyapunov(dissipation + dissipation.mT.conj() + diffusion)
        cov = (cov + cov.mT.conj()) / 2
    return mean, cov


def fixed_point(s: Array, cov: Array, shift: Array) -> tuple[Array, Array]:
    """Return the mean and covariance that a stack of (S, Σ, b) keeps, by Smith's doubling."""
    mean = shift[..., None]
    while s.any():
        cov = cov + s @ cov @ s.mT.conj()
        mean = mean + s @ mean
        s = s @ s
        s[np.abs(s) < 1e-100] = 0
    return mean[..., 0], (cov + cov.mT.conj()) / 2


def _log_decay(monodromy: Array) -> Array:
    """Return the e-folds that each row's slowest mode loses in a period."""
    return -np.log(np.abs(eigenvalues_of(monodromy)).max(1))


@np.errstate(divide="ignore")
def stationary_law(cycle: Cycle) -> StationaryLaw:
    """Return the stationary law at t = 0."""
    if cycle.periods is None:
        return _of_constant_system(cycle)
    rtol = max(cycle.rtol / _TIGHTER, TIGHTEST_RTOL)
    transitions, diagnostics, kernels = cycle.across(WHOLE_PERIOD, 0.0, rtol)
    decay = _log_decay(transitions.S[:, 0])
    slow = np.flatnonzero(np.abs(decay) < _SLOW_DECAY)
    if len(slow):
        rtol = TIGHTEST_RTOL
        transitions.values[slow] = (
            cycle.take(slow).across(WHOLE_PERIOD, 0.0, rtol).transitions.values
        )
        decay[slow] = _log_decay(transitions.S[slow, 0])
    rounding = 2 * EPS * (4 + diagnostics["condition"][:, 0])
    _require_decay(cycle, -decay / cycle.periods, 100 * rounding / cycle.periods)
    errors = rounding / decay
    warning = None
    if errors.max() > max(_WARNED_ERROR, cycle.rtol):
        warning = (
            f"the slowest mode loses only {decay[errors.argmax()]:.1g} of itself in a period, so "
            f"rounding may put the stationary law off by {errors.max():.1g}"
        )
    step = transitions[:, 0]
    mean, cov = fixed_point(step.S, step.Sigma, step.b)
    model = cycle.model
    if (
        model.c_may_jump and not cycle.block
    ):  # C is the covariance, even if it jumps within rounding of an end.
        cov = np.array([noise_at(model, model.vector(row), 0.0) for row in cycle.values])
    return StationaryLaw(mean, cov, Report(kernels, warning), rtol)


def stationary_law_at(cycle: Cycle, times: Array) -> StationaryLaw:
    """Return the stationary law at any times, which make the second axis.

    Each row of values may have its own row of times.
    """
    law = stationary_law(cycle)
    if cycle.periods is None:
        mean = law.mean[:, None].repeat(times.shape[-1], 1)
        return law._replace(mean=mean, cov=law.cov[:, None].repeat(times.shape[-1], 1))
    # A kick's time is known only to rounding, and the law at that time is the one before it.
    phases = (just_before(times) if cycle.model.kicks else times) % cycle.periods[:, None]
    order = phases.argsort()
    edges = np.pad(np.take_along_axis(phases, order, 1), [(0, 0), (1, 0)])
    transitions = cycle.between(edges[:, :-1], edges[:, 1:], cycle.rtol / _TIGHTER).transitions
    model = None if cycle.block else cycle.model
    mean, cov = propagate(model, transitions, np.arange(times.shape[-1]), law.mean, law.cov)
    as_asked = np.arange(len(mean))[:, None], order.argsort() + 1
    return law._replace(mean=mean[as_asked], cov=cov[as_asked])
