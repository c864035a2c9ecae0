"""An ensemble of a field's paths, kept whole or summed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.arguments.call import Call, Sampling
from magnusgen.runtime.laws.fields import carry_modes, start_spectrum
from magnusgen.runtime.module.failures import require_no_overflow
from magnusgen.runtime.native.arrays import Array, chunks, writable
from magnusgen.runtime.paths.batches import (
    Batch,
    BatchOutcome,
    BatchWork,
    Ensemble,
    keep_batches,
    require_room_for_paths,
    sum_batches,
)
from magnusgen.runtime.paths.fields.noise import (
    NOT_WANTED,
    PATHS_TOGETHER,
    ModeNoise,
    add_mode_noise,
)
from magnusgen.runtime.paths.layout import BLOCK
from magnusgen.runtime.transitions.fields.intervals import mode_transitions
from magnusgen.runtime.transitions.fields.rates import ModeRates
from magnusgen.runtime.transitions.report import Report

_CHUNK_MODES = 2**16  # over all the paths and times that are worked on at once, to stay in cache
_TRANSFORM_MODES = 2**18  # over the times that are transformed at once

# Measured costs, in draws or as multiples of them.
_LEAST_DRAWS_A_STEP = 64
_TRANSITIONS_COST = 1e6  # of starting on a swept value's own transitions,
_TRANSITIONS_FACTOR = 100  # and of finding them
_KEEPING_FACTOR = 4  # for transforming and storing the paths
_UNLIKE_FACTOR = 10  # for summing paths that do not share one law


class _FieldRun(NamedTuple):
    """A run's transitions for one value of each parameter."""

    noise: ModeNoise
    b: Array
    report: Report

    def add_noise(self, first: int, count: int, out: Array, sums: Array, stop: Array) -> None:
        """Run `add_mode_noise`. Arrays that a worker has unpickled may be read-only."""
        members = [writable(x) if isinstance(x, np.ndarray) else x for x in self.noise]
        add_mode_noise(ModeNoise._make(members), first, count, out, sums, stop)


class _ModeSums(NamedTuple):
    """Sums over paths at each edge, about a shift."""

    modes: Array  # of Re ŵ, Im ŵ and |ŵ|²
    squares: Array  # of w² at each point; empty if the paths share one law


class FieldStatistics(NamedTuple):
    """Sampled moments at each edge."""

    mean: Array  # of each held mode
    spectrum: Array
    variance: Array | None  # at each point, if it varies
    report: Report


