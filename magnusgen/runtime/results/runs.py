"""What the calls that run a model from a start return."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from magnusgen.extras import optional
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.resources.memory import require_memory
from magnusgen.runtime.results.base import Result
from magnusgen.runtime.results.datasets import Contents, dataset
from magnusgen.runtime.results.field_plots import animate_field, draw_field
from magnusgen.runtime.results.plots import TimeSeries, draw_system
from magnusgen.runtime.results.storage import Storable

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from xarray import Dataset

_LARGEST_STORED_COV = 2**24  # floats
_MANY_MATRICES = 1000  # from which numpy's slowness along a short last axis matters


@dataclass(frozen=True, eq=False, repr=False)
class ResultOverTime(Result):
    """A result that has states at a run's times."""

    t: Array

    def _draw(self, ax: "Axes", **options: Any) -> None:
        draw: Callable[..., None] = draw_field if self.labels.grid else draw_system
        draw(self._series(), ax, **options)

    def _dataset(self) -> "Dataset":
        return dataset(self.labels, {"t": self.t}, self._contents())

    def animate(self, *, states: object = None, interval: float = 80) -> "FuncAnimation":
        """Show a field's first path, or its mean, from each output to the next.

        Parameters
        ----------
        states : optional
            Which to show, by name or number. By default, all.
        interval : float, default 80
            The milliseconds between frames.

        Returns
        -------
        matplotlib.animation.FuncAnimation
            Keep it in a variable while it plays, or call its `save("run.gif")`.

        Raises
        ------
        ValueError
            If the result is a system's.
        ModuleNotFoundError
            If matplotlib, the `plot` extra, is not installed.

        Examples
        --------
        >>> import magnusgen as mg, sympy as sp
        >>> x = sp.Symbol("x")
        >>> w = sp.Function("w")(x)
        >>> heat = mg.build(mg.Field(w, w.diff(x, 2), C=1, grid={x: (4, 4)}))
        >>> "<img" in heat.simulate(0, [0, 1], seed=0).animate().to_jshtml()
        True
        """
        if not self.labels.grid:
            raise ValueError("animate is for a field; a system's paths are drawn by plot")
        figure = optional("matplotlib.pyplot", "plot").figure(layout="constrained")
        return animate_field(self._series(), figure, states, interval)

    def _at(self, index: Array | None) -> Self:
        """Return the result at these of its times; with None, at all."""
        if index is None:
            return self

        def taken(name: str, x: Any, axis: int) -> Any:
            if isinstance(x, dict):
                return {key: taken(name, value, -1) for key, value in x.items()}
            if isinstance(x, Estimate):
                return Estimate(**taken(name, vars(x), -1))
            if not isinstance(x, np.ndarray) or name == "hit_time":
                return x
            return x.take(index, axis if x.ndim > 1 else 0)

        time_axis = self._series().values.ndim - self.labels.state_axes - 1
        fields = {name: taken(name, x, time_axis) for name, x in vars(self).items()}
        return replace(self, **fields)

    @abstractmethod
    def _series(self) -> TimeSeries:
        """Return what is drawn."""

    @abstractmethod
    def _contents(self) -> Contents:
        """Return what a dataset holds."""

    def __repr__(self) -> str:
        grid = "×".join(str(points) for _, _, points in self.labels.grid)
        facts = [
            *[f"n = {len(self.labels.states)}"] * bool(self.labels.states),
            *[f"grid {grid}"] * bool(grid),
            f"{len(self.t)} times in [{self.t[0]:g}, {self.t[-1]:g}]",
        ]
        if isinstance(self, Paths | Statistics):
            facts += [
                f"{self.paths:,} {'paths' if self.paths > 1 else 'path'}",
                f"seed {self.seed}",
            ]
        return f"<{type(self).__name__} of {self.labels.name!r}: {', '.join(facts)}>"


