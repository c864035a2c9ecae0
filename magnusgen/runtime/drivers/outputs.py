"""The outputs' own moments, for the results that have the states'."""

import numpy as np

from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.results.runs import Estimate


def _named(model: Model, mean: Array, std: Array, paths: float = np.inf) -> dict[str, Estimate]:
    """Return each output's moments by name, from arrays whose last axis runs over the outputs."""
    return {
        name: Estimate(mean[..., i], std[..., i], std[..., i] / np.sqrt(paths))
        for i, name in enumerate(model.outputs)
    }


def output_moments(
    model: Model, values: Array, times: Array, mean: Array, cov: Array, paths: float = np.inf
) -> dict[str, Estimate] | None:
    """Return them from the states' moments, which have a leading axis if this is a sweep."""
    if not model.outputs:
        return None
    from magnusgen.runtime.laws.kalman.observations import output_law

    rows = slice(None) if mean.ndim > 2 else 0
    output_mean, output_std = output_law(model, values, times, mean, cov)
    return _named(model, output_mean[rows], output_std[rows], paths)
