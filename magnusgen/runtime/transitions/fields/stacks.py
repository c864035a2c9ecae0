"""Algebra on a small matrix for each mode, held with the shape (…, rows, columns, modes)."""

import numpy as np

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import ROUNDOFF_VARIANCE


def product(a: Array, b: Array) -> Array:
    """Return a b."""
    if a.shape[-2] == 1:
        return a * b
    if a.shape[-1] == b.shape[-1] == 1:  # One large matrix is for BLAS.
        return (a[..., 0] @ b[..., 0])[..., None]
    return np.einsum("...abk,...bck->...ack", a, b)


def acted(a: Array, x: Array) -> Array:
    """Return a x, for vectors of the shape (…, rows, modes)."""
    return product(a, x[..., None, :])[..., 0, :]


def adjoint(a: Array) -> Array:
    """Return the conjugate transpose."""
    return a.swapaxes(-3, -2).conj()


def sandwich(s: Array, x: Array) -> Array:
    """Return s x s†, for Hermitian x."""
    if s.shape[-3:-1] == (1, 1):
        return np.abs(s) ** 2 * x
    result = product(product(s, x), adjoint(s))
    return (result + adjoint(result)) / 2


def factored(covariance: Array) -> Array:
    """Return F for which F F† is the covariance, by Cholesky's rule with pivots.

    A direction whose variance is round-off gets no noise, so conserved quantities hold.
    """
    m = covariance.shape[-2]
    variances = np.maximum(np.einsum("...aak->...ak", covariance).real, 0.0)
    if m == 1:
        return np.sqrt(variances)[..., None, :]
    std = np.sqrt(variances)
    inverse = np.divide(1.0, std, out=np.zeros_like(std), where=std > 0)
    rest = covariance * inverse[..., :, None, :] * inverse[..., None, :, :]
    factor = np.zeros_like(rest)
    ties = 1 - 1e-6 * np.arange(m)[:, None] / m  # so that rounding does not choose among equals
    for j in range(m):
        left = np.einsum("...aak->...ak", rest).real
        pivot = (left * ties).argmax(-2)[..., None, :]
        size = np.take_along_axis(left, pivot, -2)
        scale = np.where(size > ROUNDOFF_VARIANCE * m, size, np.inf) ** -0.5
        column = np.take_along_axis(rest, pivot[..., None, :], -2)[..., 0, :] * scale
        factor[..., j, :] = column
        rest = rest - column[..., :, None, :] * column[..., None, :, :].conj()
    return factor * std[..., None, :]
