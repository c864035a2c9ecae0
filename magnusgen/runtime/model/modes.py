"""A grid's Fourier modes. Only the half that a real transform keeps is held, as one flat axis."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy  # Its fft loads on first use, which spares the import of a system's module.

from magnusgen.runtime.native.arrays import Array


class Modes:
    def __init__(self, grid: Sequence[tuple[str, float, int]]) -> None:
        self._lengths = np.array([length for _, length, _ in grid])[:, None]
        self.shape = tuple(points for _, _, points in grid)
        self._half = (*self.shape[:-1], self.shape[-1] // 2 + 1)
        self._axes = tuple(range(-len(grid), 0))
        self._points = np.array(self.shape)[:, None]
        self.count = math.prod(self._half)

    def _index(self, shape: tuple[int, ...]) -> Array:
        return np.indices(shape).reshape(len(shape), -1)

    def wavenumbers(self, mirrored: bool = False) -> Array:
        """A row for each axis, and the same rows again with zeros at the Nyquist modes."""
        index = self._index(self._half) * (-1 if mirrored else 1) % self._points
        k = (
            2
            * np.pi
            * np.where(2 * index < self._points, index, index - self._points)
            / self._lengths
        )
        return np.vstack([k, np.where(2 * index == self._points, 0.0, k)])

    @cached_property
    def positions(self) -> Array:
        return self._index(self.shape) * self._lengths / self._points

    def _flat(self, index: Array) -> Array:
        return np.ravel_multi_index(tuple(index), self.shape, mode="wrap")

    def pairing(self) -> tuple[Array, Array]:
        """A number that each mode shares only with its conjugate, and which of the two it is.

        The second is 1 or −1, or 0 for a mode that is its own conjugate and so is real.
        """
        index = self._index(self._half)
        own, mirror = self._flat(index), self._flat(-index)
        return np.minimum(own, mirror), np.sign(mirror - own)

    def forward(self, fields: Array) -> Array:
        spectra = scipy.fft.rfftn(fields, axes=self._axes, norm="forward")
        return spectra.reshape(*fields.shape[: -len(self.shape)], self.count)

    def backward(self, spectra: Array) -> Array:
        halves = spectra.reshape(*spectra.shape[:-1], *self._half)
        return scipy.fft.irfftn(halves, self.shape, axes=self._axes, norm="forward")

    def kept(self, full: Array) -> Array:
        """The held half of one array in the order of `fftn`."""
        return full[..., : self._half[-1]].ravel()

    @cached_property
    def _origins(self) -> tuple[Array, Array]:
        index = self._index(self.shape)
        dropped = index[-1] >= self._half[-1]
        held = np.where(dropped, -index % self._points, index)
        return np.ravel_multi_index(tuple(held), self._half), dropped

    def unfolded(self, spectra: Array) -> Array:
        """All modes, in the order of `fftn`."""
        origin, dropped = self._origins
        full = np.take(spectra, origin, axis=-1)
        if np.iscomplexobj(full):
            np.conjugate(full, out=full, where=dropped)
        return full.reshape(*spectra.shape[:-1], *self.shape)
