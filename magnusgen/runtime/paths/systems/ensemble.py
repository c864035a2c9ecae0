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
from magnusgen.runtime.paths.systems import alone, run
from magnusgen.runtime.paths.systems.block import new_block
from magnusgen.runtime.paths.systems.course import Course, lay_out
from magnusgen.runtime.paths.systems.run import Kept, Outputs, Sums
from magnusgen.runtime.paths.systems.walk import unstable_force
from magnusgen.runtime.plan.gaps import step_counts
from magnusgen.runtime.transitions.magnus import gaps as magnus
from magnusgen.runtime.transitions.report import Report


@dataclass(frozen=True)
class _System(Ensemble):
    alone: bool = False  # whether paths are taken one by one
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
        model, edges, dt = self.model, self.schedule.edges, self.schedule.dt
        fixed = int(step_counts(edges, dt).sum()) if dt else 0
        cost = (len(edges) + fixed * model.walks + 2) * model.n * (1 + model.n / 16)
        if not self.alone:
            run.link(model, self.shift is not None)
        if self.course:
            return Work(self, cost, LANES)
        return Work(self, (200 if magnus.suits(model, bool(dt)) else 2e3) * (cost + 20 + fixed), 1)

    def __call__(self, batch: Batch, stop: Array) -> Finished:
        batch = replace(batch, into=batch.into or self.new_kept(0 if self.shift else batch.count))
        sums, report = self.new_sums(), Report()
        if self.course:
            report = self._run(self.course, np.empty(0, np.int64), batch, sums, stop)
        else:  # If a nonlinear term jumps, each value may have its own grid of steps.
            for part in (
                [batch.part(i, 1) for i in range(batch.count)] if self.model.cuts else [batch]
            ):
                values, rows = np.unique(part.values, axis=0, return_inverse=True)
                course, laid = lay_out(self, replace(part, values=values), stop)
                report |= self._run(course, rows.ravel(), part, sums, stop) | laid
        return Finished(batch.first, batch.count, sums if self.shift else batch.into, report)

    def _run(self, course: Course, rows: Array, batch: Batch, sums: Sums, stop: Array) -> Report:
        model = self.model
        kept = Kept(*batch.into)
        course = Course(*map(writable, course))
        z0 = writable(batch.z0)
        if self.alone:
            paths = alone.Paths(np.uint64(self.seed), batch.first, rows, z0, kept.z)
            alone.run_alone(alone.recurrence(model), course, paths, stop)
            if not (stop[0] or np.isfinite(kept.z[:, -1]).all()):
                raise failures.overflow(first_overflow(self.schedule.times, kept.z.swapaxes(0, 1)))
            return Report()
        run.link(model, self.shift is not None)
        job = model.job(model.defaults.copy(), stop)
        block = new_block(model, self.seed, batch.first, batch.count)
        out = Outputs(kept, sums, Kept(*map(writable, self.shift or kept)))
        status = run.run_paths(job, course, rows, z0, block, out)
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
        return Report(doubt=unstable_force(block) if model.forced else None)


def _prepared(call: Call, seed: int) -> tuple[_System, Report]:
    ensemble = _System(call.model, call.schedule, call.cov0, seed)
    if call.model.walks and call.schedule.dt is None:
        raise ValueError(
            "a model with a force, a path integral or `until` is taken step by step, "
            "so it needs a dt; pass one, as in dt=0.01"
        )
    if len(call.values) > 1:
        return ensemble, Report()
    course, report = lay_out(ensemble, Batch.whole(call), None)
    return replace(ensemble, course=course), report


def keep_paths(call: Call, sampling: Sampling) -> tuple[Kept, Report]:
    batches.require_room(call, call.model.n + len(call.model.observables))
    ensemble, report = _prepared(call, sampling.seed)
    few = call.count < alone.FEW * (
        len(np.unique(call.values, axis=0)) if len(call.values) > 1 else 1
    )
    ensemble = replace(ensemble, alone=few and alone.suits(call.model))
    out = ensemble.new_kept(call.count)
    report |= batches.keep(ensemble.work(), Batch.whole(call), sampling.resources, out)
    return out, report


def sum_paths(call: Call, sampling: Sampling) -> tuple[Kept, Sums, Report]:
    """Sum about the first path, which is near the mean, so that variances do not cancel."""
    n = call.model.n
    times = call.schedule.times
    resources = sampling.resources
    whole = Batch.whole(call)
    shape = len(times), 4 * resources.threads + 4, n, n
    tasks.require_memory(shape, "the covariances", "ask for fewer times, or use a Field")
    ensemble, report = _prepared(call, sampling.seed)
    shift = ensemble.new_kept(1)
    batches.keep(ensemble.work(), whole.part(0, 1), tasks.Resources(1, False, None), shift)
    ensemble = replace(ensemble, shift=shift)
    sums = ensemble.new_sums()
    with np.errstate(over="ignore", invalid="ignore"):
        report |= batches.add_up(ensemble.work(), whole, resources, sums)
    t = min(
        first_overflow(times, np.tril(sums.products)), first_overflow(times, sums.observed_squares)
    )
    if t < np.inf:
        raise failures.overflow(t)
    return shift, sums, report
