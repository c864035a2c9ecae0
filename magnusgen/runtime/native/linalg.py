"""Dense linear algebra without allocation: loops for small or sparse matrices, else BLAS."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from magnusgen.runtime.native.arrays import Array, flat, scratch
from magnusgen.runtime.native.intrinsics import as_bits, fma, fortran, link
from magnusgen.runtime.native.jit import inlined, kernel, summing_kernel

EPS = float(np.finfo(np.float64).eps)
TINY = 1e-280  # Smaller entries of a propagator count as zero.


def _routine(name: str) -> Callable[..., None]:
    link(f"magnusgen_{name}", (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name])
    return fortran(f"magnusgen_{name}")


_dgemm, _dgemv = map(_routine, ("dgemm", "dgemv"))
_dgetrf, _dgetrs, _dpotrf, _dgeev = map(_routine, ("dgetrf", "dgetrs", "dpotrf", "dgeev"))
FEW = 24  # Up to this size, loops are quicker than LAPACK.
_POWERS = 14  # of |L|, in the estimate of its rate
_PLAIN, _TRANSPOSED, _LOWER = ord("N"), ord("T"), ord("L")


@kernel
def clear(a: Array) -> None:
    values = flat(a)
    for i in range(values.size):
        values[i] = 0.0


@kernel
def assign(out: Array, factor: float, a: Array) -> None:
    """out = factor·a."""
    target, source = flat(out), flat(a)
    for i in range(target.size):
        target[i] = factor * source[i]


@kernel
def add(out: Array, factor: float, a: Array) -> None:
    """out += factor·a."""
    target, source = flat(out), flat(a)
    for i in range(target.size):
        target[i] = fma(factor, source[i], target[i])


@kernel
def all_finite(a: Array) -> bool:
    values, finite = flat(a), True
    for i in range(values.size):
        finite &= abs(values[i]) < math.inf
    return finite


@kernel
def set_identity(a: Array) -> None:
    """Ones on the diagonal. Given a transition's values, that leaves Σ and b zero."""
    clear(a)
    for i in range(a.shape[1]):
        a[i, i] = 1.0


@inlined
def scrambled(count: int, place: int) -> float:
    """A number between −1 and 1 that follows no pattern of a model's."""
    return (float(count) * (place + 7)) ** 2 * 0.618034 % 2.0 - 1.0


@kernel
def transpose(a: Array) -> None:
    for i in range(len(a)):
        for j in range(i):
            a[i, j], a[j, i] = a[j, i], a[i, j]


@kernel
def add_symmetrised(out: Array, factor: float, a: Array) -> None:
    """out += factor·(a + aᵀ)."""
    for i in range(len(a)):
        for j in range(len(a)):
            out[i, j] += factor * (a[i, j] + a[j, i])


@kernel
def is_dense(a: Array) -> bool:
    values, count = flat(a), 0
    for i in range(values.size):
        count += values[i] != 0.0
    return count * 8 > values.size


@kernel
def _add_product(out: Array, factor: float, a: Array, transposed: bool, b: Array) -> None:
    n = len(a)
    if n > 6 and (n <= 40 or is_dense(a)):
        size, form = np.int32(n), np.uint8(_TRANSPOSED if transposed else _PLAIN)
        _dgemm((np.uint8(_PLAIN), form, size, size, size, factor, b, size, a, size, 1.0, out, size))
        return
    for i in range(n):
        for k in range(n):
            if a[i, k] != 0.0:
                weight = factor * a[i, k]
                target, source = (out[k], b[i]) if transposed else (out[i], b[k])
                for j in range(n):
                    target[j] = fma(weight, source[j], target[j])


@inlined
def add_product(out: Array, factor: float, a: Array, b: Array) -> None:
    """out += factor·a b, quickest when a is the sparser."""
    _add_product(out, factor, a, False, b)


@inlined
def add_transposed_product(out: Array, factor: float, a: Array, b: Array) -> None:
    """out += factor·aᵀ b."""
    _add_product(out, factor, a, True, b)


@kernel
def add_block_product(out: Array, factor: float, a: Array, b: Array) -> None:
    """out += factor·a b, for dense matrices of any shape."""
    m, k, n, plain = np.int32(len(a)), np.int32(len(b)), np.int32(b.shape[1]), np.uint8(_PLAIN)
    _dgemm((plain, plain, n, m, k, factor, b, n, a, k, 1.0, out, n))


