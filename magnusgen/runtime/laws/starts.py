"""The law in which a system starts."""

import numpy as np

from magnusgen.runtime.arguments.starts import StartCovariance
from magnusgen.runtime.laws.multiplicative import stationary_moments
from magnusgen.runtime.laws.stationary.cycles import find_cycle
from magnusgen.runtime.laws.stationary.law import StationaryLaw, stationary_law_at
from magnusgen.runtime.module.failures import failure, noise_at
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import NOT_FINITE
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.periods import WHOLE_MODEL

_STATIONARY_RTOL = 1e-9  # a tenth of the default, so that the start adds no error to a run


def stationary_start(model: Model, values: Array, t: float) -> StationaryLaw:
    """Return the stationary law at time t, for each row of parameter values."""
    linear = model.moment_system if model.flows else model
    cycle = find_cycle(linear, values, None, _STATIONARY_RTOL, WHOLE_MODEL)
    times = np.array([t])
    law = (
        stationary_moments(model, cycle, times) if model.flows else stationary_law_at(cycle, times)
    )
    return law._replace(mean=law.mean[:, 0].copy(), cov=law.cov[:, 0].copy())


def start_covariances(model: Model, values: Array, cov0: StartCovariance, t: float) -> Array:
    """Return the starting covariance at time t, for each row of parameter values."""
    if not isinstance(cov0, str):
        return np.full((len(values), model.n, model.n), 0.0 if cov0 is None else cov0)
    if cov0 == "steady":
        return stationary_start(model, values, t).cov
    stack = np.array([noise_at(model, model.vector(row), t) for row in values])
    for row, c in zip(values, stack, strict=True):
        if not np.isfinite(c).all():
            raise failure(NOT_FINITE, t, model, model.vector(row))
    return stack[:, : model.n, : model.n].copy()
