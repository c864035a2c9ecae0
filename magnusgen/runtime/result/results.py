"""What the generated functions return."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from magnusgen.extras import optional
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.result import datasets, plots
from magnusgen.runtime.result.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


@dataclass(frozen=True, eq=False, repr=False)
class Labelled(ABC):
    labels: Labels

    @property
    def params(self) -> dict[str, float | Array]:
        """The parameter values of the run."""
        return self.labels.params

    @property
    def kernels(self) -> tuple[str, ...]:
        """The names of the kernels that took the run's steps."""
        return self.labels.kernels

    def plot(self, ax: "Axes | None" = None, **options: object) -> "Axes":
        """Draw the result on matplotlib axes, new ones by default, and return them.

        The option `states` picks among a system's. Sampled ones also take `paths`, how many to
        draw, and a field takes `time`, an index into `t`.
        """
        if ax is None:
            ax = optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        ax.set_title(plots.text(self.labels.name))
        self._draw(ax, **options)
        return ax

    @abstractmethod
    def _draw(self, ax: "Axes", *unused: Any, **options: Any) -> None: ...

    @abstractmethod
    def to_xarray(self) -> "Dataset":
        """The result as an `xarray.Dataset` with named states or coordinates."""


@dataclass(frozen=True, eq=False, repr=False)
class Result(Labelled):
    """What has states at a run's times."""

    t: Array

    def _draw(self, ax: "Axes", **options: Any) -> None:
        draw: Callable[..., None] = plots.draw_field if self.labels.grid else plots.draw_system
        draw(self._series(), ax, **options)

    def to_xarray(self) -> "Dataset":
        return datasets.dataset(self.labels, {"t": self.t}, self._contents())

    def _at(self, places: Array | None) -> Self:
        """The result at these of its times; with None, at all."""
        if places is None:
            return self

        def taken(name: str, x: Any) -> Any:
            if isinstance(x, dict):
                return {key: taken("t", value) for key, value in x.items()}
            if isinstance(x, Estimate):
                return Estimate(**taken(name, vars(x)))
            if not isinstance(x, np.ndarray) or name == "hit_time":
                return x
            own = 2 if name == "_second" else 1  # the axes that follow time
            return x.take(
                places, -1 if name in ("t", "survival") else -1 - (len(self.labels.grid) or own)
            )

        return replace(self, **{name: taken(name, x) for name, x in vars(self).items()})

    @abstractmethod
    def _series(self) -> plots.Series: ...

    @abstractmethod
    def _contents(self) -> datasets.Contents: ...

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
    outputs: dict[str, Array] = field(default_factory=dict)  # with their errors of measurement

    @property
    def paths(self) -> int:
        return len(self.z)

    def _series(self) -> plots.Series:
        return plots.Series(self.labels, self.t, self.z, None)

    def _contents(self) -> datasets.Contents:
        others = {} if self.hit_time is None else {"hit_time": (["path"], self.hit_time)}
        series = self.observables | self.outputs
        named = {name: (["path", "t"], values) for name, values in series.items()}
        facts = {"seed": self.seed, "paths": self.paths}
        return datasets.Contents(["path"], {"z": self.z}, None, others, named, facts)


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

    def _series(self) -> plots.Series:
        return plots.Series(self.labels, self.t, self.mean, self.std)

    def _contents(self) -> datasets.Contents:
        lead = ["sweep"] * (self.mean.ndim - (len(self.labels.grid) or 1) - 1)
        return datasets.Contents(
            lead, {"mean": self.mean, "std": self.std}, self._second, {}, {}, {}
        )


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

    def _contents(self) -> datasets.Contents:
        contents = super()._contents()
        contents.states["stderr"] = self.stderr
        contents.attributes.update(seed=self.seed, paths=self.paths)
        if self.survival is not None:
            contents.others["survival"] = ["t"], self.survival
        for name, estimate in self.observables.items():
            contents.named.update(
                {f"{name}_{part}": (["t"], x) for part, x in vars(estimate).items()}
            )
        return contents


@dataclass(frozen=True, eq=False)
class Transition:
    """z(t1) = S z(t0) + b + N(0, cov)."""

    S: Array
    b: Array
    cov: Array
    kernels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class FieldTransition:
    """Mode by mode, in the order of `numpy.fft.fftn`: ŵ(t1) = S ŵ(t0) + b + N(0, spectrum)."""

    S: Array
    b: Array
    spectrum: Array
    kernels: tuple[str, ...] = ()


def deviations(cov: Array) -> Array:
    std = np.empty(cov.shape[:-1])
    if cov.size > 1000 * cov.shape[-1] ** 2:  # numpy is slow along a short last axis
        for i in range(cov.shape[-1]):
            np.maximum(cov[..., i, i], 0.0, out=std[..., i])
    else:
        np.maximum(cov.diagonal(0, -2, -1), 0.0, out=std)
    return np.sqrt(std, out=std)
