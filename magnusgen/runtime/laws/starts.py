"""The law in which a system starts."""

import numpy as np

from magnusgen.runtime.call.checked import Spread
from magnusgen.runtime.laws.settled.cycles import cycle
from magnusgen.runtime.laws.settled.steady import Law, steady
from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.periods import ALL


def steady_start(model: Model, values: Array, t: float) -> Law:
    mean, cov, report, rtol = steady(cycle(model, values, None, 1e-9, ALL), np.array([t]))
    return Law(mean[:, 0].copy(), cov[:, 0].copy(), report, rtol)


def start_covariances(model: Model, values: Array, cov0: Spread, t: float) -> Array:
    """The starting covariance for each row of parameter values."""
    if not isinstance(cov0, str):
        return np.full((len(values), model.n, model.n), 0.0 if cov0 is None else cov0)
    if cov0 == "steady":
        return steady_start(model, values, t).cov
    stack = np.array([failures.evaluated(model, "noise", model.vector(row), t) for row in values])
    for row, c in zip(values, stack, strict=True):
        if not np.isfinite(c).all():
            raise failures.failure(abi.NOT_FINITE, t, model, model.vector(row))
    return stack[:, : model.n, : model.n].copy()
