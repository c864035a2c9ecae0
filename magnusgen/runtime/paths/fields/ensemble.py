"""An ensemble of a field's paths, kept whole or summed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.call.checked import Call, Sampling
from magnusgen.runtime.laws.fields import carried, start_spectrum
from magnusgen.runtime.model import failures
from magnusgen.runtime.model.abi import LANES
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.paths import batches
from magnusgen.runtime.paths.batches import Batch, Ensemble, Finished, Work
from magnusgen.runtime.paths.fields import noise
from magnusgen.runtime.transitions.fields.gaps import transitions
from magnusgen.runtime.transitions.fields.rates import Rates
from magnusgen.runtime.transitions.report import Report


class _Laid(NamedTuple):
    """A run for one value of each parameter."""

    course: noise.Course
    b: Array
    report: Report

    def add_noise(self, first: int, count: int, out: Array, sums: Array, stop: Array) -> None:
        members = [writable(x) if isinstance(x, np.ndarray) else x for x in self.course]
        noise.add_noise(noise.Course._make(members), first, count, out, sums, stop)


class _Sums(NamedTuple):
    """Over paths, at each edge, about a shift."""

    modes: Array  # of Re ŵ, Im ŵ and |ŵ|²
    squares: Array  # of w² at each point; empty if the paths share one law


class Sampled(NamedTuple):
    """At each edge."""

    mean: Array  # of each held mode
    spectrum: Array
    variance: Array | None  # at each point, if it varies
    report: Report


@dataclass(frozen=True)
class _Field(Ensemble):
    laid: _Laid | None = None  # None in a sweep, where each path lays out its own
    shift: Array | None = None  # what unlike paths are summed about

    def lay_out(self, values: Array) -> _Laid:
        rates = Rates(self.model, self.model.vector(values))
        found = transitions(rates, self.schedule)
        if found.indefinite:
            raise IntegrationError(found.indefinite)
        numbers, signs = self.model.modes.pairing()
        start = start_spectrum(rates, self.cov0, self.schedule.edges)
        spread = np.vstack([start, found.steps.sigma])
        spread *= np.where(signs, 0.5, 1.0)
        course = noise.Course(
            found.steps.S.view(float),
            np.sqrt(spread, out=spread),
            np.pad(numbers, (0, LANES)).astype(np.uint64),
            signs.astype(float),
            int(self.cov0 is None),
            np.uint64(self.seed),
        )
        return _Laid(course, found.steps.b, found.report)

    def means(self, laid: _Laid, z0: Array) -> Array:
        start = self.model.modes.forward(z0)
        return carried(self.schedule.edges, start, laid.course.S.view(complex), laid.b)

    def _spectra(self, batch: Batch, stop: Array) -> Iterator[tuple[int, Array, Report]]:
        """A batch's paths in Fourier space, a few at a time, each lot with its place and report."""
        edges, mean = self.schedule.edges, None
        size = max(2**16 // (len(edges) * self.model.modes.count), 1) if self.laid else 1
        for i in range(0, batch.count, size):
            if stop[0]:
                return
            lot = batch.part(i, size)
            laid = self.laid or self.lay_out(lot.values[0])
            if mean is None or len(batch.z0) > 1 or not self.laid:
                mean = self.means(laid, lot.z0)
            shape = lot.count, *mean.shape[1:]
            spectra = mean if batch.count == 1 else np.broadcast_to(mean, shape).copy()
            laid.add_noise(lot.first, lot.count, spectra.view(float), noise.NOTHING, stop)
            if not np.isfinite(spectra[:, -1]).all():
                raise failures.overflow(failures.first_overflow(edges, spectra.swapaxes(0, 1)))
            yield i, spectra, laid.report

    def keep(self, batch: Batch, stop: Array) -> Finished:
        modes, times, report = self.model.modes, len(self.schedule.times), Report()
        (out,) = batch.into or [np.empty((batch.count, times, *modes.shape))]
        size = max(2**18 // modes.count, 1)
        for i, spectra, told in self._spectra(batch, stop):
            outputs, report = spectra[:, -times:], report | told
            for k in range(0, times, size):
                out[i : i + len(spectra), k : k + size] = modes.backward(outputs[:, k : k + size])
        return Finished(batch.first, batch.count, [out], report)

    def new_sums(self) -> _Sums:
        edges, modes = len(self.schedule.edges), self.model.modes
        points = 0 if self.shift is None else (edges, *modes.shape)
        return _Sums(np.zeros((3, edges, modes.count)), np.zeros(points))

    def add_up(self, batch: Batch, stop: Array) -> Finished:
        sums, report = self.new_sums(), Report()
        if self.laid and self.shift is None:
            self.laid.add_noise(batch.first, batch.count, noise.NOTHING, sums.modes, stop)
            return Finished(batch.first, batch.count, sums, report)
        for _, spectra, told in self._spectra(batch, stop):
            x, report = spectra - self.shift, report | told
            sums.modes[...] += [x.real.sum(0), x.imag.sum(0), (x.real**2 + x.imag**2).sum(0)]
            sums.squares[...] += (self.model.modes.backward(x) ** 2).sum(0)
        return Finished(batch.first, batch.count, sums, report)

    def cost(self) -> float:
        draws = len(self.schedule.edges) * max(2 * self.model.modes.count, 64)
        return draws if self.laid else 1e6 + 100 * draws


def _prepared(call: Call, seed: int) -> _Field:
    ensemble = _Field(call.model, call.schedule, call.cov0, seed)
    swept = len(call.values) > 1
    return ensemble if swept else replace(ensemble, laid=ensemble.lay_out(call.values[0]))


def keep_paths(call: Call, sampling: Sampling) -> tuple[Array, Report]:
    batches.require_room(call, *call.model.shape)
    ensemble, schedule = _prepared(call, sampling.seed), call.schedule
    out = np.empty((call.count, len(schedule.times), *call.model.shape))
    work = Work(ensemble.keep, 4 * ensemble.cost(), 1)
    report = batches.keep(work, Batch.whole(call), sampling.resources, [out])
    if call.cov0 is None and len(schedule.times) == len(schedule.edges):
        out[:, 0] = call.z0  # free of the transforms' rounding
    return out, report


@np.errstate(over="ignore", invalid="ignore")
def sum_paths(call: Call, sampling: Sampling) -> Sampled:
    ensemble, count = _prepared(call, sampling.seed), call.count
    laid = ensemble.laid or ensemble.lay_out(call.values[0])
    shift, alike = ensemble.means(laid, call.z0[:1])[0], len(call.z0) == len(call.values) == 1
    ensemble = ensemble if alike else replace(ensemble, shift=shift)
    sums, cost = ensemble.new_sums(), ensemble.cost() * (1 if alike else 10)
    work = Work(ensemble.add_up, cost, 4 * noise.GROUP if alike else 1)
    report = batches.add_up(work, Batch.whole(call), sampling.resources, sums)
    real, imaginary, power = sums.modes
    if (t := failures.first_overflow(call.schedule.edges, power)) < np.inf:
        raise failures.overflow(t)

    def variance(squares: Array, offset: Array) -> Array:
        return np.maximum(squares - count * np.abs(offset) ** 2, 0.0) / (count - 1)

    offset = (real + 1j * imaginary) / count
    points = None if alike else variance(sums.squares, call.model.modes.backward(offset))
    return Sampled(shift + offset, variance(power, offset), points, laid.report | report)
