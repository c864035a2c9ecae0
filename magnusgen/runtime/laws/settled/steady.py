"""The Gaussian law that a system settles into."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.laws.settled.cycles import Cycle
from magnusgen.runtime.laws.settled.floquet import eigenvalues
from magnusgen.runtime.laws.systems import propagate
from magnusgen.runtime.model.abi import Transition
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.transitions.report import Report

_KRONECKER = 8  # Up to this many states, the equation for a covariance is one linear system.


class Law(NamedTuple):
    """The arrays' first axis runs over rows of parameter values."""

    mean: Array
    cov: Array
    report: Report
    rtol: float  # that a period's transition needs, as the system remembers its errors


def require_decay(cycle: Cycle, rates: Array, rounding: Array) -> None:
    """`rates` are those of each row's slowest mode, or fastest growing."""
    for row in np.flatnonzero(~(rates < -rounding))[:1].tolist():
        if rates[row] > rounding[row]:
            cause = f"is unstable{cycle.named(row)}: a mode grows at the rate {rates[row]:.3g}"
        else:
            cause = f"has a mode that does not decay{cycle.named(row)}, or too slowly to tell"
        raise IntegrationError(
            f"the system {cause}, so it settles into no law; damp that mode, or follow it with "
            "moments"
        )


def _lyapunov(drift: Array) -> Callable[[Array], Array]:
    """What gives X from D in L X + X Lᵀ + D = 0."""
    n = drift.shape[-1]
    if n <= _KRONECKER:
        system = np.einsum("rik,jl->rijkl", drift, np.eye(n))
        system = (system + system.transpose(0, 2, 1, 4, 3)).reshape(-1, n * n, n * n)
        return lambda x: np.linalg.solve(system, -x.reshape(-1, n * n, 1)).reshape(x.shape)
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov

    def solved(a: Array, x: Array) -> Array:
        a, (scale, _) = matrix_balance(a, False, separate=True)
        return solve_continuous_lyapunov(a, -x / np.outer(scale, scale)) * np.outer(scale, scale)

    return lambda x: np.array([solved(*pair) for pair in zip(drift, x, strict=True)])


def _of_constants(cycle: Cycle) -> Law:
    generator = cycle.generators(np.zeros(1))[:, 0]
    drift, rates = generator.L, eigenvalues(generator.L)
    require_decay(cycle, rates.real.max(1), 16 * EPS * np.abs(rates).max(1))
    mean, cov, solve = np.zeros_like(generator.f), np.zeros_like(drift), _lyapunov(drift)
    for _ in range(3):  # Solving again for the residual makes small entries as exact as large.
        slope = drift @ mean[..., None] + generator.f[..., None]
        mean, spread = mean - np.linalg.solve(drift, slope)[..., 0], drift @ cov
        cov = cov + solve(spread + spread.mT + generator.D)
        cov = (cov + cov.mT) / 2
    return Law(mean, cov, Report(), cycle.rtol)


def _repeated_for_ever(step: Transition) -> tuple[Array, Array]:
    s, cov, mean = step.S, step.Sigma, step.b[..., None]
    while s.any():
        s, cov, mean = s @ s, cov + s @ cov @ s.mT, mean + s @ mean
        s[np.abs(s) < 1e-100] = 0
    return mean[..., 0], (cov + cov.mT) / 2


@np.errstate(divide="ignore")
def settled(cycle: Cycle) -> Law:
    """At t = 0."""
    if cycle.periods is None:
        return _of_constants(cycle)
    whole, rtol = np.array([0.0, 1.0]), max(cycle.rtol / 100, 1e-14)
    steps, notes, kernels = cycle.across(whole, 0.0, rtol)
    decay = -np.log(np.abs(eigenvalues(steps.S[:, 0])).max(1))  # in a period
    if len(rows := np.flatnonzero(np.abs(decay) < 0.01)):
        steps.values[rows], rtol = cycle.chosen(rows).across(whole, 0.0, 1e-14).steps.values, 1e-14
        decay[rows] = -np.log(np.abs(eigenvalues(steps.S[rows, 0])).max(1))
    rounding = 2 * EPS * (4 + notes["exposure"][:, 0])
    require_decay(cycle, -decay / cycle.periods, 100 * rounding / cycle.periods)
    doubt, errors = None, rounding / decay
    if errors.max() > max(1e-5, cycle.rtol):
        doubt = (
            f"the slowest mode loses only {decay[errors.argmax()]:.1g} of itself in a period, so "
            f"rounding may put the settled law off by {errors.max():.1g}"
        )
    return Law(*_repeated_for_ever(steps[:, 0]), Report(kernels, doubt), rtol)


def steady(cycle: Cycle, times: Array) -> Law:
    """At any times, which make the second axis."""
    mean, cov, report, rtol = settled(cycle)
    if cycle.periods is None:
        mean, cov = (x[:, None].repeat(len(times), 1) for x in (mean, cov))
        return Law(mean, cov, report, rtol)
    phases = times % cycle.periods[:, None]
    order = phases.argsort()
    edges = np.pad(np.take_along_axis(phases, order, 1), [(0, 0), (1, 0)])
    steps = cycle.between(edges[:, :-1], edges[:, 1:], cycle.rtol / 100).steps
    mean, cov = propagate(cycle.model, steps, np.arange(len(times)), mean, cov)
    at = np.arange(len(mean))[:, None], order.argsort() + 1
    return Law(mean[at], cov[at], report, rtol)
