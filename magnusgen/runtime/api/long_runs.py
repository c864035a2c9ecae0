"""The calls that ask what a constant or periodic system does in the long run."""

from __future__ import annotations

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from magnusgen.runtime.arguments.call import require_system
from magnusgen.runtime.arguments.dates import Calendar
from magnusgen.runtime.arguments.signals import Signals, with_signals
from magnusgen.runtime.arguments.values import Params
from magnusgen.runtime.module.model import Model

if TYPE_CHECKING:
    from magnusgen.runtime.drivers.field_long_runs import FieldLongRun
    from magnusgen.runtime.drivers.long_runs import LongRun
    from magnusgen.runtime.results.long_runs import Correlation, Floquet, Spectrum, Steady


class LongRunCalls:
    """`floquet`, `steady`, `correlation` and `psd`."""

    _model: Model

    def _long_run(
        self, caller: str, period: ArrayLike | None, params: Params, rtol: float, signals: Signals
    ) -> LongRun | FieldLongRun:
        model = with_signals(self._model, signals)
        if model.grid:
            from magnusgen.runtime.drivers.field_long_runs import FieldLongRun

            return FieldLongRun(model, caller, period, params, rtol)
        from magnusgen.runtime.drivers.long_runs import LongRun

        return LongRun(model, caller, period, params, rtol)

    def floquet(
        self,
        *,
        period: ArrayLike | None = None,
        t0: float = 0,
        params: Params = None,
        rtol: float = 1e-8,
        signals: Signals = None,
    ) -> Floquet:
        """Find whether a constant or periodic system is stable, and its Floquet exponents.

        Parameters
        ----------
        period : float or array_like, optional
            By default it is found from the model. One that is given is checked.
        t0 : float, default 0
            When the monodromy's period starts.
        params : dict, optional
            Values by name or symbol. A 1-D array is a sweep, and adds a leading axis.
        rtol, signals
            As for `simulate`.

        Returns
        -------
        Floquet
            With `.stable`, `.exponents` and `.multipliers` of shape (n,), `.monodromy` of shape
            (n, n), and `.period`. A field has each mode's, in further axes.

        Raises
        ------
        ModelError
            If L has no period, or the model has a force or `until`.

        Examples
        --------
        >>> import magnusgen as mg, sympy as sp
        >>> found = mg.build(mg.System(L=-1 + 3 * sp.sin(mg.t))).floquet()
        >>> print(found.stable, round(found.period, 4), found.exponents.real.round(6))
        True 6.2832 [-1.]
        """
        return self._long_run("floquet", period, params, rtol, signals).floquet(t0)

    def steady(
        self,
        times: ArrayLike | None = None,
        *,
        period: ArrayLike | None = None,
        params: Params = None,
        rtol: float = 1e-8,
        signals: Signals = None,
        time_unit: str | None = None,
    ) -> Steady:
        """Find the stationary law: the one that a stable system tends to from any start.

        Parameters
        ----------
        times : array_like, optional
            By default they span a period, in a sweep the longest; or are one time if there is none.
        period, params, rtol, signals
            As for `floquet`.
        time_unit : str, optional
            As for `simulate`.

        Returns
        -------
        Steady
            With `.mean` and `.std` of shape (times, n), `.cov` of shape (times, n, n), and
            `.period`.

        Raises
        ------
        ModelError
            If the model has no period, or has a force or `until`.
        IntegrationError
            If some mode does not decay. In a field, one that nothing drives is left at 0.

        Examples
        --------
        >>> import magnusgen as mg
        >>> print(mg.build(mg.System(L=-2, f=6, Q=1)).steady().mean.round(6))
        [[3.]]
        """
        calendar = Calendar(time_unit, times)
        call = self._long_run("steady", period, params, rtol, calendar.signals(signals))
        return call.steady(calendar.numbers(times, "times"))

    def correlation(
        self,
        lags: ArrayLike,
        t: float | None = None,
        *,
        period: ArrayLike | None = None,
        params: Params = None,
        rtol: float = 1e-8,
        signals: Signals = None,
    ) -> Correlation:
        """Find Cov(z(t + lag), z(t)) in the stationary law.

        Parameters
        ----------
        lags : array_like, shape (lags,)
            They may be negative.
        t : float, optional
            By default, the result is the mean over a period.
        period, params, rtol, signals
            As for `floquet`.

        Returns
        -------
        Correlation
            With `.cov` of shape (lags, n, n).

        Raises
        ------
        ModelError, IntegrationError
            As `steady` does.

        Examples
        --------
        >>> import magnusgen as mg
        >>> print(mg.build(mg.System(L=-1, C=1)).correlation([0, 1]).cov[:, 0, 0].round(4))
        [1.     0.3679]
        """
        from magnusgen.runtime.drivers.long_runs import LongRun

        model = with_signals(self._model, signals)
        require_system(model, "correlation")
        return LongRun(model, "correlation", period, params, rtol).correlation(lags, t)

    def psd(
        self,
        f: ArrayLike,
        *,
        period: ArrayLike | None = None,
        params: Params = None,
        rtol: float = 1e-8,
        signals: Signals = None,
    ) -> Spectrum:
        """Find the one-sided cross-spectra of the fluctuations in the stationary law.

        They are as `scipy.signal.csd` defines them. The lines of a periodic mean are left out.

        Parameters
        ----------
        f : array_like, shape (frequencies,)
            In cycles per unit time, from 0 up.
        period, params, rtol, signals
            As for `floquet`.

        Returns
        -------
        Spectrum
            With the complex `.density`, of shape (frequencies, n, n). A field's has the grid's
            further axes, for its modes: it is the dynamic structure factor.

        Raises
        ------
        ModelError, IntegrationError
            As `steady` does.

        Examples
        --------
        >>> import magnusgen as mg
        >>> print(mg.build(mg.System(L=-1, C=1)).psd([0]).density.real.round(6))
        [[[4.]]]
        """
        return self._long_run("psd", period, params, rtol, signals).psd(f)
