"""Estimates from a matrix's spectrum: its fastest rate, and its fastest growth.

The rate is the spectral radius of |A|, taken entry by entry. It bounds that of A, and no choice of
units for the states changes it.
"""

import math

import numpy as np

from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.blas import LARGEST_FOR_LOOPS, NOT_TRANSPOSED, dgeev
from magnusgen.runtime.native.cholesky import is_positive_definite
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.native.operations import fma, maximum, sqrt
from magnusgen.runtime.native.tracing.matrices import sum_of_products
from magnusgen.runtime.native.tracing.values import Number, as_lanes
from magnusgen.runtime.native.workspace import scratch

_POWER_STEPS = 14  # of the power method; enough for the factor of about 2 that step sizes need
_WARM_UP_STEPS = 2  # These first ones mostly reflect the units, and are left out of the estimate.
_CYCLE_TOLERANCE = 0.1  # The iteration has settled once it repeats to this share.
_SMALLEST_WEIGHT = 1e-8  # About √ε, so that scaling by a ratio of weights loses no entry.


@kernel
def _are_close(x: Array, y: Array) -> bool:
    """Return whether two iterates, which are scaled to a largest entry of 1, are about equal."""
    close = True
    for j in range(len(x)):
        close &= abs(x[j] - y[j]) <= _CYCLE_TOLERANCE * x[j] + 1e-30
    return close


@kernel
def rate_and_scaling(a: Array, weights: Array) -> float:
    """Return the spectral radius of |a|, by the power method.

    `weights`, of length n, receives d such that diag(d)⁻¹ aᵀ diag(d) is well scaled. An
    oscillator's iterates alternate, so each is compared with the one two steps before.
    """
    n = len(a)
    older = scratch(n)
    old = scratch(n)
    power = scratch(n)
    log_growth = 0.0
    norm = 0.0
    for j in range(n):
        weights[j] = 1.0
        power[j] = 1.0
    for k in range(1, _POWER_STEPS + 1):
        older, old = old, older
        old, power = power, old
        la.clear(power)
        for i in range(n):
            for j in range(n):
                power[j] = fma(abs(a[i, j]), old[i], power[j])
        earlier_norm = norm
        norm = 0.0
        for j in range(n):
            norm = max(norm, power[j])
        if not 0.0 < norm < math.inf:
            return norm
        for j in range(n):
            power[j] /= norm
        if k > _WARM_UP_STEPS:
            log_growth += math.log(norm)
        if k > _WARM_UP_STEPS + 1 and _are_close(power, older):
            counted = _POWER_STEPS - _WARM_UP_STEPS
            log_growth = counted * 0.5 * (math.log(norm) + math.log(earlier_norm))
            break
    rate = math.exp(log_growth / (_POWER_STEPS - _WARM_UP_STEPS))
    for j in range(n):
        weights[j] = max(old[j] + norm / rate * power[j], _SMALLEST_WEIGHT)
    return rate


@kernel
def fastest_rate(a: Array) -> float:
    """Return the spectral radius of |a|."""
    return rate_and_scaling(a, scratch(len(a)))


def fastest_rate_in_lanes(a: Array) -> Number:
    """Return about the spectral radius of |a|, as the largest (tr |a|ᵏ / n)^(1/k) for k ≤ n.

    This needs no iteration. The next power of 2 stands for k in the k-th root, which is right near
    1, where steps are judged.
    """
    n = len(a)
    powers = {1: abs(a)}
    powers[2] = powers[1] @ powers[1]
    if n > 4:
        powers[3] = powers[2] @ powers[1]
        powers[4] = powers[2] @ powers[2]

    def trace(k: int) -> Number:
        return sum_of_products(powers[k // 2].flat, powers[k - k // 2].T.flat)

    largest = maximum(*powers[1].diagonal())
    for roots in range(1, (n - 1).bit_length() + 1):
        exponents = range(2 ** (roots - 1) + 1, min(2**roots, n) + 1)
        estimate = maximum(*[trace(k) for k in exponents]) * (1 / n)
        for _ in range(roots):
            estimate = sqrt(estimate)
        largest = maximum(largest, estimate)
    return as_lanes(largest)


@kernel
def _gershgorin_bound(a: Array) -> float:
    """Return Gershgorin's upper bound on the eigenvalues of (a + aᵀ)/2."""
    bound = -math.inf
    for i in range(len(a)):
        edge = a[i, i]
        for j in range(len(a)):
            if j != i:
                edge += 0.5 * abs(a[i, j] + a[j, i])
        bound = max(bound, edge)
    return bound


@kernel
def spectral_abscissa(a: Array, negligible: float) -> float:
    """Return the largest real part of an eigenvalue, or a bound on it of at most `negligible`."""
    n = len(a)
    bound = _gershgorin_bound(a)
    if bound <= negligible or n == 1:
        return bound
    if n == 2:
        discriminant = 0.25 * (a[0, 0] - a[1, 1]) ** 2 + a[0, 1] * a[1, 0]
        return 0.5 * (a[0, 0] + a[1, 1]) + math.sqrt(max(discriminant, 0.0))
    copy = scratch(n, n)
    real = scratch(n)
    imaginary = scratch(n)
    work = scratch(8 * n)  # dgeev asks for at least 3n.
    info = scratch(1)
    # If I − (a + aᵀ)/(2·negligible) is positive definite, the logarithmic norm is a bound.
    la.set_identity(copy)
    la.add_symmetrised(copy, -0.5 / negligible, a)
    if n > LARGEST_FOR_LOOPS and is_positive_definite(copy):
        return negligible
    size = np.int32(n)
    room = np.int32(len(work))
    one = np.int32(1)
    no = NOT_TRANSPOSED
    la.assign(copy, 1.0, a)
    dgeev((no, no, size, copy, size, real, imaginary, work, one, work, one, work, room, info))
    largest = real[0]
    for i in range(n):
        largest = max(largest, real[i])
    return largest
