"""The law in which a system starts."""

from dataclasses import replace

import numpy as np

from magnusgen.runtime.arguments.starts import StartCovariance
from magnusgen.runtime.laws.multiplicative import stationary_moments
from magnusgen.runtime.laws.stationary.cycles import find_cycle
from magnusgen.runtime.laws.stationary.law import StationaryLaw, stationary_law_at
from magnusgen.runtime.module.failures import failure, noise_at
from magnusgen.runtime.module.model import LARGEST_UNROLLED, Model
from magnusgen.runtime.module.status import NOT_FINITE
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.periods import WHOLE_MODEL
from magnusgen.runtime.transitions.generators import generators_at
from magnusgen.runtime.transitions.report import Report

_STATIONARY_RTOL = 1e-9  # a tenth of the default, so that the start adds no error to a run
_SAMPLED_LAGS = np.geomspace(1.3e-9, 1.3e3, 13)  # at which a large L shows which entries it has


def _require_undriven(model: Model, values: Array, t: Array, steady: list[int]) -> None:
    """Refuse steady states that one of the others drives."""
    if "S" in model.nonzero or model.n <= LARGEST_UNROLLED:
        drives = model.pattern.S[: model.n, : model.n].copy()
    else:
        times = np.append(t[:1], t[0] + np.outer([-1, 1], _SAMPLED_LAGS))
        for _, first, last in model.tables:
            times = times.clip(first, last)
        drives = np.abs(generators_at(model, values[:1], times).L[0]).max(0) > 0
    drives[:, steady] = False
    for i, j in np.argwhere(drives[steady])[:1]:
        raise ValueError(
            f"{model.states[steady[i]]!r} starts steady, but {model.states[j]!r} drives it "
            "and does not; start both steady, or give the first a number or 'diffuse'"
        )


def stationary_start(
    model: Model, values: Array, t: Array | float, steady: list[int] | None = None
) -> StationaryLaw:
    """Return the stationary law of all the states or some, for each row of values at its time t."""
    times = np.reshape(t, (-1, 1))
    linear = model.moment_system if model.flows else model
    if steady:
        _require_undriven(model, values, times[:, 0], steady)
    cycle = replace(find_cycle(linear, values, None, _STATIONARY_RTOL, WHOLE_MODEL), block=steady)
    law = (
        stationary_moments(model, cycle, times) if model.flows else stationary_law_at(cycle, times)
    )
    return law._replace(mean=law.mean[:, 0].copy(), cov=law.cov[:, 0].copy())


def starting_law(
    model: Model, values: Array, z0: Array, cov0: StartCovariance, t: Array | float
) -> tuple[Array, Array, Report]:
    """Return the starting mean and covariance at time t, for each row of parameter values."""
    if isinstance(cov0, str) and cov0 == "steady":
        return stationary_start(model, values, t)[:3]
    cov = np.zeros((len(values), model.n, model.n))
    if isinstance(cov0, tuple):
        steady = list(cov0)
        law = stationary_start(model, values, t, steady)
        mean = np.array(np.broadcast_to(z0, (max(len(z0), len(values)), model.n)))
        mean[:, steady] = law.mean
        cov[:, np.c_[steady], steady] = law.cov
        return mean, cov, law.report
    if isinstance(cov0, str):
        for row, own, time in zip(values, cov, np.broadcast_to(t, len(values)), strict=True):
            own[:] = noise_at(model, model.vector(row), time)[: model.n, : model.n]
            if not np.isfinite(own).all():
                raise failure(NOT_FINITE, time, model, model.vector(row))
    elif cov0 is not None:
        cov[:] = cov0
    return z0, cov, Report()


def start_covariances(model: Model, values: Array, cov0: StartCovariance, t: float) -> Array:
    """Return the covariance alone."""
    return starting_law(model, values, np.zeros((1, model.n)), cov0, t)[1]
