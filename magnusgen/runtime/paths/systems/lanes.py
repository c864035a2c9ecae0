"""Arithmetic on a block of paths, which has a row for each component and a lane for each path.

`advance` and `accumulate` serve any size; small systems get theirs unrolled. Neither uses BLAS, so
that a path's bits do not depend on its neighbours.
"""

import numpy as np

from magnusgen.runtime.model.abi import PITCH
from magnusgen.runtime.native.arrays import Array, Matrix, Vector, flat, scratch
from magnusgen.runtime.native.intrinsics import fma
from magnusgen.runtime.native.jit import addressed, inlined, kernel, summing_kernel
from magnusgen.runtime.paths.systems.course import Step

TILE = 4  # Rows are read this many at a time, so a block ends in finite padding.
Four = tuple[float, float, float, float]


@kernel
def copy_rows(out: Array, source: Array, width: int) -> None:
    for r in range(min(len(out), len(source))):
        target, origin = out[r], source[r]
        for i in range(width):
            target[i] = origin[i]


@kernel
def fill(row: Array, value: float, width: int) -> None:
    for i in range(width):
        row[i] = value


@kernel
def add_mixed(out: Array, matrix: Array, source: Array, width: int) -> None:
    """out += matrix · source, one entry at a time."""
    for r in range(matrix.shape[0]):
        for c in range(matrix.shape[1]):
            weight = matrix[r, c]
            if weight != 0.0:
                target, origin = out[r], source[c]
                for i in range(width):
                    target[i] = fma(weight, origin[i], target[i])


@kernel
def all_finite(rows: Array, width: int) -> bool:
    finite = True
    for r in range(len(rows)):
        row = rows[r]
        for i in range(width):
            finite &= abs(row[i]) < np.inf
    return finite


@inlined
def _four(matrix: Array, r: int, c: int) -> Four:
    """Four entries of a row, with zeros beyond the matrix."""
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
def _dot(a: Four, x: Four, total: float) -> float:
    return fma(a[3], x[3], fma(a[2], x[2], fma(a[1], x[1], fma(a[0], x[0], total))))


@inlined
def _column(rows: Array, i: int) -> Four:
    """Lane i of four rows. They are flat, so that LLVM sees that they do not overlap."""
    return rows[i], rows[PITCH + i], rows[2 * PITCH + i], rows[3 * PITCH + i]


@kernel
def _add_tiles(out: Array, matrix: Array, r: int, source: Array, width: int) -> None:
    """Add four rows of matrix · source, a 4×4 tile at a time."""
    nothing = (0.0, 0.0, 0.0, 0.0)
    for c in range(0, len(matrix), TILE):
        a, b = _four(matrix, r, c), _four(matrix, r + 1, c)
        d, e = _four(matrix, r + 2, c), _four(matrix, r + 3, c)
        if a == nothing and b == nothing and d == nothing and e == nothing:
            continue
        rows = source[c]
        for i in range(width):
            x, y = _column(rows, i), _column(out, i)
            out[i], out[PITCH + i] = _dot(a, x, y[0]), _dot(b, x, y[1])
            out[2 * PITCH + i], out[3 * PITCH + i] = _dot(d, x, y[2]), _dot(e, x, y[3])


@kernel
def advance(step: Step, old: Array, xi: Array, z: Array, width: int) -> None:
    n, fresh = step.n, scratch(TILE, PITCH)
    for r in range(0, n, TILE):
        for k in range(TILE):
            fill(fresh[k], step.b[min(r + k, n - 1)], width)
        _add_tiles(flat(fresh), step.S, r, old, width)
        _add_tiles(flat(fresh), step.F, r, xi, width)
        copy_rows(z[r:n], fresh, width)


@inlined
def _less(x: Four, shift: Four) -> Four:
    return x[0] - shift[0], x[1] - shift[1], x[2] - shift[2], x[3] - shift[3]


@inlined
def _shifts(shift: Array, r: int) -> Four:
    last = len(shift) - 1
    return shift[r], shift[min(r + 1, last)], shift[min(r + 2, last)], shift[min(r + 3, last)]


@inlined
def _add_four(sums: Array, r: int, c: int, values: Four) -> None:
    for k in range(4):
        if c + k < sums.shape[1]:
            sums[r, c + k] += values[k]


@addressed
def accumulate(z: Matrix, shift: Vector, totals: Vector, products: Matrix, width: int) -> None:
    """Add z − shift to the totals, and its products to the lower triangle."""
    _add_products(z, shift, totals, products, width)


@summing_kernel
def _add_products(z: Array, shift: Array, totals: Array, products: Array, width: int) -> None:
    n = len(shift)
    for r in range(n):
        row, total = z[r], 0.0
        for i in range(width):
            total += row[i] - shift[r]
        totals[r] += total
    for r in range(0, n, 2):
        rows, centre = z[r], _shifts(shift, r)
        for c in range(0, r + 2, TILE):
            columns, centres = z[c], _shifts(shift, c)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
            for i in range(width):
                x = _less(_column(columns, i), centres)
                u, v = rows[i] - centre[0], rows[PITCH + i] - centre[1]
                a0, a1, a2, a3 = a0 + u * x[0], a1 + u * x[1], a2 + u * x[2], a3 + u * x[3]
                b0, b1, b2, b3 = b0 + v * x[0], b1 + v * x[1], b2 + v * x[2], b3 + v * x[3]
            _add_four(products, r, c, (a0, a1, a2, a3))
            if r + 1 < n:
                _add_four(products, r + 1, c, (b0, b1, b2, b3))
