"""Sharing a sweep of moments among an executor's workers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from magnusgen.runtime.arguments.call import Call
from magnusgen.runtime.drivers.outputs import output_moments
from magnusgen.runtime.drivers.warnings import collecting_warnings, warn
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.resources.limits import Pool
from magnusgen.runtime.resources.parallel import on_executor
from magnusgen.runtime.results.labels import Labels
from magnusgen.runtime.results.runs import Moments
from magnusgen.runtime.transitions.report import Report

_MOST_TASKS = 64  # enough for many workers, and few enough that sending the model costs little


def _on_worker(
    find: Callable[[Call], Moments], call: Call, stop: Array
) -> tuple[Moments, list[str]]:
    with collecting_warnings() as messages:
        return find(call), messages


def moments_on_executor(find: Callable[[Call], Moments], call: Call, executor: Pool) -> Moments:
    """Return find(call), with the rows of its sweep shared out."""
    tasks = (
        replace(call, values=call.values[rows], z0=call.z0[rows % len(call.z0)], count=len(rows))
        for rows in np.array_split(np.arange(call.count), min(call.count, _MOST_TASKS))
    )
    outcomes: list[tuple[Moments, list[str]]] = []
    on_executor(partial(_on_worker, find), tasks, executor, outcomes.append)
    results, messages = zip(*outcomes, strict=True)
    warn(*next(filter(None, messages), ()))
    kernels = frozenset(name for result in results for name in result.kernels)
    times = call.schedule.times
    mean = np.concatenate([result.mean for result in results])
    second = np.concatenate([result._second for result in results])
    return Moments(
        Labels.of(call.model, call.values, Report(kernels)),
        times,
        mean,
        np.concatenate([result.std for result in results]),
        second,
        _outputs=output_moments(call.model, call.values, times, mean, second),
    )
