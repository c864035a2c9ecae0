"""Telling growth from round-off: how far each eigenvalue of a matrix can be trusted."""

from typing import NamedTuple

import numpy as np

from magnusgen.runtime.laws.stationary.eigenvalues import eigenvalues_of
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS

ENTRY_ERROR = 64 * EPS  # of a coefficient, with a margin
_LARGEST_SPLIT = 1e-6  # Round-off splits a defective pair by about √ε of its size, and no more.


class Eigenvalues(NamedTuple):
    """Each array has a row for each matrix."""

    values: Array
    errors: Array


@np.errstate(all="ignore")
def eigenvalues_with_errors(stack: Array, entry_error: Array | float = ENTRY_ERROR) -> Eigenvalues:
    """Return the eigenvalues, and how far that relative error in each entry could move them.

    With left and right eigenvectors y and x, that is |y|ᵀ|A||x| / |yᵀx| times the error, whatever
    the units. So a slow mode is not judged by the round-off of a fast one that it does not touch.
    """
    values, right = np.linalg.eig(stack)
    values = values.astype(complex)
    is_singular = np.linalg.slogdet(right)[0] == 0
    right[is_singular] += 1e-100 * np.eye(stack.shape[-1])
    is_singular = np.linalg.slogdet(right)[0] == 0
    right[is_singular] += EPS * np.eye(stack.shape[-1])
    left = np.linalg.inv(right)
    left /= np.abs(left).max(2, keepdims=True)

    def paired(rows: Array, columns: Array) -> Array:
        return np.einsum("rik,rki->ri", rows, columns)

    overlap = paired(left, right)
    terms = paired(np.abs(left) @ np.abs(stack), np.abs(right))
    own_size = terms / paired(np.abs(left), np.abs(right))
    largest_split = _LARGEST_SPLIT * np.fmin(own_size, np.abs(values).max(1, keepdims=True))

    # LAPACK errs by a share of the whole matrix, which Rayleigh's quotient takes out again.
    correction = paired(left, stack @ right - right * values[:, None]) / overlap
    is_usable = np.abs(correction) < 1e3 * EPS * np.abs(values).max(1, keepdims=True)
    values += np.where(is_usable, correction, 0)
    entry_error = np.reshape(entry_error, (-1, 1))
    widest = np.maximum(
        largest_split * np.sqrt(entry_error / ENTRY_ERROR), entry_error * np.abs(values)
    )
    return Eigenvalues(
        values, np.nan_to_num(np.fmin(entry_error * terms / np.abs(overlap), widest))
    )


def growth_rates(drift: Array) -> Eigenvalues:
    """Return the eigenvalues of each L, with errors wherever the sign of growth is in doubt."""
    values = eigenvalues_of(drift)
    errors = np.zeros(values.shape)
    in_doubt = np.abs(values.real.max(1)) <= 10 * _LARGEST_SPLIT * np.abs(values).max(1)
    if in_doubt.any():
        values[in_doubt], errors[in_doubt] = eigenvalues_with_errors(drift[in_doubt])
    return Eigenvalues(values, errors)