@dataclass(frozen=True)
class _FieldSampler(Ensemble):
    """Takes batches of a field's paths through a run."""

    run: _FieldRun | None = None  # None in a sweep, where each path has its own
    shift: Array | None = None  # what paths that do not share one law are summed about

    def run_for(self, values: Array) -> _FieldRun:
        """Return the run for one row of parameter values."""
        rates = ModeRates(self.model, self.model.vector(values))
        found = mode_transitions(rates, self.schedule)
        if found.indefinite:
            raise IntegrationError(found.indefinite)
        streams, signs = self.model.modes.conjugate_pairs()
        start = start_spectrum(rates, self.cov0, self.schedule.edges)
        variances = np.vstack([start, found.steps.sigma])
        variances *= np.where(signs, 0.5, 1.0)  # A complex mode has half in each part.
        noise = ModeNoise(
            S=found.steps.S.view(float),
            std=np.sqrt(variances, out=variances),
            streams=np.pad(streams, (0, BLOCK)).astype(np.uint64),
            signs=signs.astype(float),
            first_edge=int(self.cov0 is None),
            seed=np.uint64(self.seed),
        )
        return _FieldRun(noise, found.steps.b, found.report)

    def means(self, run: _FieldRun, z0: Array) -> Array:
        """Return the mean of each held mode at each edge, for each start."""
        start = self.model.modes.forward(z0)
        return carry_modes(self.schedule.edges, start, run.noise.S.view(complex), run.b)

    def _spectra(self, batch: Batch, stop: Array) -> Iterator[tuple[int, Array, Report]]:
        """Yield a batch's paths in Fourier space, a chunk at a time, each after its offset."""
        edges = self.schedule.edges
        size = max(_CHUNK_MODES // (len(edges) * self.model.modes.count), 1) if self.run else 1
        mean = None
        for first in range(0, batch.count, size):
            if stop[0]:
                return
            chunk = batch.take(first, size)
            run = self.run or self.run_for(chunk.values[0])
            if mean is None or len(batch.z0) > 1 or not self.run:
                mean = self.means(run, chunk.z0)
            shape = chunk.count, *mean.shape[1:]
            spectra = mean if batch.count == 1 else np.broadcast_to(mean, shape).copy()
            run.add_noise(chunk.first, chunk.count, spectra.view(float), NOT_WANTED, stop)
            if not np.isfinite(spectra[:, -1]).all():
                require_no_overflow(edges, spectra.swapaxes(0, 1))
            yield first, spectra, run.report

    def keep(self, batch: Batch, stop: Array) -> BatchOutcome:
        """Return the batch's paths on the grid."""
        modes = self.model.modes
        times = len(self.schedule.times)
        (out,) = batch.into or [np.empty((batch.count, times, *modes.shape))]
        report = Report()
        for first, spectra, own_report in self._spectra(batch, stop):
            report |= own_report
            outputs = spectra[:, -times:]
            for some in chunks(times, max(_TRANSFORM_MODES // modes.count, 1)):
                out[first : first + len(spectra), some] = modes.backward(outputs[:, some])
        return BatchOutcome(batch.first, batch.count, [out], report)

    def new_sums(self) -> _ModeSums:
        """Return sums over no paths."""
        edges = len(self.schedule.edges)
        modes = self.model.modes
        points = 0 if self.shift is None else (edges, *modes.shape)
        return _ModeSums(np.zeros((3, edges, modes.count)), np.zeros(points))

    def add_up(self, batch: Batch, stop: Array) -> BatchOutcome:
        """Return the sums over the batch's paths."""
        sums = self.new_sums()
        report = Report()
        if self.run and self.shift is None:
            self.run.add_noise(batch.first, batch.count, NOT_WANTED, sums.modes, stop)
            return BatchOutcome(batch.first, batch.count, sums, report)
        for _, spectra, own_report in self._spectra(batch, stop):
            report |= own_report
            x = spectra - self.shift
            sums.modes[...] += [x.real.sum(0), x.imag.sum(0), (x.real**2 + x.imag**2).sum(0)]
            sums.squares[...] += (self.model.modes.backward(x) ** 2).sum(0)
        return BatchOutcome(batch.first, batch.count, sums, report)

    def cost(self) -> float:
        """Return the cost of a path's modes, in draws."""
        draws = len(self.schedule.edges) * max(2 * self.model.modes.count, _LEAST_DRAWS_A_STEP)
        return draws if self.run else _TRANSITIONS_COST + _TRANSITIONS_FACTOR * draws


def _sampler(call: Call, seed: int) -> _FieldSampler:
    sampler = _FieldSampler(call.model, call.schedule, call.cov0, seed)
    if len(call.values) > 1:
        return sampler
    return replace(sampler, run=sampler.run_for(call.values[0]))


def keep_field_paths(call: Call, sampling: Sampling) -> tuple[Array, Report]:
    """Return every path at every output, of shape (paths, times, *grid)."""
    require_room_for_paths(call, *call.model.shape)
    sampler = _sampler(call, sampling.seed)
    schedule = call.schedule
    out = np.empty((call.count, len(schedule.times), *call.model.shape))
    work = BatchWork(sampler.keep, _KEEPING_FACTOR * sampler.cost(), 1)
    report = keep_batches(work, Batch.of(call), sampling.resources, [out])
    if call.cov0 is None and len(schedule.times) == len(schedule.edges):
        out[:, 0] = call.z0  # free of the transforms' rounding
    return out, report


@np.errstate(over="ignore", invalid="ignore")
def sum_field_paths(call: Call, sampling: Sampling) -> FieldStatistics:
    """Return the paths' moments, summed about the first one's mean so that they do not cancel."""
    sampler = _sampler(call, sampling.seed)
    count = call.count
    run = sampler.run or sampler.run_for(call.values[0])
    shift = sampler.means(run, call.z0[:1])[0]
    share_one_law = len(call.z0) == len(call.values) == 1
    if share_one_law:
        work = BatchWork(sampler.add_up, sampler.cost(), 4 * PATHS_TOGETHER)
    else:
        sampler = replace(sampler, shift=shift)
        work = BatchWork(sampler.add_up, _UNLIKE_FACTOR * sampler.cost(), 1)
    sums = sampler.new_sums()
    report = sum_batches(work, Batch.of(call), sampling.resources, sums)
    real, imaginary, power = sums.modes
    require_no_overflow(call.schedule.edges, power)

    def variance(squares: Array, offset: Array) -> Array:
        return np.maximum(squares - count * np.abs(offset) ** 2, 0.0) / (count - 1)

    offset = (real + 1j * imaginary) / count
    at_points = None if share_one_law else variance(sums.squares, call.model.modes.backward(offset))
    return FieldStatistics(shift + offset, variance(power, offset), at_points, run.report | report)
