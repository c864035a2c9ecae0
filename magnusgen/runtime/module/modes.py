"""A grid's modes: Fourier's on a periodic axis, and sines or cosines between walls.

Only the half that a real transform keeps is held, as one flat axis. Each mode has a mean square of
1 over the box. Grids have the shape (…, states, *grid), and spectra (…, states, modes).
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its fft loads on first use, which spares the import of a system's module.

from magnusgen.runtime.native.arrays import Array


class _Waves(NamedTuple):
    """The waves that fit between two walls."""

    transform: str
    type: int
    lowest: float  # half waves in the first


_WAVES = {
    "value-value": _Waves("dst", 2, 1.0),
    "derivative-derivative": _Waves("dct", 2, 0.0),
    "value-derivative": _Waves("dst", 4, 0.5),
    "derivative-value": _Waves("dct", 4, 0.5),
}


class Modes:
    """The modes of a grid, given as (coordinate, length, points) for each axis."""

    def __init__(
        self, grid: Sequence[tuple[str, float, int]], walls: Sequence[Sequence[str]] = ()
    ) -> None:
        self.shape = tuple(points for _, _, points in grid)
        self._grid = grid
        self._walls = walls
        self.has_walls = np.array(
            [kind in _WAVES for kind in walls[0]] if walls else [False] * len(grid)
        )
        self._walled = np.flatnonzero(self.has_walls).tolist()
        periodic = np.flatnonzero(~self.has_walls).tolist()
        self._halved = periodic[-1:]
        self._half_shape = tuple(
            n // 2 + 1 if i in self._halved else n for i, n in enumerate(self.shape)
        )
        self.count = math.prod(self._half_shape)
        self._lengths = np.array([length for _, length, _ in grid])[:, None]
        self._points = np.array(self.shape)[:, None]
        self._axes = tuple(i - len(grid) for i in periodic)
        self._periodic_shape = [self.shape[i] for i in periodic]

    @property
    def is_periodic(self) -> bool:
        """Whether no axis has walls."""
        return not self._walled

    @cached_property
    def _held(self) -> Array:
        """The index of each held mode, with a row for each axis."""
        return np.indices(self._half_shape).reshape(len(self.shape), -1)

    def _conjugate(self, index: Array) -> Array:
        return np.where(self.has_walls[:, None], index, -index % self._points)

    def _signed(self, index: Array) -> Array:
        return np.where(2 * index < self._points, index, index - self._points)

    def axis_wavenumbers(self, i: int, state: int = 0) -> Array:
        """Return those of all the modes along axis i."""
        n = self.shape[i]
        if self.has_walls[i]:
            return (np.arange(n) + _WAVES[self._walls[state][i]].lowest) * np.pi / self._lengths[i]
        return 2 * np.pi * np.fft.ifftshift(np.arange(n) - n // 2) / self._lengths[i]

    def wavenumbers(self, mirrored: bool = False, state: int = 0) -> Array:
        """Return a row of k for each axis, and the same rows again with zeros at Nyquist's modes.

        With `mirrored`, they are those of each mode's conjugate.
        """
        index = self._conjugate(self._held) if mirrored else self._held
        k = np.array([self.axis_wavenumbers(i, state)[row] for i, row in enumerate(index)])
        is_nyquist = (2 * index == self._points) & ~self.has_walls[:, None]
        return np.vstack([k, np.where(is_nyquist, 0.0, k)])

    @cached_property
    def is_unaliased(self) -> Array:
        """Whether each mode's index is under a third of the points, on every periodic axis."""
        is_low = 3 * np.abs(self._signed(self._held)) < self._points
        return (is_low | self.has_walls[:, None]).all(0)

    def coordinates(self, i: int, halo: int = 0) -> Array:
        """Return the points along axis i, with so many more past each end."""
        index = np.arange(-halo, self.shape[i] + halo) + 0.5 * self.has_walls[i]
        return index * self._lengths[i] / self.shape[i]

    @cached_property
    def positions(self) -> Array:
        """The coordinates of every grid point, with a row for each axis."""
        axes = [self.coordinates(i) for i in range(len(self.shape))]
        return np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))

    @cached_property
    def conjugate_pairs(self) -> tuple[Array, Array]:
        """A number that each mode shares only with its conjugate, and which of them it is.

        The second is 1 or −1, or 0 for a mode that is its own conjugate and so is real.
        """
        own = np.ravel_multi_index(tuple(self._held), self.shape)
        mirror = np.ravel_multi_index(tuple(self._conjugate(self._held)), self.shape)
        return np.minimum(own, mirror), np.sign(mirror - own)

    @cached_property
    def twins(self) -> tuple[Array, Array]:
        """The modes that are the conjugates of other held ones, and those others."""
        mirror = self._conjugate(self._held)
        is_held = (mirror < np.array(self._half_shape)[:, None]).all(0)
        later = np.flatnonzero(is_held & (self.conjugate_pairs[1] < 0))
        return later, np.ravel_multi_index(tuple(mirror[:, later]), self._half_shape)

    def _between_walls(self, values: Array, inverse: bool, workers: int) -> Array:
        """Transform the axes that have walls, each state in its own waves."""
        dimensions = len(self.shape)
        for i in self._walled:
            kinds = [own[i] for own in self._walls]
            is_alike = len(set(kinds)) == 1
            parts = [values] if is_alike else np.split(values, len(kinds), -1 - dimensions)
            for a, part in enumerate(parts):
                waves = _WAVES[kinds[a]]
                transform = getattr(scipy.fft, "i" * inverse + waves.transform)
                parts[a] = transform(
                    part, waves.type, axis=i - dimensions, norm="ortho", workers=workers
                )
                parts[a] *= self.shape[i] ** (0.5 if inverse else -0.5)
            values = parts[0] if is_alike else np.concatenate(parts, -1 - dimensions)
        return values

    def forward(self, grids: Array, workers: int = 1) -> Array:
        """Transform the last axes from the grid to the held modes."""
        spectra = self._between_walls(grids, False, workers)
        if self._axes:
            spectra = scipy.fft.rfftn(spectra, axes=self._axes, norm="forward", workers=workers)
        spectra = np.ascontiguousarray(spectra, complex)
        return spectra.reshape(*grids.shape[: -len(self.shape)], self.count)

    def backward(self, spectra: Array, workers: int = 1) -> Array:
        """Transform the last axis from the held modes to the grid."""
        values = spectra.reshape(*spectra.shape[:-1], *self._half_shape)
        if self._axes:
            values = scipy.fft.irfftn(
                values, self._periodic_shape, self._axes, "forward", workers=workers
            )
        return self._between_walls(values.real, True, workers)

    def of_state(self, a: int) -> "Modes":
        """Return the modes of one state alone, whose arrays need no axis for the states."""
        if len({*map(tuple, self._walls)}) < 2:
            return self
        return self._by_walls[tuple(self._walls[a])]

    @cached_property
    def _by_walls(self) -> dict[tuple[str, ...], "Modes"]:
        return {tuple(own): Modes(self._grid, [own]) for own in self._walls}

    def filtered(self, grids: Array, factors: Array | None, workers: int = 1) -> Array:
        """Return the grids with each mode multiplied by its factor."""
        return self.backward(self.forward(grids, workers) * factors, workers)

    def white(self, normals: Array) -> Array:
        """Return modes of unit variance from standard normals at the points."""
        return self.forward(normals) * math.sqrt(math.prod(self.shape))

    def folded(self, full: Array) -> Array:
        """Return the held modes of an array that has all, in the order of `fftn`."""
        index: Any = ..., *map(slice, self._half_shape)
        held = full[index]
        return held.reshape(*full.shape[: -len(self.shape)], self.count)

    @cached_property
    def _sources(self) -> tuple[Array, Array]:
        """For every mode, the held one that gives it, and whether that is its conjugate."""
        index = np.indices(self.shape).reshape(len(self.shape), -1)
        is_conjugate = np.logical_or.reduce(index >= np.array(self._half_shape)[:, None])
        held = np.where(is_conjugate, self._conjugate(index), index)
        return np.ravel_multi_index(tuple(held), self._half_shape), is_conjugate

    def unfolded(self, spectra: Array, at_minus_k: Array | None = None) -> Array:
        """Return all modes, in the order of `fftn`, from the held ones in the last axis.

        The others are their conjugates, unless `at_minus_k` gives them.
        """
        source, is_conjugate = self._sources
        full = np.take(spectra, source, axis=-1)
        if at_minus_k is not None:
            full = np.where(is_conjugate, np.take(at_minus_k, source, axis=-1), full)
        elif np.iscomplexobj(full):
            np.conjugate(full, out=full, where=is_conjugate)
        return full.reshape(*spectra.shape[:-1], *self.shape)

    def point_variances(self, covariances: Array) -> Array:
        """Return each state's variance on the grid, from the covariances of independent modes.

        A wave's square is 1 ± cos 2kx, so the sum over the waves is one more transform.
        """
        variances = np.einsum("...aak->...ak", covariances).real
        sums = self.unfolded(variances).sum(self._axes, keepdims=True)
        dimensions = len(self.shape)
        for i in self._walled:
            n = self.shape[i]
            by_state = np.moveaxis(sums, (-1 - dimensions, i - dimensions), (0, -1))  # a view
            for own, values in zip(self._walls, by_state, strict=True):
                waves = _WAVES[own[i]]
                half_waves = np.arange(n) + waves.lowest
                weights = values * np.where(half_waves % n == 0, 0.5, 1.0)  # Those are flat.
                cosines = scipy.fft.ifft(
                    weights * np.exp(1j * np.pi * half_waves / n), norm="forward"
                )
                cosines = (cosines * np.exp(2j * np.pi * waves.lowest * np.arange(n) / n)).real
                sign = 1 if waves.transform == "dct" else -1
                values[...] = weights.sum(-1, keepdims=True) + sign * cosines
        return np.broadcast_to(np.maximum(sums, 0.0), (*variances.shape[:-1], *self.shape))

    def point_covariances(self, covariances: Array) -> Array:
        """Return the covariance of every two values, of shape (…, states, *grid, states, *grid)."""
        shape = covariances.shape[-2], *self.shape
        units = self.forward(np.eye(math.prod(shape)).reshape(-1, *shape))
        columns = self.backward(np.einsum("...abk,jbk->...jak", covariances, units))
        return columns.reshape(*covariances.shape[:-3], *shape, *shape) * math.prod(self.shape)


class Points:
    """Stands in for the modes where they couple: one real mode, whose states are all the values."""

    count = 1
    twins = np.empty(0, int), np.empty(0, int)
    conjugate_pairs = np.zeros(1, int), np.zeros(1, int)

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape

    def forward(self, grids: Array, workers: int = 1) -> Array:
        """Flatten the states and the grid."""
        return np.array(grids, float).reshape(*grids.shape[: -len(self._shape)], -1, 1)

    def backward(self, spectra: Array, workers: int = 1) -> Array:
        """Undo `forward`."""
        return spectra.real.reshape(*spectra.shape[:-2], *self._shape)

    white = forward

    def point_variances(self, covariances: Array) -> Array:
        """Return each state's variance on the grid."""
        return np.maximum(self.backward(np.einsum("...aak->...ak", covariances)), 0.0)

    def point_covariances(self, covariances: Array) -> Array:
        """Return the covariance of every two values."""
        return covariances.reshape(*covariances.shape[:-3], *self._shape, *self._shape)
