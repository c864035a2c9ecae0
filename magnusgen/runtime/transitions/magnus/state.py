"""What the lanes hold between steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.module.job import ModelRecord
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.native.arrays import Array, Matrix, Vector
from magnusgen.runtime.native.operations import where
from magnusgen.runtime.native.records import Record, record
from magnusgen.runtime.native.tracing.matrices import each
from magnusgen.runtime.native.tracing.memory import Memory, PerLane, TracedRecord
from magnusgen.runtime.native.tracing.trace import current_trace
from magnusgen.runtime.native.tracing.values import Number, Truth
from magnusgen.runtime.transitions.magnus.coefficients import LaneModel

# The phase of a lane. From AT_JUMP on, it waits for `march` to attend to it.
IDLE = 0.0
STARTING = 1.0
RUNNING = 2.0
AT_JUMP = 3.0  # It needs a search for how far the coefficients are smooth.
FINISHED = 4.0
PAUSED = 5.0  # It has used up its tries, and the rest of its interval is to be cut up.
GIVEN_UP = 6.0  # The next kernel should take its interval.

# Each lane has room for this many transitions.
SLOTS = 3
TOTAL = 0  # from its time t to t1
FORESEEN = 1  # the sizes that a rejected step found
PROBE = 2  # made-up errors in S


@record
class LaneState(Record):
    """Each lane goes backward from t1 to t0. `march` sets the first group when it starts one."""

    phase: PerLane
    t0: PerLane
    t1: PerLane
    count: PerLane  # of fixed steps
    duration: PerLane  # of the whole interval, if this is a subinterval

    t: PerLane  # how far it has come
    h: PerLane  # the step to try next
    tries: PerLane
    smooth_until: PerLane  # Between there and t, a search has found no jump.
    foresight: PerLane  # for how much further the FORESEEN sizes hold
    log_growth: PerLane  # the part that the trace of L makes certain
    growth: PerLane  # as in `Diagnostics`
    condition: PerLane

    rtol: float
    horizon: float  # the length of the run
    perturbation: float
    most_tries: float  # after which a lane pauses


# A traced step takes the state, the model, each lane's parameters, the whole of p, and the slots.
STEP_ARGUMENTS = (LaneState, ModelRecord, Matrix, Vector, Matrix)


class NonzeroEntries:
    """The entries of a transition that can be nonzero, with one of each pair in Σ."""

    def __init__(self, pattern: PackedTransition) -> None:
        numbered = PackedTransition(np.arange(pattern.values.size).reshape(pattern.values.shape))
        numbered.Sigma = np.maximum(numbered.Sigma, numbered.Sigma.T)
        self._sources = numbered.values
        self._kept = np.unique(self._sources[pattern.values]).tolist()

    def pack(self, values: Array) -> list[Number]:
        """Return those entries of a transition's or a generator's values."""
        return [values.flat[k] for k in self._kept]

    def unpack(self, numbers: Sequence[Number]) -> PackedTransition:
        """Return the transition that has those entries."""
        values = np.zeros(self._sources.size, object)
        values[self._kept] = numbers
        return PackedTransition(values[self._sources])

    def load(self, memory: Memory) -> PackedTransition:
        """Read a transition that has a vector for each entry."""
        return self.unpack([memory.load(k * current_trace().width) for k in self._kept])


class Frame(NamedTuple):
    """The arguments of a traced step."""

    state: TracedRecord
    model: LaneModel
    entries: NonzeroEntries
    slots: Memory

    def slot(self, which: int) -> Memory:
        """Return the room for one of the lanes' transitions."""
        size = math.prod(PackedTransition.shape(self.model.facts.size))
        return self.slots + which * size * current_trace().width

    def is_running(self) -> Truth:
        """Return which lanes have a step to take."""
        return (self.state.phase == STARTING) | (self.state.phase == RUNNING)

    def resumed(self, name: str, initial: Number) -> Number:
        """Return a field of the state, or its initial value in lanes that are starting."""
        return where(self.state.phase == STARTING, initial, getattr(self.state, name))

    def recalled(self, which: int, is_set: Truth) -> PackedTransition:
        """Return the transition in a slot, or zeros in lanes where it is not set."""
        return PackedTransition(each(where, is_set, self.entries.load(self.slot(which)).values, 0))

    def resumed_total(self) -> PackedTransition:
        """Return the transition so far, which is the identity in lanes that are starting."""
        total = self.entries.load(self.slot(TOTAL))
        identity = self.entries.pack(PackedTransition.identity(total.n).values)
        starting = self.state.phase == STARTING
        pairs = zip(identity, self.entries.pack(total.values), strict=True)
        return self.entries.unpack([where(starting, float(first), old) for first, old in pairs])
