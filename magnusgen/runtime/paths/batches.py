"""Sharing an ensemble out in batches. Their sizes never depend on where they run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from magnusgen.runtime.call import tasks
from magnusgen.runtime.call.checked import Call, Schedule, Spread
from magnusgen.runtime.model.abi import stop_flag
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.transitions.report import Report

# In draws of one component of one path: about a millisecond, and about a twentieth of a second.
_SMALL, _LARGE = 1e6, 5e7


@dataclass(frozen=True)
class Ensemble:
    """What the batches of one call share. Workers get it by pickle."""

    model: Model
    schedule: Schedule
    cov0: Spread
    seed: int


@dataclass(frozen=True)
class Batch:
    first: int
    count: int
    z0: Array  # one row, or one a path
    values: Array  # likewise
    into: Sequence[Array] = ()  # where a thread writes its paths; a worker elsewhere sends them
    tick: Callable[[float], object] = float  # told of each part of a long run, in paths

    @classmethod
    def whole(cls, call: Call) -> "Batch":
        return cls(0, call.count, call.z0, call.values)

    def part(self, first: int, most: int) -> "Batch":
        rows = slice(first, first + most)
        z0, values = (a[rows] if len(a) > 1 else a for a in (self.z0, self.values))
        into = [array[rows] for array in self.into]
        return Batch(self.first + first, min(most, self.count - first), z0, values, into, self.tick)


class Finished(NamedTuple):
    first: int
    paths: int
    arrays: Sequence[Array]
    report: Report


class Work(NamedTuple):
    run: Callable[[Batch, Array], Finished]
    cost: float  # of one path, in draws
    multiple: int  # of which a batch's size should be one


def _share_out(
    work: Work, whole: Batch, resources: tasks.Resources, take: Callable[[Finished], None]
) -> Report:
    """Run `whole` in batches, pass them to `take` in order, and merge their reports."""
    wanted = min(max(whole.count / 32, _SMALL / work.cost), _LARGE / work.cost)
    count = 2 ** round(math.log2(max(whole.count / wanted, 1)))  # so that threads end together
    size, report = -(-whole.count // (count * work.multiple)) * work.multiple, Report()
    done = shown = 0.0
    with tasks.progress_bar(whole.count, resources.progress) as advance:

        def tick(paths: float) -> None:
            nonlocal shown
            shown += paths
            advance(paths)

        def finish(finished: Finished) -> None:
            nonlocal report, done
            take(finished)
            report, done = report | finished.report, done + finished.paths
            tick(max(done - shown, 0))

        whole = whole if resources.executor is not None else replace(whole, tick=tick)
        batches = (whole.part(first, size) for first in range(0, whole.count, size))
        if resources.executor is not None:
            tasks.on_executor(work.run, batches, resources.executor, finish)
        elif whole.count * work.cost <= _SMALL and len(whole.values) == 1:
            for batch in batches:
                finish(work.run(batch, stop_flag()))
        else:
            tasks.on_threads(work.run, batches, resources.threads, finish)
    return report


def keep(work: Work, whole: Batch, resources: tasks.Resources, out: Sequence[Array]) -> Report:
    """Fill arrays that have a row for each path."""
    if resources.executor is None:
        return _share_out(work, replace(whole, into=out), resources, lambda finished: None)

    def take(finished: Finished) -> None:
        for target, part in zip(out, finished.arrays, strict=True):
            target[finished.first : finished.first + finished.paths] = part

    return _share_out(work, whole, resources, take)


def add_up(work: Work, whole: Batch, resources: tasks.Resources, out: Sequence[Array]) -> Report:
    def take(finished: Finished) -> None:
        for total, part in zip(out, finished.arrays, strict=True):
            total += part

    return _share_out(work, whole, resources, take)


def require_room(call: Call, *shape: int) -> None:
    whole = call.count, len(call.schedule.times), *shape
    tasks.require_memory(whole, "the paths", "use statistics, which keeps none, or ask for fewer")
