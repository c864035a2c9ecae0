"""Unsigned integers of 64 bits in lanes."""

from collections.abc import Callable
from dataclasses import dataclass

from magnusgen.runtime.native.intrinsics import Value
from magnusgen.runtime.native.tracing.values import Lanes, Mask, Number, Trace, value


def _held(x: "Words | int") -> Value:
    return x.value if isinstance(x, Words) else Trace.current.words([int(x)] * Trace.current.width)


def _operation(name: str) -> Callable[["Words", "Words | int"], "Words"]:
    return lambda x, y: Words(getattr(Trace.current.builder, name)(x.value, _held(y)))


@dataclass(frozen=True, eq=False)
class Words:
    value: Value

    __add__, __lshift__, __rshift__ = map(_operation, ("add", "shl", "lshr"))
    __and__, __or__, __xor__ = map(_operation, ("and_", "or_", "xor"))

    def __ne__(self, other: Number) -> Number:
        return Mask(Trace.current.builder.icmp_unsigned("!=", self.value, _held(other)))


def as_bits(x: Number) -> Words:
    return Words(Trace.current.emit("bitcast", value(x), Trace.current.words))


def as_float(bits: Words) -> Lanes:
    return Lanes(Trace.current.builder.bitcast(bits.value, Trace.current.floats))
