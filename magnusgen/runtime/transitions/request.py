"""What the transition engine is asked, and what it answers.

An *item* is one interval for one row of parameter values. Items are numbered row by row.
"""

from dataclasses import dataclass
from typing import NamedTuple

from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.records import Record, record
from magnusgen.runtime.plan.intervals import Intervals


@dataclass(frozen=True)
class Request:
    """A request for the transition of every interval, for every row of parameter values."""

    model: Model
    values: Array
    intervals: Intervals
    rtol: float
    horizon: float  # the length of the run, over which errors may add up
    stop: Array | None = None  # the flag of the pool that this already runs on
    perturbation: float = 0.0  # a relative change in L, made to measure the effect of round-off

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of intervals."""
        return len(self.values), self.intervals.starts.shape[-1]

    @property
    def stopped(self) -> bool:
        """Whether the work has been called off, so that results are incomplete."""
        return self.stop is not None and bool(self.stop[0])


@record
class Diagnostics(Record):
    """What a kernel saw in one interval that bears on whether to trust its transition."""

    condition: float  # the factor by which the interval may amplify round-off
    growth: float  # the largest factor by which a state grows, between any two of its times
    scaled_step: float  # the largest h·rate of any fixed step
    scaled_step_time: float
    indefinite: float  # how far the first indefinite Σ of a fixed step is from semidefinite
    indefinite_time: float
    declined: int  # whether the kernel has left the interval to the next one


class Answer(NamedTuple):
    """The arrays have a row for each row of parameter values, and a column for each interval."""

    transitions: PackedTransition
    diagnostics: Array
    kernels: frozenset[str] = frozenset()  # the names of those that took steps
