"""What the calls on long runs return. In a sweep, their arrays have a leading axis."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.results.base import Result
from magnusgen.runtime.results.charts import draw_curves, draw_plane, draw_stability
from magnusgen.runtime.results.datasets import Contents, Variable, dataset, pair_dimensions
from magnusgen.runtime.results.field_plots import (
    draw_dispersion,
    draw_dynamic_spectrum,
    draw_field_variance,
)
from magnusgen.runtime.results.runs import Moments

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_PAIRS = ["state", "other_state"]


@dataclass(frozen=True, eq=False, repr=False)
class _LongRun(Result):
    """A result that was found from one period."""

    period: float | Array | None  # None for a constant system

    def _with_period(self, swept: bool, axis: dict[str, Array], **variables: Variable) -> "Dataset":
        """Return a dataset. A complex variable is split in two, which any netCDF file can hold."""
        lead = ["sweep"] if swept else []
        real: dict[str, Variable] = {}
        for name, (dimensions, x) in {**variables, "period": ([], self.period)}.items():
            if np.iscomplexobj(x):
                real[f"{name}_real"] = lead + dimensions, x.real
                real[f"{name}_imag"] = lead + dimensions, x.imag
            elif x is not None:
                real[name] = lead + dimensions, x
        return dataset(self.labels, axis, Contents(lead, {}, None, real, {}, {}))

    def _described(self, *facts: str) -> str:
        if self.period is None:
            period = "constant"
        else:
            low = np.min(self.period)
            high = np.max(self.period)
            period = f"period {low:g}" if low == high else f"periods in [{low:g}, {high:g}]"
        return f"<{type(self).__name__} of {self.labels.name!r}: {', '.join([period, *facts])}>"


@dataclass(frozen=True, eq=False, repr=False)
class Floquet(_LongRun):
    """A system's stability, as `floquet` returns it.

    Attributes
    ----------
    period : float, or None for a constant system
    monodromy : ndarray of shape (n, n), or None
        The propagator over one period from `t0`.
    multipliers : complex ndarray of shape (n,), or None
        Its eigenvalues.
    exponents : complex ndarray, shape (n,)
        Per unit time, with the fastest growth first. A field has the shape (n, *grid), with −∞
        for what a pressure removes. If its modes couple, all its exponents are in one order.
    stable : bool
        Whether every solution of the unforced, noiseless system stays bounded. Under multiplicative
        noise, whether it is bounded in mean square; the exponents are then the mean's.
    mean_square_growth : float
        The λ in ⟨z zᵀ⟩ ∼ exp(λt), without forcing or additive noise.

    Examples
    --------
    >>> import magnusgen as mg
    >>> mg.build(mg.System(L=-1, C=1)).floquet()
    <Floquet of 'system': constant, stable, largest growth rate -1>
    """

    monodromy: Array | None
    exponents: Array
    stable: bool | Array
    _noisy_growth: float | Array | None = None  # the mean square's, under multiplicative noise

    @property
    def mean_square_growth(self) -> float | Array:
        """The λ in ⟨z zᵀ⟩ ∼ exp(λt)."""
        if self._noisy_growth is not None:
            return self._noisy_growth
        return 2 * self.exponents.real.reshape(*np.shape(self.stable), -1).max(-1)

    @property
    def multipliers(self) -> Array | None:
        """The eigenvalues of the monodromy."""
        if self.period is None:
            return None
        period = np.reshape(self.period, np.shape(self.period) + (1,) * self.labels.state_axes)
        return np.exp(self.exponents.real * period + 1j * (self.exponents.imag * period))

    def _draw(self, ax: "Axes") -> None:
        swept = {name: x for name, x in self.params.items() if isinstance(x, np.ndarray)}
        if swept:
            rates = self.exponents.real.reshape(len(self.exponents), -1)
            rates = rates.max(1, keepdims=True) if self.labels.grid else rates
            if self._noisy_growth is not None:
                rates = np.reshape(self._noisy_growth, (-1, 1)) / 2  # that of the root mean square
            draw_stability(ax, swept, rates, np.asarray(self.stable))
        elif self.labels.grid:
            draw_dispersion(ax, self.labels, self.exponents)
        else:
            draw_plane(ax, self.exponents, self.multipliers)

    def _dataset(self) -> "Dataset":
        labels = self.labels
        pairs = pair_dimensions(labels)
        axes = ["mode"] * bool(labels.states) + pairs[len(pairs) - len(labels.grid) :]
        if labels.second == "cov":  # Its exponents are in order, and belong to no wavenumbers.
            axes = ["mode", *[f"mode_{i}" for i in range(len(labels.grid))]]
        return self._with_period(
            np.ndim(self.stable) > 0,
            {},
            monodromy=(pairs, self.monodromy),
            multipliers=(axes, self.multipliers),
            exponents=(axes, self.exponents),
            stable=([], self.stable),
            mean_square_growth=([], self._noisy_growth),
        )

    def __repr__(self) -> str:
        if isinstance(self.stable, np.ndarray):
            return self._described(
                f"stable at {self.stable.sum():,} of {len(self.stable):,} values"
            )
        growth = f"largest growth rate {self.exponents.real.max():.4g}"
        if self._noisy_growth is not None:
            growth = f"growth rate of the mean square {self._noisy_growth:.4g}"
        return self._described("stable" if self.stable else "unstable", growth)


@dataclass(frozen=True, eq=False, repr=False)
class Steady(Moments):
    """The stationary law, as `steady` returns it.

    Attributes
    ----------
    t, mean, std, cov
        As for `Moments`.
    period : float, or None for a constant system

    Examples
    --------
    >>> import magnusgen as mg
    >>> print(mg.build(mg.System(L=-1, C=1)).steady().cov.round(6))
    [[[1.]]]
    """

    period: float | Array | None

    def _draw(self, ax: "Axes", states: object = None, **options: Any) -> None:
        if self.labels.grid:
            draw_field_variance(self._series(), ax, states=states, **options)
            return
        draw_curves(ax, self.labels, self.t, self.std**2, states)
        ax.set(xlabel="t", ylabel="variance in the steady law", ylim=(0, None))


@dataclass(frozen=True, eq=False, repr=False)
class Correlation(_LongRun):
    """Covariances across time in the stationary law, as `correlation` returns them.

    Attributes
    ----------
    lags : ndarray, shape (lags,)
    t : float or None
    cov : ndarray, shape (lags, n, n)
        Cov(z(t + lag), z(t)), or its mean over a period if `t` is None.
    period : float, or None for a constant system

    Examples
    --------
    >>> import magnusgen as mg
    >>> mg.build(mg.System(L=-1, C=1)).correlation([0, 1, 2])
    <Correlation of 'system': constant, 3 lags in [0, 2]>
    """

    lags: Array
    t: float | None
    cov: Array

    def _draw(self, ax: "Axes", states: object = None) -> None:
        draw_curves(ax, self.labels, self.lags, self.cov.diagonal(0, -2, -1), states)
        ax.set(xlabel="lag", ylabel="autocovariance")

    def _dataset(self) -> "Dataset":
        return self._with_period(
            self.cov.ndim > 3, {"lag": self.lags}, cov=(["lag", *_PAIRS], self.cov)
        )

    def __repr__(self) -> str:
        return self._described(
            f"{len(self.lags)} lags in [{self.lags.min():g}, {self.lags.max():g}]"
        )


class _OutputSpectra(dict):
    """Says why an output has no spectrum."""

    def __missing__(self, name: str) -> Array:
        raise KeyError(
            f"{name!r} is no output, or its gains depend on time; "
            f"those with a spectrum are {list(self)}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(_LongRun):
    """The spectrum of the fluctuations in the stationary law, as `psd` returns it.

    Attributes
    ----------
    f : ndarray, shape (frequencies,)
    density : complex ndarray, shape (frequencies, n, n)
        Entry [k, i, j] is what `scipy.signal.csd` estimates from states i and j at f[k]. A field
        has the grid's further axes, for its modes.
    outputs : dict of ndarray, shape (frequencies,)
        Each output's spectrum, without its error of measurement, if its gains are constant.
    period : float, or None for a constant system

    Examples
    --------
    >>> import magnusgen as mg
    >>> mg.build(mg.System(L=-1, C=1)).psd([0, 1, 2])
    <Spectrum of 'system': constant, 3 frequencies in [0, 2]>
    """

    f: Array
    density: Array
    _outputs: dict[str, Array | None] | None = None

    @property
    def outputs(self) -> dict[str, Array]:
        """Each output's spectrum, without its error of measurement."""
        return _OutputSpectra(
            {name: x for name, x in (self._outputs or {}).items() if x is not None}
        )

    def _draw(self, ax: "Axes", states: object = None) -> None:
        if self.labels.grid:
            draw_dynamic_spectrum(ax, self.labels, self.f, self.density, states)
            return
        power = self.density.diagonal(0, -2, -1).real
        shown = self.f > 0
        draw_curves(ax, self.labels, self.f[shown], power[..., shown, :], states)
        ax.set(xscale="log", yscale="log", xlabel="frequency", ylabel="power spectral density")

    def _dataset(self) -> "Dataset":
        dimensions = ["f", *pair_dimensions(self.labels)]
        is_sweep = self.density.ndim > len(dimensions)
        return self._with_period(is_sweep, {"f": self.f}, density=(dimensions, self.density))

    def __repr__(self) -> str:
        return self._described(f"{len(self.f)} frequencies in [{self.f.min():g}, {self.f.max():g}]")
