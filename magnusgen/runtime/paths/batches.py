"""Sharing an ensemble out in batches. Their sizes never depend on where they run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from magnusgen.runtime.arguments.call import Call
from magnusgen.runtime.arguments.starts import StartCovariance
from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.module.job import stop_flag
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.resources.limits import Resources
from magnusgen.runtime.resources.memory import require_memory
from magnusgen.runtime.resources.parallel import on_executor, on_threads
from magnusgen.runtime.resources.progress import progress_bar
from magnusgen.runtime.transitions.report import Report

# Cost is counted in draws, of one component of one path. A batch should take at least a
# millisecond, to pay for handing it over, and at most a twentieth of a second, for Ctrl-C.
_LEAST_COST = 1e6
_MOST_COST = 5e7
_BATCHES = 32  # where those bounds allow; enough to keep many threads busy


@dataclass(frozen=True)
class Ensemble:
    """What the batches of one call share. Workers get it by pickle."""

    model: Model
    schedule: Schedule
    cov0: StartCovariance
    seed: int


@dataclass(frozen=True)
class Batch:
    """Some consecutive paths of an ensemble."""

    first: int
    count: int
    z0: Array  # one row, or one a path
    values: Array  # of the parameters: one row, or one a path
    into: Sequence[Array] = ()  # where a thread writes its paths; a worker elsewhere sends them
    tick: Callable[[float], object] = float  # is told the progress within a long run, in paths

    @classmethod
    def of(cls, call: Call) -> "Batch":
        """Return all of a call's paths as one batch."""
        return cls(0, call.count, call.z0, call.values)

    def take(self, first: int, most: int) -> "Batch":
        """Return up to `most` of these paths, from that one on."""
        rows = slice(first, first + most)
        return Batch(
            self.first + first,
            min(most, self.count - first),
            self.z0[rows] if len(self.z0) > 1 else self.z0,
            self.values[rows] if len(self.values) > 1 else self.values,
            [array[rows] for array in self.into],
            self.tick,
        )


class BatchOutcome(NamedTuple):
    """A batch's paths, or their sums."""

    first: int
    paths: int
    arrays: Sequence[Array]
    report: Report


class BatchWork(NamedTuple):
    """What is done to each batch."""

    run: Callable[[Batch, Array], BatchOutcome]
    cost: float  # of one path, in draws
    multiple: int  # of which a batch's size should be one


def _batch_size(work: BatchWork, paths: int) -> int:
    """Return a size that makes a power of two of batches, so that threads end together."""
    wanted = min(max(paths / _BATCHES, _LEAST_COST / work.cost), _MOST_COST / work.cost)
    count = 2 ** round(math.log2(max(paths / wanted, 1)))
    return -(-paths // (count * work.multiple)) * work.multiple


def run_batches(
    work: BatchWork, whole: Batch, resources: Resources, take: Callable[[BatchOutcome], None]
) -> Report:
    """Run `whole` in batches, pass them to `take` in order, and merge their reports."""
    size = _batch_size(work, whole.count)
    report = Report()
    done = 0.0
    shown = 0.0
    with progress_bar(whole.count, resources.progress) as advance:

        def tick(paths: float) -> None:
            nonlocal shown
            shown += paths
            advance(paths)

        def finish(outcome: BatchOutcome) -> None:
            nonlocal report, done
            take(outcome)
            report |= outcome.report
            done += outcome.paths
            tick(max(done - shown, 0))

        if resources.executor is None:
            whole = replace(whole, tick=tick)
        batches = (whole.take(first, size) for first in range(0, whole.count, size))
        if resources.executor is not None:
            on_executor(work.run, batches, resources.executor, finish)
        elif whole.count * work.cost <= _LEAST_COST and len(whole.values) == 1:
            for batch in batches:
                finish(work.run(batch, stop_flag()))
        else:
            on_threads(work.run, batches, resources.threads, finish)
    return report


def keep_batches(
    work: BatchWork, whole: Batch, resources: Resources, out: Sequence[Array]
) -> Report:
    """Fill arrays that have a row for each path."""
    if resources.executor is None:
        return run_batches(work, replace(whole, into=out), resources, lambda outcome: None)

    def take(outcome: BatchOutcome) -> None:
        for target, rows in zip(out, outcome.arrays, strict=True):
            target[outcome.first : outcome.first + outcome.paths] = rows

    return run_batches(work, whole, resources, take)


def sum_batches(
    work: BatchWork, whole: Batch, resources: Resources, out: Sequence[Array]
) -> Report:
    """Add the batches' sums to these arrays, in order."""

    def take(outcome: BatchOutcome) -> None:
        for total, sums in zip(out, outcome.arrays, strict=True):
            total += sums

    return run_batches(work, whole, resources, take)


def require_room_for_paths(call: Call, *shape: int) -> None:
    """Refuse to keep paths, each with that shape at each time, that would not fit in memory."""
    whole = call.count, len(call.schedule.times), *shape
    require_memory(whole, "the paths", "use statistics, which keeps none, or ask for fewer")