@dataclass(frozen=True, eq=False, repr=False)
class Paths(ResultOverTime):
    """Sampled paths, as `simulate` returns them.

    Attributes
    ----------
    t : ndarray, shape (times,)
    z : ndarray, shape (paths, times, n), or (paths, times, n, *grid) for a field
    seed : int
        The seed that gives these paths again.
    observables : dict of ndarray, shape (paths, times)
    hit_time : ndarray of shape (paths,), or None
        With `until`, when each path stopped, or infinity.
    outputs : dict of ndarray, shape (paths, times)
        The model's outputs, with their errors of measurement.

    Examples
    --------
    >>> import magnusgen as mg
    >>> mg.build(mg.System(L=-1, C=1)).simulate([2], [0, 0.5, 1], paths=100, seed=0)
    <Paths of 'system': n = 1, 3 times in [0, 1], 100 paths, seed 0>
    """

    z: Array
    seed: int
    observables: dict[str, Array] = field(default_factory=dict)
    hit_time: Array | None = None
    outputs: dict[str, Array] = field(default_factory=dict)

    @property
    def paths(self) -> int:
        """The number of paths."""
        return len(self.z)

    def _series(self) -> TimeSeries:
        return TimeSeries(self.labels, self.t, self.z, None)

    def _contents(self) -> Contents:
        others = {} if self.hit_time is None else {"hit_time": (["path"], self.hit_time)}
        series = self.observables | self.outputs
        named = {name: (["path", "t"], values) for name, values in series.items()}
        facts = {"seed": self.seed, "paths": self.paths}
        return Contents(["path"], {"z": self.z}, None, others, named, facts)


@dataclass(frozen=True, eq=False, repr=False)
class Moments(ResultOverTime):
    """The mean and the spread at each time, as `moments` returns them.

    A sweep adds a leading axis to each array but `t`.

    Attributes
    ----------
    t : ndarray, shape (times,)
    mean, std : ndarray, shape (times, n), or (times, n, *grid) for a field
    cov : ndarray, shape (times, n, n)
        For a field with walls or coupled modes, (times, n, *grid, n, *grid).
    spectrum : ndarray, shape (times, n, n, *grid)
        For any other field, and for `statistics` on any periodic grid. A `Field` has no axes n.
    outputs : dict of Estimate
        Each output's `.mean` and `.std`, of shape (times,), without its error of measurement.

    Examples
    --------
    >>> import magnusgen as mg
    >>> law = mg.build(mg.System(L=-1, C=1)).moments([2], [0, 1])
    >>> print(law.mean[-1].round(4), law.cov[-1].round(4))
    [0.7358] [[0.8647]]
    """

    mean: Array
    std: Array
    _second: Array
    _outputs: "dict[str, Estimate] | None" = field(default=None, kw_only=True)

    @property
    def outputs(self) -> "dict[str, Estimate]":
        """Each output's mean and standard deviation, without its error of measurement."""
        return self._outputs or {}

    @property
    def cov(self) -> Array:
        """The covariance matrix of a system, or of a field that has no `spectrum`."""
        labels = self.labels
        if not labels.grid or labels.second == "cov":
            return self._second
        if labels.second != "modes":
            raise AttributeError(self._lacks("cov"))
        size = math.prod(self.mean.shape[-labels.state_axes :])
        require_memory((4, self.mean.size, size), "cov", "use std, or ask for fewer times")
        return labels.modes.point_covariances(self._second)

    @property
    def spectrum(self) -> Array:
        """The covariance in each of a field's modes, in the order of `numpy.fft.fftn`."""
        if not self.labels.grid:
            raise AttributeError("only a field has .spectrum; a system has .cov")
        if self.labels.second != "spectrum":
            raise AttributeError(self._lacks("spectrum"))
        return self._second

    def _lacks(self, name: str) -> str:
        if self.labels.second == "none":
            return f"statistics has no .{name} between walls; use .std, or moments for .cov"
        if name == "cov":
            return "a field has .spectrum, each mode's variance, in place of .cov"
        return "a field with walls, or whose modes couple, has .cov in place of .spectrum"

    def _series(self) -> TimeSeries:
        spectrum = self._second if self.labels.grid and self.labels.second == "spectrum" else None
        return TimeSeries(self.labels, self.t, self.mean, self.std, spectrum)

    def _contents(self) -> Contents:
        is_sweep = self.mean.ndim > 1 + self.labels.state_axes
        states = {"mean": self.mean, "std": self.std}
        second = None if self.labels.second == "none" else self._second
        if self.labels.second == "modes":  # The covariance is left out if it would be huge.
            size = math.prod(self.mean.shape[-self.labels.state_axes :])
            second = self.cov if self.mean.size * size <= _LARGEST_STORED_COV else None
        lead = ["sweep"] if is_sweep else []
        named = {
            f"{name}_{moment}": ([*lead, "t"], getattr(law, moment))
            for name, law in self.outputs.items()
            for moment in ("mean", "std")
        }
        return Contents(lead, states, second, {}, named, {})


