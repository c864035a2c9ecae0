"""What the generated functions return."""

from dataclasses import dataclass, field
from typing import Any

from magnusgen.runtime.abi import Array


@dataclass(frozen=True)
class Labels:
    """What a result is of."""

    name: str
    states: tuple[str, ...]
    grid: tuple[tuple[str, float, int], ...]
    params: dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    t: Array
    labels: Labels

    @property
    def params(self) -> dict[str, Any]:
        """The parameter values of the run."""
        return self.labels.params

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the result on matplotlib axes, new ones by default, and return them.

        A system shows each state's mean with a band of one standard deviation, and a few paths
        (options: `states`, `paths`). A field shows an image (option: `time`, an index into `t`).
        """
        from magnusgen.runtime.plots import plot

        return plot(self, ax, **options)

    def to_xarray(self) -> Any:
        """The result as an `xarray.Dataset` with named states or coordinates."""
        from magnusgen.runtime.datasets import to_xarray

        return to_xarray(self)

    def __repr__(self) -> str:
        grid = "×".join(str(points) for _, _, points in self.labels.grid)
        parts = [
            f"grid {grid}" if grid else f"n = {len(self.labels.states)}",
            f"{len(self.t)} times in [{self.t[0]:g}, {self.t[-1]:g}]",
        ]
        if isinstance(self, Paths | Statistics):
            parts += [f"{self.paths:,} path" + "s" * (self.paths > 1), f"seed {self.seed}"]
        return f"<{type(self).__name__} of {self.labels.name!r}: {', '.join(parts)}>"


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Result):
    """Sampled paths: `z[path, time]` is a state."""

    z: Array
    seed: int
    observables: dict[str, Array] = field(default_factory=dict)
    hit_time: Array | None = None

    @property
    def paths(self) -> int:
        return len(self.z)


@dataclass(frozen=True, eq=False, repr=False)
class Moments(Result):
    """The mean and spread at each time."""

    mean: Array
    std: Array
    _second: Array

    @property
    def cov(self) -> Array:
        """A system's covariance matrix."""
        if self.labels.grid:
            raise AttributeError("a field has .spectrum, each mode's variance, in place of .cov")
        return self._second

    @property
    def spectrum(self) -> Array:
        """The variance of each of a field's modes, in the order of `numpy.fft.fftn`."""
        if not self.labels.grid:
            raise AttributeError("only a field has .spectrum; a system has .cov")
        return self._second


@dataclass(frozen=True, eq=False)
class Estimate:
    """An observable's sampled mean at each time, its spread, and the mean's standard error."""

    mean: Array
    std: Array
    stderr: Array


@dataclass(frozen=True, eq=False, repr=False)
class Statistics(Moments):
    """Sampled moments. `survival` is the fraction of paths that `until` has not yet stopped."""

    paths: int
    seed: int
    observables: dict[str, Estimate] = field(default_factory=dict)
    survival: Array | None = None

    @property
    def stderr(self) -> Array:
        """The standard error of `mean`."""
        return self.std / self.paths**0.5


@dataclass(frozen=True, eq=False)
class Transition:
    """z(t1) = S z(t0) + b + N(0, cov)."""

    S: Array
    b: Array
    cov: Array


@dataclass(frozen=True, eq=False)
class FieldTransition:
    """Mode by mode, in the order of `numpy.fft.fftn`: ŵ(t1) = S ŵ(t0) + b + N(0, spectrum)."""

    S: Array
    b: Array
    spectrum: Array
