"""Numbers and truths in lanes."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

from magnusgen.runtime.native.intrinsics import Builder, Value

WIDTH = 8 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 4
DOUBLE, WORD, SHORT = ir.DoubleType(), ir.IntType(64), ir.IntType(32)

# Both also stand in numpy's arrays of objects, whose arithmetic no type checker can follow.
Number = Any  # `Lanes`, or a number that is known while tracing
Truth = Any  # likewise, a `Mask` or a bool


class Trace:
    """The function that is being written."""

    current: "Trace"

    def __init__(self, builder: Builder, width: int) -> None:
        self.builder, self.width, self.floats = builder, width, ir.VectorType(DOUBLE, width)
        self.words = ir.VectorType(WORD, width)
        self.fused = True  # whether a product and a sum are rounded once
        self.known: dict[Hashable, Value] = {}  # so that nothing is computed twice

    def once(self, key: Hashable, write: Callable[[], Value]) -> Value:
        if key not in self.known:
            self.known[key] = write()
        return self.known[key]

    def emit(self, operation: str, *operands: Value) -> Value:
        key = operation, *(x if isinstance(x, str) else id(x) for x in operands)
        return self.once(key, lambda: getattr(self.builder, operation)(*operands))

    def llvm(self, name: str, *operands: Value) -> Value:
        """One of LLVM's own functions."""

        def write() -> Value:
            kind = ir.FunctionType(self.floats, [self.floats] * len(operands))
            symbol = f"llvm.{name}.v{self.width}f64"
            callee = cgutils.get_or_insert_function(self.builder.module, kind, symbol)
            return self.builder.call(callee, operands)

        return self.once((name, *map(id, operands)), write)

    def spread(self, scalar: Value) -> "Lanes":
        first = self.builder.insert_element(self.floats(ir.Undefined), scalar, SHORT(0))
        same = ir.VectorType(SHORT, self.width)(None)
        return Lanes(self.builder.shuffle_vector(first, first, same))


def value(x: Number) -> Value:
    trace = Trace.current
    if isinstance(x, Lanes):
        return x.value
    return trace.once(float(x).hex(), lambda: trace.floats([float(x)] * trace.width))


def lanes(x: Number) -> "Lanes":
    return Lanes(value(x))


def _is(x: object, integer: int) -> bool:
    return isinstance(x, int | float) and x == integer


def _comparison(relation: str) -> Callable[["Lanes", Number], Truth]:
    operation = "fcmp_unordered" if relation == "!=" else "fcmp_ordered"
    return lambda x, y: Mask(Trace.current.emit(operation, relation, value(x), value(y)))


class Lanes:
    """A float in each lane."""

    def __init__(self, held: Value, factors: tuple[Number, Number] | None = None) -> None:
        self._held, self._factors = held, factors  # A product waits, in case it is added to.

    @property
    def value(self) -> Value:
        if self._factors:
            return Trace.current.emit("fmul", *map(value, self._factors))
        return self._held

    def __mul__(self, other: Number) -> Number:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if _is(other, 0) or _is(other, 1):
            return self if other else 0
        product = Lanes(None, (self, other))
        return product if Trace.current.fused else Lanes(product.value)

    def __add__(self, other: Number) -> "Lanes":
        if isinstance(other, np.ndarray):
            return NotImplemented
        if _is(other, 0):
            return self
        for product, rest in ((other, self), (self, other)):
            if isinstance(product, Lanes) and product._factors:
                return llvm("fmuladd", *product._factors, rest)
        return Lanes(Trace.current.emit("fadd", self.value, value(other)))

    def __neg__(self) -> "Lanes":
        if self._factors:
            return Lanes(None, (self._factors[0], -self._factors[1]))
        return Lanes(Trace.current.emit("fneg", self.value))

    def __sub__(self, other: Number) -> "Lanes":
        return self + -other

    def __rsub__(self, other: Number) -> "Lanes":
        return -self + other

    def __truediv__(self, other: Number) -> "Lanes":
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Lanes(Trace.current.emit("fdiv", self.value, value(other)))

    def __rtruediv__(self, other: float) -> Number:
        return 0 if _is(other, 0) else Lanes(value(other)) / self

    def __pow__(self, exponent: Number) -> Number:
        if not isinstance(exponent, int):
            return llvm("pow", self, exponent)
        root = self ** (exponent // 2) if exponent > 1 else 1
        return root * root * (self if exponent % 2 else 1)

    def __rpow__(self, base: float) -> "Lanes":
        return llvm("pow", base, self)

    def __abs__(self) -> "Lanes":
        return llvm("fabs", self)

    __rmul__, __radd__ = __mul__, __add__
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = map(_comparison, ("==", "!="))

    def total(self) -> Value:
        """The sum over the lanes, as a scalar."""
        builder = Trace.current.builder
        each = [builder.extract_element(self.value, SHORT(i)) for i in range(Trace.current.width)]
        return reduce(builder.fadd, each)


@dataclass(frozen=True, eq=False)
class Mask:
    """A truth in each lane."""

    value: Value

    def __and__(self, other: Truth) -> Truth:
        if not isinstance(other, Mask):
            return self if other else False
        return Mask(Trace.current.emit("and_", self.value, other.value))

    def __or__(self, other: Truth) -> Truth:
        if not isinstance(other, Mask):
            return True if other else self
        return Mask(Trace.current.emit("or_", self.value, other.value))

    def __invert__(self) -> "Mask":
        return Mask(Trace.current.emit("not_", self.value))

    def __bool__(self) -> bool:
        raise TypeError("lanes cannot branch; choose with where")

    def any(self) -> Value:
        builder, bits = Trace.current.builder, ir.IntType(Trace.current.width)
        return builder.icmp_unsigned("!=", builder.bitcast(self.value, bits), bits(0))

    __rand__, __ror__ = __and__, __or__


def llvm(name: str, *operands: Number) -> Lanes:
    return Lanes(Trace.current.llvm(name, *map(value, operands)))


def negated(truth: Truth) -> Truth:
    return ~truth if isinstance(truth, Mask) else not truth


def where(condition: Truth, yes: Number, no: Number) -> Number:
    if not isinstance(condition, Mask):
        return yes if condition else no
    if yes is no or (_is(yes, 0) and _is(no, 0)):
        return yes
    return Lanes(Trace.current.emit("select", condition.value, value(yes), value(no)))


def maximum(first: Number, *others: Number) -> Number:
    """One instruction each, which passes over a NaN among the others."""
    return reduce(lambda a, b: where(b > a, b, a), others, first)


def minimum(first: Number, *others: Number) -> Number:
    return reduce(lambda a, b: where(b < a, b, a), others, first)


def lane_numbers() -> Lanes:
    return Lanes(Trace.current.floats([float(i) for i in range(Trace.current.width)]))
