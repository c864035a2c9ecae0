"""What a traced function reads and writes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.runtime.native.intrinsics import Value
from magnusgen.runtime.native.tracing.values import DOUBLE, WIDTH, WORD, Lanes, Number, Trace, value

PerLane = Annotated[Number, np.dtype((float, WIDTH))]  # a field of a `Record`
Members = Any  # stands in for a named tuple that is passed by reference


@dataclass(frozen=True)
class Index:
    """An integer that all lanes share."""

    value: Value

    def __add__(self, other: "Index | int") -> "Index":
        return Index(Trace.current.builder.add(self.value, word(other)))

    def __mul__(self, factor: "Index | int") -> "Index":
        return Index(Trace.current.builder.mul(self.value, word(factor)))

    def __floordiv__(self, divisor: int) -> "Index":
        return Index(Trace.current.builder.udiv(self.value, WORD(divisor)))

    def capped(self, most: "Index") -> "Index":
        builder = Trace.current.builder
        return Index(
            builder.select(builder.icmp_signed("<", self.value, most.value), self.value, most.value)
        )

    def lanes(self) -> Lanes:
        return Trace.current.spread(Trace.current.builder.sitofp(self.value, DOUBLE))


def word(index: Index | int) -> Value:
    return index.value if isinstance(index, Index) else WORD(int(index))


@dataclass(frozen=True)
class Memory:
    """The floats from some address on. Indexing reads one into all lanes."""

    pointer: Value
    shape: Sequence[Index] = ()  # of the array, if it is a whole one

    @classmethod
    def local(cls, count: int) -> "Memory":
        """Room for that many floats a lane."""
        builder = Trace.current.builder
        with builder.goto_entry_block():
            room = builder.alloca(Trace.current.floats, max(count, 1))
            return cls(builder.bitcast(room, DOUBLE.as_pointer()))

    def __add__(self, offset: Index | int) -> "Memory":
        return Memory(Trace.current.builder.gep(self.pointer, [word(offset)]))

    def __getitem__(self, at: Index | int) -> Lanes:
        return Trace.current.spread(Trace.current.builder.load((self + at).pointer))

    def array(self, nonzero: ArrayLike) -> np.ndarray:
        return Source([self]).array(nonzero)

    def write(self, array: np.ndarray) -> None:
        """A row of lanes for each entry."""
        for k, x in enumerate(array.flat):
            self.store(k * Trace.current.width, x)

    def index(self, at: Index | int) -> Index:
        """An element of an array of integers."""
        return Index(Trace.current.builder.load((self + at).pointer))

    def _vector(self, at: int) -> Value:
        return Trace.current.builder.bitcast((self + at).pointer, Trace.current.floats.as_pointer())

    def load(self, at: int) -> Lanes:
        """Neighbouring floats, one a lane."""
        return Lanes(Trace.current.builder.load(self._vector(at), align=8))

    def store(self, at: int, x: Number) -> None:
        Trace.current.builder.store(value(x), self._vector(at), align=8)

    def add(self, at: int, scalar: Value) -> None:
        builder, pointer = Trace.current.builder, (self + at).pointer
        builder.store(builder.fadd(builder.load(pointer), scalar), pointer)


@dataclass(frozen=True)
class Source:
    """Floats that each lane finds from a start of its own, or all from the same one."""

    starts: Sequence[Memory]

    def __getitem__(self, at: Index | int) -> Lanes:
        if len(self.starts) == 1:
            return self.starts[0][at]
        builder, found = Trace.current.builder, Trace.current.floats(None)
        for lane, start in enumerate(self.starts):
            found = builder.insert_element(found, builder.load((start + at).pointer), WORD(lane))
        return Lanes(found)

    def __setitem__(self, at: int, x: Number) -> None:
        builder = Trace.current.builder
        for lane, start in enumerate(self.starts):
            builder.store(builder.extract_element(value(x), WORD(lane)), (start + at).pointer)

    def __add__(self, offset: Index | int) -> "Source":
        return Source([start + offset for start in self.starts])

    def array(self, nonzero: ArrayLike) -> np.ndarray:
        """An array in the shape of `nonzero`, of which only those entries are read."""
        entries = [self[k] if kept else 0 for k, kept in enumerate(np.ravel(nonzero))]
        return np.array(entries, object).reshape(np.shape(nonzero))


@dataclass(frozen=True)
class Lazy:
    """A vector whose entries are worked out only when they are read."""

    entry: Callable[[int], Number]

    def __getitem__(self, i: int) -> Number:
        return self.entry(i)


class Fields:
    """Stands in for a `Record`. A float is read into all lanes."""

    def __init__(self, memory: Memory, dtype: np.dtype) -> None:
        vars(self).update(_memory=memory, _fields=dtype.fields)

    def __getattr__(self, name: str) -> Number:
        kind, offset = self._fields[name]
        return self._memory.load(offset // 8) if kind.shape else self._memory[offset // 8]

    def integer(self, name: str) -> Index:
        builder, at = Trace.current.builder, self._memory + self._fields[name][1] // 8
        return Index(builder.load(builder.bitcast(at.pointer, WORD.as_pointer())))

    def __setattr__(self, name: str, x: Number) -> None:
        self._memory.store(self._fields[name][1] // 8, x)
