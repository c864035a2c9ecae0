"""An ensemble of a field's paths, kept whole or summed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.arguments.call import Call, Sampling
from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.laws.fields.starts import FieldStart, field_start
from magnusgen.runtime.module.failures import require_no_overflow, table_hint
from magnusgen.runtime.module.job import stop_flag
from magnusgen.runtime.native.arrays import Array, chunks
from magnusgen.runtime.paths.batches import (
    Batch,
    BatchOutcome,
    BatchWork,
    Ensemble,
    keep_batches,
    require_room_for_paths,
    run_batches,
    sum_batches,
)
from magnusgen.runtime.paths.fields.linear import LinearRun
from magnusgen.runtime.paths.fields.noise import PATHS_TOGETHER, sums_as_moments
from magnusgen.runtime.paths.fields.programs import GridProgram
from magnusgen.runtime.paths.fields.stepped import SteppedRun
from magnusgen.runtime.paths.fields.tallies import Tally, merged_tallies
from magnusgen.runtime.paths.stepwise.error import with_step_warning
from magnusgen.runtime.plan.intervals import step_counts
from magnusgen.runtime.transitions.report import Report

_CHUNK_MODES = 2**16  # over all the paths and times that are worked on at once, to stay in cache
_STEPPED_POINTS = 2**14  # over the paths that take a step together, to pay for Python's part
_TRANSFORM_MODES = 2**18  # over the times that are transformed at once
_LEAST_POINTS_A_WORKER = 2**14  # that make a transform worth sharing among threads
_TRIAL_POINT_STEPS = 5e6  # in each try of the search for a dt that will do

# Measured costs, in draws or as multiples of them.
_LEAST_DRAWS_A_STEP = 64
_TRANSITIONS_COST = 1e6  # of starting on a swept value's own transitions,
_TRANSITIONS_FACTOR = 100  # and of finding them
_KEEPING_FACTOR = 4  # for transforming and storing the paths
_TALLY_FACTOR = 10  # for summing them on the grid
_STEPPED_FACTOR = 20


class FieldStatistics(NamedTuple):
    """Sampled moments at each output. What does not apply is None."""

    mean: Array  # on the grid
    variance: Array
    covariances: Array | None  # of each held mode, on a periodic grid
    observables: Tally | None
    report: Report


@dataclass(frozen=True)
class _FieldSampler(Ensemble):
    """Takes batches of a field's paths through a run."""

    workers: int = 1  # threads that share one path's transforms
    prepared: tuple[FieldStart, LinearRun | SteppedRun] | None = None  # None in a sweep
    is_pooled: bool = False  # whether all points are known to have one variance

    @property
    def is_stepped(self) -> bool:
        """Whether Python leads each step."""
        return bool(self.model.forced) or self.model.coupled

    def prepare(self, values: Array) -> tuple[FieldStart, LinearRun | SteppedRun]:
        """Return the start and the run for one row of parameter values."""
        start = field_start(self.model, values, self.cov0, self.schedule.edges.item(0))
        kind = SteppedRun if self.is_stepped else LinearRun
        return start, kind.of(self.model, self.schedule, values, start, self.seed)

    @property
    def together(self) -> int:
        """How many paths are worked on at once."""
        values = math.prod(self.model.shape)
        if self.prepared is None:
            return 1
        if self.is_stepped:
            return max(
                min(_STEPPED_POINTS, _TRANSFORM_MODES * 16 // len(self.schedule.times)) // values, 1
            )
        return max(2 * _CHUNK_MODES // (len(self.schedule.edges) * values), 1)

    def _starts(self, start: FieldStart, chunk: Batch) -> Array:
        """Return the modes of each path's start, but for the noise that does not couple them."""
        means = start.means(self.model, chunk.z0)
        if start.columns is None:
            return means
        drawn = []
        for path in range(chunk.first, chunk.first + chunk.count):
            random = np.random.Generator(np.random.SFC64([self.seed, path]))
            drawn.append(
                np.einsum("r,rak->ak", random.standard_normal(len(start.columns)), start.columns)
            )
        return means + np.array(drawn)

    def _spectra(self, batch: Batch, stop: Array) -> Iterator[tuple[Batch, Array, Report]]:
        """Yield a batch's paths in the modes, a few at a time."""
        means = None
        for first in range(0, batch.count, self.together):
            if stop[0]:
                return
            chunk = batch.take(first, self.together)
            start, run = self.prepared or self.prepare(chunk.values[0])
            if means is None or len(batch.z0) > 1 or not self.prepared or start.columns is not None:
                means = self._starts(start, chunk)
                means = run.means(means) if isinstance(run, LinearRun) else means
            spectra, report = run.spectra(chunk, means, stop, self.workers)
            yield chunk, spectra, start.report | report

    def _observed(self, chunk: Batch, spectra: Array) -> Array:
        """Return the mean of each density over the box, for each path and output."""
        model = self.model
        out = np.empty((*spectra.shape[:2], len(model.observables)))
        if not model.observables:
            return out
        program = GridProgram(
            model, "densities", model.job(model.vector(chunk.values[0])), chunk.count
        )
        for k, t in enumerate(self.schedule.times.tolist()):
            for j, density in enumerate(program.outputs(t, spectra[:, k])):
                out[:, k, j] = density.reshape(chunk.count, -1).mean(1)
                if not np.isfinite(out[:, k, j]).all():
                    raise IntegrationError(
                        f"the observable {model.observables[j]!r} is not a finite real number on "
                        f"some path at t = {t:.9g}; keep it within its functions' "
                        f"domains{table_hint(model)}"
                    )
        return out

    def new_kept(self, count: int) -> list[Array]:
        """Return room for so many paths, and their observables."""
        model = self.model
        shape = count, len(self.schedule.times)
        return [
            np.empty((*shape, model.n or 1, *model.modes.shape)),
            np.empty((*shape, len(model.observables))),
        ]

    def keep(self, batch: Batch, stop: Array) -> BatchOutcome:
        """Return the batch's paths on the grid."""
        batch = batch if batch.into else replace(batch, into=self.new_kept(batch.count))
        report = Report()
        for chunk, spectra, own_report in self._spectra(batch, stop):
            report |= own_report
            grids, observed = chunk.into
            for some in chunks(spectra.shape[1], max(_TRANSFORM_MODES // spectra[0, 0].size, 1)):
                grids[:, some] = self.model.basis.backward(spectra[:, some], self.workers)
            if not stop[0]:
                observed[...] = self._observed(chunk, spectra)
        return BatchOutcome(batch.first, batch.count, batch.into, report)

    @np.errstate(over="ignore", invalid="ignore")
    def tally(self, batch: Batch, stop: Array) -> BatchOutcome:
        """Return the tallies of the batch's modes, points and observables, where each applies."""
        model = self.model
        report = Report()
        tallies: dict[str, Tally] = {}
        for chunk, spectra, own_report in self._spectra(batch, stop):
            if stop[0]:
                break
            report |= own_report
            own = {"observables": Tally.of(self._observed(chunk, spectra))}
            if not self.is_pooled:
                grids = model.basis.backward(spectra, self.workers)
                own["points"] = Tally.of(grids)
            if model.modes.is_periodic:
                own["modes"] = Tally.of(
                    model.modes.forward(grids) if model.coupled else spectra, True
                )
            tallies = merged_tallies(tallies, own)
        return BatchOutcome(batch.first, batch.count, cast(Any, tallies), report)

    def work(
        self, run: Callable[[Batch, Array], BatchOutcome], factor: float, paths: int
    ) -> BatchWork:
        """Return the work of a call on so many paths, which costs that multiple of its draws."""
        draws = max(math.prod(self.model.shape), _LEAST_DRAWS_A_STEP)
        cost = draws * len(self.schedule.edges) * factor
        if self.is_stepped:
            cost += (
                draws
                * _STEPPED_FACTOR
                * max(
                    step_counts(self.schedule.edges, self.schedule.dt).sum(),
                    len(self.schedule.edges),
                )
            )
        if self.prepared is None:
            return BatchWork(run, _TRANSITIONS_COST + _TRANSITIONS_FACTOR * cost, 1)
        return BatchWork(run, cost, min(self.together, -(-paths // 2)) if self.is_stepped else 1)


def _sampler(call: Call, sampling: Sampling) -> _FieldSampler:
    resources = sampling.resources
    idle = resources.threads // call.count if resources.executor is None else 1
    workers = max(min(idle, math.prod(call.model.modes.shape) // _LEAST_POINTS_A_WORKER), 1)
    sampler = _FieldSampler(call.model, call.schedule, call.cov0, sampling.seed, workers)
    if len(call.values) > 1:
        return sampler
    prepared = sampler.prepare(call.values[0])
    is_pooled = len(call.z0) == 1 and call.model.modes.is_periodic and not sampler.is_stepped
    return replace(sampler, prepared=prepared, is_pooled=is_pooled)


def _with_step_warning(call: Call, sampler: _FieldSampler, report: Report) -> Report:
    """Return the report with a warning, if the estimated error of its steps calls for one."""
    like = Batch.of(call).take(report.step_error.path, 1)

    def error_with(schedule: Schedule) -> float:
        trial = replace(sampler, schedule=schedule, prepared=None)
        return next(trial._spectra(like, stop_flag()))[2].step_error.size

    most_steps = _TRIAL_POINT_STEPS / max(math.prod(call.model.shape), _STEPPED_POINTS // 16)
    return with_step_warning(call.model, call.schedule, report, error_with, most_steps)


def keep_field_paths(call: Call, sampling: Sampling) -> tuple[Array, Array, Report]:
    """Return every path at every output, with an axis for the states, and its observables."""
    require_room_for_paths(call, *call.model.shape)
    sampler = _sampler(call, sampling)
    schedule = call.schedule
    grids, observed = out = sampler.new_kept(call.count)
    work = sampler.work(sampler.keep, _KEEPING_FACTOR, call.count)
    report = keep_batches(work, Batch.of(call), sampling.resources, out)
    if call.cov0 is None and len(schedule.times) == len(schedule.edges):
        grids[:, 0] = call.z0.reshape(-1, *grids.shape[2:])  # free of the transforms' rounding
    return grids, observed, _with_step_warning(call, sampler, report)


def _summed_in_kernel(call: Call, sampling: Sampling, start: FieldStart, run: LinearRun) -> Tally:
    """Return the tally of the modes of paths that share one law, about its exact mean."""
    count = call.count
    sums = run.new_sums()
    cost = len(sums) * max(math.prod(call.model.shape), _LEAST_DRAWS_A_STEP)
    sum_batches(
        BatchWork(run.add_up, cost, 4 * PATHS_TOGETHER), Batch.of(call), sampling.resources, [sums]
    )
    outputs = call.schedule.outputs
    totals, products = sums_as_moments(sums[outputs], run.noise.states, run.noise.modes)
    offset = totals / count
    mean = run.means(start.means(call.model, call.z0))[0, outputs] + offset
    return Tally(count, mean, products - count * offset[:, :, None] * offset[:, None].conj())


@np.errstate(over="ignore", invalid="ignore")
def sum_field_paths(call: Call, sampling: Sampling) -> FieldStatistics:
    """Return the paths' moments."""
    model = call.model
    sampler = _sampler(call, sampling)
    tallies: dict[str, Tally] = {}

    def take(outcome: BatchOutcome) -> None:
        tallies.update(merged_tallies(tallies, cast(Any, outcome.arrays)))

    start, run = sampler.prepared or (None, None)
    if start and isinstance(run, LinearRun) and sampler.is_pooled and not model.observables:
        tallies["modes"] = _summed_in_kernel(call, sampling, start, run)
        report = start.report | run.steps.report
    else:
        work = sampler.work(sampler.tally, _TALLY_FACTOR, call.count)
        report = run_batches(work, Batch.of(call), sampling.resources, take)
    for tally in tallies.values():
        require_no_overflow(call.schedule.times, tally.squares)
    covariances = tallies["modes"].variance if "modes" in tallies else None
    if "points" in tallies:
        mean, variance = tallies["points"].mean, tallies["points"].variance
    else:
        mean = model.modes.backward(tallies["modes"].mean)
        variance = model.modes.point_variances(tallies["modes"].variance)
    report = _with_step_warning(call, sampler, report)
    return FieldStatistics(mean, variance, covariances, tallies.get("observables"), report)
