"""A grid's Fourier modes. Only the half that a real transform keeps is held, as one flat axis."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy  # Its fft loads on first use, which spares the import of a system's module.

from magnusgen.runtime.native.arrays import Array


class Modes:
    """The modes of a periodic grid, given as (coordinate, length, points) for each axis."""

    def __init__(self, grid: Sequence[tuple[str, float, int]]) -> None:
        self.shape = tuple(points for _, _, points in grid)
        self._half_shape = (*self.shape[:-1], self.shape[-1] // 2 + 1)
        self.count = math.prod(self._half_shape)
        self._lengths = np.array([length for _, length, _ in grid])[:, None]
        self._points = np.array(self.shape)[:, None]
        self._axes = tuple(range(-len(grid), 0))

    def _indices(self, shape: tuple[int, ...]) -> Array:
        return np.indices(shape).reshape(len(shape), -1)

    def wavenumbers(self, mirrored: bool = False) -> Array:
        """Return a row of k for each axis, and the same rows again with zeros at Nyquist's modes.

        With `mirrored`, they are those of each mode's conjugate.
        """
        index = self._indices(self._half_shape)
        if mirrored:
            index = -index % self._points
        signed = np.where(2 * index < self._points, index, index - self._points)
        k = 2 * np.pi * signed / self._lengths
        return np.vstack([k, np.where(2 * index == self._points, 0.0, k)])

    @cached_property
    def positions(self) -> Array:
        """The coordinates of every grid point, with a row for each axis."""
        return self._indices(self.shape) * self._lengths / self._points

    def conjugate_pairs(self) -> tuple[Array, Array]:
        """Return a number that each mode shares only with its conjugate, and which of them it is.

        The second is 1 or −1, or 0 for a mode that is its own conjugate and so is real.
        """
        index = self._indices(self._half_shape)
        own = np.ravel_multi_index(tuple(index), self.shape, mode="wrap")
        mirror = np.ravel_multi_index(tuple(-index), self.shape, mode="wrap")
        return np.minimum(own, mirror), np.sign(mirror - own)

    def forward(self, fields: Array) -> Array:
        """Transform the last axes from the grid to the held modes."""
        spectra = scipy.fft.rfftn(fields, axes=self._axes, norm="forward")
        return spectra.reshape(*fields.shape[: -len(self.shape)], self.count)

    def backward(self, spectra: Array) -> Array:
        """Transform the last axis from the held modes to the grid."""
        halves = spectra.reshape(*spectra.shape[:-1], *self._half_shape)
        return scipy.fft.irfftn(halves, self.shape, axes=self._axes, norm="forward")

    def folded(self, full: Array) -> Array:
        """Return the held modes of one array that has all, in the order of `fftn`."""
        return full[..., : self._half_shape[-1]].ravel()

    @cached_property
    def _sources(self) -> tuple[Array, Array]:
        """For every mode, the held one that gives it, and whether that is its conjugate."""
        index = self._indices(self.shape)
        is_conjugate = index[-1] >= self._half_shape[-1]
        held = np.where(is_conjugate, -index % self._points, index)
        return np.ravel_multi_index(tuple(held), self._half_shape), is_conjugate

    def unfolded(self, spectra: Array) -> Array:
        """Return all modes, in the order of `fftn`, from the held ones in the last axis."""
        source, is_conjugate = self._sources
        full = np.take(spectra, source, axis=-1)
        if np.iscomplexobj(full):
            np.conjugate(full, out=full, where=is_conjugate)
        return full.reshape(*spectra.shape[:-1], *self.shape)
