"""An ensemble of a system's paths, kept whole or summed."""

from dataclasses import dataclass, replace

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.call import tasks
from magnusgen.runtime.call.checked import Call, Sampling
from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.model.abi import LANES
from magnusgen.runtime.model.failures import first_overflow
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.paths import batches
from magnusgen.runtime.paths.batches import Batch, Ensemble, Finished, Work
from magnusgen.runtime.paths.systems import run
from magnusgen.runtime.paths.systems.block import new_block
from magnusgen.runtime.paths.systems.course import Course, lay_out
from magnusgen.runtime.paths.systems.run import Kept, Outputs, Sums
from magnusgen.runtime.paths.systems.walk import unstable_force
from magnusgen.runtime.plan.gaps import step_counts


@dataclass(frozen=True)
class _System(Ensemble):
    course: Course | None = None  # None in a sweep, where each batch lays out its own
    shift: Kept | None = None  # the path that statistics are summed about; None if paths are kept

    def new_kept(self, count: int) -> Kept:
        model, shape = self.model, (count, len(self.schedule.times))
        z, observed = np.empty((*shape, model.n)), np.empty((*shape, len(model.observables)))
        return Kept(z, observed, np.empty(count if model.barriers else 0))

    def new_sums(self) -> Sums:
        times, n = len(self.schedule.times) if self.shift else 0, self.model.n
        observed, squares = np.zeros((2, times, len(self.model.observables)))
        return Sums(
            np.zeros((times, n)), np.zeros((times, n, n)), observed, squares, np.zeros(times)
        )

    def work(self) -> Work:
        n, edges = self.model.n, self.schedule.edges
        fixed = int(step_counts(edges, self.schedule.dt).sum()) if self.schedule.dt else 0
        cost = (len(edges) + fixed * self.model.walks + 2) * n * (1 + n / 16)
        run.link(self.model, self.shift is not None)
        return Work(self, cost, LANES) if self.course else Work(self, 2e3 * (cost + 20 + fixed), 1)

    def __call__(self, batch: Batch, stop: Array) -> Finished:
        run.link(self.model, self.shift is not None)
        batch = replace(batch, into=batch.into or self.new_kept(0 if self.shift else batch.count))
        sums = self.new_sums()
        if self.course:
            doubt = self._run(self.course, np.empty(0, np.int64), batch, sums, stop)
        else:  # If a nonlinear term jumps, each value may have its own grid of steps.
            parts = [batch.part(i, 1) for i in range(batch.count)] if self.model.cuts else [batch]
            doubt = next(filter(None, [self._sweep(part, sums, stop) for part in parts]), None)
        return Finished(batch.first, batch.count, sums if self.shift else batch.into, doubt)

    def _sweep(self, batch: Batch, sums: Sums, stop: Array) -> str | None:
        values, rows = np.unique(batch.values, axis=0, return_inverse=True)
        course, doubt = lay_out(self, replace(batch, values=values), stop)
        return self._run(course, rows.ravel(), batch, sums, stop) or doubt

    def _run(
        self, course: Course, rows: Array, batch: Batch, sums: Sums, stop: Array
    ) -> str | None:
        model, kept = self.model, Kept(*batch.into)
        job, block = (
            model.job(model.defaults.copy(), stop),
            new_block(model, self.seed, batch.first, batch.count),
        )
        out = Outputs(kept, sums, Kept(*map(writable, self.shift or kept)))
        status = run.run_paths(
            job, Course(*map(writable, course)), rows, writable(batch.z0), block, out
        )
        if status == abi.NOT_FINITE:
            raise IntegrationError(
                f"one of the observables {list(model.observables)} is not a finite real number "
                f"on some path at t = {job.run.failed_at:.9g}; keep it within its functions' "
                "domains and ranges"
            )
        if status == abi.OVERFLOW:
            by_time = sums.products if self.shift else kept.z[:LANES].swapaxes(0, 1)
            job.run.failed_at = min(job.run.failed_at, first_overflow(self.schedule.times, by_time))
        failures.require_success(status, model, job)
        return unstable_force(block) if model.forced else None


def _prepared(call: Call, seed: int) -> tuple[_System, str | None]:
    ensemble = _System(call.model, call.schedule, call.cov0, seed)
    if call.model.walks and call.schedule.dt is None:
        raise ValueError(
            "a model with a force, a path integral or `until` is taken step by step, "
            "so it needs a dt; pass one, as in dt=0.01"
        )
    if len(call.values) > 1:
        return ensemble, None
    course, doubt = lay_out(ensemble, Batch.whole(call), None)
    return replace(ensemble, course=course), doubt


def keep_paths(call: Call, sampling: Sampling) -> tuple[Kept, str | None]:
    batches.require_room(call, call.model.n + len(call.model.observables))
    ensemble, doubt = _prepared(call, sampling.seed)
    out = ensemble.new_kept(call.count)
    doubted = batches.keep(ensemble.work(), Batch.whole(call), sampling.resources, out)
    return out, doubt or doubted


def sum_paths(call: Call, sampling: Sampling) -> tuple[Kept, Sums, str | None]:
    """Sum about the first path, which is near the mean, so that variances do not cancel."""
    n, times, resources, whole = (
        call.model.n,
        call.schedule.times,
        sampling.resources,
        Batch.whole(call),
    )
    shape = len(times), 4 * resources.threads + 4, n, n
    tasks.require_memory(shape, "the covariances", "ask for fewer times, or use a Field")
    ensemble, doubt = _prepared(call, sampling.seed)
    shift = ensemble.new_kept(1)
    batches.keep(ensemble.work(), whole.part(0, 1), tasks.Resources(1, False, None), shift)
    ensemble = replace(ensemble, shift=shift)
    sums = ensemble.new_sums()
    with np.errstate(over="ignore", invalid="ignore"):
        doubted = batches.add_up(ensemble.work(), whole, resources, sums)
    t = min(
        first_overflow(times, np.tril(sums.products)), first_overflow(times, sums.observed_squares)
    )
    if t < np.inf:
        raise failures.overflow(t)
    return shift, sums, doubt or doubted
