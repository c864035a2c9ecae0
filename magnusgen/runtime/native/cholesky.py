"""Factors and tests of semidefinite matrices, by Cholesky's method with scaling and pivoting.

See Higham, *Accuracy and Stability of Numerical Algorithms*, section 10.3. The matrix is first
scaled to a unit diagonal, so that units do not matter. Directions whose variance is below a floor
get no noise, and so are conserved on every path.
"""

import math
from collections.abc import Callable

import numpy as np

from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.blas import LARGEST_FOR_LOOPS, LOWER, dpotrf
from magnusgen.runtime.native.jit import kernel, shared
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.operations import as_bits, maximum, minimum, sqrt, where
from magnusgen.runtime.native.tracing.matrices import each, every, symmetric
from magnusgen.runtime.native.tracing.values import Number, Truth, as_lanes, negated
from magnusgen.runtime.native.workspace import scratch

ROUNDOFF_VARIANCE = 1e-13  # as a share of a state's own: some hundreds of ε
_LARGEST_FLOOR = 1e-8  # A real variance is never dropped above this share, the default rtol.
_SMALLEST_VARIANCE = 1e-305  # Below this, its inverse root squared would overflow.

# A pivot may be this much smaller than the largest. Keeping to the natural order where that is
# safe keeps paths continuous in the parameters.
_PIVOT_THRESHOLD = 0.1

# In a test of semidefiniteness, pivots down to the first are taken, and a rest up to the second
# is their round-off.
SMALLEST_PIVOT = 1e-14
_ROUNDOFF_REST = 1e-10


@shared
def variance_floor(condition: Number) -> Number:
    """Return the share of a variance that is round-off, in a transition of that condition."""
    return minimum(maximum(condition * (8 * EPS), ROUNDOFF_VARIANCE), _LARGEST_FLOOR)


@kernel
def is_positive_definite(a: Array) -> bool:
    """Return whether LAPACK can factor a symmetric matrix, which is overwritten."""
    size = np.int32(len(a))
    info = scratch(1)
    info[0] = 0.0
    dpotrf((LOWER, size, a, size, info))
    return as_bits(info[0]) == 0


@kernel
def pivoted_cholesky(out: Array, rest: Array, scale: Array, floor: float) -> float:
    """Find the n×n matrix `out` with out outᵀ = `rest`.

    `scale`, of length n, holds the variance to which each component is scaled. Directions with
    less than `floor` of it are dropped. Returns the largest scaled entry left unexplained: about
    `floor` for a semidefinite matrix, and more for an indefinite one. `rest` and `scale` are
    overwritten.
    """
    n = len(rest)
    la.clear(out)
    for i in range(n):
        scale[i] = 1.0 / math.sqrt(scale[i]) if scale[i] > _SMALLEST_VARIANCE else 0.0
    for i in range(n):
        if scale[i] == 0.0 and rest[i, i] < -_SMALLEST_VARIANCE:
            return 1.0
        for j in range(n):
            rest[i, j] = rest[i, j] * scale[i] * scale[j]
    for _ in range(n):
        largest = 0.0
        for i in range(n):
            largest = max(largest, rest[i, i])
        if largest <= floor:
            break
        k = 0
        while rest[k, k] < _PIVOT_THRESHOLD * largest or rest[k, k] <= floor:
            k += 1
        column = out[k]
        inverse = 1.0 / math.sqrt(rest[k, k])
        for j in range(n):
            column[j] = rest[k, j] * inverse
        for i in range(n):
            if column[i] != 0.0:
                la.add(rest[i], -column[i], column)
        for j in range(n):
            rest[k, j] = rest[j, k] = 0.0
    la.transpose(out)
    unexplained = 0.0
    for i in range(n):
        for j in range(n):
            unexplained = max(unexplained, abs(rest[i, j]))
            out[i, j] = out[i, j] / scale[i] if scale[i] > 0.0 else 0.0
    return unexplained


@kernel
def factor_in_place(covariance: Array, floor: float) -> float:
    """Replace a covariance by its factor, and return what `pivoted_cholesky` left unexplained."""
    n = len(covariance)
    rest = scratch(n, n)
    scale = scratch(n)
    la.assign(rest, 1.0, covariance)
    for i in range(n):
        scale[i] = rest[i, i] = max(rest[i, i], 0.0)
    return pivoted_cholesky(covariance, rest, scale, floor)


