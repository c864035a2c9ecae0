"""From a search's end to a `Fit`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.labelled import estimate_name
from magnusgen.runtime.drivers.warnings import warn
from magnusgen.runtime.laws.kalman.amplitudes import amplitude_warning
from magnusgen.runtime.laws.kalman.coordinates import Coordinates, checked_coordinates
from magnusgen.runtime.laws.kalman.likelihood import Likelihood, Problem, shared_part, total_loglike
from magnusgen.runtime.laws.kalman.records import RecordsProblem
from magnusgen.runtime.laws.kalman.search import Optimum, maximise
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.resources.progress import progress_bar
from magnusgen.runtime.results.fits import NORMAL_95, Fit, Smoothed
from magnusgen.runtime.results.labels import Labels
from magnusgen.runtime.transitions.report import Report

# Differences must not see the transitions' errors, which jump when their steps change.
_FIT_RTOL = 1e-11
_SAME_LOGLIKE = 1e-6  # An estimate is put on its bound unless that loses more than this.
_FURTHEST_REACH = (
    300.0  # of a logarithm's standard error, so that an interval's ends do not overflow
)


def labels_of(problem: Problem, report: Report) -> Labels:
    """Return a result's labels, with a dict for each value that the records have of their own."""
    shared = shared_part(problem)
    labels = Labels.of(shared.model, shared.values, report)
    if isinstance(problem, RecordsProblem):
        names = [*shared.model.parameter_columns, *shared.model.states]
        for column, values in problem.own.items():
            labels.params[names[column]] = dict(
                zip(problem.records.labels, values.ravel().tolist(), strict=True)
            )
    return labels


def _likelihood(problem: Problem, free: object, bounds: object) -> Likelihood:
    shared = shared_part(problem)
    if all(np.isnan(column).all() for column in shared.data.columns):
        raise ValueError("y holds nothing but NaN, so there is nothing to fit; check the data")
    shared = replace(shared, rtol=min(shared.rtol, _FIT_RTOL))
    if not isinstance(problem, RecordsProblem):
        return Likelihood(shared, checked_coordinates(shared, {}, [], free, bounds))
    coordinates = checked_coordinates(shared, problem.own, problem.records.labels, free, bounds)
    return Likelihood(replace(problem, shared=shared), coordinates)


def _estimates(likelihood: Likelihood, optimum: Optimum) -> Array:
    """Return the estimates. Those that have run to a bound are on it, if the model allows that."""
    estimates = likelihood.coordinates.natural(optimum.point)
    if np.isnan(optimum.limits).all():
        return estimates
    parameters = shared_part(likelihood.problem).model.parameters
    on_bounds = np.where(np.isnan(optimum.limits), estimates, optimum.limits)
    coordinates = likelihood.coordinates
    with suppress(IntegrationError, ValueError):
        for i, column in enumerate(coordinates.columns):
            if column < len(parameters):
                parameters[column].admit(on_bounds[coordinates.quantities == i])
        loglike, _ = total_loglike(likelihood.with_values(on_bounds[None]))
        if loglike.item() >= optimum.loglike - _SAME_LOGLIKE:
            return on_bounds
    return estimates


@np.errstate(all="ignore")
def _uncertainty(coordinates: Coordinates, optimum: Optimum) -> tuple[Array, Array]:
    """Return the estimates' covariance, and their confidence intervals as two rows."""
    count = len(optimum.point)
    cov = optimum.cov.covariance() if optimum.cov else np.full((count, count), np.nan)
    reach = NORMAL_95 * np.sqrt(cov.diagonal()).clip(
        max=_FURTHEST_REACH + np.where(coordinates.is_limited, 0, np.inf)
    )
    intervals = np.sort(coordinates.natural(optimum.point + np.outer([-1, 1], reach)), 0)
    slopes = coordinates.slopes(optimum.point)
    cov *= np.outer(slopes, slopes)
    undetermined = optimum.undetermined
    is_on_bound = np.isfinite(optimum.limits)
    cov[undetermined] = cov[:, undetermined] = np.nan
    cov[undetermined, undetermined] = np.where(is_on_bound, np.nan, np.inf)[undetermined]
    intervals[:, undetermined] = coordinates.low[undetermined], coordinates.high[undetermined]
    intervals[:, is_on_bound] = np.nan
    return cov, intervals


def _bound_warning(coordinates: Coordinates, optimum: Optimum) -> str | None:
    is_on_bound = np.isfinite(optimum.limits)
    if not is_on_bound.any():
        return None
    return (
        f"the estimate of {coordinates.listed(is_on_bound)} is on its bound, so it has no standard "
        "error, and the others' take it as known; widen the bounds, or fix it there"
    )


def best_fit(
    problem: Problem,
    free: object,
    bounds: object,
    progress: bool | None,
    smoother: Callable[[Any], Callable[[], Smoothed]],
) -> Fit:
    """Return the likeliest parameters. `smoother` is given the problem at those."""
    likelihood = _likelihood(problem, free, bounds)
    coordinates = likelihood.coordinates
    with progress_bar(None, progress, "step") as tick:
        optimum = maximise(likelihood, tick)
    estimates = _estimates(likelihood, optimum)
    best = likelihood.with_values(estimates[None])
    loglike, report = total_loglike(best)
    warn(
        amplitude_warning(likelihood),
        *optimum.warnings,
        _bound_warning(coordinates, optimum),
        report.warning,
    )
    labels = labels_of(best, report)
    labels.params.update(
        zip(coordinates.names[: coordinates.shared], estimates.tolist(), strict=False)
    )
    cov, intervals = _uncertainty(coordinates, optimum)
    return Fit(
        labels,
        tuple(estimate_name(*place) for place in coordinates.places),
        cov,
        loglike.item(),
        optimum.cov is not None,
        smoother(best),
        _places=tuple(coordinates.places),
        _intervals=intervals,
    )
