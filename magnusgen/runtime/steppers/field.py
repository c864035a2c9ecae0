"""A field's way through the stages."""

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.parameters import real_array
from magnusgen.runtime.call import arguments
from magnusgen.runtime.call.checked import Call, Sampling, Schedule
from magnusgen.runtime.call.tasks import require_memory
from magnusgen.runtime.call.values import require_no_sweep
from magnusgen.runtime.laws.fields import carried, start_spectrum
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.paths.fields.ensemble import keep_paths, sum_paths
from magnusgen.runtime.result.labels import Labels
from magnusgen.runtime.result.results import FieldTransition, Moments, Paths, Statistics
from magnusgen.runtime.steppers.base import Stepper, warn
from magnusgen.runtime.steppers.inference import Inference
from magnusgen.runtime.steppers.long_runs import LongRuns
from magnusgen.runtime.steppers.step import through_python
from magnusgen.runtime.transitions.fields.gaps import transitions
from magnusgen.runtime.transitions.fields.rates import Rates
from magnusgen.runtime.transitions.report import Report


class FieldCalls(Stepper[FieldTransition], LongRuns, Inference):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.step = through_python(self, self._step)

    def _std(self, spectrum: Array) -> Array:
        """Where the law is the same at every point, the modes' variances add up to a point's."""
        variance = spectrum.sum(tuple(range(-len(self.model.shape), 0)), keepdims=True)
        return np.broadcast_to(np.sqrt(np.maximum(variance, 0.0)), spectrum.shape).copy()

    def _simulate(self, call: Call, sampling: Sampling) -> Paths:
        z, report = keep_paths(call, sampling)
        warn(report.doubt)
        return Paths(Labels.of(call, report), call.schedule.times, z, sampling.seed)

    def _statistics(self, call: Call, sampling: Sampling) -> Statistics:
        modes, times, kept = self.model.modes, call.schedule.times, call.schedule.outputs
        require_memory((len(times), 12, *modes.shape), "the sums", "ask for fewer times")
        found = sum_paths(call, sampling)
        warn(found.report.doubt)
        mean, spectrum = modes.backward(found.mean[kept]), modes.unfolded(found.spectrum[kept])
        std = self._std(spectrum) if found.variance is None else np.sqrt(found.variance[kept])
        return Statistics(
            Labels.of(call, found.report), times, mean, std, spectrum, call.count, sampling.seed
        )

    def _moments(self, call: Call) -> Moments:
        modes, schedule, edges = self.model.modes, call.schedule, call.schedule.edges
        shape = call.count, len(schedule.times), *modes.shape
        require_memory((3, *shape), "the moments", "ask for fewer times")
        mean, spectrum, report, indefinite = np.empty(shape), np.empty(shape), Report(), None
        for i, values in enumerate(call.values):
            rows = slice(i, i + 1) if len(call.values) > 1 else slice(None)
            rates = Rates(self.model, self.model.vector(values))
            found = transitions(rates, schedule)
            start, (s, b, sigma) = call.z0[rows] if len(call.z0) > 1 else call.z0, found.steps
            means = carried(edges, modes.forward(start), s, b)
            variances = carried(
                edges, start_spectrum(rates, call.cov0, edges), np.abs(s) ** 2, sigma
            )
            mean[rows] = modes.backward(means[:, schedule.outputs])
            spectrum[rows] = modes.unfolded(variances[schedule.outputs])
            report, indefinite = report | found.report, indefinite or found.indefinite
        warn(indefinite, report.doubt)
        if not call.batched:
            mean, spectrum = mean[0], spectrum[0]
        return Moments(Labels.of(call, report), schedule.times, mean, self._std(spectrum), spectrum)

    def _transition(self, schedule: Schedule, values: Array) -> FieldTransition:
        require_no_sweep(values.ndim > 1, "transition")
        modes = self.model.modes
        found = transitions(Rates(self.model, self.model.vector(values)), schedule)
        warn(found.indefinite, found.report.doubt)
        parts = [part[0] for part in found.steps] if len(found.steps.S) else [1 + 0j, 0j, 0.0]
        s, b, spectrum = (modes.unfolded(x + np.zeros(modes.count)) for x in parts)
        return FieldTransition(s, b, spectrum, tuple(found.report.kernels))

    def _step(self, z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        model, modes = self.model, self.model.modes
        if z.shape != modes.shape or xi.shape != modes.shape or p.shape != model.defaults.shape:
            raise ValueError(f"step takes z and xi of shape {modes.shape}, and p from parameters()")
        z, xi, p = (real_array(x, name) for x, name in ((z, "z"), (xi, "xi"), (p, "p")))
        if not np.array_equal(p[len(model.parameters) :], model.data):
            raise ValueError("step takes p from parameters(), and only their values may change")
        found = transitions(Rates(model, p.copy()), arguments.interval(model, t, t + dt, dt, 1e-8))
        if found.indefinite:
            raise IntegrationError(found.indefinite)
        s, b, sigma = (part[0] for part in found.steps)
        kick = np.sqrt(sigma * xi.size) * modes.forward(xi)
        return modes.backward(s * modes.forward(z) + b + kick)
