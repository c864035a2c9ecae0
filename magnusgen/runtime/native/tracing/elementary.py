"""Elementary functions in lanes, good to about 2 ulp. Rare arguments go to the C library.

Each reduces its argument as Cody and Waite do, and then evaluates a polynomial.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce, wraps

from llvmlite import ir
from numba.core import cgutils

from magnusgen.runtime.native.intrinsics import Value
from magnusgen.runtime.native.tracing.control import Variables, if_any
from magnusgen.runtime.native.tracing.trace import DOUBLE, INT32, current_trace
from magnusgen.runtime.native.tracing.values import (
    Lanes,
    Mask,
    Number,
    as_lanes,
    llvm_function,
    select,
    select_largest,
    select_smallest,
    vector_of,
)
from magnusgen.runtime.native.tracing.words import Words, from_words, to_words

_ROUNDER = 1.5 * 2.0**52  # Added to a number, it leaves the nearest integer in the lowest bits.

# Each is a sum of floats, to carry more digits than one.
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)

# The bits of some floats, and the mask of a float's fraction.
ONE_BITS = 0x3FF0000000000000
ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
TWO_52_BITS = 0x4330000000000000
FRACTION_BITS = 2**52 - 1

_LARGEST_ANGLE = 2.0**40  # Beyond it, three terms of π/2 are too few.
_LARGEST_EXPONENT = 708.0  # Beyond it, 2^k is not a normal float.
_UNDERFLOW_EXPONENT = -746.0  # Below it, exp is 0.
_TANH_IS_ONE = 20.0  # Beyond it, tanh rounds to 1.
_SMALLEST_NORMAL = 2.3e-308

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

_fma = partial(llvm_function, "fmuladd")


def _horner(coefficients: Sequence[Number], x: Lanes) -> Number:
    return reduce(lambda total, c: _fma(total, x, c), coefficients)


def _polynomial(coefficients: Sequence[Number], x: Lanes) -> Lanes:
    """Sum the odd and the even powers apart, so that neither waits for the other."""
    square = x * x
    first = _horner(coefficients[0::2], square)
    second = _horner(coefficients[1::2], square)
    if len(coefficients) % 2:
        return _fma(second, x, first)
    return _fma(first, x, second)


def _reduce_argument(x: Number, unit: Sequence[float]) -> tuple[Lanes, Lanes]:
    """Return x − k·Σ unit for the nearest whole k, and k + _ROUNDER."""
    rounded = _fma(x, 1 / unit[0], _ROUNDER)
    count = rounded - _ROUNDER
    rest = as_lanes(x)
    for term in unit:
        rest = llvm_function("fma", count, -term, rest)
    return rest, rounded


def _once_an_argument(function: Callable[[Lanes], Number]) -> Callable[[Number], Number]:
    """Let a function emit its code only once for the same argument."""

    @wraps(function)
    def once(x: Number) -> Number:
        return current_trace().once((function, id(vector_of(x))), lambda: function(as_lanes(x)))

    return once


def _with_fallback(usual: Number, is_rare: Mask, name: str, x: Lanes) -> Lanes:
    """Return `usual`, but in rare lanes the C library's function of that name."""
    result = Variables([usual])
    with if_any(is_rare, likely=False):
        result.set([select(is_rare, llvm_function(name, x), usual)])
    return result.get()[0]


def _shifted_sine(name: str, x: Lanes, quarters: int) -> Lanes:
    """Return sin(x + quarters·π/2)."""
    r, rounded = _reduce_argument(x, _HALF_PI)
    square = r * r
    quadrant = to_words(rounded) + quarters
    sine = _fma(r * square, _polynomial(_SIN, square), r)
    cosine = _fma(square, _polynomial(_COS, square), 1.0)
    unsigned = select(quadrant & 1 != 0, cosine, sine)
    sign_bit = quadrant >> 1 << 63
    signed = from_words(to_words(unsigned) ^ sign_bit)
    return _with_fallback(signed, abs(x) > _LARGEST_ANGLE, name, x)


