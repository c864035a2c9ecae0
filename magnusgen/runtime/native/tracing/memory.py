"""What a traced function reads and writes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numba.core import cgutils
from numba.core.registry import cpu_target
from numpy.typing import ArrayLike

from magnusgen.runtime.native.arrays import FLOAT_BYTES
from magnusgen.runtime.native.intrinsics import BOUNDS_CHECKS, Value
from magnusgen.runtime.native.tracing.trace import DOUBLE, WIDTH, WORD, current_trace
from magnusgen.runtime.native.tracing.values import Lanes, Number, broadcast, vector_of

PerLane = Annotated[Number, np.dtype((float, WIDTH))]  # a field of a `Record`, with a float a lane
TracedTuple = Any  # stands in for a named tuple that is passed by reference


@dataclass(frozen=True)
class Index:
    """An integer that all lanes share."""

    value: Value

    @classmethod
    def of(cls, whole: Number) -> "Index":
        """Return the whole number that all lanes hold."""
        builder = current_trace().builder
        return cls(builder.fptosi(builder.extract_element(vector_of(whole), WORD(0)), WORD))

    def __add__(self, other: "Index | int") -> "Index":
        return Index(current_trace().builder.add(self.value, word_of(other)))

    def __sub__(self, other: "Index | int") -> "Index":
        return Index(current_trace().builder.sub(self.value, word_of(other)))

    def __mul__(self, factor: "Index | int") -> "Index":
        return Index(current_trace().builder.mul(self.value, word_of(factor)))

    def __floordiv__(self, divisor: int) -> "Index":
        return Index(current_trace().builder.udiv(self.value, WORD(divisor)))

    def at_most(self, limit: "Index") -> "Index":
        """Return the smaller of this index and the limit."""
        builder = current_trace().builder
        is_below = builder.icmp_signed("<", self.value, limit.value)
        return Index(builder.select(is_below, self.value, limit.value))

    def lanes(self) -> Lanes:
        """Return the index as a float in every lane."""
        return broadcast(current_trace().builder.sitofp(self.value, DOUBLE))


def word_of(index: Index | int) -> Value:
    """Return LLVM's integer for an index."""
    return index.value if isinstance(index, Index) else WORD(int(index))


@dataclass(frozen=True)
class Memory:
    """The floats from some address on. Indexing reads one into all lanes."""

    pointer: Value
    shape: Sequence[Index] = ()  # of the array, if this is a whole one
    bounds: tuple[Value, Value] | None = None  # the array's first address and its size, if known

    @classmethod
    def local(cls, count: int) -> "Memory":
        """Reserve room for that many floats a lane."""
        trace = current_trace()
        with trace.builder.goto_entry_block():
            room = trace.builder.alloca(trace.floats, max(count, 1))
            pointer = trace.builder.bitcast(room, DOUBLE.as_pointer())
        return cls(pointer, bounds=(pointer, WORD(count * trace.width)))

    def __add__(self, offset: Index | int) -> "Memory":
        pointer = current_trace().builder.gep(self.pointer, [word_of(offset)])
        return Memory(pointer, bounds=self.bounds)

    def address(self, at: Index | int, count: int = 1) -> Value:
        """Emit a pointer to `count` floats from `at` on, with a bounds check if those are on."""
        builder = current_trace().builder
        pointer = (self + at).pointer
        if BOUNDS_CHECKS and self.bounds:
            start, size = self.bounds
            distance = builder.sub(builder.ptrtoint(pointer, WORD), builder.ptrtoint(start, WORD))
            first = builder.sdiv(distance, WORD(FLOAT_BYTES))
            limit = builder.sub(size, WORD(count - 1))
            cgutils.do_boundscheck(cpu_target.target_context, builder, first, limit)
        return pointer

    def __getitem__(self, at: Index | int) -> Lanes:
        return broadcast(current_trace().builder.load(self.address(at)))

    def array(self, nonzero: ArrayLike) -> np.ndarray:
        """Read an array in the shape of `nonzero` into all lanes, skipping where that is false."""
        return Gather([self]).array(nonzero)

    def write(self, array: np.ndarray) -> None:
        """Store the entries one after another, each as a whole vector."""
        for k, x in enumerate(array.flat):
            self.store(k * current_trace().width, x)

    def index(self, at: Index | int) -> Index:
        """Read an element of an array of integers."""
        return Index(current_trace().builder.load(self.address(at)))

    def _vector_address(self, at: int) -> Value:
        trace = current_trace()
        return trace.builder.bitcast(self.address(at, trace.width), trace.floats.as_pointer())

    def load(self, at: int) -> Lanes:
        """Read neighbouring floats, one into each lane."""
        return Lanes(current_trace().builder.load(self._vector_address(at), align=FLOAT_BYTES))

    def store(self, at: int, x: Number) -> None:
        """Write the lanes to neighbouring floats."""
        current_trace().builder.store(vector_of(x), self._vector_address(at), align=FLOAT_BYTES)

    def add(self, at: int, scalar: Value) -> None:
        """Add one of LLVM's floats to the float at that offset."""
        builder = current_trace().builder
        pointer = self.address(at)
        builder.store(builder.fadd(builder.load(pointer), scalar), pointer)


