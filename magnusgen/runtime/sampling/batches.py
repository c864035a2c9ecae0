"""Sharing an ensemble out in batches. Their sizes never depend on where they run."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from magnusgen.errors import AccuracyWarning
from magnusgen.runtime import tasks
from magnusgen.runtime.abi import Array

# In draws of one component of one path: about a millisecond, and about a twentieth of a second.
_SMALL, _LARGE = 1e6, 5e7


@dataclass(frozen=True)
class Batch:
    first: int
    count: int
    z0: Array  # one row, or one a path
    values: Array  # likewise
    into: Any = None  # where a thread writes its paths; a worker elsewhere sends them back

    def part(self, first: int, most: int) -> "Batch":
        z0, values = (a[first : first + most] if len(a) > 1 else a for a in (self.z0, self.values))
        return Batch(self.first + first, min(most, self.count - first), z0, values, self.into)


@dataclass(frozen=True)
class Finished:
    first: int
    count: int
    outputs: Any
    doubt: str | None


def warn(*messages: str | None) -> None:
    """One warning for all of a call's doubts, pointing at the user's line."""
    text = "; also, ".join(message for message in messages if message)
    if text:
        warnings.warn(text, AccuracyWarning, stacklevel=4)


def batch_size(paths: int, cost: float, multiple: int) -> int:
    """How many paths go in a batch, if each costs that many draws."""
    wanted = min(max(paths / 32, _SMALL / cost), _LARGE / cost)
    return max(int(wanted) // multiple, 1) * multiple


def run_batches(
    work: Callable[[Batch, Array], Finished],
    whole: Batch,
    size: int,
    cost: float,
    resources: tasks.Resources,
    take: Callable[[Finished], None],
) -> str | None:
    """Run `whole` in batches, pass them to `take` in order, and return the first doubt."""
    doubts: list[str] = []
    batches = (whole.part(first, size) for first in range(0, whole.count, size))
    with tasks.progress_bar(whole.count, resources.progress) as advance:

        def finish(finished: Finished) -> None:
            take(finished)
            advance(finished.count)
            if finished.doubt and not doubts:
                doubts.append(finished.doubt)

        if resources.executor is not None:
            tasks.on_executor(work, batches, resources.executor, finish)
        elif whole.count * cost <= _SMALL and len(whole.values) == 1:
            for batch in batches:
                finish(work(batch, tasks.stop_flag()))
        else:
            tasks.on_threads(work, batches, resources.threads, finish)
    return doubts[0] if doubts else None
