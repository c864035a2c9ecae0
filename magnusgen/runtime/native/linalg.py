"""Sums and products without allocation: loops for small or sparse matrices, else BLAS.

Arrays are contiguous, and matrices are n×n unless a docstring says otherwise. The first argument
receives the result.
"""

import math

import numpy as np

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.blas import (
    LARGEST_FOR_LOOPS,
    NOT_TRANSPOSED,
    TRANSPOSED,
    dgemm,
    dgemv,
)
from magnusgen.runtime.native.intrinsics import traced_as
from magnusgen.runtime.native.jit import inlined, kernel, summing_kernel
from magnusgen.runtime.native.operations import fma
from magnusgen.runtime.native.tracing.matrices import congruence
from magnusgen.runtime.native.workspace import flat, scratch

EPS = float(np.finfo(np.float64).eps)
TINY = 1e-280  # Smaller entries of a propagator count as zero, well before they become subnormal.

# Measured break-even points of dgemm against a loop that skips zeros.
_LOOPS_ALWAYS_WIN = 6  # rows, up to which its overhead is the whole cost
_BLAS_ALWAYS_WINS = 40  # rows, up to which it wins however sparse the matrix is
_SPARSE_RATIO = 8  # Beyond, the loop wins if at most one entry in this many is nonzero.


@kernel
def clear(out: Array) -> None:
    """out = 0, for any shape."""
    values = flat(out)
    for i in range(values.size):
        values[i] = 0.0


def _traced_assign(out: Array, factor: float, a: Array) -> None:
    out[...] = a * factor


@traced_as(_traced_assign)
@kernel
def assign(out: Array, factor: float, a: Array) -> None:
    """out = factor·a, for any shape."""
    target = flat(out)
    source = flat(a)
    for i in range(target.size):
        target[i] = factor * source[i]


@kernel
def add(out: Array, factor: float, a: Array) -> None:
    """out += factor·a, for any shape."""
    target = flat(out)
    source = flat(a)
    for i in range(target.size):
        target[i] = fma(factor, source[i], target[i])


@kernel
def all_finite(a: Array) -> bool:
    """Return whether no entry is infinite or NaN."""
    values = flat(a)
    finite = True
    for i in range(values.size):
        finite &= abs(values[i]) < math.inf
    return finite


@kernel
def set_identity(out: Array) -> None:
    """out = I. Given a packed transition's values, that sets S = I, Σ = 0 and b = 0."""
    clear(out)
    for i in range(out.shape[1]):
        out[i, i] = 1.0


@kernel
def transpose(a: Array) -> None:
    """a = aᵀ."""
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
def _is_dense(a: Array) -> bool:
    """Return whether a large matrix has enough nonzero entries for BLAS to pay."""
    values = flat(a)
    count = 0
    for i in range(values.size):
        count += values[i] != 0.0
    return count * _SPARSE_RATIO > values.size


@kernel
def _add_product(out: Array, factor: float, a: Array, transposed: bool, b: Array) -> None:
    """out += factor·a b, or with `transposed` factor·aᵀ b."""
    n = len(a)
    if n > _LOOPS_ALWAYS_WIN and (n <= _BLAS_ALWAYS_WINS or _is_dense(a)):
        size = np.int32(n)
        form = TRANSPOSED if transposed else NOT_TRANSPOSED
        dgemm((NOT_TRANSPOSED, form, size, size, size, factor, b, size, a, size, 1.0, out, size))
        return
    for i in range(n):
        for k in range(n):
            if a[i, k] != 0.0:
                weight = factor * a[i, k]
                target = out[k if transposed else i]
                source = b[i if transposed else k]
                for j in range(n):
                    target[j] = fma(weight, source[j], target[j])


@inlined
def add_product(out: Array, factor: float, a: Array, b: Array) -> None:
    """out += factor·a b, which is quickest when a is the sparser."""
    _add_product(out, factor, a, False, b)


@inlined
def add_transposed_product(out: Array, factor: float, a: Array, b: Array) -> None:
    """out += factor·aᵀ b."""
    _add_product(out, factor, a, True, b)


@kernel
def add_rectangular_product(out: Array, factor: float, a: Array, b: Array) -> None:
    """out += factor·a b, for dense matrices a of shape (m, k) and b of shape (k, n)."""
    m = np.int32(len(a))
    k = np.int32(len(b))
    n = np.int32(b.shape[1])
    dgemm((NOT_TRANSPOSED, NOT_TRANSPOSED, n, m, k, factor, b, n, a, k, 1.0, out, n))


@kernel
def add_gram(out: Array, q: Array) -> None:
    """out += q qᵀ, for q of shape (n, m)."""
    if len(q) > LARGEST_FOR_LOOPS and _is_dense(q):
        n = np.int32(len(q))
        m = np.int32(q.shape[1])
        dgemm((TRANSPOSED, NOT_TRANSPOSED, n, n, m, 1.0, q, m, q, m, 1.0, out, n))
        return
    for i in range(len(q)):
        for k in range(q.shape[1]):
            if q[i, k] != 0.0:
                for j in range(len(q)):
                    out[i, j] += q[i, k] * q[j, k]


@kernel
def add_combination(out: Array, factor: float, weights: Array, first: Array, stride: int) -> None:
    """out += factor·Σ weights[k] x_k, for vectors x_k that start k·stride floats after `first`."""
    size = np.int32(len(out))
    count = np.int32(len(weights))
    one = np.int32(1)
    apart = np.int32(stride)
    dgemv((NOT_TRANSPOSED, size, count, factor, first, apart, weights, one, 1.0, out, one))


def _traced_multiply(out: Array, a: Array, b: Array) -> None:
    out[...] = a @ b


@traced_as(_traced_multiply)
@kernel
def multiply(out: Array, a: Array, b: Array) -> None:
    """out = a b."""
    clear(out)
    add_product(out, 1.0, a, b)


@summing_kernel
def add_matvec(out: Array, factor: float, a: Array, x: Array) -> None:
    """out += factor·a x, for vectors out and x."""
    for i in range(len(out)):
        total = 0.0
        for j in range(len(x)):
            total += a[i, j] * x[j]
        out[i] += factor * total


def _traced_add_congruence(out: Array, factor: float, s: Array, x: Array) -> None:
    out[...] = congruence(s, x * factor, out)


@traced_as(_traced_add_congruence)
@kernel
def add_congruence(out: Array, factor: float, s: Array, x: Array) -> None:
    """out += factor·s x sᵀ, for symmetric x and out. out may be x."""
    product = scratch(len(s), len(s))
    multiply(product, s, x)
    transpose(product)
    add_product(out, factor, s, product)
    for i in range(len(out)):
        for j in range(i):
            out[i, j] = out[j, i] = 0.5 * out[i, j] + 0.5 * out[j, i]