def factor_in_lanes(covariance: Array, floor: Number) -> Array:
    """Return the factor that `pivoted_cholesky` finds, with each lane choosing its own pivots."""
    n = len(covariance)
    std = each(lambda x: where(x > _SMALLEST_VARIANCE, sqrt(x), 0.0), covariance.diagonal())
    scale = each(lambda x: where(x > 0.0, 1.0 / x, 0.0), std)
    rest = symmetric(n, lambda i, j: covariance[i, j] * scale[i] * scale[j])
    factor = np.zeros_like(covariance)
    for _ in range(n):
        is_pivot = _choose_pivot(rest, floor)
        pivot = 1.0
        column = np.zeros(n, object)
        for k in range(n):
            pivot = where(is_pivot[k], rest[k, k], pivot)
            column = each(where, is_pivot[k], rest[k], column)
        column = column * (1.0 / sqrt(pivot))
        for k in range(n):
            factor[:, k] = each(where, is_pivot[k], column, factor[:, k])
        rest = _schur_complement(rest, column, is_pivot)
    return factor * std[:, None]


def _choose_pivot(rest: Array, floor: Number) -> list[Truth]:
    """Say for each row whether it is the first one that may serve as the pivot."""
    threshold = maximum(*rest.diagonal()) * _PIVOT_THRESHOLD
    is_pivot = []
    found = False
    for candidate in rest.diagonal():
        is_pivot.append((candidate >= threshold) & (candidate > floor) & negated(found))
        found = is_pivot[-1] | found
    return is_pivot


def _schur_complement(rest: Array, column: Array, is_pivot: list[Truth]) -> Array:
    """Return rest − column columnᵀ, with the pivot's row and column exactly zero."""

    def entry(i: int, j: int) -> Number:
        return where(is_pivot[i] | is_pivot[j], 0, rest[i, j] - column[i] * column[j])

    return symmetric(len(rest), entry)


@kernel
def _is_diagonally_dominant(a: Array) -> bool:
    """Return whether each diagonal entry is at least the sum of the others' sizes in its row."""
    dominant = True
    for i in range(len(a)):
        row_sum = 0.0
        for j in range(len(a)):
            row_sum += abs(a[i, j])
        dominant &= row_sum <= 2 * a[i, i]
    return dominant


@kernel
def is_semidefinite(a: Array, sizes: Array) -> bool:
    """Return whether `a` is semidefinite, up to round-off in terms as large as `sizes`.

    `sizes`, of length n, holds the size of the terms from which each diagonal entry was formed.
    """
    n = len(a)
    if _is_diagonally_dominant(a):
        return True
    rest = scratch(n, n)
    factor = scratch(n, n)
    scale = scratch(n)
    la.assign(rest, 1.0, a)
    for i in range(n):
        scale[i] = rest[i, i] = rest[i, i] + ROUNDOFF_VARIANCE * n * sizes[i]
        if scale[i] == 0.0:
            for j in range(n):
                if abs(a[i, j]) > 1e-150:  # Its square is not zero in floats.
                    return False
    la.assign(factor, 1.0, rest)
    if n > LARGEST_FOR_LOOPS and is_positive_definite(factor):
        return True
    return pivoted_cholesky(factor, rest, scale, SMALLEST_PIVOT) < _ROUNDOFF_REST


def ldl_pivots(matrix: Array, is_usable: Callable[[int, Number], Truth]) -> list[Number]:
    """Return D in matrix = L D Lᵀ, in lanes. Unless is_usable(i, pivot), it eliminates nothing."""
    rest = matrix.copy()
    pivots = []
    for k in range(len(rest)):
        pivots.append(rest[k, k])
        if all(isinstance(x, int) for x in rest[k + 1 :, k]):  # The column is known to be zero.
            continue
        inverse = where(is_usable(k, rest[k, k]), 1.0 / as_lanes(rest[k, k]), 0.0)
        for i in range(k + 1, len(rest)):
            rest[i, k + 1 : i + 1] -= rest[k + 1 : i + 1, k] * (rest[i, k] * inverse)
    return pivots


def is_semidefinite_in_lanes(matrix: Array, slack: Array) -> Truth:
    """Return whether the matrix is positive definite once `slack` is added to its diagonal."""
    shifted = matrix + np.diag(slack + 1e-300)
    return every(pivot > 0.0 for pivot in ldl_pivots(shifted, lambda i, pivot: True))