@kernel
def add_gram(out: Array, q: Array) -> None:
    """out += q qᵀ."""
    n, m = np.int32(len(q)), np.int32(q.shape[1])
    _dgemm((np.uint8(_TRANSPOSED), np.uint8(_PLAIN), n, n, m, 1.0, q, m, q, m, 1.0, out, n))


@kernel
def add_combination(out: Array, factor: float, weights: Array, first: Array, pitch: int) -> None:
    """out += factor·Σ weights[k] x_k, where x_k lies k·pitch floats on from `first`."""
    size, count, apart, one = (
        np.int32(len(out)),
        np.int32(len(weights)),
        np.int32(pitch),
        np.int32(1),
    )
    _dgemv((np.uint8(_PLAIN), size, count, factor, first, apart, weights, one, 1.0, out, one))


@kernel
def is_definite(a: Array) -> bool:
    """Whether a symmetric matrix is positive definite. It is spent."""
    size, info = np.int32(len(a)), scratch(1)
    info[0] = 0.0
    _dpotrf((np.uint8(_LOWER), size, a, size, info))
    return as_bits(info[0]) == 0


@kernel
def multiply(out: Array, a: Array, b: Array) -> None:
    clear(out)
    add_product(out, 1.0, a, b)


@summing_kernel
def add_applied(out: Array, factor: float, a: Array, x: Array) -> None:
    """out += factor·a x, for vectors."""
    for i in range(len(out)):
        total = 0.0
        for j in range(len(x)):
            total += a[i, j] * x[j]
        out[i] += factor * total


@kernel
def add_congruence(out: Array, factor: float, s: Array, x: Array) -> None:
    """out += factor·s x sᵀ for symmetric x and out; out may be x."""
    product = scratch(len(s), len(s))
    multiply(product, s, x)
    transpose(product)
    add_product(out, factor, s, product)
    for i in range(len(out)):
        for j in range(i):
            out[i, j] = out[j, i] = 0.5 * out[i, j] + 0.5 * out[j, i]


@kernel
def decompose(columns: Array, pivots: Array) -> None:
    """Replace a matrix, held column by column, by its LU factors.

    `pivots` is room for one float more than there are columns, where LAPACK keeps integers.
    """
    n = len(columns)
    if n > FEW:
        size = np.int32(n)
        _dgetrf((size, size, columns, size, pivots, pivots[n:]))
        return
    for k in range(n):
        lead, best = columns[k], k
        for i in range(k + 1, n):
            if abs(lead[i]) > abs(lead[best]):
                best = i
        pivots[k] = best
        for j in range(k, n if best != k else k):
            columns[j, k], columns[j, best] = columns[j, best], columns[j, k]
        lead[k] = 1.0 / lead[k]
        _eliminate(columns[k + 1 :], lead, k)


@kernel
def _eliminate(columns: Array, lead: Array, k: int) -> None:
    below = lead[k + 1 :]
    for j in range(len(columns)):
        columns[j, k] *= lead[k]
        weight, column = -columns[j, k], columns[j, k + 1 :]
        for i in range(len(below)):
            column[i] = fma(weight, below[i], column[i])


@kernel
def solve(sides: Array, factors: Array, pivots: Array) -> None:
    """Replace each row of `sides` by the solution for it."""
    n = len(factors)
    if n > FEW:
        size, count = np.int32(n), np.int32(len(sides))
        _dgetrs((np.uint8(_PLAIN), size, count, factors, size, pivots, sides, size, pivots[n:]))
        return
    for k in range(n):
        best = int(pivots[k])
        for j in range(len(sides)):
            sides[j, k], sides[j, best] = sides[j, best], sides[j, k]
        _eliminate(sides, factors[k], k)
    for k in range(n - 1, 0, -1):
        for j in range(len(sides)):
            weight = -sides[j, k]
            for i in range(k):
                sides[j, i] = fma(weight, factors[k, i], sides[j, i])


@kernel
def rate(a: Array) -> float:
    """Estimate the spectral radius of |a|, which no choice of units changes."""
    return balance(a, scratch(len(a)))


