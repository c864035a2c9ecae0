"""Elementary functions in lanes, good to about 2 ulp. Rare arguments go to the C library."""

import math
from collections.abc import Callable, Sequence
from functools import reduce, wraps

from llvmlite import ir
from numba.core import cgutils

from magnusgen.runtime.native.intrinsics import Value
from magnusgen.runtime.native.tracing.control import Variables, if_any
from magnusgen.runtime.native.tracing.values import (
    DOUBLE,
    SHORT,
    Lanes,
    Mask,
    Number,
    Trace,
    llvm,
    maximum,
    minimum,
    value,
    where,
)
from magnusgen.runtime.native.tracing.words import Words, as_bits, as_float

_ROUNDER = 1.5 * 2.0**52  # Added to a number, it leaves the nearest integer in the lowest bits.
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_ONE, _ROOT_HALF, _FRACTION = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 2**52 - 1

# Chebyshev fits, highest power first. In r², for |r| ≤ π/4: (sin r − r)/r³ and (cos r − 1)/r².
_SIN = (
    1.5917848524808262e-10, -2.5051127944014188e-08, 2.755731608381636e-06,
    -0.00019841269836722418, 0.008333333333330925, -0.16666666666666666,
)  # fmt: skip
_COS = (
    -1.1367793938832811e-11, 2.087588326175103e-09, -2.7557315544387844e-07,
    2.4801587293630193e-05, -0.0013888888888880693, 0.04166666666666664, -0.5,
)  # fmt: skip
# (exp r − 1 − r)/r² in r, for |r| ≤ ½ ln 2.
_EXP = (
    2.0914707069612355e-09, 2.510524515390137e-08, 2.7557273594799413e-07,
    2.755725533255441e-06, 2.480158732558584e-05, 0.00019841269874873975, 0.0013888888888883737,
    0.00833333333332612, 0.04166666666666667, 0.1666666666666667, 0.5,
)  # fmt: skip
# (2 artanh s − 2s)/s³ in s², for |s| ≤ 3 − 2√2.
_LOG = (
    0.14617807153417325, 0.15331611722055008, 0.1818289243253687, 0.22222211089379496,
    0.28571428626253836, 0.3999999999989889, 0.666666666666667,
)  # fmt: skip

Function = Callable[[Number], Number]


def _polynomial(coefficients: Sequence[Number], x: Lanes) -> Lanes:
    """Odd and even powers are summed apart, so that neither waits for the other."""
    square = x * x
    first, second = (
        reduce(lambda total, c: llvm("fmuladd", total, square, c), coefficients[i::2])
        for i in range(2)
    )
    odd, even = (second, first) if len(coefficients) % 2 else (first, second)
    return llvm("fmuladd", odd, x, even)


def _reduced(x: Number, parts: Sequence[float]) -> tuple[Lanes, Lanes]:
    """x less the nearest multiple of the parts' sum, and that multiple's count plus _ROUNDER."""
    rounded = llvm("fmuladd", x, 1 / parts[0], _ROUNDER)
    count = rounded - _ROUNDER
    return reduce(
        lambda rest, part: llvm("fma", count, -part, rest), parts, Lanes(value(x))
    ), rounded


def _shared(function: Callable[[Lanes], Number]) -> Function:
    """Write the function once for each argument."""

    @wraps(function)
    def once(x: Number) -> Number:
        return Trace.current.once((function, id(value(x))), lambda: function(Lanes(value(x))))

    return once


def _unless(rare: Mask, name: str, x: Lanes, usual: Number) -> Lanes:
    result = Variables([usual])
    with if_any(rare, likely=False):
        result.set([where(rare, llvm(name, x), usual)])
    return result.get()[0]


def _wave(name: str, x: Lanes, quarters: int) -> Lanes:
    r, rounded = _reduced(x, _HALF_PI)
    square, quadrant = r * r, as_bits(rounded) + quarters
    sine = llvm("fmuladd", r * square, _polynomial(_SIN, square), r)
    cosine = llvm("fmuladd", square, _polynomial(_COS, square), 1.0)
    signed = as_float(as_bits(where(quadrant & 1 != 0, cosine, sine)) ^ (quadrant >> 1 << 63))
    return _unless(abs(x) > 2.0**40, name, x, signed)


@_shared
def sin(x: Lanes) -> Number:
    return _wave("sin", x, 0)


@_shared
def cos(x: Lanes) -> Number:
    return _wave("cos", x, 1)


def _exponential(x: Number) -> tuple[Lanes, Lanes]:
    """(2^k, e) such that exp x = 2^k (1 + e), for |x| up to 708."""
    r, rounded = _reduced(x, _LN2)
    power = as_float((as_bits(rounded) << 52) + _ONE)
    return power, llvm("fmuladd", r * r, _polynomial(_EXP, r), r)


@_shared
def exp(x: Lanes) -> Number:
    power, excess = _exponential(x)
    usual = where(x < -746.0, 0.0, llvm("fmuladd", power, excess, power))
    return _unless((abs(x) > 708.0) & (x >= -746.0), "exp", x, usual)


@_shared
def tanh(x: Lanes) -> Number:
    power, excess = _exponential(2.0 * minimum(abs(x), 20.0))
    grown = llvm("fmuladd", power, excess, power - 1.0)
    return llvm("copysign", grown / (grown + 2.0), x)


def _exponent(bits: Words) -> Lanes:
    return as_float(bits >> 52 | 0x4330000000000000) - (2.0**52 + 1023.0)


@_shared
def log(x: Lanes) -> Number:
    shifted = as_bits(x) + (_ONE - _ROOT_HALF)
    excess = as_float((shifted & _FRACTION) + _ROOT_HALF) - 1.0
    s = excess / (2.0 + excess)
    near = llvm("fmuladd", s, llvm("fmuladd", s * s, _polynomial(_LOG, s * s), -excess), excess)
    usual = llvm("fmuladd", _exponent(shifted), _LN2[0], near)
    return _unless(~((x > 2.3e-308) & (x < math.inf)), "log", x, usual)


def rough_log(x: Number) -> Number:
    """Rises with x ≥ 0, and is within 0.06 of its logarithm. An infinity or NaN gives NaN."""
    bits = as_bits(maximum(x, 2.3e-308))
    mantissa = as_float(bits & _FRACTION | _ONE)
    return where(x < math.inf, (_exponent(bits) + mantissa - 1.0) * _LN2[0], math.nan)


def sqrt(x: Number) -> Number:
    return llvm("sqrt", x) if isinstance(x, Lanes) or x < 0 else math.sqrt(x)


def lane_by_lane(name: str, scalar: Callable[..., Value], *arguments: Number) -> Lanes:
    """Call what `scalar` writes for each lane. Its name tells it from other functions."""
    trace, operands = Trace.current, [value(x) for x in arguments]

    def write() -> Value:
        result = trace.floats(ir.Undefined)
        for lane in map(SHORT, range(trace.width)):
            found = scalar(*[trace.builder.extract_element(x, lane) for x in operands])
            result = trace.builder.insert_element(result, found, lane)
        return result

    return Lanes(trace.once((name, *map(id, operands)), write))


def external(symbol: str, *trailing: Value) -> Callable[..., Lanes]:
    """A C function of floats, and then of any `trailing` constants."""

    def call(*scalars: Value) -> Value:
        builder, given = Trace.current.builder, (*scalars, *trailing)
        kind = ir.FunctionType(DOUBLE, [x.type for x in given])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), given)

    return lambda *arguments: lane_by_lane(symbol, call, *arguments)