@dataclass(frozen=True)
class Gather:
    """Floats that each lane finds from a start of its own, or all from the same one."""

    starts: Sequence[Memory]

    def __getitem__(self, at: Index | int) -> Lanes:
        if len(self.starts) == 1:
            return self.starts[0][at]
        builder = current_trace().builder
        vector = current_trace().floats(None)
        for lane, start in enumerate(self.starts):
            vector = builder.insert_element(vector, builder.load(start.address(at)), WORD(lane))
        return Lanes(vector)

    def __setitem__(self, at: int, x: Number) -> None:
        builder = current_trace().builder
        for lane, start in enumerate(self.starts):
            builder.store(builder.extract_element(vector_of(x), WORD(lane)), start.address(at))

    def __add__(self, offset: Index | int) -> "Gather":
        return Gather([start + offset for start in self.starts])

    def array(self, nonzero: ArrayLike) -> np.ndarray:
        """Read an array in the shape of `nonzero`, skipping the entries where that is false."""
        entries = [self[k] if wanted else 0 for k, wanted in enumerate(np.ravel(nonzero))]
        return np.array(entries, object).reshape(np.shape(nonzero))


@dataclass(frozen=True)
class StridedRows:
    """Rows that lie `stride` floats apart. Indexing reads or writes one vector of a row."""

    start: Memory
    stride: int

    def __getitem__(self, row: int) -> Number:
        return self.start.load(row * self.stride)

    def __setitem__(self, row: int, x: Number) -> None:
        self.start.store(row * self.stride, x)


@dataclass(frozen=True)
class LazyVector:
    """A vector whose entries are worked out only when they are read."""

    entry: Callable[[int], Number]

    def __getitem__(self, i: int) -> Number:
        return self.entry(i)


class TracedRecord:
    """Stands in for a `Record`. A plain float is read into all lanes."""

    def __init__(self, memory: Memory, dtype: np.dtype) -> None:
        vars(self).update(_memory=memory, _fields=dtype.fields)

    def _offset(self, name: str) -> int:
        return self._fields[name][1] // FLOAT_BYTES

    def __getattr__(self, name: str) -> Number:
        is_per_lane = bool(self._fields[name][0].shape)
        if is_per_lane:
            return self._memory.load(self._offset(name))
        return self._memory[self._offset(name)]

    def integer(self, name: str) -> Index:
        """Read a field that is an int."""
        builder = current_trace().builder
        pointer = self._memory.address(self._offset(name))
        return Index(builder.load(builder.bitcast(pointer, WORD.as_pointer())))

    def __setattr__(self, name: str, x: Number) -> None:
        self._memory.store(self._offset(name), x)
