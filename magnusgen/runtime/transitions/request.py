"""What the transition engine is asked, and what it answers."""

from dataclasses import dataclass
from typing import NamedTuple

from magnusgen.runtime.model.abi import Transition
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.gaps import Gaps


@dataclass(frozen=True)
class Request:
    model: Model
    values: Array
    gaps: Gaps
    rtol: float
    horizon: float  # the length of the run, over which errors may add up
    stop: Array | None = None  # the flag of the pool that this already runs on
    jitter: float = 0.0

    @property
    def stopped(self) -> bool:
        return self.stop is not None and bool(self.stop[0])


class Found(NamedTuple):
    steps: Transition  # for each row of parameter values and each gap
    notes: Array  # likewise
    kernels: frozenset[str]  # the names of those that took steps
