"""The calls that ask what a constant or periodic system does in the long run."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.runtime.arguments.call import require_closed_moments, require_linear
from magnusgen.runtime.arguments.scalars import checked_number, checked_rtol, checked_sequence
from magnusgen.runtime.arguments.values import Params, parameter_values
from magnusgen.runtime.drivers.outputs import output_moments
from magnusgen.runtime.drivers.warnings import warn
from magnusgen.runtime.laws.kalman.observations import output_spectra
from magnusgen.runtime.laws.multiplicative import mean_square_stability, stationary_moments
from magnusgen.runtime.laws.stationary.correlations import lagged_covariances
from magnusgen.runtime.laws.stationary.cycles import find_cycle, shortest_cycle
from magnusgen.runtime.laws.stationary.floquet import stability
from magnusgen.runtime.laws.stationary.law import stationary_law_at
from magnusgen.runtime.laws.stationary.spectra import spectral_density
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.periods import DRIFT_AND_NOISE, DRIFT_ONLY, WHOLE_MODEL
from magnusgen.runtime.resources.memory import require_memory
from magnusgen.runtime.results.labels import Labels
from magnusgen.runtime.results.long_runs import Correlation, Floquet, Spectrum, Steady
from magnusgen.runtime.results.runs import standard_deviations
from magnusgen.runtime.transitions.report import Report

SCOPES = {
    "floquet": DRIFT_ONLY,
    "psd": DRIFT_AND_NOISE,
    "correlation": DRIFT_AND_NOISE,
    "steady": WHOLE_MODEL,
}
_TIMES_A_PERIOD = 129  # at which `steady` gives the law by default: enough for a smooth picture


def checked_periods(period: ArrayLike | None, rows: int) -> Array | None:
    """Return the period that was given for each row of values, if any was."""
    if period is None:
        return None
    given = checked_sequence(period, "period")
    if len(given) not in (1, rows) or given.min() <= 0:
        raise ValueError(
            f"period must be positive, or one for each swept value, not {period!r:.60}"
        )
    return np.resize(given, rows)


def checked_frequencies(f: Array) -> Array:
    """Refuse negative frequencies."""
    if f.min() < 0:
        raise ValueError(f"f holds {f.min():g}; the spectrum is one-sided, so give f ≥ 0")
    return f


class LongRun:
    """A checked call on the long run. Each method returns one kind of result."""

    def __init__(
        self, model: Model, caller: str, period: ArrayLike | None, params: Params, rtol: float
    ) -> None:
        if caller in ("floquet", "steady"):
            require_closed_moments(model, caller)
        else:
            require_linear(model, caller)
        self._model = model
        values = parameter_values(model, params)
        rows = np.array(values, ndmin=2)
        given = checked_periods(period, len(rows))
        scope = SCOPES[caller]
        if model.flows:
            model = model.moment_system
        elif scope != WHOLE_MODEL:
            model = model.without_forcing
        self._cycle = find_cycle(model, rows, given, checked_rtol(rtol), scope)
        self._is_sweep = values.ndim > 1

    def _unbatched(self, x: Any) -> Any:
        """Drop the leading axis, unless this is a sweep."""
        if self._is_sweep or x is None:
            return x
        return x[0] if x.ndim > 1 else x.item()

    def _common(self, report: Report) -> dict[str, Any]:
        """Give any warning, and return the fields that all these results have."""
        warn(report.warning)
        labels = Labels.of(self._model, self._cycle.values, report)
        return {"labels": labels, "period": self._unbatched(self._cycle.periods)}

    def _sequence(self, values: ArrayLike, label: str) -> Array:
        """Check some times or frequencies, and that the work for them fits in memory."""
        sequence = checked_sequence(values, label)
        n = self._cycle.model.n
        shape = len(self._cycle.values), len(sequence), 8 * n, n
        require_memory(shape, "the result", f"ask for fewer {label}")
        return sequence

    def floquet(self, t0: float) -> Floquet:
        """Return the stability."""
        t0 = checked_number(t0, "t0")
        if self._model.flows:
            found, growth = mean_square_stability(self._model, self._cycle, t0)
        else:
            found, growth = stability(self._cycle, t0), None
        return Floquet(
            **self._common(found.report),
            monodromy=self._unbatched(found.monodromy),
            exponents=self._unbatched(found.exponents),
            stable=self._unbatched(found.stable),
            _noisy_growth=self._unbatched(growth),
        )

    def steady(self, times: ArrayLike | None) -> Steady:
        """Return the stationary law."""
        periods = self._cycle.periods
        if times is None:
            times = [0.0] if periods is None else np.linspace(0, periods.max(), _TIMES_A_PERIOD)
        t = self._sequence(times, "times")
        if self._model.flows:
            law = stationary_moments(self._model, self._cycle, t)
        else:
            law = stationary_law_at(self._cycle, t)
        mean = self._unbatched(law.mean)
        cov = self._unbatched(law.cov)
        return Steady(
            **self._common(law.report),
            t=t,
            mean=mean,
            std=standard_deviations(cov),
            _second=cov,
            _outputs=output_moments(self._model, self._cycle.values, t, mean, cov),
        )

    def correlation(self, lags: ArrayLike, t: float | None) -> Correlation:
        """Return the covariances across time."""
        lags = self._sequence(lags, "lags")
        t = None if t is None else checked_number(t, "t")
        cov, report = lagged_covariances(shortest_cycle(self._cycle, DRIFT_AND_NOISE), lags, t)
        return Correlation(**self._common(report), lags=lags, t=t, cov=self._unbatched(cov))

    def psd(self, f: ArrayLike) -> Spectrum:
        """Return the spectrum."""
        f = checked_frequencies(self._sequence(f, "f"))
        density, report = spectral_density(shortest_cycle(self._cycle, DRIFT_AND_NOISE), f)
        spectra = (
            output_spectra(self._model, self._cycle.values, density) if self._model.outputs else {}
        )
        outputs = {name: self._unbatched(spectra.get(name)) for name in self._model.outputs}
        return Spectrum(
            **self._common(report), f=f, density=self._unbatched(density), _outputs=outputs
        )
