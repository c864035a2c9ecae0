"""A call, once its arguments have been checked. Later stages take these records and no others."""

from dataclasses import dataclass
from typing import Literal

from magnusgen.runtime.call.tasks import Resources
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array

Spread = (
    Array | Literal["C", "steady"] | None
)  # a covariance, or for a field the held modes' variances


@dataclass(frozen=True)
class Schedule:
    """The times that a run passes, and how."""

    times: Array  # of the outputs
    edges: Array  # of the gaps: `times`, after the start if that is earlier
    dt: float | None
    rtol: float
    repeats: Array | None = None  # the place in `times` of each that was asked for, if some repeat

    @property
    def outputs(self) -> slice:
        """Which edges are outputs."""
        return slice(-len(self.times), None)


@dataclass(frozen=True)
class Call:
    model: Model
    schedule: Schedule
    values: Array  # of the parameters: one row, or one for each member
    z0: Array  # likewise
    cov0: Spread
    count: int  # of members, which are paths or the values of a sweep
    batched: bool  # whether `z0` or a parameter was given with a leading axis


@dataclass(frozen=True)
class Sampling:
    """What a call that draws paths has beside its `Call`."""

    seed: int
    resources: Resources
