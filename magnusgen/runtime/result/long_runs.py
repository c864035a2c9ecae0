"""What the calls on long runs return. In a sweep, their arrays have a leading axis."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.result import charts, datasets
from magnusgen.runtime.result.datasets import Contents, Variable
from magnusgen.runtime.result.results import Labelled, Moments

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_PAIRS = ["state", "other_state"]


@dataclass(frozen=True, eq=False, repr=False)
class _LongRun(Labelled):
    period: float | Array | None  # None for a constant system

    def _dataset(self, swept: bool, axis: dict[str, Array], **variables: Variable) -> "Dataset":
        """A complex variable is split in two, which any netCDF file can hold."""
        lead, found = ["sweep"] * swept, dict[str, Variable]()
        for name, (dimensions, x) in {**variables, "period": ([], self.period)}.items():
            parts = {"_real": x.real, "_imag": x.imag} if np.iscomplexobj(x) else {"": x}
            found |= {name + k: (lead + dimensions, y) for k, y in parts.items() if y is not None}
        return datasets.dataset(self.labels, axis, Contents(lead, {}, None, found, {}, {}))

    def _described(self, *parts: str) -> str:
        if self.period is None:
            period = "constant"
        else:
            low, high = np.min(self.period), np.max(self.period)
            period = f"period {low:g}" if low == high else f"periods in [{low:g}, {high:g}]"
        return f"<{type(self).__name__} of {self.labels.name!r}: {', '.join([period, *parts])}>"


@dataclass(frozen=True, eq=False, repr=False)
class Floquet(_LongRun):
    """The exponents are per unit time, with the fastest growth first. Stable means bounded."""

    monodromy: Array | None
    exponents: Array
    stable: bool | Array

    @property
    def multipliers(self) -> Array | None:
        if self.period is None:
            return None
        period = np.asarray(self.period)[..., None]
        return np.exp(self.exponents.real * period + 1j * (self.exponents.imag * period))

    def _draw(self, ax: "Axes") -> None:
        swept = {name: x for name, x in self.params.items() if isinstance(x, np.ndarray)}
        if swept:
            charts.draw_stability(ax, swept, self.exponents.real, np.asarray(self.stable))
        else:
            charts.draw_plane(ax, self.exponents, self.multipliers)

    def to_xarray(self) -> "Dataset":
        return self._dataset(
            self.exponents.ndim > 1,
            {},
            monodromy=(_PAIRS, self.monodromy),
            multipliers=(["mode"], self.multipliers),
            exponents=(["mode"], self.exponents),
            stable=([], self.stable),
        )

    def __repr__(self) -> str:
        if isinstance(self.stable, np.ndarray):
            return self._described(
                f"stable at {self.stable.sum():,} of {len(self.stable):,} values"
            )
        growth = f"largest growth rate {self.exponents[0].real:.4g}"
        return self._described("stable" if self.stable else "unstable", growth)


@dataclass(frozen=True, eq=False, repr=False)
class Steady(Moments):
    """The law that a system settles into."""

    period: float | Array | None

    def _draw(self, ax: "Axes", states: object = None) -> None:  # type: ignore[override]
        charts.draw_curves(ax, self.labels, self.t, self.std**2, states)
        ax.set(xlabel="t", ylabel="variance in the steady law", ylim=(0, None))


@dataclass(frozen=True, eq=False, repr=False)
class Correlation(_LongRun):
    """cov[k] = Cov(z(t + lags[k]), z(t)), or its mean over a period if t is None."""

    lags: Array
    t: float | None
    cov: Array

    def _draw(self, ax: "Axes", states: object = None) -> None:
        charts.draw_curves(ax, self.labels, self.lags, self.cov.diagonal(0, -2, -1), states)
        ax.set(xlabel="lag", ylabel="autocovariance")

    def to_xarray(self) -> "Dataset":
        return self._dataset(
            self.cov.ndim > 3, {"lag": self.lags}, cov=(["lag", *_PAIRS], self.cov)
        )

    def __repr__(self) -> str:
        return self._described(
            f"{len(self.lags)} lags in [{self.lags.min():g}, {self.lags.max():g}]"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(_LongRun):
    """density[k, i, j] is what `scipy.signal.csd` estimates from states i and j at f[k]."""

    f: Array
    density: Array

    def _draw(self, ax: "Axes", states: object = None) -> None:
        power, shown = self.density.diagonal(0, -2, -1).real, self.f > 0
        charts.draw_curves(ax, self.labels, self.f[shown], power[..., shown, :], states)
        ax.set(xscale="log", yscale="log", xlabel="frequency", ylabel="power spectral density")

    def to_xarray(self) -> "Dataset":
        return self._dataset(
            self.density.ndim > 3, {"f": self.f}, density=(["f", *_PAIRS], self.density)
        )

    def __repr__(self) -> str:
        return self._described(f"{len(self.f)} frequencies in [{self.f.min():g}, {self.f.max():g}]")
