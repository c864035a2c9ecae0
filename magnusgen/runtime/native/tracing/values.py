"""Numbers and truths in lanes."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir

from magnusgen.runtime.native.intrinsics import Value
from magnusgen.runtime.native.tracing.trace import INT32, current_trace, is_fusing

# Both also stand in numpy's arrays of objects, whose arithmetic no type checker can follow.
Number = Any  # `Lanes`, or a number that is known while tracing
Truth = Any  # a `Mask`, or a bool that is known while tracing

_EXACT_DIVISORS = (2.0, 4.0, 8.0, 16.0)  # Multiplying by the inverse is quicker, and rounds alike.


def vector_of(x: Number) -> Value:
    """Return LLVM's vector for a number."""
    if isinstance(x, Lanes):
        return x.value
    trace = current_trace()
    return trace.once(float(x).hex(), lambda: trace.floats([float(x)] * trace.width))


def as_lanes(x: Number) -> "Lanes":
    """Return the number as `Lanes`, even if it is known while tracing."""
    return Lanes(vector_of(x))


def broadcast(scalar: Value) -> "Lanes":
    """Copy one of LLVM's floats into every lane."""
    trace = current_trace()
    first = trace.builder.insert_element(trace.floats(ir.Undefined), scalar, INT32(0))
    all_from_first = ir.VectorType(INT32, trace.width)(None)
    return Lanes(trace.builder.shuffle_vector(first, first, all_from_first))


def _is_known_as(x: object, integer: int) -> bool:
    return isinstance(x, int | float) and x == integer


def _comparison(relation: str) -> Callable[["Lanes", Number], Truth]:
    """Return the method for a relation such as "<". As in Python, only != holds for a NaN."""
    name = "fcmp_unordered" if relation == "!=" else "fcmp_ordered"

    def compare(x: "Lanes", y: Number) -> Truth:
        return Mask(current_trace().instruction(name, relation, vector_of(x), vector_of(y)))

    return compare


class Lanes:
    """A float in each lane.

    A product is held as its two factors until it is used, so that a sum can fuse with it.
    """

    def __init__(self, vector: Value, factors: tuple[Number, Number] | None = None) -> None:
        self._vector = vector
        self._factors = factors

    @property
    def value(self) -> Value:
        """LLVM's vector."""
        if self._factors:
            return current_trace().instruction("fmul", *map(vector_of, self._factors))
        return self._vector

    def __mul__(self, other: Number) -> Number:
        if not isinstance(other, Lanes | numbers.Real):
            return NotImplemented
        if _is_known_as(other, 0):
            return 0
        if _is_known_as(other, 1):
            return self
        product = Lanes(None, (self, other))
        return product if is_fusing() else Lanes(product.value)

    def __add__(self, other: Number) -> "Lanes":
        if isinstance(other, np.ndarray):
            return NotImplemented
        if _is_known_as(other, 0):
            return self
        if isinstance(other, Lanes) and other._factors:
            return llvm_function("fmuladd", *other._factors, self)
        if self._factors:
            return llvm_function("fmuladd", *self._factors, other)
        return Lanes(current_trace().instruction("fadd", self.value, vector_of(other)))

    def __neg__(self) -> "Lanes":
        if self._factors:
            return Lanes(None, (self._factors[0], -self._factors[1]))
        return Lanes(current_trace().instruction("fneg", self.value))

    def __sub__(self, other: Number) -> "Lanes":
        return self + -other

    def __rsub__(self, other: Number) -> "Lanes":
        return -self + other

    def __truediv__(self, other: Number) -> "Lanes":
        if isinstance(other, np.ndarray):
            return NotImplemented
        if isinstance(other, float) and other in _EXACT_DIVISORS:
            return self * (1.0 / other)
        return Lanes(current_trace().instruction("fdiv", self.value, vector_of(other)))

    def __rtruediv__(self, other: float) -> Number:
        return 0 if _is_known_as(other, 0) else as_lanes(other) / self

    def __pow__(self, exponent: Number) -> Number:
        if not isinstance(exponent, int):
            return llvm_function("pow", self, exponent)
        root = self ** (exponent // 2) if exponent > 1 else 1
        return root * root * (self if exponent % 2 else 1)

    def __rpow__(self, base: float) -> "Lanes":
        return llvm_function("pow", base, self)

    def __abs__(self) -> "Lanes":
        return llvm_function("fabs", self)

    __rmul__ = __mul__
    __radd__ = __add__
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    __eq__ = _comparison("==")
    __ne__ = _comparison("!=")

    def total(self) -> Value:
        """Emit the sum over the lanes, as one of LLVM's floats."""
        trace = current_trace()
        terms = [trace.builder.extract_element(self.value, INT32(i)) for i in range(trace.width)]
        return reduce(trace.builder.fadd, terms)


@dataclass(frozen=True, eq=False)
class Mask:
    """A truth in each lane."""

    value: Value

    def __and__(self, other: Truth) -> Truth:
        if not isinstance(other, Mask):
            return self if other else False
        return Mask(current_trace().instruction("and_", self.value, other.value))

    def __or__(self, other: Truth) -> Truth:
        if not isinstance(other, Mask):
            return True if other else self
        return Mask(current_trace().instruction("or_", self.value, other.value))

    def __invert__(self) -> "Mask":
        return Mask(current_trace().instruction("not_", self.value))

    def __bool__(self) -> bool:
        raise TypeError("lanes cannot branch; choose with where")

    def any(self) -> Value:
        """Emit whether it holds in some lane, as one of LLVM's booleans."""
        trace = current_trace()
        bits = ir.IntType(trace.width)
        return trace.builder.icmp_unsigned("!=", trace.builder.bitcast(self.value, bits), bits(0))

    __rand__ = __and__
    __ror__ = __or__


def llvm_function(name: str, *operands: Number) -> Lanes:
    """Apply one of LLVM's own functions, such as "ceil" or "copysign", in every lane."""
    return Lanes(current_trace().function(name, *map(vector_of, operands)))


def negated(truth: Truth) -> Truth:
    """Return the opposite, also of a bool, for which `~` would give an integer."""
    return ~truth if isinstance(truth, Mask) else not truth


def select(condition: Truth, yes: Number, no: Number) -> Number:
    """Return `yes` in the lanes where the condition holds, and `no` in the others."""
    if not isinstance(condition, Mask):
        return yes if condition else no
    if yes is no or (_is_known_as(yes, 0) and _is_known_as(no, 0)):
        return yes
    operands = condition.value, vector_of(yes), vector_of(no)
    return Lanes(current_trace().instruction("select", *operands))


def select_largest(first: Number, *others: Number) -> Number:
    """Return the largest in each lane, passing over a NaN among the others."""
    return reduce(lambda a, b: select(b > a, b, a), others, first)


def select_smallest(first: Number, *others: Number) -> Number:
    """Return the smallest in each lane, passing over a NaN among the others."""
    return reduce(lambda a, b: select(b < a, b, a), others, first)


def lane_numbers() -> Lanes:
    """Return 0 in the first lane, 1 in the second, and so on."""
    trace = current_trace()
    return Lanes(trace.floats([float(i) for i in range(trace.width)]))
