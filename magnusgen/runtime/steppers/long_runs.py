"""The calls that ask what a constant or periodic system does in the long run."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.runtime.call import arguments
from magnusgen.runtime.call.tasks import require_memory
from magnusgen.runtime.call.values import Params, parameter_values
from magnusgen.runtime.laws.settled import correlations, cycles, floquet, spectra, steady
from magnusgen.runtime.laws.settled.cycles import Cycle
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.periods import ALL, DRIFT, NOISE
from magnusgen.runtime.result.labels import Labels
from magnusgen.runtime.result.long_runs import Correlation, Floquet, Spectrum, Steady
from magnusgen.runtime.result.results import deviations
from magnusgen.runtime.steppers.base import require_linear, warn
from magnusgen.runtime.steppers.signals import takes_signals
from magnusgen.runtime.transitions.report import Report


class _Asked:
    """A call's cycle, and what its result needs to know of it."""

    def __init__(self, cycle: Cycle, swept: bool) -> None:
        self.cycle, self._swept = cycle, swept

    def kept(self, x: Any) -> Any:
        """Only a sweep has a leading axis."""
        return x if self._swept or x is None else x[0] if x.ndim > 1 else x.item()

    def facts(self, report: Report) -> dict[str, Any]:
        warn(report.doubt)
        labels = Labels.of_values(self.cycle.model, self.cycle.values, report)
        return {"labels": labels, "period": self.kept(self.cycle.periods)}

    def sequence(self, values: ArrayLike, label: str) -> Array:
        found, n = arguments.sequence(values, label), self.cycle.model.n
        require_memory(
            (len(self.cycle.values), len(found), 8 * n, n), "the result", f"ask for fewer {label}"
        )
        return found


class LongRuns:
    """Each call finds the period itself, or checks a `period` that is given."""

    model: Model

    def _asked(
        self, caller: str, part: int, period: ArrayLike | None, params: Params, rtol: float
    ) -> _Asked:
        require_linear(self.model, caller)
        values = parameter_values(self.model, params)
        rows, given = np.array(values, ndmin=2), None
        if period is not None:
            given = arguments.sequence(period, "period")
            if len(given) not in (1, len(rows)) or given.min() <= 0:
                raise ValueError(
                    f"period must be positive, or one for each swept value, not {period!r:.60}"
                )
            given = np.resize(given, len(rows))
        cycle = cycles.cycle(self.model, rows, given, arguments.tolerance(rtol), part)
        return _Asked(cycle, values.ndim > 1)

    @takes_signals
    def floquet(
        self,
        *,
        period: ArrayLike | None = None,
        t0: float = 0,
        params: Params = None,
        rtol: float = 1e-8,
    ) -> Floquet:
        """`.period`, `.monodromy` from t0, `.multipliers`, `.exponents`, and whether `.stable`."""
        asked = self._asked("floquet", DRIFT, period, params, rtol)
        found = floquet.floquet(asked.cycle, arguments.number(t0, "t0"))
        monodromy, exponents, stable = map(asked.kept, found[:3])
        return Floquet(
            **asked.facts(found.report), monodromy=monodromy, exponents=exponents, stable=stable
        )

    @takes_signals
    def steady(
        self,
        times: ArrayLike | None = None,
        *,
        period: ArrayLike | None = None,
        params: Params = None,
        rtol: float = 1e-8,
    ) -> Steady:
        """`.mean`, `.cov` and `.std` of the law that the system settles into.

        By default `times` spans a period, in a sweep the longest, or is one time if there is none.
        """
        asked = self._asked("steady", ALL, period, params, rtol)
        if times is None:
            periods = asked.cycle.periods
            times = [0.0] if periods is None else np.linspace(0, periods.max(), 129)
        law = steady.steady(asked.cycle, t := asked.sequence(times, "times"))
        mean, cov = asked.kept(law.mean), asked.kept(law.cov)
        return Steady(**asked.facts(law.report), t=t, mean=mean, std=deviations(cov), _second=cov)

    @takes_signals
    def correlation(
        self,
        lags: ArrayLike,
        t: float | None = None,
        *,
        period: ArrayLike | None = None,
        params: Params = None,
        rtol: float = 1e-8,
    ) -> Correlation:
        """`.cov[k]` = Cov(z(t + lags[k]), z(t)) in that law, or without t a period's mean."""
        asked = self._asked("correlation", NOISE, period, params, rtol)
        lags, t = asked.sequence(lags, "lags"), None if t is None else arguments.number(t, "t")
        cov, report = correlations.correlation(asked.cycle, lags, t)
        return Correlation(**asked.facts(report), lags=lags, t=t, cov=asked.kept(cov))

    @takes_signals
    def psd(
        self,
        f: ArrayLike,
        *,
        period: ArrayLike | None = None,
        params: Params = None,
        rtol: float = 1e-8,
    ) -> Spectrum:
        """`.density[k]`, the fluctuations' one-sided cross-spectra at f[k] cycles per unit time.

        They are as `scipy.signal.csd` defines them. The lines of a periodic mean are left out.
        """
        asked = self._asked("psd", NOISE, period, params, rtol)
        if (f := asked.sequence(f, "f")).min() < 0:
            raise ValueError(f"f holds {f.min():g}; the spectrum is one-sided, so give f ≥ 0")
        density, report = spectra.density(asked.cycle, f)
        return Spectrum(**asked.facts(report), f=f, density=asked.kept(density))
