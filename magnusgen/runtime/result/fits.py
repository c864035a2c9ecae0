"""What the calls that take data return."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.result import datasets, plots
from magnusgen.runtime.result.results import Labelled, Moments

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


class Compared(NamedTuple):
    """The outputs: as measured, and their law without errors at the result's own times."""

    names: tuple[str, ...]
    t: Array
    y: Array
    mean: Array
    std: Array


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(Moments):
    """The states given the data up to each time.

    `residuals[time, output]` are the errors of the prediction from earlier data, in standard
    deviations. They are NaN where a value is missing, or only serves to settle a diffuse start.
    """

    loglike: float | Array
    residuals: Array
    _compared: Compared

    def _draw(self, ax: "Axes", *, residuals: bool = False, **options: Any) -> None:
        """The data and the outputs' band; or with `states`, those; or else the residuals."""
        if options:
            return super()._draw(ax, **options)
        names, times, y, mean, std = self._compared
        first, order = (0,) * (self.mean.ndim - 2), np.argsort(self.t, kind="stable")
        for j, name in enumerate(names):
            points = self.residuals[first][:, j] if residuals else y[:, j]
            dots: dict[str, Any] = {
                "markersize": 3,
                "alpha": 0.6,
                "rasterized": len(y) > 5000,
                "zorder": 1,
            }
            colour = ax.plot(times, points, ".", label=plots.text(name), **dots)[0].get_color()
            if not residuals:
                t, centre, reach = self.t[order], mean[first][order, j], 2 * std[first][order, j]
                ax.plot(t, centre, color="black" if len(names) == 1 else colour, linewidth=0.8)
                ax.fill_between(t, centre - reach, centre + reach, color=colour, alpha=0.25, lw=0)
        if residuals:
            ax.axhspan(-2, 2, color="grey", alpha=0.15, linewidth=0)
        label = "standardised residual" if residuals else "data; mean ± 2 standard deviations"
        ax.set(xlabel="t", ylabel=label)
        ax.legend(loc="upper right")

    def _contents(self) -> datasets.Contents:
        contents, (names, times, y, _, _) = super()._contents(), self._compared
        axis = "t" if np.array_equal(times, self.t) else "data_t"
        contents.others.update(
            {"data_t": ([axis], times)} if axis != "t" else {},
            output=(["output"], list(names)),
            y=([axis, "output"], y),
            residuals=([*contents.lead, axis, "output"], self.residuals),
            loglike=(contents.lead, self.loglike),
        )
        return contents


@dataclass(frozen=True, eq=False, repr=False)
class Smoothed(Filtered):
    """The states given all the data. `z[path, time]` are joint draws, if any were asked for."""

    z: Array | None = None
    seed: int | None = None

    def _contents(self) -> datasets.Contents:
        contents = super()._contents()
        if self.z is not None and self.seed is not None:
            contents.others["z"] = [*(contents.lead or ["path"]), "t", "state"], self.z
            contents.attributes["seed"] = self.seed
        return contents


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Labelled):
    """`params` has every parameter, and each start that was free. `cov` is ordered as `free`."""

    free: tuple[str, ...]
    cov: Array
    loglike: float
    converged: bool
    _smooth: Callable[[], Smoothed]

    @property
    def stderr(self) -> dict[str, float]:
        return dict(zip(self.free, np.sqrt(self.cov.diagonal()).tolist(), strict=True))

    @property
    def aic(self) -> float:
        return 2 * len(self.free) - 2 * self.loglike

    @cached_property
    def smoothed(self) -> Smoothed:
        """The states given the data, at the estimates."""
        return self._smooth()

    def _draw(self, ax: "Axes", **options: Any) -> None:
        self.smoothed._draw(ax, **options)

    def to_xarray(self) -> "Dataset":
        names, axis = list(self.free), ["parameter"]
        variables: dict[str, datasets.Variable] = {
            "estimate": (axis, [self.params[name] for name in names]),
            "stderr": (axis, list(self.stderr.values())),
            "cov": ([*axis, "other_parameter"], self.cov),
            "other_parameter": (["other_parameter"], names),
            **{name: ([], getattr(self, name)) for name in ("loglike", "aic", "converged")},
        }
        contents = datasets.Contents([], {}, None, variables, {}, {})
        return datasets.dataset(self.labels, {"parameter": np.array(names)}, contents)

    def __repr__(self) -> str:
        width = max(map(len, [*self.free, "log-likelihood"]))
        verdict = "converged" if self.converged else "NOT CONVERGED"
        lines = [
            f"Fit of {self.labels.name!r}: {verdict}",
            f"{'':{width}}{'estimate':>18}{'stderr':>12}",
        ]
        for name, error in self.stderr.items():
            value = float(self.params[name])
            digits = int(np.log10(np.clip(np.nan_to_num(abs(value) / (error or 1)), 1e4, 1e9))) + 2
            lines.append(f"{name:{width}}{value:>#18.{digits}g}{error:>#12.4g}")
        lines.append(f"{'log-likelihood':{width}}{self.loglike:>18.4f}")
        return "\n".join([*lines, f"{'AIC':{width}}{self.aic:>18.4f}"])
