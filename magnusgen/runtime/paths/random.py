"""Random numbers that depend only on the seed and the path.

Philox4x32-10 (Salmon, Moraes, Dror and Shaw) turns the seed and a path's index into the state of
that path's xoshiro256++ (Blackman and Vigna). Box–Muller makes Gaussians of the bits, with
polynomials for the logarithm, sine and cosine, as numba has no vector forms of those.
"""

import math

import numpy as np

from magnusgen.runtime.model.abi import LANES
from magnusgen.runtime.model.functions import where
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import as_bits, as_float, fma
from magnusgen.runtime.native.jit import inlined, kernel

U = np.uint64
_LOW, _HALF = U(0xFFFFFFFF), U(32)
_ONE, _FRACTION = U(0x3FF0000000000000), U(0x000FFFFFFFFFFFFF)
_ROOT_HALF = U(0x3FE6A09E667F3BCD)
_TWO_52 = U(0x4330000000000000)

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
def philox(seed: U, low: U, high: U) -> tuple[U, U]:
    """The 128 bits that Philox4x32-10 gives for a key and a counter, as two words."""
    k0, k1 = seed & _LOW, seed >> _HALF
    c0, c1, c2, c3 = low & _LOW, low >> _HALF, high & _LOW, high >> _HALF
    for _ in range(10):
        first, second = U(0xD2511F53) * c0, U(0xCD9E8D57) * c2
        c0, c1 = (second >> _HALF) ^ c1 ^ k0, second & _LOW
        c2, c3 = (first >> _HALF) ^ c3 ^ k1, first & _LOW
        k0, k1 = (k0 + U(0x9E3779B9)) & _LOW, (k1 + U(0xBB67AE85)) & _LOW
    return c0 | (c1 << _HALF), c2 | (c3 << _HALF)


@inlined
def _rotate(x: U, k: int) -> U:
    return (x << U(k)) | (x >> U(64 - k))


@inlined
def xoshiro(a: U, b: U, c: U, d: U) -> tuple[U, U, U, U, U]:
    """The next output of xoshiro256++, and its new state."""
    c2, d2 = c ^ a, d ^ b
    return _rotate(a + d, 23) + a, a ^ d2, b ^ c2, c2 ^ (b << U(17)), _rotate(d2, 45)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    value = coefficients[0]
    for i in range(1, len(coefficients)):
        value = fma(value, x, coefficients[i])
    return value


@inlined
def uniform(bits: U) -> float:
    """An odd multiple of 2⁻⁵³ between 0 and 1, from the top 52 bits."""
    return as_float((bits >> U(12)) | _ONE) - (1.0 - 2.0**-53)


@inlined
def squared_radius(bits: U) -> float:
    """−2 ln u, with u = m·2^e and m between √½ and √2."""
    shifted = as_bits(uniform(bits)) + (_ONE - _ROOT_HALF)
    exponent = as_float((shifted >> U(52)) | _TWO_52) - (2.0**52 + 1023.0)
    m = as_float((shifted & _FRACTION) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    return fma(s, _polynomial(_LOG, s * s), exponent * (-2.0 * math.log(2.0)))


@inlined
def turn(length: float, bits: U) -> tuple[float, float]:
    """A point at that distance: the top 52 bits place it in a quadrant, and two more pick one."""
    x = as_float((bits >> U(12)) | _ONE) - 1.5
    signed = as_float(as_bits(length) ^ ((bits >> U(11)) << U(63)))
    along, across = _polynomial(_COS, x * x), x * _polynomial(_SIN, x * x)
    swap = bits & U(1024) != U(0)
    return signed * where(swap, across, along), signed * where(swap, along, across)


@inlined
def load_words(rows: Array, i: int) -> tuple[U, U]:
    """Lane i of two rows, whose floats only hold bits."""
    return as_bits(rows[i]), as_bits(rows[LANES + i])


@inlined
def store_words(rows: Array, i: int, words: tuple[U, U]) -> None:
    rows[i], rows[LANES + i] = as_float(words[0]), as_float(words[1])


@kernel
def start_streams(streams: Array, seed: U, first_path: int, width: int) -> None:
    """Give each lane the state of its path's generator, in four rows."""
    for half in range(2):
        rows = streams[2 * half * LANES :]
        for i in range(width):
            store_words(rows, i, philox(seed, U(first_path + i), U(half)))


@kernel
def draw(streams: Array, out: Array, pairs: int, width: int) -> None:
    """Fill 2·pairs rows of lanes with standard normals."""
    for pair in range(pairs):
        rows = out[2 * pair * LANES :]
        for i in range(width):
            a, b = load_words(streams, i)
            c, d = load_words(streams, 2 * LANES + i)
            first, a, b, c, d = xoshiro(a, b, c, d)
            second, a, b, c, d = xoshiro(a, b, c, d)
            store_words(streams, i, (a, b))
            store_words(streams, 2 * LANES + i, (c, d))
            begin_pair(rows, i, (first, second))
        finish_pairs(rows, width)


@inlined
def begin_pair(rows: Array, i: int, words: tuple[U, U]) -> None:
    rows[i], rows[LANES + i] = squared_radius(words[0]), as_float(words[1])


@kernel
def finish_pairs(rows: Array, width: int) -> None:
    """Make standard normals of what `begin_pair` left.

    Its division and this square root share one slow unit. In loops of their own, each is hidden
    behind other work.
    """
    for i in range(width):
        rows[i], rows[LANES + i] = turn(math.sqrt(rows[i]), as_bits(rows[LANES + i]))
