"""A constant generator's transition over any length of time, from tables that are made once.

A length is x base steps. A polynomial crosses the fraction of x, and a table has the transition for
each digit of the rest. Eigenvalues would serve too, but not where L is nearly defective or where Σ
is the small difference of large terms. Here Σ is a sum of semidefinite terms for any L.
"""

import math

import numpy as np

from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.operations import floor, where
from magnusgen.runtime.native.spectral import fastest_rate_in_lanes
from magnusgen.runtime.native.tracing.control import DoWhile, Variables, loop
from magnusgen.runtime.native.tracing.matrices import every
from magnusgen.runtime.native.tracing.memory import Index, Memory, StridedRows
from magnusgen.runtime.native.tracing.trace import WIDTH, current_trace
from magnusgen.runtime.native.tracing.values import Number, Truth
from magnusgen.runtime.transitions.magnus.algebra import acted_on, composed, flushed
from magnusgen.runtime.transitions.magnus.state import NonzeroEntries

_RADIX = 128
_MOST_DIGITS = 3
_BASE_SCALED_STEP = 1 / 32  # the most that the base step may be times the fastest rate
_LARGEST_LAST_TERM = 1e-11  # of Taylor's series, beside its entry; the next is 100 times smaller
# Rounding grows by about ε with each base step. These many doublings of it must take S to 0, which
# is 645 e-folds, so the stationary law is right to 1e-9.
_MOST_DOUBLINGS = 32
MOST_BASE_STEPS = float(_RADIX**_MOST_DIGITS - 1)


def room_for_tables(n: int) -> Array:
    """Return the memory that `AnyLength` needs for a system of n states."""
    return np.empty((_MOST_DIGITS * _RADIX, math.prod(PackedTransition.shape(n)) * WIDTH))


def _base_step(drift: Array, longest: Number) -> Number:
    """Return `longest`, halved until it is short enough in all lanes."""
    length = Variables([longest * 2.0])
    halvings = DoWhile()
    half = length.get()[0] * 0.5
    length.set([half])
    halvings.while_any(fastest_rate_in_lanes(drift * (half * (1 / _BASE_SCALED_STEP))) > 1.0)
    return length.get()[0]


class AnyLength:
    """Traces the transitions of each lane's own generator, over lengths that all lanes share."""

    def __init__(
        self, generator: Generator, entries: NonzeroEntries, span: Number, room: Memory
    ) -> None:
        self._entries = entries
        self._room = room
        self._identity = entries.pack(PackedTransition.identity(generator.n).values)
        self._stride = len(self._identity) * current_trace().width  # between stored transitions
        self._terms = 6 + 2 * generator.n  # An entry of Σ may begin with the power 2n − 1.
        self._series = Memory.local(self._terms * len(self._identity))
        self.base_step = _base_step(generator.L, span)
        self.has_converged = self._expand(Generator(generator.values * self.base_step))

    def _load(self, memory: Memory, position: Index | int) -> list[Number]:
        stored = StridedRows(memory + position * self._stride, current_trace().width)
        return [stored[k] for k in range(len(self._identity))]

    def _store(self, memory: Memory, position: Index, numbers: list[Number]) -> None:
        (memory + position * self._stride).write(np.array(numbers, object))

    def _composed(self, later: list[Number], earlier: list[Number]) -> list[Number]:
        return self._entries.pack(composed(*map(self._entries.unpack, (later, earlier))).values)

    def _flushed(self, numbers: list[Number]) -> list[Number]:
        step = self._entries.unpack(numbers)
        step.S = flushed(step.S)
        return self._entries.pack(step.values)

    def _expand(self, omega: Generator) -> Truth:
        """Store Taylor's terms for the base step, the last first. Returns where they suffice."""
        term = Variables(self._entries.pack(omega.values))
        sizes = Variables([0.0] * len(self._identity))
        for k in loop(self._terms):
            self._store(self._series, k * -1 + (self._terms - 1), term.get())
            sizes.set([size + abs(x) for size, x in zip(sizes.get(), term.get(), strict=True)])
            following = acted_on(omega.L, self._entries.unpack(term.get()).values)
            term.set(self._entries.pack(following * (1.0 / (k + 2).lanes())))
        pairs = zip(self._load(self._series, 0), sizes.get(), strict=True)
        return every(abs(last) <= size * _LARGEST_LAST_TERM for last, size in pairs)

    def _fraction(self, x: Number) -> list[Number]:
        """Return the transition over x base steps, for x up to 1, by Horner's rule."""
        total = Variables(self._load(self._series, 0))
        for k in loop(self._terms - 1):
            terms = self._load(self._series, k + 1)
            total.set([old * x + term for old, term in zip(total.get(), terms, strict=True)])
        return [old * x + float(one) for old, one in zip(total.get(), self._identity, strict=True)]

    def tabulate(self, longest: Number) -> None:
        """Fill the tables for lengths up to that, which must be at most MOST_BASE_STEPS."""
        self._steps_a_unit = 1.0 / self.base_step
        steps = longest * self._steps_a_unit
        digits = sum(where(steps >= _RADIX**k, 1.0, 0.0) for k in range(_MOST_DIGITS))
        self._digits = Index.of(digits)
        unit = Variables(self._fraction(1.0))
        for place in loop(self._digits):
            multiple = Variables(self._identity)
            for digit in loop(_RADIX):
                self._store(self._room, place * _RADIX + digit, multiple.get())
                multiple.set(self._flushed(self._composed(unit.get(), multiple.get())))
            unit.set(multiple.get())

    def over(self, length: Number) -> PackedTransition:
        """Return the transition over that length, once the tables are filled."""
        steps = length * self._steps_a_unit
        whole = Variables([floor(steps)])
        total = Variables(self._fraction(steps - floor(steps)))
        for place in loop(self._digits):
            (left,) = whole.get()
            higher = floor(left * (1 / _RADIX))
            digit = Index.of(left - higher * _RADIX)
            total.set(self._composed(self._load(self._room, place * _RADIX + digit), total.get()))
            whole.set([higher])
        return self._entries.unpack(total.get())

    def forever(self) -> tuple[PackedTransition, Truth]:
        """Return the transition whose b and Σ are the stationary law, and where there is one."""
        total = Variables(self._fraction(1.0))
        for _ in loop(_MOST_DOUBLINGS):
            total.set(self._flushed(self._composed(total.get(), total.get())))
        last = self._entries.unpack(total.get())
        return last, every(x == 0.0 for x in last.S.flat)
