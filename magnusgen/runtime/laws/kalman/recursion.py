"""Kalman's recursion, whose prediction is the exact transition. See `update.py` for `sized`."""

import math
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.laws.kalman.augmented import AugmentedStart, Innovation
from magnusgen.runtime.laws.kalman.observations import Observations
from magnusgen.runtime.laws.kalman.states import FilterState
from magnusgen.runtime.laws.kalman.update import Update, dot, innovation_variance, joseph_update
from magnusgen.runtime.laws.systems import predict_moments
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import entry, inlined, kernel
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.records import local
from magnusgen.runtime.native.workspace import as_matrix, scratch

_LOG_TWO_PI = math.log(2 * math.pi)
_LARGEST_PRODUCT = 1e100  # of variances, which are multiplied so that one logarithm serves many
_ROUNDING = 1e-7  # of a prediction that is certain; transitions are right to about this


class FilterOutput(NamedTuple):
    """What is kept for each row and time. An array that is not wanted has no times."""

    innovation: Array  # NaN unless the observation has a proper law
    variance: Array  # of the innovation
    is_early: Array  # 1 while the start is barely determined, so that only sums are accurate
    states: FilterState


@inlined
def _at(stack: Array, row: int, k: int, j: int) -> tuple[int, int, int]:
    """Return the index (row, k, j) into a stack in which an axis of length 1 serves for all."""
    return min(row, len(stack) - 1), min(k, stack.shape[1] - 1), j


@inlined
def _predict(sized: tuple, step: PackedTransition, mean: Array, cov: Array, product: Array) -> None:
    """mean ← S mean + b and cov ← S cov Sᵀ + Σ, written out. `product` is n×n scratch."""
    n = len(sized) or len(mean)
    s = as_matrix(step.S, n, n)
    noise = as_matrix(step.Sigma, n, n)
    for i in range(n):
        product[0, i] = dot(sized, s[i], mean, step.b[i])
    for i in range(n):
        mean[i] = product[0, i]
    for i in range(n):
        for j in range(n):
            product[i, j] = dot(sized, s[i], cov[j], 0.0)
    for i in range(n):
        for j in range(i + 1):
            cov[i, j] = cov[j, i] = dot(sized, product[i], s[j], noise[i, j])


@kernel
def _predict_any_size(step: PackedTransition, mean: Array, cov: Array) -> None:
    """Predict as `_predict` does, by BLAS."""
    old_cov = scratch(step.n, step.n)
    old_mean = scratch(step.n)
    la.assign(old_cov, 1.0, cov)
    la.assign(old_mean, 1.0, mean)
    predict_moments(mean, cov, step, old_mean, old_cov)


@inlined
def _copy_law(sized: tuple, mean: Array, cov: Array, from_mean: Array, from_cov: Array) -> None:
    n = len(sized) or len(mean)
    for i in range(n):
        mean[i] = from_mean[i]
        for j in range(n):
            cov[i, j] = from_cov[i, j]


@inlined
def _is_rounding(sized: tuple, innovation: float, h: Array, mean: Array) -> bool:
    """Return whether an innovation is only the rounding of its prediction h·mean."""
    size = 0.0
    for i in range(len(sized) or len(h)):
        size += abs(h[i] * mean[i])
    return not abs(innovation) > _ROUNDING * size


@entry
def kalman_recursion(
    sized: tuple,
    state: FilterState,
    transitions: Array,
    index: Array,
    observations: Observations,
    output: FilterOutput,
    loglike: Array,
) -> int:
    """Filter a chunk of times. Returns the first observation that is impossible, or else −1.

    `index` picks each time's transition, or is −1 for none. Each row's log-likelihood is added to
    `loglike`. Unless `sized` is empty, no start may be augmented.
    """
    n = len(sized) or state.mean.shape[1]
    m = observations.y.shape[2]
    is_general = len(sized) == 0
    steps = view(PackedTransition, transitions)
    mean = scratch(n)
    product = scratch(n, n)
    update = Update(scratch(n, n), scratch(n), scratch(n))
    reading = local(Innovation)
    impossible = -1
    for row in range(len(state.mean)):
        _copy_law(sized, mean, update.cov, state.mean[row], state.cov[row])
        start = view(AugmentedStart, state.start)[row]
        status = state.status[row]
        deviance = 0.0  # −2 × the log-likelihood, but for the logarithm of `determinant`
        determinant = 1.0
        for k in range(len(index)):
            if index[k] >= 0 and is_general:
                _predict_any_size(steps[row, index[k]], mean, update.cov)
                if status.is_augmented:
                    call_at(status.predict, (start, steps[row, index[k]].S))
            elif index[k] >= 0:
                _predict(sized, steps[row, index[k]], mean, update.cov, product)
            for j in range(m):
                h = observations.H[_at(observations.H, row, k, j)]
                y = observations.y[_at(observations.y, row, k, j)]
                r = observations.r[_at(observations.r, row, k, j)]
                innovation = y - dot(sized, h, mean, 0.0)
                variance = 0.0 if math.isnan(y) else innovation_variance(sized, update, h, r)
                is_early = False
                if variance:
                    for i in range(n):
                        update.gain[i] = update.cross_cov[i] / variance
                        mean[i] += update.gain[i] * innovation
                    joseph_update(sized, update, h, r)
                if is_general and status.is_augmented and not math.isnan(y):
                    reading.innovation = innovation
                    reading.variance = variance
                    call_at(
                        status.update, (start, status, reading, mean, update.cov, h, update.gain)
                    )
                    innovation = reading.innovation
                    variance = reading.variance
                    is_early = reading.is_early != 0
                if variance:
                    square = (
                        0.0
                        if is_early and math.isnan(innovation)
                        else innovation * innovation / variance
                    )
                    deviance += _LOG_TWO_PI + square
                    if 1 / _LARGEST_PRODUCT < determinant * variance < _LARGEST_PRODUCT:
                        determinant *= variance
                    else:
                        deviance = deviance + math.log(determinant) + math.log(variance)
                        determinant = 1.0
                elif impossible < 0 and not _is_rounding(sized, innovation, h, mean):
                    impossible = k * m + j
                if output.variance.shape[1]:
                    output.innovation[row, k, j] = innovation if variance else np.nan
                    output.variance[row, k, j] = variance or 1.0
                    output.is_early[row, k, j] = is_early
            kept = output.states
            if kept.mean.shape[1]:
                _copy_law(sized, kept.mean[row, k], kept.cov[row, k], mean, update.cov)
                if is_general and status.is_augmented:
                    la.assign(kept.start[row, k], 1.0, start.values)
                    kept.status[row, k].is_augmented = 1
        _copy_law(sized, state.mean[row], state.cov[row], mean, update.cov)
        loglike[row] -= 0.5 * (deviance + math.log(determinant))
    return impossible
