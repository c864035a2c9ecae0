"""A field's calls."""

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.parameters import real_array
from magnusgen.runtime.arguments.call import Call, Sampling
from magnusgen.runtime.arguments.times import Schedule, checked_interval
from magnusgen.runtime.arguments.values import require_no_sweep
from magnusgen.runtime.drivers.warnings import warn
from magnusgen.runtime.laws.fields import carry_modes, start_spectrum
from magnusgen.runtime.module.job import DEFAULT_RTOL
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.paths.fields.ensemble import keep_field_paths, sum_field_paths
from magnusgen.runtime.resources.memory import require_memory
from magnusgen.runtime.results.labels import Labels
from magnusgen.runtime.results.runs import FieldTransition, Moments, Paths, Statistics
from magnusgen.runtime.transitions.fields.intervals import mode_transitions
from magnusgen.runtime.transitions.fields.rates import ModeRates
from magnusgen.runtime.transitions.report import Report

_ARRAYS_A_SUM = 12  # of the grid's size, for each time, while batches are summed


def _uniform_std(model: Model, spectrum: Array) -> Array:
    """Return the deviation at each point, where the modes' variances add up to the same at all."""
    variance = spectrum.sum(tuple(range(-len(model.shape), 0)), keepdims=True)
    return np.broadcast_to(np.sqrt(np.maximum(variance, 0.0)), spectrum.shape).copy()


def simulate_field(call: Call, sampling: Sampling) -> Paths:
    """Return every path at every output."""
    z, report = keep_field_paths(call, sampling)
    warn(report.warning)
    labels = Labels.of(call.model, call.values, report)
    return Paths(labels, call.schedule.times, z, sampling.seed)._at(call.schedule.repeats)


def field_statistics(call: Call, sampling: Sampling) -> Statistics:
    """Return the paths' moments at every output."""
    model = call.model
    times = call.schedule.times
    outputs = call.schedule.outputs
    require_memory((len(times), _ARRAYS_A_SUM, *model.shape), "the sums", "ask for fewer times")
    sampled = sum_field_paths(call, sampling)
    warn(sampled.report.warning)
    mean = model.modes.backward(sampled.mean[outputs])
    spectrum = model.modes.unfolded(sampled.spectrum[outputs])
    if sampled.variance is None:
        std = _uniform_std(model, spectrum)
    else:
        std = np.sqrt(sampled.variance[outputs])
    labels = Labels.of(model, call.values, sampled.report)
    result = Statistics(labels, times, mean, std, spectrum, call.count, sampling.seed)
    return result._at(call.schedule.repeats)


def field_moments(call: Call) -> Moments:
    """Return the exact mean and spectrum at each output."""
    model = call.model
    schedule = call.schedule
    edges = schedule.edges
    shape = call.count, len(schedule.times), *model.shape
    require_memory((3, *shape), "the moments", "ask for fewer times")
    mean = np.empty(shape)
    spectrum = np.empty(shape)
    report = Report()
    indefinite = None
    for i, values in enumerate(call.values):
        members = slice(i, i + 1) if len(call.values) > 1 else slice(None)
        rates = ModeRates(model, model.vector(values))
        found = mode_transitions(rates, schedule)
        s, b, sigma = found.steps
        start = call.z0[members] if len(call.z0) > 1 else call.z0
        means = carry_modes(edges, model.modes.forward(start), s, b)
        start_variances = start_spectrum(rates, call.cov0, edges)
        variances = carry_modes(edges, start_variances, np.abs(s) ** 2, sigma)
        mean[members] = model.modes.backward(means[:, schedule.outputs])
        spectrum[members] = model.modes.unfolded(variances[schedule.outputs])
        report |= found.report
        indefinite = indefinite or found.indefinite
    warn(indefinite, report.warning)
    if not call.batched:
        mean = mean[0]
        spectrum = spectrum[0]
    labels = Labels.of(model, call.values, report)
    return Moments(labels, schedule.times, mean, _uniform_std(model, spectrum), spectrum)


def field_transition(model: Model, schedule: Schedule, values: Array) -> FieldTransition:
    """Return the transition over the schedule's one interval, which may have no length."""
    require_no_sweep(values.ndim > 1, "transition")
    found = mode_transitions(ModeRates(model, model.vector(values)), schedule)
    warn(found.indefinite, found.report.warning)
    members = [member[0] for member in found.steps] if len(found.steps.S) else [1 + 0j, 0j, 0.0]
    s, b, spectrum = (model.modes.unfolded(x + np.zeros(model.modes.count)) for x in members)
    return FieldTransition(s, b, spectrum, tuple(found.report.kernels))


def step_field(model: Model, z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
    """Return the field after one fixed step."""
    modes = model.modes
    if z.shape != modes.shape or xi.shape != modes.shape or p.shape != model.defaults.shape:
        raise ValueError(f"step takes z and xi of shape {modes.shape}, and p from parameters()")
    z = real_array(z, "z")
    xi = real_array(xi, "xi")
    p = real_array(p, "p")
    if not np.array_equal(p[len(model.parameters) :], model.data):
        raise ValueError("step takes p from parameters(), and only their values may change")
    schedule = checked_interval(model, t, t + dt, dt, DEFAULT_RTOL)
    found = mode_transitions(ModeRates(model, p.copy()), schedule)
    if found.indefinite:
        raise IntegrationError(found.indefinite)
    s, b, sigma = (member[0] for member in found.steps)
    noise = np.sqrt(sigma * xi.size) * modes.forward(xi)
    return modes.backward(s * modes.forward(z) + b + noise)
