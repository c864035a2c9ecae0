"""An ensemble of a system's paths, kept whole or summed."""

from dataclasses import replace

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.call import tasks
from magnusgen.runtime.call.checked import Call, Sampling, Schedule
from magnusgen.runtime.model import failures
from magnusgen.runtime.model.abi import LANES, stop_flag
from magnusgen.runtime.model.failures import first_overflow
from magnusgen.runtime.native.arrays import distinct
from magnusgen.runtime.paths import batches
from magnusgen.runtime.paths.batches import Batch, Work
from magnusgen.runtime.paths.systems.legs import lay_out
from magnusgen.runtime.paths.systems.outputs import Kept, Sums
from magnusgen.runtime.paths.systems.sampler import FEW, Sampler
from magnusgen.runtime.paths.walks import strain
from magnusgen.runtime.plan.gaps import step_counts
from magnusgen.runtime.plan.grids import grid
from magnusgen.runtime.transitions.magnus import gaps as magnus
from magnusgen.runtime.transitions.report import Report

_SHARED = 2**25  # The most floats in the tables that the batches of a walk or a sweep share.


def _prepared(call: Call, seed: int) -> tuple[Sampler, float]:
    """The sampler, with its course if batches should share one, and the cost of a path in draws."""
    model, schedule, swept = call.model, call.schedule, len(call.values) > 1
    if model.walks and schedule.dt is None:
        raise ValueError(
            "a model with a force, a path integral or `until` is taken step by step, "
            "so it needs a dt; pass one, as in dt=0.01"
        )
    sampler = Sampler(model, schedule, call.cov0, seed, call.count)
    steps = grid(model, schedule, call.values[0])
    cost = (steps.steps + 3) * model.n * (1 + model.n / 16)
    tabled = (
        len(call.values) * (len(steps.edges) if model.constant else steps.steps) * 5 * model.n**2
    )
    if swept:
        shares = (
            model.constant
            and not model.cuts
            and tabled < _SHARED / 8
            and magnus.suits(model, False)
        )
    else:
        shares = not model.walks or (tabled < _SHARED and (call.count > 1 or model.constant))
    if shares:
        values, rows = distinct(call.values) if swept else (call.values, None)
        legs = list(lay_out(sampler, steps, values, call.z0, None))
        return replace(sampler, legs=legs, rows=rows), cost
    fixed = int(step_counts(schedule.edges, schedule.dt).sum()) * (not model.walks)
    each = 1 if not swept else 50 if magnus.suits(model, bool(schedule.dt)) else 2e3
    return sampler, each * (cost + 20 + fixed)


def _work(sampler: Sampler, cost: float, call: Call) -> Work:
    if len(call.values) == 1:
        sampler.block(0, call.count)  # so that the caller's thread compiles, where Ctrl-C reaches
    in_lanes = call.count >= FEW and (sampler.legs or len(call.values) == 1)
    return Work(sampler, cost, LANES if in_lanes else 1)


def _shorter_step(call: Call, seed: int, path: int) -> float | None:
    """A dt at which a few paths like this one show little strain, found by trying."""
    start, end = call.schedule.edges[[0, -1]]
    like = Batch.whole(call).part(path, 1)
    dt = min(call.schedule.dt or np.inf, np.diff(call.schedule.edges).max())
    most = max(5e6 / call.model.size**3, 4 * (end - start) / dt)
    for _ in range(20):
        dt = float(f"{dt / 2.5:.1g}")
        edges = np.array([start, min(end, start + most * dt)])
        sampler = Sampler(call.model, Schedule(edges[1:], edges, dt, 1e-6), call.cov0, seed, FEW)
        try:
            found = sampler(Batch(path, FEW, like.z0, like.values), stop_flag()).report
        except IntegrationError:
            continue
        if found.strain.size < strain.FINE:
            return dt
    return None


def _judged(call: Call, seed: int, report: Report) -> Report:
    if report.strain.size < strain.TOO_MUCH:
        return report
    doubt = strain.message(call.model, report.strain, _shorter_step(call, seed, report.strain.path))
    return replace(report, doubt="; also, ".join(filter(None, [doubt, report.doubt])))


def keep_paths(call: Call, sampling: Sampling) -> tuple[Kept, Report]:
    batches.require_room(call, call.model.n + len(call.model.observables))
    sampler, cost = _prepared(call, sampling.seed)
    out = sampler.new_kept(call.count)
    report = batches.keep(_work(sampler, cost, call), Batch.whole(call), sampling.resources, out)
    return out, _judged(call, sampling.seed, report)


def sum_paths(call: Call, sampling: Sampling) -> tuple[Kept, Sums, Report]:
    """Sum about the first path, which is near the mean, so that variances do not cancel."""
    n, times, resources, whole = (
        call.model.n,
        call.schedule.times,
        sampling.resources,
        Batch.whole(call),
    )
    tasks.require_matrices(len(times) * (4 * resources.threads + 4), n, "the covariances")
    sampler, cost = _prepared(call, sampling.seed)
    shift = sampler.new_kept(1)
    batches.keep(
        _work(sampler, cost, call), whole.part(0, 1), tasks.Resources(1, False, None), shift
    )
    sampler = replace(sampler, shift=shift)
    sums = sampler.new_sums()
    with np.errstate(over="ignore", invalid="ignore"):
        report = batches.add_up(_work(sampler, cost, call), whole, resources, sums)
    t = min(
        first_overflow(times, np.tril(sums.products)), first_overflow(times, sums.observed_squares)
    )
    if t < np.inf:
        raise failures.overflow(t)
    return shift, sums, _judged(call, sampling.seed, report)
