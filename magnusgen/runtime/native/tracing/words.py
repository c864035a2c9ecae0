"""Unsigned integers of 64 bits in lanes."""

from collections.abc import Callable
from dataclasses import dataclass

from magnusgen.runtime.native.intrinsics import Value
from magnusgen.runtime.native.tracing.trace import current_trace
from magnusgen.runtime.native.tracing.values import Lanes, Mask, Number, vector_of


def _vector(x: "Words | int") -> Value:
    if isinstance(x, Words):
        return x.value
    trace = current_trace()
    return trace.words([int(x)] * trace.width)


def _method(instruction: str) -> Callable[["Words", "Words | int"], "Words"]:
    return lambda x, y: Words(getattr(current_trace().builder, instruction)(x.value, _vector(y)))


@dataclass(frozen=True, eq=False)
class Words:
    """An unsigned integer in each lane."""

    value: Value

    __add__ = _method("add")
    __lshift__ = _method("shl")
    __rshift__ = _method("lshr")
    __and__ = _method("and_")
    __or__ = _method("or_")
    __xor__ = _method("xor")

    def __ne__(self, other: Number) -> Number:
        return Mask(current_trace().builder.icmp_unsigned("!=", self.value, _vector(other)))


def to_words(x: Number) -> Words:
    """Read each lane's float as its 64 bits."""
    trace = current_trace()
    return Words(trace.instruction("bitcast", vector_of(x), trace.words))


def from_words(bits: Words) -> Lanes:
    """Read each lane's 64 bits as a float."""
    trace = current_trace()
    return Lanes(trace.builder.bitcast(bits.value, trace.floats))
