"""The passes over the modes in a step that Python leads. Vectors are (paths, states, modes)."""

from typing import NamedTuple

import numpy as np

from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.native.jit import entry, kernel, summing_kernel
from magnusgen.runtime.native.workspace import flat


@kernel
def _add_complex_products(out: Array, factors: Array, x: Array) -> None:
    for k in range(len(out)):
        out[k] += factors[k] * x[k]


@entry
def add_scaled(out: Array, row: int, factors: Array, x: Array) -> None:
    """Add factors·x to that row of each path."""
    for path in range(len(out)):
        _add_complex_products(out[path, row], factors, x[path])


@entry
def _add_by_mode(out: Array, matrices: Array, is_used: Array, x: Array) -> None:
    for path in range(len(out)):
        for a in range(len(matrices)):
            for b in range(matrices.shape[1]):
                if is_used[a, b]:
                    _add_complex_products(out[path, a], matrices[a, b], x[path, b])


@entry
def _add_dense(out: Array, matrix: Array, x: Array) -> None:
    for path in range(len(out)):
        la.add_matvec(flat(out[path]), 1.0, matrix, flat(x[path]))


class ModeMatrices(NamedTuple):
    """A matrix for each mode of each of some steps, and which entries any of them has."""

    values: Array
    is_used: Array

    @classmethod
    def of(cls, values: Array, is_dense: bool) -> "ModeMatrices":
        """Hold them as the kernels take them: complex, or one dense real matrix a step."""
        if is_dense:
            return cls(np.ascontiguousarray(values[..., 0], float), np.empty((0, 0), bool))
        return cls(np.ascontiguousarray(values, complex), np.array(values.any((0, 3))))

    def add_product(self, out: Array, step: int, x: Array) -> None:
        """out += M x. No path's bits depend on another's."""
        if self.is_used.size:
            _add_by_mode(out, writable(self.values[step]), writable(self.is_used), x)
        else:
            _add_dense(out, writable(self.values[step]), x)


@summing_kernel
def _correct_row(z: Array, correction: Array, earlier: Array, old: Array, sums: Array) -> None:
    changes = 0.0
    moves = 0.0
    for i in range(len(z)):
        z[i] += correction[i]
        changes += (correction[i] - earlier[i]) ** 2
        moves += (z[i] - old[i]) ** 2
    sums[0] += changes
    sums[1] += moves


@entry
def add_correction(sums: Array, z: Array, correction: Array, earlier: Array, old: Array) -> None:
    """Add the correction to z, and the squares that measure its error to each state's sums."""
    for path in range(len(z)):
        for a in range(z.shape[1]):
            _correct_row(z[path, a], correction[path, a], earlier[path, a], old[path, a], sums[a])


@entry
def make_field_real(z: Array, modes: Array, conjugates: Array) -> None:
    """Make each of those modes the exact conjugate of its partner, which may be itself.

    Rounding leaves a difference, which is no part of the field. So no force holds it back, and
    in an unstable mode it would grow until it swamped the rest.
    """
    for path in range(len(z)):
        for a in range(z.shape[1]):
            row = z[path, a]
            for i in range(len(modes)):
                mean = 0.5 * (row[modes[i]] + row[conjugates[i]].conjugate())
                row[conjugates[i]] = mean.conjugate()
                row[modes[i]] = mean
