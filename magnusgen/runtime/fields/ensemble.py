"""An ensemble of a field's paths, kept whole or summed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime import abi, failures, tasks
from magnusgen.runtime.abi import LANES, Array
from magnusgen.runtime.arguments import Schedule, require_memory, writable
from magnusgen.runtime.fields import noise
from magnusgen.runtime.fields.modes import Modes
from magnusgen.runtime.fields.rates import Rates
from magnusgen.runtime.fields.transitions import carried, transitions
from magnusgen.runtime.model import Model
from magnusgen.runtime.sampling.batches import Batch, Finished, batch_size, run_batches


class Laid(NamedTuple):
    """A run for one value of each parameter."""

    course: noise.Course
    b: Array
    doubt: str | None


class Sums(NamedTuple):
    """Over paths, at each edge, about a shift."""

    modes: Array  # of Re ŵ, Im ŵ and |ŵ|²
    squares: Array  # of w² at each point; empty if the paths share one law


@dataclass(frozen=True)
class Ensemble:
    """All that the batches of one call share. Workers get it by pickle."""

    model: Model
    modes: Modes
    schedule: Schedule
    cov0: Array | str | None
    seed: int
    laid: Laid | None = None  # None in a sweep, where each path lays out its own
    shift: Array | None = None  # what unlike paths are summed about

    def lay_out(self, values: Array) -> Laid:
        rates = Rates(self.model, self.modes, self.model.vector(values))
        found = transitions(rates, self.schedule)
        if found.indefinite:
            raise IntegrationError(found.indefinite)
        numbers, signs = self.modes.pairing()
        spread = np.vstack(
            [start_spectrum(rates, self.cov0, self.schedule.edges), found.steps.sigma]
        )
        spread *= np.where(signs, 0.5, 1.0)
        course = noise.Course(
            found.steps.S.view(float),
            np.sqrt(spread, out=spread),
            np.pad(numbers, (0, LANES)).astype(np.uint64),
            signs.astype(float),
            int(self.cov0 is None),
        )
        return Laid(course, found.steps.b, found.doubt)

    def means(self, laid: Laid, z0: Array) -> Array:
        start, steps = self.modes.forward(z0), laid.course.S.view(complex)
        return carried(self.model, self.schedule.edges, start, steps, laid.b)

    def _add_noise(
        self, laid: Laid, first: int, count: int, out: Array, sums: Array, stop: Array
    ) -> None:
        course = noise.Course._make([*map(writable, laid.course[:-1]), laid.course.first])
        noise.add_noise(
            course, np.uint64(self.seed), first, count, out, sums, noise.new_scratch(), stop
        )

    def _spectra(self, batch: Batch, stop: Array, doubts: list[str]) -> Iterator[tuple[int, Array]]:
        """A batch's paths in Fourier space, a few at a time, each lot with its place."""
        size = max(2**16 // (len(self.schedule.edges) * self.modes.count), 1) if self.laid else 1
        mean = None
        for i in range(0, batch.count, size):
            if stop[0]:
                return
            laid, count = self.laid or self.lay_out(batch.values[i]), min(size, batch.count - i)
            doubts += [laid.doubt] if laid.doubt else []
            if mean is None or len(batch.z0) > 1 or not self.laid:
                mean = self.means(laid, batch.z0[i : i + count] if len(batch.z0) > 1 else batch.z0)
            spectra = (
                mean if batch.count == 1 else np.broadcast_to(mean, (count, *mean.shape[1:])).copy()
            )
            self._add_noise(laid, batch.first + i, count, spectra.view(float), noise.NOTHING, stop)
            if not np.isfinite(spectra[:, -1]).all():
                t = failures.first_overflow(self.schedule.edges, spectra.swapaxes(0, 1))
                raise failures.failure(abi.OVERFLOW, t, self.model, self.model.defaults)
            yield i, spectra

    def keep(self, batch: Batch, stop: Array) -> Finished:
        times, doubts = len(self.schedule.times), list[str]()
        out = (
            np.empty((batch.count, times, *self.modes.shape))
            if batch.into is None
            else batch.into[batch.first :]
        )
        size = max(2**18 // self.modes.count, 1)
        for i, spectra in self._spectra(batch, stop, doubts):
            for k in range(0, times, size):
                out[i : i + len(spectra), k : k + size] = self.modes.backward(
                    spectra[:, -times:][:, k : k + size]
                )
        return Finished(batch.first, batch.count, out, next(iter(doubts), None))

    def new_sums(self) -> Sums:
        edges = len(self.schedule.edges)
        return Sums(
            np.zeros((3, edges, self.modes.count)),
            np.zeros(0 if self.shift is None else (edges, *self.modes.shape)),
        )

    def add_up(self, batch: Batch, stop: Array) -> Finished:
        sums, doubts = self.new_sums(), list[str]()
        if self.laid and self.shift is None:
            self._add_noise(self.laid, batch.first, batch.count, noise.NOTHING, sums.modes, stop)
            return Finished(batch.first, batch.count, sums, None)
        for _, spectra in self._spectra(batch, stop, doubts):
            x = spectra - self.shift
            sums.modes[...] += [x.real.sum(0), x.imag.sum(0), (x.real**2 + x.imag**2).sum(0)]
            sums.squares[...] += (self.modes.backward(x) ** 2).sum(0)
        return Finished(batch.first, batch.count, sums, next(iter(doubts), None))

    def cost(self) -> float:
        """Of one path, in draws."""
        draws = len(self.schedule.edges) * max(2 * self.modes.count, 64)
        return draws if self.laid else 1e6 + 100 * draws


def start_spectrum(rates: Rates, cov0: Array | str | None, edges: Array) -> Array:
    if isinstance(cov0, str):
        return rates.variance(edges[:1])[0]
    return np.zeros(rates.modes.count) if cov0 is None else cov0


def _prepared(ensemble: Ensemble, whole: Batch) -> Ensemble:
    return (
        ensemble
        if len(whole.values) > 1
        else replace(ensemble, laid=ensemble.lay_out(whole.values[0]))
    )


def keep_paths(
    ensemble: Ensemble, whole: Batch, resources: tasks.Resources
) -> tuple[Array, str | None]:
    schedule = ensemble.schedule
    shape = (whole.count, len(schedule.times), *ensemble.modes.shape)
    require_memory(shape, "the paths", "use statistics, which keeps none, or ask for fewer")
    ensemble, out, local = _prepared(ensemble, whole), np.empty(shape), resources.executor is None

    def take(finished: Finished) -> None:
        if not local:
            out[finished.first : finished.first + finished.count] = finished.outputs

    cost = 4 * ensemble.cost()
    batch = replace(whole, into=out if local else None)
    doubt = run_batches(
        ensemble.keep, batch, batch_size(whole.count, cost, 1), cost, resources, take
    )
    if ensemble.cov0 is None and len(schedule.times) == len(schedule.edges):
        out[:, 0] = whole.z0  # free of the transforms' rounding
    return out, doubt


@np.errstate(over="ignore", invalid="ignore")
def sum_paths(
    ensemble: Ensemble, whole: Batch, resources: tasks.Resources
) -> tuple[Array, Array, Array | None, str | None]:
    """At each edge: the modes' mean and variance, the points' variance if it varies, any doubt."""
    ensemble, count = _prepared(ensemble, whole), whole.count
    laid = ensemble.laid or ensemble.lay_out(whole.values[0])
    shift, alike = ensemble.means(laid, whole.z0[:1])[0], len(whole.z0) == len(whole.values) == 1
    ensemble = ensemble if alike else replace(ensemble, shift=shift)
    sums = ensemble.new_sums()

    def take(finished: Finished) -> None:
        for total, part in zip(sums, finished.outputs, strict=True):
            total += part

    cost = ensemble.cost() * (1 if alike else 10)
    size = batch_size(count, cost, 4 * noise.GROUP if alike else 1)
    doubt = run_batches(ensemble.add_up, whole, size, cost, resources, take)
    if (t := failures.first_overflow(ensemble.schedule.edges, sums.modes[2])) < math.inf:
        raise failures.failure(abi.OVERFLOW, t, ensemble.model, ensemble.model.defaults)
    offset = (sums.modes[0] + 1j * sums.modes[1]) / count
    spectrum = np.maximum(sums.modes[2] - count * np.abs(offset) ** 2, 0.0) / (count - 1)
    variance = None
    if not alike:
        variance = np.maximum(sums.squares - count * ensemble.modes.backward(offset) ** 2, 0.0) / (
            count - 1
        )
    return shift + offset, spectrum, variance, laid.doubt or doubt
