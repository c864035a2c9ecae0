"""What the lanes hold between steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.model.abi import Linked, Transition
from magnusgen.runtime.model.traceable import Routines, Traceable
from magnusgen.runtime.native.arrays import Array, Matrix, Vector
from magnusgen.runtime.native.records import Record, record
from magnusgen.runtime.native.tracing.memory import Fields, Memory, PerLane
from magnusgen.runtime.native.tracing.values import WIDTH, Number, where

# From NEAR_JUMP on, a lane waits for the driver.
IDLE, FRESH, GOING, NEAR_JUMP, DONE, PAUSED, REFUSED = map(float, range(7))


@record
class State(Record):
    """Each lane goes backward from t1 to t0. The driver sets the first group for a FRESH lane."""

    status: PerLane
    t0: PerLane
    t1: PerLane
    count: PerLane  # of fixed steps
    span: PerLane  # of the whole gap, if this is a part of one

    t: PerLane  # how far it has come
    h: PerLane  # the step to try next
    tries: PerLane
    clear: PerLane  # From there to t, the scalar search has found no jump.
    remembered: PerLane  # for how much further the sizes that a rejected step saw hold
    rise: PerLane  # the logarithm of the growth that is certain in the latest stretch
    growth: PerLane  # as in `Notes`
    exposure: PerLane

    rtol: float
    horizon: float  # the length of the run
    jitter: float  # as in `Run`
    patience: float  # After so many tries, a lane pauses.


ARGUMENTS = (State, Linked, Matrix, Vector, Matrix)  # of a traced step; see `Frame`


class Entries:
    """The entries of a transition that can be nonzero, with one of each pair in Σ."""

    def __init__(self, pattern: Transition) -> None:
        self._places = Transition(np.arange(pattern.values.size).reshape(pattern.values.shape))
        self._places.Sigma = np.maximum(self._places.Sigma, self._places.Sigma.T)
        self._kept = np.unique(self._places.values[pattern.values]).tolist()

    def pack(self, values: Array) -> list[Number]:
        return [values.flat[k] for k in self._kept]

    def unpack(self, numbers: Sequence[Number]) -> Transition:
        spread = np.zeros(self._places.values.size, object)
        spread[self._kept] = numbers
        return Transition(spread[self._places.values])

    def load(self, rows: Memory) -> Transition:
        return self.unpack([rows.load(k * WIDTH) for k in self._kept])


class Frame(NamedTuple):
    """The arguments of a traced step."""

    state: Fields
    routines: Routines
    entries: Entries
    total: Memory  # each lane's transition from t to t1, with a row of lanes for each entry

    @classmethod
    def of(
        cls,
        model: Traceable,
        state: Fields,
        linked: Fields,
        values: Memory,
        p: Memory,
        total: Memory,
    ) -> "Frame":
        return cls(state, Routines(model, linked, values, p), Entries(model.pattern), total)

    def resumed(self, name: str, start: Number) -> Number:
        return where(self.state.status == FRESH, start, getattr(self.state, name))

    def resumed_total(self) -> Transition:
        total, identity = self.entries.load(self.total), Transition.zeros(self.routines.model.size)
        identity.S, fresh = np.eye(total.n), self.state.status == FRESH
        pairs = zip(
            self.entries.pack(identity.values), self.entries.pack(total.values), strict=True
        )
        return self.entries.unpack([where(fresh, float(new), old) for new, old in pairs])
