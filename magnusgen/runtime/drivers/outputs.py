"""The outputs' own moments, for the results that have the states'."""

import numpy as np

from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.results.runs import Estimate


def output_moments(
    model: Model, values: Array, times: Array, mean: Array, cov: Array, paths: float = np.inf
) -> dict[str, Estimate] | None:
    """Return each output's moments by name, from the states'. A sweep has a leading axis."""
    if not model.outputs:
        return None
    from magnusgen.runtime.laws.kalman.observations import output_law

    rows = slice(None) if mean.ndim > 2 else 0
    means, stds = (x[rows] for x in output_law(model, values, times, mean, cov))
    return {
        name: Estimate(means[..., i], stds[..., i], stds[..., i] / np.sqrt(paths))
        for i, name in enumerate(model.outputs)
    }
