"""The calls of a field's generated module."""

from typing import Any

import numba
import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.parameters import real_array
from magnusgen.runtime import arguments
from magnusgen.runtime.abi import Array
from magnusgen.runtime.fields.ensemble import Ensemble, keep_paths, start_spectrum, sum_paths
from magnusgen.runtime.fields.modes import Modes
from magnusgen.runtime.fields.rates import Rates
from magnusgen.runtime.fields.transitions import carried, transitions
from magnusgen.runtime.model import Model
from magnusgen.runtime.native.jit import jitted
from magnusgen.runtime.results import FieldTransition, Moments, Paths, Statistics
from magnusgen.runtime.sampling.batches import warn
from magnusgen.runtime.stepper import Stepper
from magnusgen.runtime.tasks import Resources


class FieldStepper(Stepper):
    def __init__(self, model: Model) -> None:
        self._modes = Modes(model.grid)
        super().__init__(model, self._modes.shape)
        self.step = _jitted_step(self._step, len(self.shape))

    def _cov0(self, cov0: Any) -> Array | str | None:
        if cov0 is None or (isinstance(cov0, str) and cov0 == "C"):
            return cov0
        expected = f"'C', or each mode's variance: a number or an array of shape {self.shape}"
        if isinstance(cov0, str) or np.shape(cov0) not in ((), self.shape):
            raise ValueError(f"cov0 is {cov0!r:.60}; a field takes {expected}")
        spectrum = np.broadcast_to(real_array(cov0, "cov0"), self.shape)
        half = self._modes.kept(spectrum)
        mirror = np.roll(np.flip(spectrum), 1, tuple(range(spectrum.ndim)))
        if half.min() < 0 or not np.allclose(spectrum, mirror, 1e-9, 1e-20 * half.max()):
            raise ValueError(
                "cov0 must be at least 0 and equal at k and −k, as a real field's spectrum is; "
                "give it in the order of numpy.fft.fftn"
            )
        return self._modes.kept((spectrum + mirror) / 2)

    def _ensemble(self, times: Any, t0: Any, dt: Any, rtol: Any, cov0: Any, seed: Any) -> Ensemble:
        schedule = arguments.schedule(self.model, times, t0, dt, rtol)
        return Ensemble(
            self.model, self._modes, schedule, self._cov0(cov0), arguments.seed_or_fresh(seed)
        )

    def _std(self, spectrum: Array) -> Array:
        """Where the law is the same at every point, the modes' variances add up to a point's."""
        variance = spectrum.sum(tuple(range(-len(self.shape), 0)), keepdims=True)
        return np.broadcast_to(np.sqrt(np.maximum(variance, 0.0)), spectrum.shape).copy()

    def simulate(
        self, z0: Any, times: Any, paths: Any, seed: Any, cov0: Any, params: Any, t0: Any, dt: Any,
        rtol: Any, threads: Any, progress: Any, executor: Any,
    ) -> Paths:  # fmt: skip
        ensemble = self._ensemble(times, t0, dt, rtol, cov0, seed)
        whole = self._whole(z0, paths, params)
        z, doubt = keep_paths(ensemble, whole, Resources.checked(threads, progress, executor))
        warn(doubt)
        return Paths(ensemble.schedule.times, self._labels(whole.values), z, ensemble.seed)

    def statistics(
        self, z0: Any, times: Any, paths: Any, seed: Any, cov0: Any, params: Any, t0: Any, dt: Any,
        rtol: Any, threads: Any, progress: Any, executor: Any,
    ) -> Statistics:  # fmt: skip
        ensemble = self._ensemble(times, t0, dt, rtol, cov0, seed)
        whole, times = self._whole(z0, paths, params, 2), ensemble.schedule.times
        resources, kept = Resources.checked(threads, progress, executor), slice(-len(times), None)
        arguments.require_memory((len(times), 12, *self.shape), "the sums", "ask for fewer times")
        mean, half, variance, doubt = sum_paths(ensemble, whole, resources)
        warn(doubt)
        mean, spectrum = self._modes.backward(mean[kept]), self._modes.unfolded(half[kept])
        std = self._std(spectrum) if variance is None else np.sqrt(variance[kept])
        return Statistics(
            times, self._labels(whole.values), mean, std, spectrum, whole.count, ensemble.seed
        )

    def moments(
        self, z0: Any, times: Any, cov0: Any, params: Any, t0: Any, dt: Any, rtol: Any
    ) -> Moments:
        model, modes, whole = self.model, self._modes, self._whole(z0, None, params)
        schedule, cov0 = arguments.schedule(model, times, t0, dt, rtol), self._cov0(cov0)
        edges, kept = schedule.edges, slice(-len(schedule.times), None)
        shape = (whole.count, len(schedule.times), *self.shape)
        arguments.require_memory((3, *shape), "the moments", "ask for fewer times")
        mean, spectrum, doubt, indefinite = np.empty(shape), np.empty(shape), None, None
        for i, values in enumerate(whole.values):
            rows = slice(i, i + 1) if len(whole.values) > 1 else slice(None)
            rates = Rates(model, modes, model.vector(values))
            found, start = (
                transitions(rates, schedule),
                whole.z0[rows if len(whole.z0) > 1 else slice(None)],
            )
            s, b, sigma = found.steps
            mean[rows] = modes.backward(carried(model, edges, modes.forward(start), s, b)[:, kept])
            half = carried(model, edges, start_spectrum(rates, cov0, edges), np.abs(s) ** 2, sigma)
            spectrum[rows] = modes.unfolded(half[kept])
            doubt, indefinite = doubt or found.doubt, indefinite or found.indefinite
        warn(indefinite, doubt)
        if not self._is_batched(z0, params):
            mean, spectrum = mean[0], spectrum[0]
        return Moments(
            schedule.times, self._labels(whole.values), mean, self._std(spectrum), spectrum
        )

    def transition(self, t0: Any, t1: Any, params: Any, dt: Any, rtol: Any) -> FieldTransition:
        rates = Rates(
            self.model,
            self._modes,
            self.model.vector(self.model.single_values(params, "transition")),
        )
        found = transitions(rates, self._interval(t0, t1, dt, rtol))
        warn(found.indefinite, found.doubt)
        parts = [part[0] for part in found.steps] if len(found.steps.S) else [1 + 0j, 0j, 0.0]
        return FieldTransition(
            *(self._modes.unfolded(x + np.zeros(self._modes.count)) for x in parts)
        )

    def _step(self, z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        if z.shape != self.shape or xi.shape != self.shape or p.shape != self.model.defaults.shape:
            raise ValueError(f"step takes z and xi of shape {self.shape}, and p from parameters()")
        schedule = self._interval(t, t + dt, dt, 1e-8)
        found = transitions(Rates(self.model, self._modes, p.copy()), schedule)
        if found.indefinite:
            raise IntegrationError(found.indefinite)
        s, b, sigma = (part[0] for part in found.steps)
        kick = np.sqrt(sigma * xi.size) * self._modes.forward(xi)
        return self._modes.backward(s * self._modes.forward(z) + b + kick)


_STEPS: list[Any] = []


def _take_step(number: int, *arguments: Any) -> Array:
    return _STEPS[number](*arguments)


def _jitted_step(take: Any, dimensions: int) -> Any:
    """Numba has no FFT, so compiled callers pass through the interpreter."""
    _STEPS.append(take)
    number, field = _STEPS.index(take), numba.types.Array(numba.float64, dimensions, "C")

    @jitted
    def step(z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        with numba.objmode(out=field):
            out = _take_step(number, z, t, dt, xi, p)
        return out

    return step
