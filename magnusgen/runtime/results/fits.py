"""What the calls that take data return."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from magnusgen.labelled import estimate_name
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.results.base import Result
from magnusgen.runtime.results.datasets import Contents, Variable, dataset
from magnusgen.runtime.results.plots import TimeSeries, draw_system, plain_text
from magnusgen.runtime.results.runs import Estimate, Moments
from magnusgen.runtime.results.storage import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_MOST_VECTOR_POINTS = 5000  # More are drawn as an image, which keeps a saved figure small.
_MOST_IN_A_LEGEND = 12
NORMAL_95 = 1.959963984540054  # standard errors to each side, in a confidence interval


@dataclass(frozen=True, eq=False)
class OutputComparison(Storable):
    """The outputs: as measured, and their law without errors at the result's own times."""

    names: tuple[str, ...]
    t: Array
    y: Array
    mean: Array
    std: Array
    record: Array | None = None  # the label of each row of y


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(Moments):
    """The states given the data up to each time, as `filter` returns them.

    A sweep adds a leading axis to each attribute but `t`.

    Attributes
    ----------
    t, mean, std, cov
        As for `Moments`. A variance is infinite until the data have fixed a diffuse start.
    loglike : float
    residuals : ndarray, shape (times, outputs)
        The errors of the predictions from earlier data, in standard deviations. They are NaN where
        a value is missing, or only serves to fix a diffuse start.
    record : ndarray of shape (times,), or None
        With records, the label of each row.

    Examples
    --------
    >>> import magnusgen as mg, sympy as sp
    >>> x = sp.Symbol("x")
    >>> sensor = mg.build(mg.System(L=-1, C=1, states=[x], outputs={"y": x}, R=1))
    >>> print(sensor.filter("steady", [0, 1], [1.0, 0.5]).residuals[0].round(4))
    [0.7071]
    """

    loglike: float | Array
    residuals: Array
    _compared: OutputComparison
    record: Array | None = field(default=None, kw_only=True)

    @property
    def outputs(self) -> dict[str, Estimate]:
        """Each output's mean and standard deviation, without its error of measurement."""
        laws = self._compared
        exact = np.zeros(laws.mean.shape[:-1])
        return {
            name: Estimate(laws.mean[..., j], laws.std[..., j], exact)
            for j, name in enumerate(laws.names)
        }

    def _by_record(self) -> Iterator[tuple[Any, Array, Array]]:
        """Yield each record's label, its rows of the data, and its own rows by time."""
        of_data = self._compared.record
        if of_data is None or self.record is None:
            yield None, np.arange(len(self._compared.t)), np.argsort(self.t, kind="stable")
            return
        for label in dict.fromkeys(of_data):
            own = np.flatnonzero(self.record == label)
            yield (
                label,
                np.flatnonzero(of_data == label),
                own[np.argsort(self.t[own], kind="stable")],
            )

    def _draw_states(self, ax: "Axes", **options: Any) -> None:
        for _, _, rows in self._by_record():
            own = rows if self.record is not None else slice(None)
            series = TimeSeries(
                self.labels, self.t[own], self.mean[..., own, :], self.std[..., own, :]
            )
            if self.record is not None:
                ax.set_prop_cycle(None)
            draw_system(series, ax, **options)
        if self.record is not None:  # Each state has one colour, and is listed once.
            handles, names = ax.get_legend_handles_labels()
            once = dict(zip(names, handles, strict=True))
            ax.legend(once.values(), once.keys())

    def _draw(self, ax: "Axes", *, residuals: bool = False, **options: Any) -> None:
        """Draw the data and the outputs' band; or with `states`, those; or else the residuals."""
        if options:
            return self._draw_states(ax, **options)
        outputs = self._compared
        first = (0,) * (self.mean.ndim - 2)  # of a sweep
        dots: dict[str, Any] = {"markersize": 3, "alpha": 0.6, "zorder": 1}
        dots["rasterized"] = len(outputs.y) > _MOST_VECTOR_POINTS
        curves = list(itertools.product(self._by_record(), enumerate(outputs.names)))
        for k, ((record, data, rows), (j, name)) in enumerate(curves):
            points = self.residuals[first][data, j] if residuals else outputs.y[data, j]
            shown = plain_text(estimate_name(name, record)) if k < _MOST_IN_A_LEGEND else None
            colour = ax.plot(outputs.t[data], points, ".", label=shown, **dots)[0].get_color()
            if not residuals:
                t = self.t[rows]
                mean = outputs.mean[first][rows, j]
                band = 2 * outputs.std[first][rows, j]
                ax.plot(t, mean, color="black" if len(curves) == 1 else colour, lw=0.8)
                ax.fill_between(t, mean - band, mean + band, color=colour, alpha=0.25, lw=0)
        if residuals:
            ax.axhspan(-2, 2, color="grey", alpha=0.15, linewidth=0)
        label = "standardised residual" if residuals else "data; mean ± 2 standard deviations"
        ax.set(xlabel="t", ylabel=label)
        ax.legend(loc="upper right")

    def _contents(self) -> Contents:
        contents = super()._contents()
        outputs = self._compared
        axis = "t"
        if not np.array_equal(outputs.t, self.t):
            axis = "data_t"
            contents.others[axis] = [axis], outputs.t
        if self.record is not None:
            contents.others["record"] = ["t"], self.record.astype(str)
        contents.others.update(
            output=(["output"], list(outputs.names)),
            y=([axis, "output"], outputs.y),
            residuals=([*contents.lead, axis, "output"], self.residuals),
            loglike=(contents.lead, self.loglike),
        )
        return contents