@_once_an_argument
def sin(x: Lanes) -> Number:
    """Return the sine."""
    return _shifted_sine("sin", x, 0)


@_once_an_argument
def cos(x: Lanes) -> Number:
    """Return the cosine."""
    return _shifted_sine("cos", x, 1)


def _split_exponential(x: Number) -> tuple[Lanes, Lanes]:
    """Return 2^k and e such that exp x = 2^k (1 + e)."""
    r, rounded = _reduce_argument(x, _LN2)
    power = from_words((to_words(rounded) << 52) + ONE_BITS)
    return power, _fma(r * r, _polynomial(_EXP, r), r)


@_once_an_argument
def exp(x: Lanes) -> Number:
    """Return the exponential."""
    power, excess = _split_exponential(x)
    usual = select(x < _UNDERFLOW_EXPONENT, 0.0, _fma(power, excess, power))
    is_rare = (abs(x) > _LARGEST_EXPONENT) & (x >= _UNDERFLOW_EXPONENT)
    return _with_fallback(usual, is_rare, "exp", x)


@_once_an_argument
def tanh(x: Lanes) -> Number:
    """Return the hyperbolic tangent, as g/(g + 2) for g = exp(2|x|) − 1."""
    power, excess = _split_exponential(2.0 * select_smallest(abs(x), _TANH_IS_ONE))
    grown = _fma(power, excess, power - 1.0)
    return llvm_function("copysign", grown / (grown + 2.0), x)


def _binary_exponent(bits: Words) -> Lanes:
    """Return the exponent of the positive float that has these bits, without its bias of 1023."""
    return from_words(bits >> 52 | TWO_52_BITS) - (2.0**52 + 1023.0)


@_once_an_argument
def log(x: Lanes) -> Number:
    """Return the logarithm, from x = m·2^e with m between √½ and √2."""
    shifted = to_words(x) + (ONE_BITS - ROOT_HALF_BITS)
    excess = from_words((shifted & FRACTION_BITS) + ROOT_HALF_BITS) - 1.0
    s = excess / (2.0 + excess)
    log_mantissa = _fma(s, _fma(s * s, _polynomial(_LOG, s * s), -excess), excess)
    usual = _fma(_binary_exponent(shifted), _LN2[0], log_mantissa)
    is_normal = (x > _SMALLEST_NORMAL) & (x < math.inf)
    return _with_fallback(usual, ~is_normal, "log", x)


def rough_log(x: Number) -> Number:
    """Return a rising function within 0.06 of log x, for x ≥ 0. Infinity and NaN give NaN."""
    bits = to_words(select_largest(x, _SMALLEST_NORMAL))
    mantissa = from_words(bits & FRACTION_BITS | ONE_BITS)
    return select(x < math.inf, (_binary_exponent(bits) + mantissa - 1.0) * _LN2[0], math.nan)


def sqrt(x: Number) -> Number:
    """Return the square root, which stays a plain number if x is known while tracing."""
    if isinstance(x, Lanes) or x < 0:
        return llvm_function("sqrt", x)
    return math.sqrt(x)


def lane_by_lane(name: str, scalar: Callable[..., Value], *arguments: Number) -> Lanes:
    """Emit the code of `scalar` for each lane in turn. `name` tells it from other functions."""
    trace = current_trace()
    operands = [vector_of(x) for x in arguments]

    def emit() -> Value:
        result = trace.floats(ir.Undefined)
        for lane in map(INT32, range(trace.width)):
            value = scalar(*[trace.builder.extract_element(x, lane) for x in operands])
            result = trace.builder.insert_element(result, value, lane)
        return result

    return Lanes(trace.once((name, *map(id, operands)), emit))


def c_function(symbol: str, *trailing: Value) -> Callable[..., Lanes]:
    """Return a caller in lanes for a C function of floats, and then of `trailing` constants."""

    def call(*scalars: Value) -> Value:
        builder = current_trace().builder
        given = (*scalars, *trailing)
        kind = ir.FunctionType(DOUBLE, [x.type for x in given])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), given)

    return lambda *arguments: lane_by_lane(symbol, call, *arguments)
