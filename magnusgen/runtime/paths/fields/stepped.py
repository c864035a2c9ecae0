"""A run that Python takes step by step: beside a force, or where the modes couple.

The force is added by ETD2RK with one draw of the exact noise, as in `paths/stepwise/`.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.laws.fields.starts import FieldStart
from magnusgen.runtime.module.failures import failure, overflow_error
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import BLOWN_UP
from magnusgen.runtime.native.arrays import Array, chunks
from magnusgen.runtime.paths.batches import Batch
from magnusgen.runtime.paths.fields.noise import ModeNormals
from magnusgen.runtime.paths.fields.products import ModeMatrices, add_correction, make_field_real
from magnusgen.runtime.paths.fields.programs import FieldForce
from magnusgen.runtime.paths.stepwise.error import ROUNDOFF_MOVE
from magnusgen.runtime.plan.continuity import require_continuity
from magnusgen.runtime.plan.intervals import Intervals, plan_intervals
from magnusgen.runtime.plan.meshes import Mesh, make_mesh
from magnusgen.runtime.transitions.fields.steps import (
    FieldSteps,
    field_steps,
    noise_factors,
    planned_steps,
)
from magnusgen.runtime.transitions.fields.systems import ModeSystem
from magnusgen.runtime.transitions.report import Report, StepError

_CHUNK_FLOATS = 2**22  # in the tables of the steps that are found at once
_MOST_SHARED_FLOATS = 2**26  # With more, each batch finds its own tables.
_TICKS = 100  # of the progress bar, in a run


class _Tables(NamedTuple):
    """Some consecutive steps of a run."""

    first: int
    places: Array  # of each step's matrices; or of each interval's, if its steps share them
    b: Array
    matrices: list[ModeMatrices]  # S, F and, with a force, P₁ and P₂
    report: Report


@dataclass(frozen=True)
class SteppedRun:
    """The run for one row of parameter values."""

    model: Model
    schedule: Schedule
    values: Array
    mesh: Mesh
    start_factor: ModeMatrices | None
    seed: int
    shared: Sequence[_Tables] = ()

    @classmethod
    def of(
        cls, model: Model, schedule: Schedule, values: Array, start: FieldStart, seed: int
    ) -> "SteppedRun":
        """Return the run, with its tables unless they are too large."""
        if model.forced and schedule.dt is None:
            raise ValueError(
                "a nonlinear field is taken step by step, so it needs a dt; pass one, as in dt=0.01"
            )
        require_continuity(model, model.vector(values), schedule.edges[0], schedule.edges[-1])
        factor = None
        if start.cov is not None:
            factors = noise_factors(start.cov[None], start.projection, model.basis)
            factor = ModeMatrices.of(factors, model.coupled)
        run = cls(model, schedule, values, make_mesh(model, schedule, values), factor, seed)
        if run._steps_differ and run.mesh.steps * run._floats_a_step > _MOST_SHARED_FLOATS:
            return run
        return replace(run, shared=list(run._tables()))

    @property
    def _steps_differ(self) -> bool:
        return bool(self.model.forced) and not self.model.mode_system.constant

    @property
    def _floats_a_step(self) -> int:
        return self.model.basis.count * self.model.mode_system.n**2

    def _held(self, first: int, steps: FieldSteps) -> _Tables:
        members = [steps.S, steps.factors(self.model.basis), *(steps.weights or ())]
        matrices = [ModeMatrices.of(x, self.model.coupled) for x in members]
        return _Tables(first, steps.index, steps.b, matrices, steps.report)

    def _tables(self) -> Iterator[_Tables]:
        model, schedule, mesh = self.model, self.schedule, self.mesh
        if not model.forced:
            yield self._held(0, field_steps(model, self.values, schedule))
            return
        system = ModeSystem(model, self.values)

        def found(starts: Array, ends: Array) -> FieldSteps:
            intervals = Intervals.adaptive(starts, ends)
            return planned_steps(
                system, plan_intervals(system.system, schedule.edges, intervals, schedule.rtol)
            )

        if not self._steps_differ:
            lengths = np.diff(mesh.edges) / np.diff(mesh.steps_before)
            yield self._held(0, found(0 * lengths, lengths))
            return
        for some in chunks(mesh.steps, max(_CHUNK_FLOATS // self._floats_a_step, 1)):
            times = mesh.times(np.arange(some.start, some.stop + 1))
            yield self._held(some.start, found(times[:-1], times[1:]))

    def steps(self) -> Iterator[tuple[float, float, _Tables, int, int]]:
        """Yield each step's ends, its tables, its place in them, and its output or −1."""
        mesh = self.mesh
        chunks_left = iter(self.shared or self._tables())
        tables = next(chunks_left) if mesh.steps else None
        for interval, (start, end) in enumerate(itertools.pairwise(mesh.edges.tolist())):
            first, last = mesh.steps_before[interval : interval + 2].tolist()
            h = (end - start) / (last - first)
            for step in range(first, last):
                assert tables is not None
                if self._steps_differ and step == tables.first + len(tables.places):
                    tables = next(chunks_left)
                place = tables.places[step - tables.first if self._steps_differ else interval]
                t = start + (step - first) * h
                if step + 1 < last:
                    yield t, start + (step + 1 - first) * h, tables, place, -1
                else:
                    yield t, end, tables, place, mesh.outputs[interval + 1]

    def spectra(
        self, batch: Batch, starts: Array, stop: Array, workers: int
    ) -> tuple[Array, Report]:
        """Return the modes of a few paths at each output, from their means at the start."""
        model = self.model
        z = np.broadcast_to(starts, (batch.count, *starts.shape[1:]))
        z = z.astype(float if model.coupled else complex, order="C")
        out = np.empty((batch.count, len(self.schedule.times), *z.shape[1:]), z.dtype)
        normals = ModeNormals(model.basis, z.shape[1], self.seed, batch.first, batch.count)
        if self.start_factor is not None:
            self.start_factor.add_product(z, 0, normals.draw())
        if self.mesh.outputs[0] == 0:
            out[:, 0] = z
        stepper = Stepper(model, model.vector(self.values), z, workers)
        report = Report()
        latest = None
        every = -(-self.mesh.steps // _TICKS)
        for done, (t, end, tables, place, output) in enumerate(self.steps(), 1):
            if stop[0]:
                break
            z = stepper.advance(
                z, t, end, tables, place, None if model.noise == "none" else normals.draw()
            )
            if output >= 0:
                out[:, output] = z
            if tables is not latest:
                latest = tables
                report |= tables.report
            if done % every == 0 and done < self.mesh.steps:
                batch.tick(batch.count * every / self.mesh.steps)
        return out, report | Report(step_error=stepper.step_error(z, self.mesh.steps, batch.first))


class Stepper:
    """Takes steps of a few paths, and measures the error of their force."""

    def __init__(self, model: Model, p: Array, like: Array, workers: int) -> None:
        self._model = model
        self._force = FieldForce(model, p, len(like), workers) if model.forced else None
        self._correction = np.zeros_like(like)
        real_modes = np.flatnonzero(model.basis.conjugate_pairs[1] == 0)
        self._pairs = [np.append(twins, real_modes) for twins in model.basis.twins]
        self._sums = np.zeros((model.n, 2))  # of the squared changes in the correction, and moves

    def _by_state(self, z: Array) -> Array:
        return z.view(float).reshape(len(z), self._model.n, -1)

    @np.errstate(all="ignore")
    def advance(
        self, old: Array, t: float, end: float, tables: _Tables, place: int, xi: Array | None
    ) -> Array:
        """Return the modes after a step."""
        propagator, factor, *weights = tables.matrices
        z = np.empty_like(old)
        z[...] = tables.b[place]
        propagator.add_product(z, place, old)
        if xi is not None:
            factor.add_product(z, place, xi)
        if self._force is None:
            if not np.isfinite(z).all():
                raise overflow_error(end)
            return z
        # A force may jump at either end, so it is taken just within them.
        margin = (
            min(2 * math.ulp(max(abs(t), abs(end))), (end - t) / 2)
            if self._model.steps_per_piece
            else 0
        )
        force = self._force(t + margin, old)
        weights[0].add_product(z, place, force)
        change = self._force(end - margin, z)
        change -= force
        earlier = self._correction
        self._correction = np.zeros(z.shape, z.dtype)
        weights[1].add_product(self._correction, place, change)
        states = [self._by_state(x) for x in (z, self._correction, earlier, old)]
        add_correction(self._sums, *states)
        if not math.isfinite(self._sums.sum()):
            raise failure(BLOWN_UP, end, self._model, self._model.defaults)
        if not self._model.coupled:
            make_field_real(z, *self._pairs)
        return z

    @np.errstate(all="ignore")
    def step_error(self, z: Array, steps: int, first_path: int) -> StepError:
        """Return the estimate of `stepwise/error.py`, pooled over the modes and the paths."""
        if self._force is None or not steps:
            return StepError()
        changes, moves = self._sums.T
        moves = moves + steps * ROUNDOFF_MOVE**2 * (self._by_state(z) ** 2).sum((0, 2))
        ratios = np.fmax(np.sqrt(changes / moves) / (1 + (steps * len(z)) ** -0.5), 0)
        return StepError(float(ratios.max()), int(ratios.argmax()), first_path)