@dataclass(frozen=True, eq=False)
class Estimate(Storable):
    """An observable's sampled moments, as `statistics` returns them; or an output's.

    Attributes
    ----------
    mean, std : ndarray, shape (times,)
    stderr : ndarray, shape (times,)
        The standard error of `mean`, which is 0 if that is exact.

    Examples
    --------
    >>> import magnusgen as mg, sympy as sp
    >>> x = sp.Symbol("x")
    >>> model = mg.System(L=-1, C=1, states=[x], observables={"square": x**2})
    >>> square = mg.build(model).statistics([2], [0, 1], paths=100).observables["square"]
    >>> print(square.mean[0], square.stderr[0])
    4.0 0.0
    """

    mean: Array
    std: Array
    stderr: Array


@dataclass(frozen=True, eq=False, repr=False)
class Statistics(Moments):
    """Sampled moments, as `statistics` returns them.

    Attributes
    ----------
    t, mean, std, cov, spectrum
        As for `Moments`.
    stderr : ndarray, shaped as `mean`
    paths, seed : int
    observables : dict of Estimate
    survival : ndarray of shape (times,), or None
        With `until`, the fraction of paths that have not yet stopped.

    Examples
    --------
    >>> import magnusgen as mg
    >>> summed = mg.build(mg.System(L=-1, C=1)).statistics([2], [0, 1], paths=10**6, seed=0)
    >>> print(summed.mean[-1].round(1), summed.stderr[-1].round(4))
    [0.7] [0.0009]
    """

    paths: int
    seed: int
    observables: dict[str, Estimate] = field(default_factory=dict)
    survival: Array | None = None

    @property
    def stderr(self) -> Array:
        """The standard error of `mean`."""
        return self.std / self.paths**0.5

    def _contents(self) -> Contents:
        contents = super()._contents()
        contents.states["stderr"] = self.stderr
        contents.attributes.update(seed=self.seed, paths=self.paths)
        if self.survival is not None:
            contents.others["survival"] = ["t"], self.survival
        for name, estimate in self.observables.items():
            for moment, values in vars(estimate).items():
                contents.named[f"{name}_{moment}"] = ["t"], values
        return contents


@dataclass(frozen=True, eq=False)
class Transition(Storable):
    """A system's step z(t1) = S z(t0) + b + N(0, cov), as `transition` returns it.

    A sweep adds a leading axis to each array.

    Attributes
    ----------
    S, cov : ndarray, shape (n, n)
    b : ndarray, shape (n,)
    kernels : tuple of str
        The names of the kernels that found it.

    Examples
    --------
    >>> import magnusgen as mg
    >>> print(mg.build(mg.System(L=-1, C=1)).transition(0, 1).cov.round(4))
    [[0.8647]]
    """

    S: Array
    b: Array
    cov: Array
    kernels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class FieldTransition(Storable):
    """A field's step ŵ(t1) = S ŵ(t0) + b + N(0, spectrum), mode by mode.

    Attributes
    ----------
    S, spectrum : ndarray, shape (n, n, *grid)
    b : ndarray, shape (n, *grid)
        In the order of `numpy.fft.fftn`, or between walls from the longest wave on. S and b are
        complex. A `Field` has no axes n.
    kernels : tuple of str
        The names of the kernels that found it.

    Examples
    --------
    >>> import magnusgen as mg, sympy as sp
    >>> x = sp.Symbol("x")
    >>> w = sp.Function("w")(x)
    >>> heat = mg.build(mg.Field(w, w.diff(x, 2), C=1, grid={x: (4, 4)}))
    >>> print(heat.transition(0, 1).S.real.round(3))
    [1.    0.135 0.018 0.135]
    """

    S: Array
    b: Array
    spectrum: Array
    kernels: tuple[str, ...] = ()


def standard_deviations(cov: Array) -> Array:
    """Return the root of the diagonal of each covariance matrix, with 0 for a negative entry."""
    n = cov.shape[-1]
    std = np.empty(cov.shape[:-1])
    if cov.size > _MANY_MATRICES * n**2:
        for i in range(n):
            np.maximum(cov[..., i, i], 0.0, out=std[..., i])
    else:
        np.maximum(cov.diagonal(0, -2, -1), 0.0, out=std)
    return np.sqrt(std, out=std)
