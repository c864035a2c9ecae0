"""Arithmetic on the rows of a block, for a system of any size.

Each function works on the first `width` columns. None uses BLAS, so that a path's bits do not
depend on its neighbours.
"""

import numpy as np

from magnusgen.runtime.native.arrays import Array, Matrix, Vector
from magnusgen.runtime.native.jit import addressed, inlined, kernel, summing_kernel
from magnusgen.runtime.native.operations import fma
from magnusgen.runtime.native.workspace import flat
from magnusgen.runtime.paths.layout import ROW_STRIDE

TILE = 4  # Matrices are taken in tiles of this many rows, so blocks end in padding.
_Four = tuple[float, float, float, float]


@kernel
def copy_rows(out: Array, source: Array, width: int) -> None:
    """Copy as many rows as both have."""
    for r in range(min(len(out), len(source))):
        target = out[r]
        origin = source[r]
        for i in range(width):
            target[i] = origin[i]


@kernel
def fill_row(row: Array, value: float, width: int) -> None:
    """Give a row one value."""
    for i in range(width):
        row[i] = value


@kernel
def add_mixed_rows(out: Array, matrix: Array, source: Array, width: int) -> None:
    """out += matrix · source, one nonzero entry at a time."""
    for r in range(matrix.shape[0]):
        for c in range(matrix.shape[1]):
            weight = matrix[r, c]
            if weight != 0.0:
                target = out[r]
                origin = source[c]
                for i in range(width):
                    target[i] = fma(weight, origin[i], target[i])


@kernel
def rows_are_finite(rows: Array, width: int) -> bool:
    """Return whether no entry is infinite or NaN."""
    finite = True
    for r in range(len(rows)):
        row = rows[r]
        for i in range(width):
            finite &= abs(row[i]) < np.inf
    return finite


@inlined
def _column(rows: Array, i: int) -> _Four:
    """Return column i of four rows. They are flat, so that LLVM sees that they do not overlap."""
    return rows[i], rows[ROW_STRIDE + i], rows[2 * ROW_STRIDE + i], rows[3 * ROW_STRIDE + i]


@inlined
def _minus(x: _Four, shift: _Four) -> _Four:
    return x[0] - shift[0], x[1] - shift[1], x[2] - shift[2], x[3] - shift[3]


@inlined
def _four_shifts(shift: Array, r: int) -> _Four:
    last = len(shift) - 1
    return shift[r], shift[min(r + 1, last)], shift[min(r + 2, last)], shift[min(r + 3, last)]


@inlined
def _add_four(sums: Array, r: int, c: int, values: _Four) -> None:
    """Add to four entries of a row, as far as the matrix goes."""
    for k in range(TILE):
        if c + k < sums.shape[1]:
            sums[r, c + k] += values[k]


@addressed
def accumulate(z: Matrix, shift: Vector, totals: Vector, products: Matrix, width: int) -> None:
    """Add the n rows of z − shift to `totals`, and their products to a lower triangle."""
    _accumulate(z, shift, totals, products, width)


@summing_kernel
def _accumulate(z: Array, shift: Array, totals: Array, products: Array, width: int) -> None:
    """Form the products two rows by four columns at a time, so that their sums fill registers."""
    n = len(shift)
    for r in range(n):
        row = z[r]
        total = 0.0
        for i in range(width):
            total += row[i] - shift[r]
        totals[r] += total
    for r in range(0, n, 2):
        rows = flat(z[r:])
        row_shifts = _four_shifts(shift, r)
        for c in range(0, min(r + 2, n), TILE):
            columns = flat(z[c:])
            column_shifts = _four_shifts(shift, c)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
            for i in range(width):
                x = _minus(_column(columns, i), column_shifts)
                u = rows[i] - row_shifts[0]
                v = rows[ROW_STRIDE + i] - row_shifts[1]
                a0 += u * x[0]
                a1 += u * x[1]
                a2 += u * x[2]
                a3 += u * x[3]
                b0 += v * x[0]
                b1 += v * x[1]
                b2 += v * x[2]
                b3 += v * x[3]
            _add_four(products, r, c, (a0, a1, a2, a3))
            if r + 1 < n:
                _add_four(products, r + 1, c, (b0, b1, b2, b3))