@dataclass(frozen=True, eq=False, repr=False)
class Smoothed(Filtered):
    """The states given all the data, as `smooth` returns them.

    Attributes
    ----------
    t, mean, std, cov, loglike, residuals
        As for `Filtered`. The residuals are at the data's times, and the rest at `t`.
    z : ndarray of shape (paths, times, n), or None
        Joint draws, if any were asked for.
    seed : int or None

    Examples
    --------
    >>> import magnusgen as mg, sympy as sp
    >>> x = sp.Symbol("x")
    >>> sensor = mg.build(mg.System(L=-1, C=1, states=[x], outputs={"y": x}, R=1))
    >>> sensor.smooth("steady", [0, 1], [1.0, 0.5], at=[0.5, 2, 3], paths=10, seed=0).z.shape
    (10, 3, 1)
    """

    z: Array | None = None
    seed: int | None = None

    def _contents(self) -> Contents:
        contents = super()._contents()
        if self.z is not None and self.seed is not None:
            contents.others["z"] = [*(contents.lead or ["path"]), "t", "state"], self.z
            contents.attributes["seed"] = self.seed
        return contents


def _stored_outcome(outcome: Smoothed | Exception) -> Smoothed:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The likeliest parameters, as `fit` returns them. It prints as a table.

    Attributes
    ----------
    params : dict
        Every parameter, and each start that was free. It can be passed to any call. One that each
        record has of its own is a dict by label, here and in the next two.
    stderr : dict
        For each that was free. It is infinite if the data do not determine it, and NaN on a bound.
    interval : dict
        Its 95 % confidence interval, `(low, high)`, which keeps to its sign and its bounds.
    free : tuple of str
        The name of each estimate, such as "rate" or "dose[ann]".
    cov : ndarray, shape (free, free)
    loglike, aic : float
    converged : bool
    smoothed : Smoothed
        The states given the data, at the estimates. It is found when first read, or pickled.

    Examples
    --------
    >>> import magnusgen as mg, sympy as sp
    >>> x, level = sp.symbols("x level")
    >>> model = mg.System(L=-1, states=[x], outputs={"y": x + level}, R=1, params={level: 0})
    >>> fit = mg.build(model).fit([0], [0, 1, 2, 3], [4.0, 6.0, 5.5, 4.5])
    >>> print(round(fit.params["level"], 3), round(fit.stderr["level"], 3))
    5.0 0.5
    """

    free: tuple[str, ...]
    cov: Array
    loglike: float
    converged: bool
    _smooth: Callable[[], Smoothed]
    _places: tuple[tuple[str, Any], ...] = ()  # each estimate's name, and its record or None
    _intervals: Array | None = None  # with a row for the lower ends, and one for the upper

    def _named(self) -> Sequence[tuple[str, Any]]:
        return self._places or [(name, None) for name in self.free]

    def _by_name(self, values: Iterable[Any]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for (name, record), x in zip(self._named(), values, strict=True):
            if record is None:
                found[name] = x
            else:
                found.setdefault(name, {})[record] = x
        return found

    def _columns(self) -> dict[str, list[float]]:
        """Return the table of the estimates, in the order of `free`."""
        params = self.params
        estimates = np.array(
            [params[name] if x is None else params[name][x] for name, x in self._named()]
        )
        errors = np.sqrt(self.cov.diagonal())
        intervals = self._intervals
        if intervals is None:  # It was pickled before fits had any.
            intervals = estimates + np.outer([-NORMAL_95, NORMAL_95], errors)
        columns = {
            "estimate": estimates,
            "stderr": errors,
            "low": intervals[0],
            "high": intervals[1],
        }
        return {name: x.tolist() for name, x in columns.items()}

    @property
    def stderr(self) -> dict[str, Any]:
        """The standard error of each estimate."""
        return self._by_name(self._columns()["stderr"])

    @property
    def interval(self) -> dict[str, Any]:
        """The 95 % confidence interval of each estimate."""
        columns = self._columns()
        return self._by_name(zip(columns["low"], columns["high"], strict=True))

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self.free) - 2 * self.loglike

    @cached_property
    def smoothed(self) -> Smoothed:
        """The states given the data, at the estimates."""
        return self._smooth()

    def _stored_fields(self) -> dict[str, Any]:
        """Store the smoothed states, or why there are none, so that the pickle needs no model."""
        fields = {name: x for name, x in vars(self).items() if name != "_smooth"}
        try:
            fields["smoothed"] = self.smoothed
        except (ValueError, RuntimeError) as error:
            fields["smoothed"] = error
        return fields

    @classmethod
    def _from_stored(cls, fields: dict[str, Any]) -> Self:
        others = {name: x for name, x in fields.items() if name != "smoothed"}
        return cls(**others, _smooth=partial(_stored_outcome, fields["smoothed"]))

    def _draw(self, ax: "Axes", **options: Any) -> None:
        self.smoothed._draw(ax, **options)

    def _dataset(self) -> "Dataset":
        names = list(self.free)
        variables: dict[str, Variable] = {
            **{name: (["parameter"], x) for name, x in self._columns().items()},
            "cov": (["parameter", "other_parameter"], self.cov),
            "other_parameter": (["other_parameter"], names),
            **{name: ([], getattr(self, name)) for name in ("loglike", "aic", "converged")},
        }
        contents = Contents([], {}, None, variables, {}, {})
        return dataset(self.labels, {"parameter": np.array(names)}, contents)

    def __repr__(self) -> str:
        width = max(map(len, [*self.free, "log-likelihood"]))
        verdict = "converged" if self.converged else "NOT CONVERGED"
        lines = [
            f"Fit of {self.labels.name!r}: {verdict}",
            f"{'':{width}}{'estimate':>18}{'stderr':>12}{'95 % interval':>30}",
        ]
        for name, value, error, low, high in zip(self.free, *self._columns().values(), strict=True):
            # From 6 to 11 digits, and two more than the error leaves certain.
            precision = np.clip(np.nan_to_num(abs(value) / (error or 1)), 1e4, 1e9)
            digits = int(np.log10(precision)) + 2
            interval = f"[{low:.{digits - 2}g}, {high:.{digits - 2}g}]"
            lines.append(f"{name:{width}}{value:>#18.{digits}g}{error:>#12.4g}  {interval:>28}")
        lines.append(f"{'log-likelihood':{width}}{self.loglike:>18.4f}")
        lines.append(f"{'AIC':{width}}{self.aic:>18.4f}")
        return "\n".join(lines)
