"""A run of a linear field whose modes do not couple: the exact mean, plus what the noise makes."""

from dataclasses import dataclass, replace

import numpy as np

from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.laws.fields.moments import carry_means
from magnusgen.runtime.laws.fields.starts import FieldStart
from magnusgen.runtime.module.failures import require_no_overflow
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.paths.batches import Batch, BatchOutcome
from magnusgen.runtime.paths.fields.noise import (
    NOT_WANTED,
    ModeNoise,
    Planes,
    add_mode_noise,
    mode_noise,
)
from magnusgen.runtime.transitions.fields.steps import FieldSteps, field_steps, noise_factors
from magnusgen.runtime.transitions.report import Report


@dataclass(frozen=True)
class LinearRun:
    """The run for one row of parameter values."""

    schedule: Schedule
    steps: FieldSteps
    noise: ModeNoise
    planes: Planes

    @classmethod
    def of(
        cls, model: Model, schedule: Schedule, values: Array, start: FieldStart, seed: int
    ) -> "LinearRun":
        """Return the run."""
        modes = model.modes
        steps = field_steps(model, values, schedule)
        first = None if start.cov is None else noise_factors(start.cov, start.projection, modes)
        noise, planes = mode_noise(modes, steps.S, steps.factors(modes), steps.index, first, seed)
        return cls(schedule, replace(steps, unprojected=np.empty(0)), noise, planes)

    def means(self, starts: Array) -> Array:
        """Return the mean of each start's modes at each edge."""
        if not (starts.any() or self.steps.b.any()):
            return np.broadcast_to(0j, (len(starts), len(self.schedule.edges), *starts.shape[1:]))
        return carry_means(self.schedule.edges, self.steps, starts)

    def spectra(
        self, batch: Batch, means: Array, stop: Array, workers: int
    ) -> tuple[Array, Report]:
        """Return the modes of a few paths at each output, from their means at each edge."""
        edges = self.schedule.edges
        spectra = np.empty((batch.count, *means.shape[1:]), complex)
        spectra[...] = means
        out = spectra.view(float).reshape(batch.count, len(edges), -1)
        add_mode_noise(self.noise, self.planes, batch.first, batch.count, out, NOT_WANTED, stop)
        if not np.isfinite(spectra[:, -1]).all():
            require_no_overflow(edges, spectra.swapaxes(0, 1))
        return spectra[:, self.schedule.outputs], self.steps.report

    def new_sums(self) -> Array:
        """Return the sums over no paths."""
        m = self.noise.states
        return np.zeros((len(self.schedule.edges), m * (m + 2), self.noise.weights.shape[1]))

    def add_up(self, batch: Batch, stop: Array) -> BatchOutcome:
        """Return the sums of what the noise makes of the batch's paths."""
        sums = self.new_sums()
        add_mode_noise(self.noise, self.planes, batch.first, batch.count, NOT_WANTED, sums, stop)
        return BatchOutcome(batch.first, batch.count, [sums], Report())
