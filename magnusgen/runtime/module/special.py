"""The special functions that generated code may call, mostly from scipy.

Outside its domain each gives NaN, which the kernels report as an error.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import cython_special

from magnusgen.runtime.native.intrinsics import register_symbol, special_function
from magnusgen.runtime.native.jit import kernel

SPECIAL_SYMBOLS: dict[str, str] = {}  # the C symbol of each function, by its name here


def _from_scipy(name: str, scipy_name: str, arity: int) -> Callable[..., float]:
    """Return a caller for the real-valued variant of a function in `scipy.special`."""
    signature = f'"double ({"double, " * arity}int '
    capsule = next(
        capsule
        for key, capsule in cython_special.__pyx_capi__.items()
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == scipy_name
        and signature in repr(capsule)
    )
    SPECIAL_SYMBOLS[name] = f"magnusgen_{scipy_name}"
    register_symbol(SPECIAL_SYMBOLS[name], capsule)
    return special_function(SPECIAL_SYMBOLS[name], arity)


_jv = _from_scipy("besselj", "jv", 2)
_yv = _from_scipy("bessely", "yv", 2)
_iv = _from_scipy("besseli", "iv", 2)
_kv = _from_scipy("besselk", "kv", 2)
_gamma = _from_scipy("gamma", "gamma", 1)
_psi = _from_scipy("digamma", "psi", 1)
_erfi = _from_scipy("erfi", "erfi", 1)
_erfinv = _from_scipy("erfinv", "erfinv", 1)
_expi = _from_scipy("expi", "expi", 1)

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B₂, B₄, … B₁₄
_ASYMPTOTIC_FROM = 15.0  # Past this plus the order, those terms give full precision.
_LOWEST_ARGUMENT = -1e6  # The recurrence takes one step for each unit below 0.


@kernel
def besselj(order: float, x: float) -> float:
    """Return Bessel's function of the first kind."""
    return _jv(order, x, np.int32(0))


@kernel
def bessely(order: float, x: float) -> float:
    """Return Bessel's function of the second kind."""
    return _yv(order, x, np.int32(0))


@kernel
def besseli(order: float, x: float) -> float:
    """Return the modified Bessel function of the first kind."""
    return _iv(order, x, np.int32(0))


@kernel
def besselk(order: float, x: float) -> float:
    """Return the modified Bessel function of the second kind."""
    return _kv(order, x, np.int32(0))


@kernel
def gamma(x: float) -> float:
    """Return Γ(x)."""
    return _gamma(x, np.int32(0))


@kernel
def digamma(x: float) -> float:
    """Return Γ′(x)/Γ(x)."""
    return _psi(x, np.int32(0))


@kernel
def polygamma(order: int, x: float) -> float:
    """Return ±order!·Σ (x + k)^−(order + 1), for an order from 1. The tail is Euler–Maclaurin's."""
    if not x > _LOWEST_ARGUMENT:
        return math.nan
    s = order + 1.0
    total = 0.0
    while x < _ASYMPTOTIC_FROM + s:
        total += x**-s
        x += 1.0
    total += x**-s * (x / order + 0.5)
    term = 0.5 * s * x ** -(s + 1.0)
    for k in range(1, len(_BERNOULLI) + 1):
        total += _BERNOULLI[k - 1] * term
        term *= (s + 2 * k - 1) * (s + 2 * k) / ((2 * k + 1) * (2 * k + 2) * x * x)
    return (1.0 if order % 2 else -1.0) * gamma(s) * total


@kernel
def erfi(x: float) -> float:
    """Return the imaginary error function."""
    return _erfi(x, np.int32(0))


@kernel
def erfinv(x: float) -> float:
    """Return the inverse of the error function."""
    return _erfinv(x, np.int32(0))


@kernel
def expi(x: float) -> float:
    """Return the exponential integral Ei(x)."""
    return _expi(x, np.int32(0))
