"""The calls that take measured data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.errors import ModelError
from magnusgen.runtime.call import arguments, tasks
from magnusgen.runtime.call.arguments import Seed
from magnusgen.runtime.call.assumptions import violated
from magnusgen.runtime.call.checked import Schedule
from magnusgen.runtime.call.measurements import measurements
from magnusgen.runtime.call.values import Params, require_no_sweep
from magnusgen.runtime.laws.observed import filtering, outputs, search, smoothing
from magnusgen.runtime.laws.observed.filtering import Problem
from magnusgen.runtime.laws.observed.likelihood import Likelihood
from magnusgen.runtime.laws.observed.recursion import Record
from magnusgen.runtime.laws.systems import propagate, require_finite
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.result.fits import Compared, Filtered, Fit, Smoothed
from magnusgen.runtime.result.labels import Labels
from magnusgen.runtime.result.results import deviations
from magnusgen.runtime.steppers.base import Start, require_linear, warn
from magnusgen.runtime.steppers.signals import takes_signals
from magnusgen.runtime.transitions.report import Report


def _problem(
    model: Model, caller: str, z0: Start, data: tuple, *options: Any
) -> tuple[Problem, bool]:
    """The checked call, and whether it is a sweep."""
    (cov0, params, rtol), named = options, z0 if isinstance(z0, str) else None
    require_linear(model, caller)
    if not model.outputs:
        raise ModelError(f"{caller} needs to know what is measured; give the System outputs=")
    if named not in (None, "steady", "diffuse"):
        raise ValueError(f"z0 must be a state, 'steady' or 'diffuse', not {named!r}")
    if named and cov0 is not None:
        raise ValueError(f"z0={named!r} sets the starting covariance too; leave out cov0")
    found = measurements(model, *data)
    ends = np.array([found.start, found.times[-1]])
    schedule = Schedule(ends, ends, None, arguments.tolerance(rtol))
    call = arguments.call(model, schedule, 0 if named else z0, cov0, params)
    warn(violated(model, "t", ends))
    values, starts = (np.resize(x, (call.count, x.shape[1])) for x in (call.values, call.z0))
    spread = "steady" if named == "steady" else call.cov0
    return Problem(
        model, found, values, starts, spread, named == "diffuse", schedule.rtol
    ), call.batched


def _innovations(problem: Problem, states: bool) -> tuple[Record, Array, Report]:
    rows, count, n = len(problem.values), len(problem.data.times), problem.model.n
    tasks.require_matrices(rows * count * (3 if states else 8), n + 1, "the states")
    parts = list[Record]()
    loglike, report = filtering.run(problem, lambda _, record: parts.append(record), states)
    warn(report.doubt)
    return Record(*(np.hstack(x) for x in zip(*parts, strict=True))), loglike, report


@np.errstate(invalid="ignore")
def _fields(
    problem: Problem, swept: bool, found: tuple, t: Array, mean: Array, cov: Array
) -> tuple:
    """Those of a `Filtered`."""
    (record, loglike, report), (model, data) = found, (problem.model, problem.data)
    gains, offset, _ = outputs.evaluated(model, problem.values, t)
    centre = np.einsum("...ij,...j->...i", gains, mean) + offset
    finite = np.where(np.isinf(cov), 0, cov)
    spread = np.sqrt(np.abs(np.einsum("...ij,...jk,...ik->...i", gains, finite, gains)))
    row = slice(None) if swept else 0
    compared = Compared(tuple(model.outputs), data.times.copy(), data.y(), centre[row], spread[row])
    residuals, total = (
        record.innovation / np.sqrt(record.variance),
        loglike if swept else loglike.item(),
    )
    labels = Labels.of_values(model, problem.values, report)
    return labels, t, mean[row], deviations(cov[row]), cov[row], total, residuals[row], compared


def _smoothed(
    problem: Problem, swept: bool, at: ArrayLike | None, paths: float | None, seed: Seed
) -> Smoothed:
    model, data = problem.model, problem.data
    t = data.times.copy() if at is None else arguments.sequence(at, "at")
    ordered, places = np.unique(t, return_inverse=True)
    start = min(data.start, ordered.item(0))
    if start < data.start and not (problem.diffuse or str(problem.cov0) == "steady"):
        raise ValueError(f"at holds {start:g}, before the start {data.start:g}; give an earlier t0")
    arguments.require_tables(model, start, ordered.item(-1))
    found = _innovations(problem, states=False)
    first, first_cov, chain = smoothing.conditioned(problem, start, ordered)
    mean, cov = propagate(None, chain, np.arange(len(ordered)), first, first_cov)
    require_finite(np.append(start, ordered), mean, cov)
    result = Smoothed(*_fields(problem, swept, found, t, mean[:, places + 1], cov[:, places + 1]))
    if paths is None:
        return result
    count, chosen = arguments.whole(paths, "paths", 1), arguments.chosen_seed(seed)
    if swept and count != len(first):
        raise ValueError(f"paths is {count}, and a sweep draws one a value; give {len(first)}")
    tasks.require_memory((2 * count, len(t) + 1, model.n), "the paths", "ask for fewer")
    z = smoothing.drawn(first, first_cov, chain, count, chosen)
    return replace(result, z=z[:, places], seed=chosen)


class Inference:
    model: Model

    def _limited(self, threads: int | None, progress: bool | None = False) -> Any:
        return tasks.limited_to(arguments.resources(threads, progress, None), self.model.size)

    @takes_signals
    def loglike(
        self,
        z0: Start,
        times: ArrayLike,
        y: Any,
        *,
        cov0: ArrayLike | None = None,
        yerr: Any = None,
        t0: float | None = None,
        params: Params = None,
        rtol: float = 1e-8,
        threads: int | None = None,
    ) -> float | Array:
        """The exact log-likelihood of the data; in a sweep, one for each value.

        Args:
            z0: The starting state, "steady", or "diffuse" if nothing is known of it.
            times: When the data were taken, in order. They may be uneven, and may repeat.
            y: A column for each output, or a dict or DataFrame keyed by them. NaN is missing.
            cov0: The starting covariance, or "C".
            yerr: Each value's standard error, whose square adds to R.
            t0: When the system starts; by default, times[0].
            params: Values by name. A 1-D array is a sweep.
            rtol: The relative tolerance of the transitions.
            threads: By default, every processor that the process may use.
        """
        problem, swept = _problem(
            self.model, "loglike", z0, (times, y, yerr, t0), cov0, params, rtol
        )
        with self._limited(threads):
            found, report = filtering.run(problem)
        warn(report.doubt)
        return found if swept else found.item()

    @takes_signals
    def filter(
        self,
        z0: Start,
        times: ArrayLike,
        y: Any,
        *,
        cov0: ArrayLike | None = None,
        yerr: Any = None,
        t0: float | None = None,
        params: Params = None,
        rtol: float = 1e-8,
        threads: int | None = None,
    ) -> Filtered:
        """`.mean`, `.cov` and `.std` given the data up to each time; `.loglike`; `.residuals`.

        The arguments are those of `loglike`.
        """
        problem, swept = _problem(
            self.model, "filter", z0, (times, y, yerr, t0), cov0, params, rtol
        )
        with self._limited(threads):
            found = _innovations(problem, states=True)
        t, record = problem.data.times.copy(), found[0]
        return Filtered(*_fields(problem, swept, found, t, record.mean, record.cov))

    @takes_signals
    def smooth(
        self,
        z0: Start,
        times: ArrayLike,
        y: Any,
        *,
        at: ArrayLike | None = None,
        paths: float | None = None,
        seed: Seed = None,
        cov0: ArrayLike | None = None,
        yerr: Any = None,
        t0: float | None = None,
        params: Params = None,
        rtol: float = 1e-8,
        threads: int | None = None,
    ) -> Smoothed:
        """As `filter`, but given all the data: at `times`, or at any others `at`, forecasts too.

        With `paths`, `.z[path, time]` holds that many joint draws.
        """
        problem, swept = _problem(
            self.model, "smooth", z0, (times, y, yerr, t0), cov0, params, rtol
        )
        with self._limited(threads):
            return _smoothed(problem, swept, at, paths, seed)

    @takes_signals
    def fit(
        self,
        z0: Start,
        times: ArrayLike,
        y: Any,
        *,
        free: object = None,
        cov0: ArrayLike | None = None,
        yerr: Any = None,
        t0: float | None = None,
        params: Params = None,
        rtol: float = 1e-8,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """The likeliest `.params`, with `.stderr`, `.cov`, `.loglike`, `.aic` and `.converged`.

        `free` names parameters, by default all, or states whose start is unknown. The search
        begins at `params` and `z0`. The other arguments are those of `loglike`.
        """
        problem, swept = _problem(self.model, "fit", z0, (times, y, yerr, t0), cov0, params, rtol)
        require_no_sweep(swept, "fit")
        if all(np.isnan(column).all() for column in problem.data.columns):
            raise ValueError("y holds nothing but NaN, so there is nothing to fit; check the data")
        # Differences must not see the transitions' errors, which jump when their steps change.
        likelihood = Likelihood.of(replace(problem, rtol=min(problem.rtol, 1e-11)), free)
        shown = arguments.resources(threads, progress, None).progress
        with self._limited(threads), tasks.progress_bar(None, shown, "step") as tick:
            optimum = search.search(likelihood, tick)
            best = likelihood.at(optimum.point[None])
            loglike, report = filtering.run(best)
        warn(*optimum.doubts, report.doubt)
        labels = Labels.of_values(self.model, best.values, report)
        labels.params.update(
            zip(likelihood.names, likelihood.natural(optimum.point).tolist(), strict=True)
        )
        smooth = partial(_smoothed, best, False, None, None, None)
        return Fit(
            labels, tuple(likelihood.names), optimum.cov, loglike.item(), optimum.converged, smooth
        )
