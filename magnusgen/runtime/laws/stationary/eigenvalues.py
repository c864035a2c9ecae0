"""Eigenvalues of stacks of matrices, and of long products that cannot be formed.

A product's small eigenvalues are lost in its large ones' round-off. Orthogonal iteration through
its factors keeps them (Golub and Van Loan, *Matrix Computations*, section 7.3.2).
"""

import itertools
import math

import numpy as np

from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, distinct_rows
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.workspace import scratch

_MOST_SWEEPS = 24  # Eigenvalues that are an e-fold apart separate by 1e-10 in as many.
_SEPARATED = 1e-12  # the coupling below the diagonal, at which two blocks count as apart
_LARGEST_LOG_RATIO = 300.0  # so that a ratio of sizes cannot overflow


@np.errstate(all="ignore")
def eigenvalues_of(stack: Array) -> Array:
    """Return the complex eigenvalues of each matrix. Those of 2×2 ones have a quicker formula."""
    if stack.shape[-1] != 2:
        return np.linalg.eigvals(stack).astype(complex)
    (a, b), (c, d) = np.moveaxis(stack, 0, -1)
    middle = (a + d) / 2
    discriminant = ((a - d) / 2) ** 2 + b * c
    is_pair = discriminant < 0
    root = np.sqrt(np.abs(discriminant))
    larger = middle + np.copysign(root, middle)
    values = np.empty((len(stack), 2), complex)
    values.real[:, 0] = np.where(is_pair, middle, larger)
    values.real[:, 1] = np.where(is_pair | (larger == 0), middle, (a * d - b * c) / larger)
    values.imag = np.where(is_pair, root, 0.0)[:, None] * [1, -1] + 0.0  # with no −0
    for row in np.flatnonzero(~np.isfinite(values).all(1)):
        values[row] = np.linalg.eigvals(stack[row])
    return values


@kernel
def _orthonormalise(q: Array, r: Array) -> None:
    """Replace the rows of q, which are the columns of an n×n matrix, by those of Q in Q R."""
    n = len(q)
    la.clear(r)
    for j in range(n):
        for _ in range(2):  # Gram and Schmidt's rule is stable if it is repeated.
            for i in range(j):
                overlap = 0.0
                for k in range(n):
                    overlap += q[i, k] * q[j, k]
                la.add(q[j], -overlap, q[i])
                r[i, j] += overlap
        for k in range(n):
            r[j, j] = math.hypot(r[j, j], q[j, k])
        la.assign(q[j], 1.0 / r[j, j], q[j])


@entry
def _sweep(factors: Array, bases: Array, logs: Array, triangles: Array) -> None:
    """Carry each row's basis through its factors, of shape (rows, count, n, n).

    The product of the R's is diag(exp(logs)) times a unit triangle.
    """
    n = bases.shape[1]
    moved = scratch(n, n)
    r = scratch(n, n)
    for row in range(len(factors)):
        q = bases[row]
        sizes = logs[row]
        triangle = triangles[row]
        la.clear(sizes)
        la.set_identity(triangle)
        for factor in factors[row]:
            la.clear(moved)
            for j in range(n):
                la.add_matvec(moved[j], 1.0, factor, q[j])
            _orthonormalise(moved, r)
            la.assign(q, 1.0, moved)
            for i in range(n):
                for k in range(i + 1, n):
                    ratio = math.exp(min(sizes[k] - sizes[i], _LARGEST_LOG_RATIO))
                    la.add(triangle[i], r[i, k] / r[i, i] * ratio, triangle[k])
                sizes[i] += math.log(r[i, i])


def _equilibrated(factors: Array) -> Array:
    """Return the factors in units that make their entries alike in size."""
    from scipy.linalg import matrix_balance

    sizes = np.abs(factors).mean((0, 1))
    scale = matrix_balance(sizes - np.diag(np.diag(sizes)), False, separate=True)[1][0]
    return np.ascontiguousarray(factors * scale / scale[:, None])


def log_eigenvalues_of_product(factors: Array) -> Array:
    """Return the logarithms of the eigenvalues of each row's product.

    The iteration makes it block triangular, with eigenvalues of like size in each block.
    """
    factors = _equilibrated(factors)
    rows = len(factors)
    n = factors.shape[-1]
    generic_basis = np.linalg.qr(np.cos(np.arange(1.0, n * n + 1) ** 2).reshape(n, n))[0]
    bases = np.tile(generic_basis, (rows, 1, 1))
    logs = np.empty((rows, n))
    triangles = np.empty((rows, n, n))
    for sweep in range(_MOST_SWEEPS):
        before = bases.copy()
        _sweep(factors, bases, logs, triangles)
        rotation = before @ bases.mT
        couplings = [np.abs(rotation[:, k:, :k]).max((1, 2)) for k in range(1, n)]
        splits = np.reshape(couplings, (n - 1, rows)).T < _SEPARATED
        if sweep > 1 and (splits | (np.abs(np.diff(logs)) < 1)).all():
            break
    result = np.empty((rows, n), complex)
    patterns, which = distinct_rows(splits.astype(float))
    for i, pattern in enumerate(patterns):
        alike = which == i
        for a, b in itertools.pairwise([0, *np.flatnonzero(pattern) + 1, n]):
            top = logs[alike, a:b].max(1, keepdims=True)
            block = np.exp(logs[alike, a:b] - top)[..., None] * triangles[alike, a:b, a:b]
            result[alike, a:b] = top + np.log(eigenvalues_of(rotation[alike, a:b, a:b] @ block))
    return result
