"""Arithmetic on the rows of a block, for a system of any size.

Each function works on the first `width` columns. None uses BLAS, so that a path's bits do not
depend on its neighbours.
"""

import numpy as np

from magnusgen.runtime.native.arrays import Array, Matrix, Vector
from magnusgen.runtime.native.jit import addressed, inlined, kernel, summing_kernel
from magnusgen.runtime.native.operations import fma
from magnusgen.runtime.native.workspace import flat, scratch
from magnusgen.runtime.paths.layout import ROW_STRIDE
from magnusgen.runtime.paths.systems.steps import FactoredStep

TILE = 4  # Matrices are taken in tiles of this many rows and columns, so blocks end in padding.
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
def _four_entries(matrix: Array, r: int, c: int) -> _Four:
    """Return four entries of a row, with zeros beyond the matrix."""
    n = len(matrix)
    if r >= n:
        return 0.0, 0.0, 0.0, 0.0
    return (
        matrix[r, c],
        matrix[r, c + 1] if c + 1 < n else 0.0,
        matrix[r, c + 2] if c + 2 < n else 0.0,
        matrix[r, c + 3] if c + 3 < n else 0.0,
    )


@inlined
def _dot(a: _Four, x: _Four, total: float) -> float:
    return fma(a[3], x[3], fma(a[2], x[2], fma(a[1], x[1], fma(a[0], x[0], total))))


@inlined
def _column(rows: Array, i: int) -> _Four:
    """Return column i of four rows. They are flat, so that LLVM sees that they do not overlap."""
    return rows[i], rows[ROW_STRIDE + i], rows[2 * ROW_STRIDE + i], rows[3 * ROW_STRIDE + i]


@kernel
def _add_tiles(out: Array, matrix: Array, r: int, source: Array, width: int) -> None:
    """Add to four flat rows those of matrix · source from r on, a tile at a time."""
    zeros = (0.0, 0.0, 0.0, 0.0)
    for c in range(0, len(matrix), TILE):
        first = _four_entries(matrix, r, c)
        second = _four_entries(matrix, r + 1, c)
        third = _four_entries(matrix, r + 2, c)
        fourth = _four_entries(matrix, r + 3, c)
        if first == zeros and second == zeros and third == zeros and fourth == zeros:
            continue
        rows = flat(source[c:])
        for i in range(width):
            x = _column(rows, i)
            y = _column(out, i)
            out[i] = _dot(first, x, y[0])
            out[ROW_STRIDE + i] = _dot(second, x, y[1])
            out[2 * ROW_STRIDE + i] = _dot(third, x, y[2])
            out[3 * ROW_STRIDE + i] = _dot(fourth, x, y[3])


@kernel
def linear_step(step: FactoredStep, old: Array, xi: Array, z: Array, width: int) -> None:
    """z = S old + b + F ξ."""
    n = step.n
    tile = scratch(TILE, ROW_STRIDE)
    for r in range(0, n, TILE):
        for k in range(TILE):
            fill_row(tile[k], step.b[min(r + k, n - 1)], width)
        _add_tiles(flat(tile), step.S, r, old, width)
        _add_tiles(flat(tile), step.F, r, xi, width)
        copy_rows(z[r:n], tile, width)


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
