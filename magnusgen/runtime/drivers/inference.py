"""The calls that take measured data."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.runtime.arguments.assumptions import assumption_warning
from magnusgen.runtime.arguments.call import checked_call
from magnusgen.runtime.arguments.measurements import (
    DataArguments,
    Measurements,
    checked_measurements,
)
from magnusgen.runtime.arguments.records import require_no_records
from magnusgen.runtime.arguments.scalars import (
    Seed,
    checked_integer,
    checked_rtol,
    checked_seed,
    checked_sequence,
)
from magnusgen.runtime.arguments.signals import with_signals
from magnusgen.runtime.arguments.starts import named_start
from magnusgen.runtime.arguments.times import Schedule, require_tables_cover
from magnusgen.runtime.arguments.values import Params, require_no_sweep
from magnusgen.runtime.drivers.fitting import best_fit
from magnusgen.runtime.drivers.warnings import warn
from magnusgen.runtime.laws.kalman.filtering import FilterProblem, run_filter
from magnusgen.runtime.laws.kalman.likelihood import total_loglike
from magnusgen.runtime.laws.kalman.observations import output_law
from magnusgen.runtime.laws.kalman.recursion import FilterOutput
from magnusgen.runtime.laws.kalman.smoothing import (
    before_first_reading,
    draw_from_chain,
    smoothed_law,
)
from magnusgen.runtime.laws.kalman.states import law_of
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.kicks import early_kick_warning
from magnusgen.runtime.resources.memory import require_matrices, require_memory
from magnusgen.runtime.results.fits import Filtered, Fit, OutputComparison, Smoothed
from magnusgen.runtime.results.labels import Labels
from magnusgen.runtime.results.runs import standard_deviations
from magnusgen.runtime.transitions.report import Report

# About as many n×n matrices are held for each time: by the filter, and by the smoother.
FILTER_MATRICES = 6
_SMOOTHER_MATRICES = 24


class _FilterPass(NamedTuple):
    """All that one pass of the filter found."""

    residuals: Array
    mean: Array  # These two have no times, unless the states were asked for.
    cov: Array
    loglike: Array
    report: Report


@dataclass(frozen=True)
class Inference:
    """A checked call with data. Each method returns one kind of result."""

    problem: FilterProblem
    is_sweep: bool

    @classmethod
    def started(
        cls, model: Model, data: Measurements, z0: Any, cov0: Any, params: Params, rtol: float
    ) -> "Inference":
        """Check the start and the parameters that go with these data."""
        start = named_start(z0, cov0, params, model)
        ends = np.array([data.start, data.times[-1]])
        schedule = Schedule(ends, ends, None, checked_rtol(rtol))
        call = checked_call(model, schedule, start.z0, cov0, params)
        problem = FilterProblem(
            model,
            data,
            call.values.repeat(call.count // len(call.values), 0),
            call.z0.repeat(call.count // len(call.z0), 0),
            call.cov0 if start.cov0 is cov0 else start.cov0,
            start.diffuse,
            schedule.rtol,
        )
        return cls(problem, call.batched)

    @classmethod
    def checked(cls, model: Model, given: DataArguments) -> "Inference":
        """Check the arguments of a call with one record."""
        require_no_records(params=given.params, signals=given.signals, z0=given.z0)
        model = with_signals(model, given.signals)
        data = checked_measurements(model, given.times, given.y, given.yerr, given.t0)
        call = cls.started(model, data, given.z0, given.cov0, given.params, given.rtol)
        if model.assumptions or model.kicks:
            ends = np.array([data.start, data.times[-1]])
            warn(assumption_warning(model, "t", ends), early_kick_warning(model, data.start))
        return call

    def loglike(self) -> float | Array:
        """Return the log-likelihood."""
        loglike, report = total_loglike(self.problem)
        warn(report.warning)
        return loglike if self.is_sweep else loglike.item()

    def _filter_pass(self, with_states: bool) -> _FilterPass:
        problem = self.problem
        matrices = FILTER_MATRICES if with_states else _SMOOTHER_MATRICES
        count = len(problem.values) * len(problem.data.times) * matrices
        require_matrices(count, problem.model.n + 1, "the states")
        parts = []

        def take(output: FilterOutput) -> None:
            law_of(output.states.flattened())
            residuals = output.innovation / np.sqrt(output.variance)
            parts.append((residuals, output.states.mean, output.states.cov))

        loglike, _, report = run_filter(problem, take, with_states)
        warn(report.warning)
        residuals, mean, cov = (np.hstack(x) for x in zip(*parts, strict=True))
        return _FilterPass(residuals, mean, cov, loglike, report)

    @np.errstate(invalid="ignore")
    def _fields(self, found: _FilterPass, t: Array, mean: Array, cov: Array) -> dict[str, Any]:
        """Return the fields of a `Filtered` or a `Smoothed` whose states have this law at t."""
        problem = self.problem
        model = problem.model
        rows = slice(None) if self.is_sweep else 0
        output_mean, output_std = (x[rows] for x in output_law(model, problem.values, t, mean, cov))
        data = problem.data
        comparison = OutputComparison(
            tuple(model.outputs), data.times.copy(), data.y(), output_mean, output_std
        )
        return {
            "labels": Labels.of(model, problem.values, found.report),
            "t": t,
            "mean": mean[rows],
            "std": standard_deviations(cov[rows]),
            "_second": cov[rows],
            "loglike": found.loglike if self.is_sweep else found.loglike.item(),
            "residuals": found.residuals[rows],
            "_compared": comparison,
        }

    def filter(self) -> Filtered:
        """Return the states given the data so far."""
        found = self._filter_pass(with_states=True)
        times = self.problem.data.times.copy()
        return Filtered(**self._fields(found, times, found.mean, found.cov))

    def smooth(
        self, at: ArrayLike | None = None, paths: float | None = None, seed: Seed = None
    ) -> Smoothed:
        """Return the states given all the data."""
        problem = self.problem
        data = problem.data
        t = data.times.copy() if at is None else checked_sequence(at, "at")
        ordered, index = np.unique(t, return_inverse=True)
        start = min(data.start, ordered.item(0))
        if start < data.start and not (problem.is_all_diffuse or problem.starts_steady):
            raise ValueError(
                f"at holds {start:g}, before the start {data.start:g}; give an earlier t0"
            )
        require_tables_cover(problem.model, start, ordered.item(-1))
        found = self._filter_pass(with_states=False)
        begin = problem.t0 if problem.is_all_diffuse else start
        early = np.count_nonzero(ordered < begin)
        law = smoothed_law(problem, np.append(begin, ordered[early:]))
        mean = law.mean[:, 1:]
        cov = law.cov[:, 1:]
        if early:
            back = before_first_reading(problem, law, np.append(ordered[:early], begin))
            mean = np.hstack([back.mean[:, :0:-1], mean])
            cov = np.hstack([back.cov[:, :0:-1], cov])
        result = Smoothed(**self._fields(found, t, mean[:, index], cov[:, index]))
        if paths is None:
            return result
        count = checked_integer(paths, "paths", 1)
        seed = checked_seed(seed)
        rows = len(problem.values)
        if self.is_sweep and count != rows:
            raise ValueError(f"paths is {count}, and a sweep draws one a value; give {rows}")
        require_memory((2 * count, len(t) + 1, problem.model.n), "the paths", "ask for fewer")
        random = np.random.Generator(np.random.SFC64(seed))
        normals = random.standard_normal((count, len(ordered) + 1, problem.model.n))
        z = normals[:, early:].copy()
        draw_from_chain(law, z)
        z_back = np.hstack([normals[:, early : early + 1], normals[:, :early]])
        if early:  # It starts from the same normals, and so from the same state.
            draw_from_chain(back, z_back)
        return replace(result, z=np.hstack([z_back[:, :0:-1], z[:, 1:]])[:, index], seed=seed)

    def fit(self, free: object, bounds: object, progress: bool | None) -> Fit:
        """Return the likeliest parameters."""
        require_no_sweep(self.is_sweep, "fit")
        problem = replace(self.problem, data=self.problem.data.copied())
        return best_fit(problem, free, bounds, progress, lambda best: Inference(best, False).smooth)
