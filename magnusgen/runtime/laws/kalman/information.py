"""The information on a fit's coordinates: some that all records share, and some of each one's own.

No record tells of another's own coordinates, so the matrix has the shape of an arrow. Everything
here eliminates the own ones record by record, and so takes time in proportion to their number. A
vector has the shared coordinates first, and then those of each record in turn.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.native.arrays import Array


class Axes(NamedTuple):
    """Independent moves of one standard error. One that the data do not determine is 0."""

    shared: Array  # rows that are whole vectors: a shared move, and how each record follows it
    own: Array  # for each record, rows in its own coordinates

    def _own_part(self, vector: Array) -> Array:
        records, _, each = self.own.shape
        return vector[len(vector) - records * each :].reshape(records, each, 1)

    def rise(self, gradient: Array) -> float:
        """Return ½ gᵀ C g, for the covariance C that these moves make up."""
        along = self.shared @ gradient
        return float(along @ along + np.sum((self.own @ self._own_part(gradient)) ** 2)) / 2

    def step(self, gradient: Array) -> Array:
        """Return C g."""
        step = (self.shared @ gradient) @ self.shared
        self._own_part(step)[:] += self.own.mT @ (self.own @ self._own_part(gradient))
        return step

    def covariance(self) -> Array:
        """Return C."""
        cov = self.shared.T @ self.shared
        places = self._own_part(np.arange(len(cov)))
        cov[places, places.mT] += self.own.mT @ self.own
        return cov

    def as_moves(self) -> Array:
        """Return whole vectors: the shared moves, and then each own move of all records at once."""
        records, count, each = self.own.shape
        own = np.zeros((count, self.shared.shape[1]))
        own[:, own.shape[1] - records * each :] = self.own.swapaxes(0, 1).reshape(
            count, records * each
        )
        return np.concatenate([self.shared, own])

    def through(self, moves: "Axes") -> "Axes":
        """Return the same axes in the coordinates of these moves, of which they are amounts."""
        count = len(moves.shared)
        shared = self.shared[:, :count] @ moves.shared
        for row, given in zip(shared, self.shared, strict=True) if self.own.size else ():
            moves._own_part(row)[:] += moves.own.mT @ self._own_part(given)
        return Axes(shared, self.own @ moves.own)


def _whitening(matrices: Array, flat: float) -> tuple[Array, Array]:
    """Return as rows the axes over the roots of their sizes, and apart those under `flat`."""
    if not matrices.size:
        return matrices, matrices
    sizes, vectors = np.linalg.eigh(matrices)
    is_kept = (sizes >= flat)[..., None]
    return vectors.mT * (
        is_kept / np.sqrt(np.maximum(sizes, flat))[..., None]
    ), vectors.mT * ~is_kept


class Information(NamedTuple):
    """A symmetric matrix in the shape of an arrow."""

    shared: Array  # (k, k)
    cross: Array  # (records, q, k)
    own: Array  # (records, q, q)

    @classmethod
    def summed(cls, matrices: Array, k: int) -> "Information":
        """Add up each record's matrix, which is in the k shared coordinates and then its own."""
        return cls(matrices[:, :k, :k].sum(0), matrices[:, k:, :k], matrices[:, k:, k:])

    def diagonal(self) -> Array:
        """Return the diagonal."""
        return np.concatenate([self.shared.diagonal(), self.own.diagonal(0, 1, 2).ravel()])

    def is_finite(self) -> bool:
        """Return whether every entry is."""
        return bool(np.isfinite(self.diagonal()).all())

    def _parts(self, vector: Array) -> tuple[Array, Array]:
        k = len(self.shared)
        return vector[:k], vector[k:].reshape(*self.own.shape[:2], 1)

    def scaled(self, units: Array) -> "Information":
        """Return the information on coordinates that are measured in these units."""
        shared, own = self._parts(units)
        return Information(
            self.shared * shared * shared[:, None],
            self.cross * own * shared,
            self.own * own * own.mT,
        )

    def solver(self, added: Array) -> Callable[[Array], Array]:
        """Return the function that solves with this matrix, plus that on its diagonal."""
        to_shared, to_own = self._parts(added)
        reduced = self.shared + np.diag(to_shared)
        if not self.own.size:
            return np.linalg.inv(reduced).__matmul__
        inverses = np.linalg.inv(self.own + to_own * np.eye(self.own.shape[1]))
        following = inverses @ self.cross
        inverse = np.linalg.inv(reduced - (self.cross.mT @ following).sum(0))

        def solve(vector: Array) -> Array:
            shared, own = self._parts(vector)
            shared = inverse @ (shared - (following.mT @ own).sum(0)[:, 0])
            return np.append(shared, (inverses @ own)[..., 0] - following @ shared)

        return solve

    def axes(self, flat: float) -> tuple[Axes, Axes]:
        """Return the moves of one standard error, and the directions with less than `flat`."""
        own, own_flat = _whitening(self.own, flat)
        if not self.own.size:
            shared, shared_flat = _whitening(self.shared, flat)
            return Axes(shared, own), Axes(shared_flat, own_flat)
        whitened = own @ self.cross
        following = -(own.mT @ whitened).reshape(self.own[..., 0].size, len(self.shared))
        whole = np.hstack([np.eye(len(self.shared)), following.T])
        shared, shared_flat = _whitening(self.shared - (whitened.mT @ whitened).sum(0), flat)
        return Axes(shared @ whole, own), Axes(shared_flat @ whole, own_flat)
