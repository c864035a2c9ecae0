"""A field's calls. Within them, arrays have an axis for the states even if the user's do not."""

import math
from functools import reduce
from operator import or_

import numpy as np

from magnusgen.errors import ModelError
from magnusgen.parameters import real_array
from magnusgen.runtime.arguments.call import Call, Sampling, require_linear
from magnusgen.runtime.arguments.times import Schedule, checked_interval
from magnusgen.runtime.arguments.values import require_no_sweep
from magnusgen.runtime.drivers.warnings import warn
from magnusgen.runtime.laws.fields.moments import carry_covariances, carry_means
from magnusgen.runtime.laws.fields.starts import field_start
from magnusgen.runtime.module.job import DEFAULT_RTOL
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.paths.fields.ensemble import keep_field_paths, sum_field_paths
from magnusgen.runtime.paths.fields.stepped import SteppedRun, Stepper
from magnusgen.runtime.plan.meshes import Mesh
from magnusgen.runtime.resources.memory import require_memory
from magnusgen.runtime.results.labels import Labels
from magnusgen.runtime.results.runs import Estimate, FieldTransition, Moments, Paths, Statistics
from magnusgen.runtime.transitions.fields.stacks import acted
from magnusgen.runtime.transitions.fields.steps import field_steps
from magnusgen.runtime.transitions.report import Report

_ARRAYS_A_SUM = 12  # of the grid's size, for each time and pair of states, while batches are summed


def _for_user(model: Model, grids: Array) -> Array:
    """Return grids without their axis of states, if the model has none."""
    return grids.reshape(*grids.shape[: -1 - len(model.grid)], *model.shape)


def matrices_for_user(model: Model, held: Array) -> Array:
    """Return a matrix for each mode in the order of `fftn`, or the one matrix of all points."""
    if model.coupled:
        return model.basis.point_covariances(held)
    return model.modes.unfolded(held if model.states else held[..., 0, 0, :])


def second_moment_kind(model: Model) -> str:
    """Return how exact moments hold their covariance; see `Labels`."""
    return "cov" if model.coupled else "spectrum" if model.modes.is_periodic else "modes"


def _spectrum(model: Model, covariances: Array) -> Array:
    """Return the spectrum from the held modes' covariances. That of one state is real."""
    held = covariances.astype(complex) if model.n > 1 else np.maximum(covariances.real, 0.0)
    return model.modes.unfolded(held if model.states else held[..., 0, 0, :])


def law_for_user(model: Model, means: Array, covariances: Array) -> tuple[Array, Array, Array]:
    """Return the mean, the deviation and the second moment, from those of the modes."""
    mean = _for_user(model, model.basis.backward(means))
    std = _for_user(model, np.sqrt(model.basis.point_variances(covariances)))
    kind = second_moment_kind(model)
    if kind == "modes":
        return mean, std, covariances
    return (
        mean,
        std,
        _spectrum(model, covariances)
        if kind == "spectrum"
        else matrices_for_user(model, covariances),
    )


def simulate_field(call: Call, sampling: Sampling) -> Paths:
    """Return every path at every output."""
    model = call.model
    z, observed, report = keep_field_paths(call, sampling)
    warn(report.warning)
    labels = Labels.of(model, call.values, report)
    observables = {name: observed[..., j] for j, name in enumerate(model.observables)}
    run = Paths(labels, call.schedule.times, _for_user(model, z), sampling.seed, observables)
    return run._at(call.schedule.repeats)


def field_statistics(call: Call, sampling: Sampling) -> Statistics:
    """Return the paths' moments at every output."""
    model = call.model
    times = call.schedule.times
    shape = len(times), _ARRAYS_A_SUM * (model.n or 1), *model.shape
    require_memory(shape, "the sums", "ask for fewer times")
    sampled = sum_field_paths(call, sampling)
    warn(sampled.report.warning)
    observables = {}
    if tally := sampled.observables:
        for name, mean, std in zip(
            model.observables, tally.mean.T, np.sqrt(tally.variance.T), strict=True
        ):
            observables[name] = Estimate(mean, std, std / math.sqrt(call.count))
    held = sampled.covariances
    result = Statistics(
        Labels.of(model, call.values, sampled.report, "none" if held is None else "spectrum"),
        times,
        _for_user(model, sampled.mean),
        _for_user(model, np.sqrt(sampled.variance)),
        np.empty((len(times), 0)) if held is None else _spectrum(model, held),
        call.count,
        sampling.seed,
        observables,
    )
    return result._at(call.schedule.repeats)