@kernel
def fastest_growth(a: Array, negligible: float) -> float:
    """The largest real part of an eigenvalue, or a bound on it that is below `negligible`."""
    n, bound = len(a), -math.inf
    for i in range(n):
        disc = a[i, i]  # Gershgorin's, for the symmetric part
        for j in range(n):
            disc += 0.5 * abs(a[i, j] + a[j, i]) * (i != j)
        bound = max(bound, disc)
    if bound <= negligible or n == 1:
        return bound
    if n == 2:
        split = 0.25 * (a[0, 0] - a[1, 1]) ** 2 + a[0, 1] * a[1, 0]
        return 0.5 * (a[0, 0] + a[1, 1]) + math.sqrt(max(split, 0.0))
    copy, real, imaginary = scratch(n, n), scratch(n), scratch(n)
    work, info = scratch(8 * n), scratch(1)
    set_identity(copy)
    add_symmetrised(copy, -0.5 / negligible, a)
    if n > FEW and is_definite(copy):
        return negligible
    size, room, one, no = np.int32(n), np.int32(8 * n), np.int32(1), np.uint8(_PLAIN)
    assign(copy, 1.0, a)
    _dgeev((no, no, size, copy, size, real, imaginary, work, one, work, one, work, room, info))
    for i in range(n):
        real[0] = max(real[0], real[i])
    return real[0]


@kernel
def balance(a: Array, weights: Array) -> float:
    """Return `rate`, and find weights d such that diag(d)⁻¹ aᵀ diag(d) is well scaled."""
    n, growth, norm, earlier_norm = len(a), 0.0, 0.0, 0.0
    older, old, power = scratch(n), scratch(n), scratch(n)
    for j in range(n):
        weights[j] = power[j] = 1.0
    for k in range(1, _POWERS + 1):
        older, old, power, earlier_norm, norm = old, power, older, norm, 0.0
        clear(power)
        for i in range(n):
            for j in range(n):
                power[j] = fma(abs(a[i, j]), old[i], power[j])
        for j in range(n):
            norm = max(norm, power[j])
        if not 0.0 < norm < math.inf:
            return norm
        for j in range(n):
            power[j] /= norm
        if k > 2:
            growth += math.log(norm)
        if k > 3 and _repeats(power, older):
            growth = (_POWERS - 2) * 0.5 * (math.log(norm) + math.log(earlier_norm))
            break
    estimate = math.exp(growth / (_POWERS - 2))
    for j in range(n):
        weights[j] = max(old[j] + norm / estimate * power[j], 1e-8)
    return estimate


@kernel
def _repeats(x: Array, y: Array) -> bool:
    close = True
    for j in range(len(x)):
        close &= abs(x[j] - y[j]) <= 0.1 * x[j] + 1e-30
    return close


@kernel
def factor_covariance(out: Array, rest: Array, scale: Array, floor: float) -> float:
    """Find `out` with out·outᵀ = `rest`, by Cholesky's method with scaling and pivoting.

    `scale` holds each component's variance for the purpose of scaling. Directions with less than
    `floor` of it get no noise. Returns the largest scaled entry left unexplained: about `floor`
    for a semidefinite matrix, and more for an indefinite one. `rest` and `scale` are spent.
    """
    n = len(rest)
    clear(out)
    for i in range(n):
        scale[i] = 1.0 / math.sqrt(scale[i]) if scale[i] > 1e-305 else 0.0
    for i in range(n):
        if scale[i] == 0.0 and rest[i, i] < -1e-305:
            return 1.0
        for j in range(n):
            rest[i, j] = rest[i, j] * scale[i] * scale[j]
    for _ in range(n):
        largest = 0.0
        for i in range(n):
            largest = max(largest, rest[i, i])
        if largest <= floor:
            break
        # Keeping to the natural order where it is safe keeps paths continuous in the parameters.
        k = 0
        while rest[k, k] < 0.1 * largest or rest[k, k] <= floor:
            k += 1
        column, inverse = out[k], 1.0 / math.sqrt(rest[k, k])
        for j in range(n):
            column[j] = rest[k, j] * inverse
        for i in range(n):
            if column[i] != 0.0:
                weight, row = -column[i], rest[i]
                for j in range(n):
                    row[j] = fma(weight, column[j], row[j])
        for j in range(n):
            rest[k, j] = rest[j, k] = 0.0
    transpose(out)
    left = 0.0
    for i in range(n):
        for j in range(n):
            left = max(left, abs(rest[i, j]))
            out[i, j] = out[i, j] / scale[i] if scale[i] > 0.0 else 0.0
    return left


@kernel
def factor_in_place(covariance: Array, floor: float) -> float:
    """Replace a covariance by its factor, as `factor_covariance` finds it."""
    n = len(covariance)
    rest, scale = scratch(n, n), scratch(n)
    assign(rest, 1.0, covariance)
    for i in range(n):
        scale[i] = rest[i, i] = max(rest[i, i], 0.0)
    return factor_covariance(covariance, rest, scale, floor)
