"""Means and spreads of batches, which merge without cancelling (Chan, Golub and LeVeque)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.native.arrays import Array


class Tally(NamedTuple):
    """The mean of some samples, and the sum of the squares of their deviations from it."""

    paths: int
    mean: Array
    squares: Array  # for vectors of modes, the products x x†

    @classmethod
    def of(cls, samples: Array, are_modes: bool = False) -> "Tally":
        """Return the tally of samples along the first axis."""
        mean = samples[0] + (samples - samples[0]).mean(0)  # which is exact if all are equal
        deviations = samples - mean
        if are_modes:
            products = np.einsum("p...ak,p...bk->...abk", deviations, deviations.conj())
            return cls(len(samples), mean, products)
        return cls(len(samples), mean, (deviations**2).sum(0))

    def merged(self, other: "Tally") -> "Tally":
        """Return the tally of both sets of samples."""
        paths = self.paths + other.paths
        gap = other.mean - self.mean
        are_modes = self.squares.ndim > gap.ndim
        between = gap[..., :, None, :] * gap[..., None, :, :].conj() if are_modes else gap**2
        squares = self.squares + other.squares + between * (self.paths * other.paths / paths)
        return Tally(paths, self.mean + gap * (other.paths / paths), squares)

    @property
    def variance(self) -> Array:
        """The unbiased estimate."""
        return self.squares / (self.paths - 1)


def merged_tallies(earlier: Mapping[str, Tally], later: Mapping[str, Tally]) -> dict[str, Tally]:
    """Merge tallies by name. The earlier may be empty."""
    return {name: earlier[name].merged(x) if earlier else x for name, x in later.items()}
