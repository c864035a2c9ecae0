"""Taking one batch of a system's paths through a run."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.model.abi import LANES, PITCH, Job
from magnusgen.runtime.model.model import UNROLLED
from magnusgen.runtime.native.arrays import Array, distinct, writable
from magnusgen.runtime.paths.batches import Batch, Ensemble, Finished
from magnusgen.runtime.paths.systems import normals, tiles, unrolled
from magnusgen.runtime.paths.systems.block import Block, Place, new_block, new_walkers
from magnusgen.runtime.paths.systems.course import Course
from magnusgen.runtime.paths.systems.legs import Leg, lay_out
from magnusgen.runtime.paths.systems.outputs import Kept, Outputs, Sums
from magnusgen.runtime.paths.systems.run import run_paths
from magnusgen.runtime.paths.walks import along, stopping, strain
from magnusgen.runtime.plan.grids import Grid, grid
from magnusgen.runtime.transitions.report import Report

FEW = 8  # From this many paths on, lanes across them are quicker than lanes along time.
_ONE_ROW = np.empty(0, np.int64)


@dataclass(frozen=True)
class Sampler(Ensemble):
    count: int  # of paths in the call
    legs: Sequence[Leg] = ()  # if all batches share them
    rows: Array | None = None  # of each path of a sweep in those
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

    def __call__(self, batch: Batch, stop: Array) -> Finished:
        batch = replace(batch, into=batch.into or self.new_kept(0 if self.shift else batch.count))
        sums, report = self.new_sums(), Report()
        if self.legs:
            rows = _ONE_ROW if self.rows is None else self.rows[batch.first :][: batch.count]
            report = self._run(self.legs, rows, batch, sums, stop)
        for part, steps in () if self.legs else self._by_grid(batch):
            values, rows = distinct(part.values)
            legs = lay_out(self, steps, values, part.z0, stop)
            report |= self._run(legs, rows if len(values) > 1 else _ONE_ROW, part, sums, stop)
        return Finished(batch.first, batch.count, sums if self.shift else batch.into, report)

    def _by_grid(self, batch: Batch) -> Iterator[tuple[Batch, Grid]]:
        """Runs of paths that take the same steps. Parameters may move the cuts."""
        model, values = self.model, batch.values
        moving = values[:, slice(None) if model.cut_by is None else list(model.cut_by)]
        changes = np.flatnonzero(np.diff(moving, axis=0).any(1) & bool(model.cuts)) + 1
        first, steps = 0, grid(model, self.schedule, values[0])
        for change in map(int, changes):
            following = grid(model, self.schedule, values[change])
            if not all(map(np.array_equal, steps, following)):
                yield batch.part(first, change - first), steps
                first, steps = change, following
        yield batch.part(first, batch.count), steps

    def block(self, first: int, count: int, rows: Array = _ONE_ROW) -> Block:
        """A block of the kind that suits these paths, with its kernels compiled."""
        model, small = self.model, self.model.n <= UNROLLED
        alone = small and not self.shift and (self.count if self.legs else count) < FEW
        mixed = small and not alone and 32 * int(np.count_nonzero(np.diff(rows))) > count
        place, pitch = Place(self.seed, first, count, mixed), 1 if alone else PITCH
        place.draw = normals.drawer(alone)
        place.take = tiles.taker(model, pitch, mixed)
        place.observe = along.observer(model, pitch, mixed) if model.observables else 0
        stopping.link(model)
        if self.shift and not model.linked.accumulate:
            unrolled.link_accumulate(model)
        return new_block(model, place, alone)

    def _run(
        self, legs: Iterable[Leg], rows: Array, batch: Batch, sums: Sums, stop: Array
    ) -> Report:
        model, kept, report = self.model, Kept(*batch.into), Report()
        job, block = (
            model.job(model.defaults.copy(), stop),
            self.block(batch.first, batch.count, rows),
        )
        walkers = new_walkers(model, writable(rows), writable(batch.z0), block)
        out = Outputs(kept, sums, Kept(*map(writable, self.shift or kept)))
        for leg, laid in legs:
            course = Course._make(writable(x) if isinstance(x, np.ndarray) else x for x in leg)
            total, report = course.taken.item(-1), report | laid
            self._require(run_paths(job, course, walkers, block, out), job, out)
            if course.last < total and np.isfinite(walkers.hit_time).all():
                stretch = int(Grid(*course[:3]).stretch(course.last))
                course = course._replace(first=course.last, last=total, stretch=stretch)
                self._require(run_paths(job, course, walkers, block, out), job, out)
            if stop[0] or course.last == total:
                break
            batch.tick(batch.count * (course.last - course.first) / total)
        if len(kept.hit_time):
            kept.hit_time[:] = walkers.hit_time
        return report | Report(strain=strain.measured(model, walkers, total, batch.first))

    def _require(self, status: int, job: Job, out: Outputs) -> None:
        if status == abi.NOT_FINITE:
            raise IntegrationError(
                f"one of the observables {list(self.model.observables)} is not a finite real "
                f"number on some path at t = {job.run.failed_at:.9g}; keep it within its "
                f"functions' domains and ranges{failures.table_spans(self.model)}"
            )
        if status == abi.OVERFLOW:
            by_time = out.sums.products if self.shift else out.kept.z[:LANES].swapaxes(0, 1)
            earliest = failures.first_overflow(self.schedule.times, by_time)
            job.run.failed_at = min(job.run.failed_at, earliest)
        failures.require_success(status, self.model, job)
