"""Taking one batch of a system's paths through a run."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.module.failures import first_overflow, require_success, table_hint
from magnusgen.runtime.module.job import Job
from magnusgen.runtime.module.status import NOT_FINITE, OVERFLOW
from magnusgen.runtime.native.arrays import Array, distinct_rows, writable
from magnusgen.runtime.paths.batches import Batch, BatchOutcome, Ensemble
from magnusgen.runtime.paths.layout import BLOCK
from magnusgen.runtime.paths.stepwise.error import clipped_share, estimate_step_error
from magnusgen.runtime.paths.systems.block import Block, Cursor, new_batch_state, new_block
from magnusgen.runtime.paths.systems.chunks import ReportedChunk, prepare_chunks
from magnusgen.runtime.paths.systems.kernels import block_kind, link_block
from magnusgen.runtime.paths.systems.outputs import Destination, KeptPaths, PathSums
from magnusgen.runtime.paths.systems.run import run_paths
from magnusgen.runtime.paths.systems.steps import Chunk
from magnusgen.runtime.plan.meshes import Mesh, make_mesh
from magnusgen.runtime.transitions.report import Report

_ONE_ROW = np.empty(0, np.int64)  # in place of each path's row of values, if there is only one


@dataclass(frozen=True)
class SystemSampler(Ensemble):
    """Called with a batch, it returns that batch's paths or their sums."""

    count: int  # of paths in the call
    chunks: Sequence[ReportedChunk] = ()  # if all batches share them
    rows: Array | None = None  # in those chunks' values, for each path of a sweep
    shift: KeptPaths | None = None  # the path that sums are taken about; None if paths are kept

    def new_kept(self, count: int) -> KeptPaths:
        """Return room for that many paths."""
        model = self.model
        shape = count, len(self.schedule.times)
        return KeptPaths(
            np.empty((*shape, model.n)),
            np.empty((*shape, len(model.observables))),
            np.empty(count if model.barriers else 0),
        )

    def new_sums(self) -> PathSums:
        """Return sums over no paths, which have no times if paths are kept."""
        times = len(self.schedule.times) if self.shift else 0
        n = self.model.n
        observed, squares = np.zeros((2, times, len(self.model.observables)))
        return PathSums(
            np.zeros((times, n)), np.zeros((times, n, n)), observed, squares, np.zeros(times)
        )

    def __call__(self, batch: Batch, stop: Array) -> BatchOutcome:
        if not batch.into:
            batch = replace(batch, into=self.new_kept(0 if self.shift else batch.count))
        sums = self.new_sums()
        if self.chunks:
            rows = _ONE_ROW if self.rows is None else self.rows[batch.first :][: batch.count]
            report = self._run(self.chunks, rows, batch, sums, stop)
        else:
            report = Report()
            for alike, mesh in self._split_by_mesh(batch):
                values, rows = distinct_rows(alike.values)
                own = prepare_chunks(self, mesh, values, alike.z0, stop)
                report |= self._run(own, rows if len(values) > 1 else _ONE_ROW, alike, sums, stop)
        return BatchOutcome(batch.first, batch.count, sums if self.shift else batch.into, report)

    def _split_by_mesh(self, batch: Batch) -> Iterator[tuple[Batch, Mesh]]:
        """Yield consecutive paths that take the same steps, since parameters may move a jump."""
        model = self.model
        first = 0
        mesh = make_mesh(model, self.schedule, batch.values[0])
        if model.steps_per_piece or model.kicks:
            moving = None if model.kicks else model.path_feature_parameters
            columns = batch.values if moving is None else batch.values[:, list(moving)]
            for change in (np.flatnonzero(np.diff(columns, axis=0).any(1)) + 1).tolist():
                following = make_mesh(model, self.schedule, batch.values[change])
                if not all(map(np.array_equal, mesh, following)):
                    yield batch.take(first, change - first), mesh
                    first = change
                    mesh = following
        yield batch.take(first, batch.count), mesh

    def block(self, first: int, count: int, rows: Array = _ONE_ROW) -> Block:
        """Return a block of the kind that suits these paths, with its kernels compiled."""
        are_summed = self.shift is not None
        kind = block_kind(self.model, self.count if self.chunks else count, are_summed, rows)
        cursor = Cursor(self.seed, first, count)
        link_block(self.model, kind, are_summed, cursor)
        return new_block(self.model, cursor, kind.alone)

    def _run(
        self,
        chunks: Iterable[ReportedChunk],
        rows: Array,
        batch: Batch,
        sums: PathSums,
        stop: Array,
    ) -> Report:
        """Take a batch through the chunks, into `batch.into` or the sums."""
        model = self.model
        job = model.job(stop=stop)
        block = self.block(batch.first, batch.count, rows)
        state = new_batch_state(model, writable(rows), writable(batch.z0), block)
        kept = KeptPaths(*batch.into)
        out = Destination(kept, sums, KeptPaths(*map(writable, self.shift or kept)))
        report = Report()
        for given, own_report in chunks:
            chunk = Chunk._make(writable(x) if isinstance(x, np.ndarray) else x for x in given)
            mesh = Mesh(chunk.edges, chunk.steps_before, chunk.outputs)
            report |= own_report
            self._require_success(run_paths(job, chunk, state, block, out), job, out)
            if chunk.last < mesh.steps and np.isfinite(state.hit_time).all():
                # All have stopped, so the rest of the run needs no tables.
                interval = int(mesh.interval_of(chunk.last))
                chunk = chunk._replace(first=chunk.last, last=mesh.steps, interval=interval)
                self._require_success(run_paths(job, chunk, state, block, out), job, out)
            if stop[0] or chunk.last == mesh.steps:
                break
            batch.tick(batch.count * (chunk.last - chunk.first) / mesh.steps)
        if len(kept.hit_time):
            kept.hit_time[:] = state.hit_time
        return report | Report(
            step_error=estimate_step_error(model, state, mesh.steps, batch.first),
            clipped=clipped_share(model, state, mesh.steps),
        )

    def _require_success(self, status: int, job: Job, out: Destination) -> None:
        if status == NOT_FINITE:
            raise IntegrationError(
                f"one of the observables {list(self.model.observables)} is not a finite real "
                f"number on some path at t = {job.control.failed_at:.9g}; keep it within its "
                f"functions' domains and ranges{table_hint(self.model)}"
            )
        if status == OVERFLOW:
            by_time = out.sums.products if self.shift else out.kept.z[:BLOCK].swapaxes(0, 1)
            earliest = first_overflow(self.schedule.times, by_time)
            job.control.failed_at = min(job.control.failed_at, earliest)
        require_success(status, self.model, job)
