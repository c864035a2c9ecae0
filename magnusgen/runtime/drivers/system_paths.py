"""A system's `simulate` and `statistics`."""

from dataclasses import replace

import numpy as np

from magnusgen.runtime.arguments.assumptions import assumption_warning
from magnusgen.runtime.arguments.call import Call, Sampling
from magnusgen.runtime.drivers.outputs import output_moments
from magnusgen.runtime.drivers.warnings import warn
from magnusgen.runtime.laws.kalman.observations import sampled_outputs
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.paths.layout import BLOCK
from magnusgen.runtime.paths.systems.ensemble import keep_system_paths, sum_system_paths
from magnusgen.runtime.results.labels import Labels
from magnusgen.runtime.results.runs import Estimate, Paths, Statistics, standard_deviations


def _assumption_warnings(model: Model, z: Array) -> list[str | None]:
    return [assumption_warning(model, name, z[..., i]) for i, name in enumerate(model.states)]


def simulate_system(call: Call, sampling: Sampling) -> Paths:
    """Return every path at every output, with its observables and measured outputs."""
    model = call.model
    kept, report = keep_system_paths(call, sampling)
    warn(report.warning, *_assumption_warnings(model, kept.z))
    run = Paths(
        Labels.of(model, call.values, report),
        call.schedule.times,
        kept.z,
        sampling.seed,
        {name: kept.observed[..., i] for i, name in enumerate(model.observables)},
        kept.hit_time if model.barriers else None,
    )._at(call.schedule.repeats)
    if not model.outputs:
        return run
    y = sampled_outputs(model, call.values, run.t, run.z, run.seed)
    return replace(run, outputs={name: y[..., i] for i, name in enumerate(model.outputs)})


def _estimate(shift: Array, total: Array, squares: Array, count: int) -> Estimate:
    """Return an observable's moments from its sums about a shift."""
    std = np.sqrt(np.maximum(squares - total * (total / count), 0) / (count - 1))
    return Estimate(shift + total / count, std, std / count**0.5)


def system_statistics(call: Call, sampling: Sampling) -> Statistics:
    """Return the paths' moments at every output."""
    model = call.model
    count = call.count
    shift, sums, report = sum_system_paths(call, sampling)
    warn(report.warning)
    if model.assumptions.keys() - {"t"}:  # Sums cannot show a state's range, so keep one block.
        few = replace(call, z0=call.z0[:BLOCK], values=call.values[:BLOCK], count=min(count, BLOCK))
        warn(*_assumption_warnings(model, keep_system_paths(few, sampling)[0].z))
    offset = sums.totals / count
    products = np.tril(sums.products) + np.tril(sums.products, -1).swapaxes(1, 2)
    cov = (products - count * (offset[:, :, None] * offset[:, None, :])) / (count - 1)
    observables = {
        name: _estimate(
            shift.observed[0, :, i], sums.observed[:, i], sums.observed_squares[:, i], count
        )
        for i, name in enumerate(model.observables)
    }
    mean = shift.z[0] + offset
    outputs = None  # in a sweep, where each path has its own gains
    if len(call.values) == 1:
        outputs = output_moments(model, call.values, call.schedule.times, mean, cov, count)
    return Statistics(
        Labels.of(model, call.values, report),
        call.schedule.times,
        mean,
        standard_deviations(cov),
        cov,
        count,
        sampling.seed,
        observables,
        sums.survivors / count if model.barriers else None,
        _outputs=outputs,
    )._at(call.schedule.repeats)
