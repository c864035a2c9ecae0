"""Loops and branches that stay so in the traced code. All lanes take them together."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from numba.core import cgutils

from magnusgen.runtime.native.tracing.memory import Index, word
from magnusgen.runtime.native.tracing.values import Lanes, Number, Trace, Truth, value


class Variables:
    """Numbers that a loop or a branch changes."""

    def __init__(self, start: Collection[Number]) -> None:
        with Trace.current.builder.goto_entry_block():
            self._cells = [Trace.current.builder.alloca(Trace.current.floats) for _ in start]
        self.set(start)

    def get(self) -> list[Number]:
        return [Lanes(Trace.current.builder.load(cell)) for cell in self._cells]

    def set(self, numbers: Collection[Number]) -> None:
        for cell, x in zip(self._cells, numbers, strict=True):
            Trace.current.builder.store(value(x), cell)


@contextmanager
def _apart() -> Iterator[None]:
    """What is computed in code that may be skipped cannot be used after it."""
    known = dict(Trace.current.known)
    yield
    Trace.current.known = known


def loop(stop: Index | int, stride: int = 1) -> Iterator[Index]:
    """Like `range`."""
    turns = cgutils.for_range_slice(Trace.current.builder, word(0), word(stop), word(stride))
    with turns as (index, _), _apart():
        yield Index(index)


@contextmanager
def if_any(mask: Truth, likely: bool | None = None) -> Iterator[None]:
    with Trace.current.builder.if_then(mask.any(), likely), _apart():
        yield


class Repeat:
    """What follows its making is repeated, up to `while_any`."""

    def __init__(self) -> None:
        builder = Trace.current.builder
        self._top = builder.append_basic_block()
        builder.branch(self._top)
        builder.position_at_end(self._top)

    def while_any(self, mask: Truth) -> None:
        builder = Trace.current.builder
        builder.cbranch(mask.any(), self._top, after := builder.append_basic_block())
        builder.position_at_end(after)
