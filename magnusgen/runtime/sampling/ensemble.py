"""An ensemble of a system's paths, kept whole or summed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime import abi, failures, tasks
from magnusgen.runtime.abi import LANES, Array
from magnusgen.runtime.arguments import Schedule, require_memory, writable
from magnusgen.runtime.failures import first_overflow
from magnusgen.runtime.model import Model
from magnusgen.runtime.sampling import paths
from magnusgen.runtime.sampling.batches import Batch, Finished, batch_size, run_batches
from magnusgen.runtime.sampling.course import lay_out
from magnusgen.runtime.sampling.paths import Course, Outputs
from magnusgen.runtime.sampling.walk import unstable_force

_NO_ROWS = np.empty(0, np.int64)
_NOTHING = Outputs(*(np.empty((0,) * dimensions) for dimensions in (3, 3, 1, 2, 3, 3)))


@dataclass(frozen=True)
class Ensemble:
    """All that the batches of one call share. Workers get it by pickle."""

    model: Model
    schedule: Schedule
    cov0: Array | str | None
    seed: int
    course: Course | None = None  # None in a sweep, where each batch lays out its own
    shift: Array | None = None  # what statistics are summed about; None if paths are kept

    def outputs(self, count: int) -> Outputs:
        times, n, extra = len(self.schedule.times), self.model.n, len(self.model.observables)
        if self.shift is not None:
            sums, observed = np.zeros((times, n + 1, n)), np.zeros((times, extra + 1, 2))
            return _NOTHING._replace(shift=self.shift.copy(), sums=sums, observed_sums=observed)
        return _NOTHING._replace(
            z=np.empty((count, times, n)),
            observed=np.empty((count, times, extra)),
            hit_time=np.empty(count if self.model.barriers else 0),
        )

    def __call__(self, batch: Batch, stop: Array) -> Finished:
        paths.link(self.model, self.shift is not None)
        into = batch.into
        out = self.outputs(batch.count) if into is None else _part(into, batch.first, batch.count)
        if self.course is not None:
            doubt = self._run(self.course, _NO_ROWS, batch, out, stop)
        elif self.model.cuts:  # Each value may have its own grid of steps.
            lone = range(batch.count)
            doubts = [self._sweep(batch.part(i, 1), _part(out, i, 1), stop) for i in lone]
            doubt = next(filter(None, doubts), None)
        else:
            doubt = self._sweep(batch, out, stop)
        return Finished(batch.first, batch.count, out._replace(shift=_NOTHING.shift), doubt)

    def _sweep(self, batch: Batch, out: Outputs, stop: Array) -> str | None:
        values, rows = np.unique(batch.values, axis=0, return_inverse=True)
        course, doubt = lay_out(self.model, values, batch.z0, self.schedule, self.cov0, stop)
        return self._run(course, rows.ravel(), batch, out, stop) or doubt

    def _run(
        self, course: Course, rows: Array, batch: Batch, out: Outputs, stop: Array
    ) -> str | None:
        model, p, block = self.model, self.model.defaults.copy(), paths.new_block(self.model)
        status, edge = paths.run_paths(
            model.record, p, Course(*map(writable, course)), rows, writable(batch.z0), block,
            np.uint64(self.seed), batch.first, batch.count, out, stop,
        )  # fmt: skip
        t = course.edges[edge]
        if status == abi.NOT_FINITE:
            raise IntegrationError(
                f"one of the observables {list(model.observables)} is not a finite real number on "
                f"some path at t = {t:.9g}; keep it within its functions' domains and ranges"
            )
        if status == abi.OVERFLOW:
            by_time = out.sums if out.sums.size else out.z[:LANES].swapaxes(0, 1)
            t = min(t, first_overflow(self.schedule.times, by_time))
        if status > abi.OVER_BUDGET:
            raise failures.failure(status, t, model, p)
        return unstable_force(block.scratch, model.n) if model.forced else None


def _part(out: Outputs, first: int, count: int) -> Outputs:
    part = slice(first, first + count)
    return out._replace(z=out.z[part], observed=out.observed[part], hit_time=out.hit_time[part])


def _run(ensemble: Ensemble, whole: Batch, resources: tasks.Resources, take: Any) -> str | None:
    n, schedule = ensemble.model.n, ensemble.schedule
    steps = len(schedule.edges) + (int(schedule.counts().sum()) if ensemble.model.walks else 0)
    cost, multiple = (steps + 2) * n * (1 + n / 16), LANES
    if ensemble.course is None:
        cost, multiple = 2e3 * (cost + 20 + int(schedule.counts().sum())), 1
    paths.link(ensemble.model, ensemble.shift is not None)
    return run_batches(
        ensemble, whole, batch_size(whole.count, cost, multiple), cost, resources, take
    )


def _with_course(ensemble: Ensemble, whole: Batch) -> tuple[Ensemble, str | None]:
    if len(whole.values) > 1:
        return ensemble, None
    course, doubt = lay_out(
        ensemble.model, whole.values, whole.z0, ensemble.schedule, ensemble.cov0, None
    )
    return replace(ensemble, course=course), doubt


def keep_paths(
    ensemble: Ensemble, whole: Batch, resources: tasks.Resources
) -> tuple[Outputs, str | None]:
    model = ensemble.model
    shape = (whole.count, len(ensemble.schedule.times), model.n + len(model.observables))
    require_memory(shape, "the paths", "use statistics, which keeps none, or ask for fewer")
    ensemble, doubt = _with_course(ensemble, whole)
    out, local = ensemble.outputs(whole.count), resources.executor is None

    def take(finished: Finished) -> None:
        if not local:
            for target, source in zip(
                _part(out, finished.first, finished.count)[:3], finished.outputs[:3], strict=True
            ):
                target[...] = source

    doubted = _run(ensemble, replace(whole, into=out if local else None), resources, take)
    return out, doubt or doubted


def sum_paths(
    ensemble: Ensemble, whole: Batch, resources: tasks.Resources
) -> tuple[Outputs, str | None]:
    """Sum about the first path, which is near the mean, so that variances do not cancel."""
    n, times = ensemble.model.n, ensemble.schedule.times
    require_memory(
        (len(times), 4 * resources.threads + 4, n, n),
        "the covariances",
        "ask for fewer times, or use a Field",
    )
    ensemble, doubt = _with_course(ensemble, whole)
    firsts: list[Finished] = []
    lone = Batch(0, 1, whole.z0[:1], whole.values[:1])
    _run(ensemble, lone, tasks.Resources(1, False, None), firsts.append)
    ensemble = replace(
        ensemble, shift=np.hstack([firsts[0].outputs.z[0], firsts[0].outputs.observed[0]])
    )
    out = ensemble.outputs(0)

    def take(finished: Finished) -> None:
        out.sums[...] += finished.outputs.sums
        out.observed_sums[...] += finished.outputs.observed_sums

    with np.errstate(over="ignore", invalid="ignore"):
        doubted = _run(ensemble, whole, resources, take)
    t = min(first_overflow(times, np.tril(out.sums)), first_overflow(times, out.observed_sums))
    if t < np.inf:
        raise failures.failure(abi.OVERFLOW, t, ensemble.model, ensemble.model.defaults)
    return out, doubt or doubted
