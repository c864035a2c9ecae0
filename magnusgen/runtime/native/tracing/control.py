"""Loops and branches that stay so in the traced code. All lanes take them together."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from numba.core import cgutils

from magnusgen.runtime.native.intrinsics import Value
from magnusgen.runtime.native.tracing.memory import Index, word_of
from magnusgen.runtime.native.tracing.trace import current_trace
from magnusgen.runtime.native.tracing.values import Lanes, Mask, Number, Truth, vector_of


class Variables:
    """Numbers that a loop or a branch changes."""

    def __init__(self, start: Collection[Number]) -> None:
        trace = current_trace()
        with trace.builder.goto_entry_block():
            self._cells = [trace.builder.alloca(trace.floats) for _ in start]
        self.set(start)

    def get(self) -> list[Number]:
        """Return their present values."""
        return [Lanes(current_trace().builder.load(cell)) for cell in self._cells]

    def set(self, numbers: Collection[Number]) -> None:
        """Give them new values."""
        for cell, x in zip(self._cells, numbers, strict=True):
            current_trace().builder.store(vector_of(x), cell)


@contextmanager
def _skippable() -> Iterator[None]:
    """Forget what the block emits: code that may be skipped leaves no values for later use."""
    trace = current_trace()
    emitted = dict(trace.emitted)
    yield
    trace.emitted = emitted


def loop(stop: Index | int, stride: int = 1) -> Iterator[Index]:
    """Loop as `range(0, stop, stride)` does, but trace the body only once."""
    builder = current_trace().builder
    turns = cgutils.for_range_slice(builder, word_of(0), word_of(stop), word_of(stride))
    with turns as (index, _), _skippable():
        yield Index(index)


def _holds_in_any(truth: Truth) -> Value:
    """Emit whether it holds in some lane. That may be known while tracing."""
    if isinstance(truth, Mask):
        return truth.any()
    return cgutils.true_bit if truth else cgutils.false_bit


@contextmanager
def if_any(mask: Truth, likely: bool | None = None) -> Iterator[None]:
    """Run the block, in all lanes, if the mask holds in any."""
    with current_trace().builder.if_then(_holds_in_any(mask), likely), _skippable():
        yield


class DoWhile:
    """A loop whose body is whatever is traced between its making and `while_any`."""

    def __init__(self) -> None:
        builder = current_trace().builder
        self._top = builder.append_basic_block()
        builder.branch(self._top)
        builder.position_at_end(self._top)

    def while_any(self, mask: Truth) -> None:
        """End the body, and repeat it while the mask holds in any lane."""
        builder = current_trace().builder
        after = builder.append_basic_block()
        builder.cbranch(_holds_in_any(mask), self._top, after)
        builder.position_at_end(after)
