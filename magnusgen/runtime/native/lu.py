"""Linear systems, by Gaussian elimination with partial pivoting.

A matrix is held column by column, as LAPACK holds it: `columns[j, i]` is the entry (i, j).
"""

import numpy as np

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.blas import LARGEST_FOR_LOOPS, NOT_TRANSPOSED, dgetrf, dgetrs
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.native.operations import fma


@kernel
def _eliminate(columns: Array, lead: Array, k: int) -> None:
    """Eliminate below row k in each of `columns`, by the pivot column `lead`.

    `lead[k]` holds the reciprocal of the pivot.
    """
    below = lead[k + 1 :]
    for j in range(len(columns)):
        columns[j, k] *= lead[k]
        weight = -columns[j, k]
        column = columns[j, k + 1 :]
        for i in range(len(below)):
            column[i] = fma(weight, below[i], column[i])


@kernel
def lu_factor(columns: Array, pivots: Array) -> None:
    """Replace an n×n matrix by its LU factors.

    `pivots` is room for n + 1 floats, in which LAPACK keeps its integers and its status.
    """
    n = len(columns)
    if n > LARGEST_FOR_LOOPS:
        size = np.int32(n)
        dgetrf((size, size, columns, size, pivots, pivots[n:]))
        return
    for k in range(n):
        lead = columns[k]
        best = k
        for i in range(k + 1, n):
            if abs(lead[i]) > abs(lead[best]):
                best = i
        pivots[k] = best
        if best != k:
            for j in range(k, n):
                columns[j, k], columns[j, best] = columns[j, best], columns[j, k]
        lead[k] = 1.0 / lead[k]
        _eliminate(columns[k + 1 :], lead, k)


@kernel
def lu_solve(sides: Array, factors: Array, pivots: Array) -> None:
    """Replace each right-hand side, a row of `sides` of shape (count, n), by its solution."""
    n = len(factors)
    if n > LARGEST_FOR_LOOPS:
        size = np.int32(n)
        count = np.int32(len(sides))
        dgetrs((NOT_TRANSPOSED, size, count, factors, size, pivots, sides, size, pivots[n:]))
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
