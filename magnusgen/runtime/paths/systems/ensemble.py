"""An ensemble of a system's paths, kept whole or summed."""

from dataclasses import replace

import numpy as np

from magnusgen.runtime.arguments.call import Call, Sampling
from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.module.failures import require_no_overflow
from magnusgen.runtime.module.job import stop_flag
from magnusgen.runtime.native.arrays import distinct_rows
from magnusgen.runtime.paths.batches import (
    Batch,
    BatchWork,
    keep_batches,
    require_room_for_paths,
    sum_batches,
)
from magnusgen.runtime.paths.layout import BLOCK
from magnusgen.runtime.paths.stepwise.error import with_step_warning
from magnusgen.runtime.paths.systems.chunks import prepare_chunks
from magnusgen.runtime.paths.systems.kernels import FEWEST_TOGETHER
from magnusgen.runtime.paths.systems.outputs import KeptPaths, PathSums
from magnusgen.runtime.paths.systems.sampler import SystemSampler
from magnusgen.runtime.plan.intervals import step_counts
from magnusgen.runtime.plan.meshes import Mesh, make_mesh
from magnusgen.runtime.resources.limits import Resources
from magnusgen.runtime.resources.memory import require_matrices
from magnusgen.runtime.resources.parallel import TASKS_A_THREAD
from magnusgen.runtime.transitions.kernels import starts_in_lanes
from magnusgen.runtime.transitions.report import Report

# The most floats in the tables that all batches share. With more, each batch finds its own.
_MOST_SHARED_FLOATS = 2**25
_MOST_SHARED_IN_A_SWEEP = 2**22

# Measured costs, in draws: of starting a path, and of finding a step beside taking it.
_START_STEPS = 3
_STATES_A_DRAW = 16  # A step's products cost as much as its draws at this many states.
_TABLE_COST = 20
_SWEEP_FACTOR_IN_LANES = 50
_SWEEP_FACTOR = 2e3

_TRIAL_WORK = 5e6  # steps times size³, in each try at a dt that will do: a tenth of a second


def _shares_tables(call: Call, mesh: Mesh) -> bool:
    """Return whether the steps should be found once for all batches."""
    model = call.model
    distinct_steps = len(mesh.edges) if model.constant else mesh.steps
    floats = len(call.values) * distinct_steps * model.parts * 5 * model.n**2  # S, F, P₁, P₂ and G
    if len(call.values) > 1:
        is_quick = model.constant and not model.steps_per_piece and starts_in_lanes(model, False)
        return is_quick and floats < _MOST_SHARED_IN_A_SWEEP
    if not model.stepwise:
        return True
    return floats < _MOST_SHARED_FLOATS and (call.count > 1 or model.constant)


def _sampler(call: Call, seed: int) -> tuple[SystemSampler, float]:
    """Return the sampler, with its chunks if batches should share them, and a path's cost."""
    model = call.model
    schedule = call.schedule
    is_sweep = len(call.values) > 1
    if model.stepwise and schedule.dt is None and not model.exact_paths:
        cause = (
            "this multiplicative noise" if model.flows else "a force, a path integral or `until`"
        )
        raise ValueError(
            f"a model with {cause} is taken step by step, so it needs a dt; pass one, as in dt=0.01"
        )
    sampler = SystemSampler(model, schedule, call.cov0, seed, call.count)
    mesh = make_mesh(model, schedule, call.values[0])
    cost = (mesh.steps * model.parts + _START_STEPS) * model.n * (1 + model.n / _STATES_A_DRAW)
    if _shares_tables(call, mesh):
        values, rows = distinct_rows(call.values) if is_sweep else (call.values, None)
        prepared = list(prepare_chunks(sampler, mesh, values, call.z0, None))
        return replace(sampler, chunks=prepared, rows=rows), cost
    cost += _TABLE_COST
    if not model.stepwise:
        cost += int(step_counts(schedule.edges, schedule.dt).sum())
    if is_sweep:
        in_lanes = starts_in_lanes(model, bool(schedule.dt))
        cost *= _SWEEP_FACTOR_IN_LANES if in_lanes else _SWEEP_FACTOR
    return sampler, cost


def _work(sampler: SystemSampler, cost: float, call: Call) -> BatchWork:
    if len(call.values) == 1:
        sampler.block(0, call.count)  # so that the caller's thread compiles, where Ctrl-C reaches
    fills_blocks = call.count >= FEWEST_TOGETHER and (sampler.chunks or len(call.values) == 1)
    return BatchWork(sampler, cost, BLOCK if fills_blocks else 1)


def _with_step_warning(call: Call, seed: int, report: Report) -> Report:
    """Return the report with any warning, whose dt is found on a few paths like the worst one."""

    def error_with(schedule: Schedule) -> float:
        like = Batch.of(call).take(report.step_error.path, 1)
        batch = Batch(like.first, FEWEST_TOGETHER, like.z0, like.values)
        sampler = SystemSampler(call.model, schedule, call.cov0, seed, batch.count)
        return sampler(batch, stop_flag()).report.step_error.size

    most_steps = _TRIAL_WORK / call.model.size**3
    return with_step_warning(call.model, call.schedule, report, error_with, most_steps)


def keep_system_paths(call: Call, sampling: Sampling) -> tuple[KeptPaths, Report]:
    """Return every path at every output."""
    require_room_for_paths(call, call.model.n + len(call.model.observables))
    sampler, cost = _sampler(call, sampling.seed)
    out = sampler.new_kept(call.count)
    report = keep_batches(_work(sampler, cost, call), Batch.of(call), sampling.resources, out)
    return out, _with_step_warning(call, sampling.seed, report)


def sum_system_paths(call: Call, sampling: Sampling) -> tuple[KeptPaths, PathSums, Report]:
    """Return the first path, and the sums about it. It is near the mean, so they do not cancel."""
    times = call.schedule.times
    resources = sampling.resources
    whole = Batch.of(call)
    copies = TASKS_A_THREAD * (resources.threads + 1)
    require_matrices(len(times) * copies, call.model.n, "the covariances")
    sampler, cost = _sampler(call, sampling.seed)
    shift = sampler.new_kept(1)
    keep_batches(_work(sampler, cost, call), whole.take(0, 1), Resources(1, False, None), shift)
    sampler = replace(sampler, shift=shift)
    sums = sampler.new_sums()
    with np.errstate(over="ignore", invalid="ignore"):
        report = sum_batches(_work(sampler, cost, call), whole, resources, sums)
    squares = np.tril(sums.products).reshape(len(times), -1)
    require_no_overflow(times, np.hstack([squares, sums.observed_squares]))
    return shift, sums, _with_step_warning(call, sampling.seed, report)
