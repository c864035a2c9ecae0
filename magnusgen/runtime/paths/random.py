"""Random numbers that depend only on the seed and the path.

Philox4x32-10 (Salmon, Moraes, Dror and Shaw) turns the seed and a path's index into the state of
that path's xoshiro256++ (Blackman and Vigna). Box–Muller makes Gaussians of the bits, with
polynomials for the logarithm, sine and cosine, as numba has no vector forms of those.

A block of generators is held as four rows of BLOCK floats, which only carry the words' bits.
"""

import math

import numpy as np

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import inlined, kernel, shared
from magnusgen.runtime.native.operations import as_bits, as_float, fma, where
from magnusgen.runtime.native.tracing.elementary import (
    FRACTION_BITS,
    ONE_BITS,
    ROOT_HALF_BITS,
    TWO_52_BITS,
)
from magnusgen.runtime.paths.layout import BLOCK

UInt = np.uint64
GENERATOR_WORDS = 4

_LOW_HALF = UInt(0xFFFFFFFF)
_HALF = UInt(32)
_ONE = UInt(ONE_BITS)
_ROOT_HALF = UInt(ROOT_HALF_BITS)
_TWO_52 = UInt(TWO_52_BITS)
_FRACTION = UInt(FRACTION_BITS)

# Chebyshev fits, highest power first, each good to 5e-18. In order: −4 artanh(s)/s in s², for
# |s| ≤ 3 − 2√2; then sin(πx/2)/x and cos(πx/2) in x², for |x| ≤ ½.
_LOG = (
    -0.29619735144626125, -0.306250262294766, -0.3636726448323405, -0.4444439409280855,
    -0.5714285752147656, -0.7999999999860382, -1.333333333333353, -4.0,
)  # fmt: skip
_SIN = (
    5.633933781537854e-08, -3.59864335298231e-06, 0.0001604411507421909, -0.004681754132340976,
    0.07969262624604301, -0.6459640975062443, 1.5707963267948966,
)  # fmt: skip
_COS = (
    -6.321256869628588e-09, 4.710609726757823e-07, -2.520203677046026e-05, 0.0009192602741831558,
    -0.02086348076331121, 0.2536695079010467, -1.2337005501361697, 1.0,
)  # fmt: skip


@inlined
def philox(seed: UInt, low: UInt, high: UInt) -> tuple[UInt, UInt]:
    """Return the 128 bits that Philox4x32-10 gives for a key and a counter, as two words."""
    k0 = seed & _LOW_HALF
    k1 = seed >> _HALF
    c0 = low & _LOW_HALF
    c1 = low >> _HALF
    c2 = high & _LOW_HALF
    c3 = high >> _HALF
    for _ in range(10):
        first = UInt(0xD2511F53) * c0
        second = UInt(0xCD9E8D57) * c2
        c0 = (second >> _HALF) ^ c1 ^ k0
        c1 = second & _LOW_HALF
        c2 = (first >> _HALF) ^ c3 ^ k1
        c3 = first & _LOW_HALF
        k0 = (k0 + UInt(0x9E3779B9)) & _LOW_HALF
        k1 = (k1 + UInt(0xBB67AE85)) & _LOW_HALF
    return c0 | (c1 << _HALF), c2 | (c3 << _HALF)


@shared
def _rotate_left(x: UInt, k: int) -> UInt:
    return (x << UInt(k)) | (x >> UInt(64 - k))


@shared
def xoshiro(a: UInt, b: UInt, c: UInt, d: UInt) -> tuple[UInt, UInt, UInt, UInt, UInt]:
    """Return the next output of xoshiro256++, and its new state."""
    output = _rotate_left(a + d, 23) + a
    c = c ^ a
    d = d ^ b
    return output, a ^ d, b ^ c, c ^ (b << UInt(17)), _rotate_left(d, 45)


@shared
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    value = coefficients[0]
    for i in range(1, len(coefficients)):
        value = fma(value, x, coefficients[i])
    return value


@shared
def uniform(bits: UInt) -> float:
    """Return an odd multiple of 2⁻⁵³ between 0 and 1, from the top 52 bits."""
    return as_float((bits >> UInt(12)) | _ONE) - (1.0 - 2.0**-53)


@shared
def squared_radius(bits: UInt) -> float:
    """Return −2 ln u for a uniform u, from u = m·2^e with m between √½ and √2."""
    shifted = as_bits(uniform(bits)) + (_ONE - _ROOT_HALF)
    exponent = as_float((shifted >> UInt(52)) | _TWO_52) - (2.0**52 + 1023.0)
    m = as_float((shifted & _FRACTION) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    return fma(s, _horner(_LOG, s * s), exponent * (-2.0 * math.log(2.0)))


@shared
def point_on_circle(radius: float, bits: UInt) -> tuple[float, float]:
    """Return a uniform point: the top 52 bits place it in a quadrant, and two more pick one."""
    x = as_float((bits >> UInt(12)) | _ONE) - 1.5
    signed = as_float(as_bits(radius) ^ ((bits >> UInt(11)) << UInt(63)))
    cosine = _horner(_COS, x * x)
    sine = x * _horner(_SIN, x * x)
    swap = bits & UInt(1024) != UInt(0)
    return signed * where(swap, sine, cosine), signed * where(swap, cosine, sine)


@inlined
def load_words(rows: Array, i: int) -> tuple[UInt, UInt]:
    """Return column i of two rows, as words."""
    return as_bits(rows[i]), as_bits(rows[BLOCK + i])


@inlined
def store_words(rows: Array, i: int, words: tuple[UInt, UInt]) -> None:
    """Put two words in column i of two rows."""
    rows[i] = as_float(words[0])
    rows[BLOCK + i] = as_float(words[1])


@kernel
def seed_generators(generators: Array, seed: UInt, first_path: int, width: int) -> None:
    """Give each of `width` columns the state of its path's generator."""
    for half in range(2):
        rows = generators[2 * half * BLOCK :]
        for i in range(width):
            store_words(rows, i, philox(seed, UInt(first_path + i), UInt(half)))


@kernel
def draw_pair(generators: Array, rows: Array, width: int) -> None:
    """Fill `width` columns of two rows with standard normals."""
    for i in range(width):
        a, b = load_words(generators, i)
        c, d = load_words(generators, 2 * BLOCK + i)
        first, a, b, c, d = xoshiro(a, b, c, d)
        second, a, b, c, d = xoshiro(a, b, c, d)
        store_words(generators, i, (a, b))
        store_words(generators, 2 * BLOCK + i, (c, d))
        begin_pair(rows, i, (first, second))
    finish_pairs(rows, width)


@inlined
def begin_pair(rows: Array, i: int, words: tuple[UInt, UInt]) -> None:
    """Put the squared radius of Box–Muller, and the bits of its angle, in column i of two rows."""
    rows[i] = squared_radius(words[0])
    rows[BLOCK + i] = as_float(words[1])


@kernel
def finish_pairs(rows: Array, width: int) -> None:
    """Make standard normals of what `begin_pair` left.

    Its division and this square root share one slow unit. In loops of their own, each is hidden
    behind other work.
    """
    for i in range(width):
        rows[i], rows[BLOCK + i] = point_on_circle(math.sqrt(rows[i]), as_bits(rows[BLOCK + i]))
