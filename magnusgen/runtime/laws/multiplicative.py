"""Moments under multiplicative noise, from the linear system of `derive/moments.py`."""

from dataclasses import replace

import numpy as np

from magnusgen.errors import IntegrationError, ModelError
from magnusgen.runtime.laws.stationary.cycles import Cycle
from magnusgen.runtime.laws.stationary.floquet import Stability, stability
from magnusgen.runtime.laws.stationary.law import StationaryLaw, stationary_law_at
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS, TINY
from magnusgen.runtime.transitions.generators import generators_at
from magnusgen.runtime.transitions.report import Report

_WARNED_ERROR = 1e-5  # of a variance, by rounding


def _blocks(model: Model) -> tuple[slice, slice]:
    """Return which of that system's states are the mean, and which the covariance."""
    n = model.n
    return slice(0, n), slice(n, n + n * (n + 1) // 2)


def packed_moments(model: Model, mean: Array, cov: Array) -> Array:
    """Return that system's state, for each row of means and of covariances."""
    rows, columns = np.triu_indices(model.n)
    count = max(len(mean), len(cov))
    parts = [mean, cov[:, rows, columns], mean[:, rows] * mean[:, columns]]
    packed = np.hstack([np.broadcast_to(x, (count, x.shape[1])) for x in parts])
    return packed[:, : model.moment_system.n].copy()


def unpacked_moments(model: Model, states: Array) -> tuple[Array, Array]:
    """Return the means and covariances that its states hold."""
    mean, covariance = _blocks(model)
    rows, columns = np.triu_indices(model.n)
    cov = np.empty((*states.shape[:-1], model.n, model.n))
    cov[..., rows, columns] = cov[..., columns, rows] = states[..., covariance]
    return states[..., mean].copy(), cov


@np.errstate(all="ignore")
def variance_warning(
    model: Model, values: Array, t: float, states: Array, duration: float
) -> str | None:
    """Say if a variance at time t is negative, or is the small remainder of large terms.

    `states` has a row for each row of values or each start.
    """
    rows, columns = np.triu_indices(model.n)
    own = model.n + np.flatnonzero(rows == columns)
    generator = generators_at(model.moment_system, values, np.array([t]))[:, 0]
    sources = np.abs(generator.L[:, own])
    sources[..., _blocks(model)[1]] = 0
    sizes = (sources @ np.abs(states[..., None]))[..., 0] + np.abs(generator.f[:, own])
    memory = np.minimum(duration, 1 / np.abs(generator.L[:, own, own]))
    variances = states[:, own]
    is_spoilt = np.nan_to_num(EPS * sizes * memory, posinf=0) > _WARNED_ERROR * variances + TINY
    is_spoilt &= sizes > 0
    if not is_spoilt.any():
        return None
    return (
        f"the variance of {model.states[is_spoilt.any(0).argmax()]!r} is lost in rounding, or is "
        "negative; measure the state from where its noise vanishes, and check that it starts and "
        "stays where what stands under each root is positive"
    )


def stationary_moments(model: Model, cycle: Cycle, times: Array) -> StationaryLaw:
    """Return the settled moments at those times, given the cycle of the moments' system."""
    if model.kicks:
        raise ModelError(
            "a steady law cannot be found for kicks beside multiplicative noise; "
            "follow it with moments"
        )
    try:
        law = stationary_law_at(cycle, times)
    except IntegrationError as error:
        raise IntegrationError(f"the moments grow, or never settle: {error}") from None
    warning = variance_warning(model, cycle.values, times.item(0), law.mean[:, 0], np.inf)
    mean, cov = unpacked_moments(model, law.mean)
    return law._replace(mean=mean, cov=cov, report=law.report | Report(warning=warning))


def mean_square_stability(model: Model, cycle: Cycle, t0: float) -> tuple[Stability, Array]:
    """Return the mean's exponents with whether ⟨z zᵀ⟩ stays bounded, and how fast that grows."""
    of_mean, of_squares = (
        stability(replace(cycle, block=range(x.start, x.stop)), t0) for x in _blocks(model)
    )
    found = of_mean._replace(stable=of_squares.stable, report=of_mean.report | of_squares.report)
    return found, of_squares.exponents[:, 0].real.copy()