def _moments_of_row(call: Call, values: Array, z0: Array) -> tuple[Array, Array, Array, Report]:
    """Return each start's mean, and the deviation and the second moment that all share."""
    model = call.model
    edges = call.schedule.edges
    outputs = call.schedule.outputs
    start = field_start(model, values, call.cov0, edges.item(0))
    steps = field_steps(model, values, call.schedule)
    means = carry_means(edges, steps, start.means(model, z0))[:, outputs]
    covariances = carry_covariances(edges, steps, start.cov)[outputs]
    mean, std, second = law_for_user(model, means, covariances)
    if start.columns is not None:
        moved = carry_means(edges, steps, start.columns, is_forced=False)[:, outputs]
        columns = model.modes.backward(moved).swapaxes(0, 1)
        std = np.sqrt(std**2 + (columns**2).sum(1))
        flat = columns.reshape(*columns.shape[:2], -1)
        second = model.modes.point_covariances(covariances)
        second += (flat.mT @ flat).reshape(second.shape)
    return mean, std, second, Report(warning=steps.indefinite) | start.report | steps.report


def field_moments(call: Call) -> Moments:
    """Return the exact mean, and the spectrum or the covariance, at each output."""
    model = call.model
    require_linear(model, "moments")
    times = call.schedule.times
    is_dense = model.coupled or getattr(call.cov0, "ndim", 0) == 2
    others = math.prod(model.shape) if is_dense else model.n or 1
    shape = call.count, len(times), 2 + 2 * others, *model.shape
    require_memory(shape, "the moments", "ask for fewer times")
    is_sweep = len(call.values) > 1
    found = [
        _moments_of_row(call, values, call.z0[[i % len(call.z0)]] if is_sweep else call.z0)
        for i, values in enumerate(call.values)
    ]
    means, stds, seconds, reports = zip(*found, strict=True)
    report = reduce(or_, reports)
    warn(report.warning)
    if call.batched:
        copies = call.count // len(found)
        mean, std, second = (
            np.concatenate(means),
            np.repeat(stds, copies, 0),
            np.repeat(seconds, copies, 0),
        )
    else:
        mean, std, second = means[0][0], stds[0], seconds[0]
    labels = Labels.of(model, call.values, report, "cov" if is_dense else second_moment_kind(model))
    return Moments(labels, times, mean, std, second)


def field_transition(model: Model, schedule: Schedule, values: Array) -> FieldTransition:
    """Return the transition over the schedule's one interval, which may have no length."""
    require_linear(model, "transition")
    require_no_sweep(values.ndim > 1, "transition")
    if model.coupled:
        raise ModelError(
            "transition gives a field's step mode by mode, and this one's modes couple; "
            "build field.to_system(), whose transition has every pair of points"
        )
    steps = field_steps(model, values, schedule)
    warn(steps.indefinite, steps.report.warning)
    m = model.n or 1
    every_mode = np.zeros(model.modes.count, complex)
    s, b, sigma = np.eye(m)[..., None], np.zeros((m, 1)), np.zeros((m, m, 1))
    if len(steps.S):
        s, b, sigma = steps.S[0], steps.b[0], steps.Sigma[0]
    return FieldTransition(
        matrices_for_user(model, s + every_mode),
        _for_user(model, model.modes.unfolded(b + every_mode)),
        _spectrum(model, sigma + every_mode),
        tuple(sorted(steps.report.kernels)),
    )


def step_field(model: Model, z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
    """Return the field after one fixed step."""
    if z.shape != model.shape or xi.shape != model.shape or p.shape != model.defaults.shape:
        raise ValueError(f"step takes z and xi of shape {model.shape}, and p from parameters()")
    z = real_array(z, "z")
    xi = real_array(xi, "xi")
    p = real_array(p, "p")
    values = p[: len(model.parameters)].copy()
    if not np.array_equal(p[len(values) :], model.data):
        raise ValueError("step takes p from parameters(), and only their values may change")
    schedule = checked_interval(model, t, t + dt, dt, DEFAULT_RTOL)
    basis = model.basis
    old = field_start(model, values, None, t).means(model, z[None])
    normals = basis.white(xi.reshape(1, -1, *model.modes.shape))
    if not model.forced:
        steps = field_steps(model, values, schedule)
        new = acted(steps.S, old) + steps.b + acted(steps.factors(basis), normals)
        return _for_user(model, basis.backward(new[0]))
    one_step = Mesh(schedule.edges, np.arange(2), np.array([-1, 0]))
    run = SteppedRun(model, schedule, values, one_step, None, 0)
    _, end, tables, place, _ = next(run.steps())
    return basis.backward(
        Stepper(model, p.copy(), old, 1).advance(old, t, end, tables, place, normals)[0]
    )
