"""The calls that take measured data."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from magnusgen.runtime.arguments.dates import Calendar
from magnusgen.runtime.arguments.measurements import DataArguments, require_outputs
from magnusgen.runtime.arguments.scalars import Seed, checked_resources
from magnusgen.runtime.arguments.signals import Signals
from magnusgen.runtime.arguments.starts import Start
from magnusgen.runtime.arguments.values import Params
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.resources.limits import limited_to

if TYPE_CHECKING:
    from magnusgen.runtime.drivers.inference import Inference
    from magnusgen.runtime.drivers.records import RecordsInference
    from magnusgen.runtime.results.fits import Filtered, Fit, Smoothed


class InferenceCalls:
    """`loglike`, `filter`, `smooth` and `fit`."""

    _model: Model

    def _inference(
        self, caller: str, given: DataArguments, record: Any, time_unit: str | None
    ) -> Inference | RecordsInference:
        from magnusgen.runtime.drivers.inference import Inference

        require_outputs(self._model, caller)
        if time_unit is not None:
            calendar = Calendar(time_unit, given.times)
            given = given._replace(
                times=calendar.numbers(given.times, "times"),
                t0=calendar.numbers(given.t0, "t0"),
                signals=calendar.signals(given.signals),
            )
        if record is None:
            return Inference.checked(self._model, given)
        from magnusgen.runtime.drivers.records import RecordsInference

        return RecordsInference.checked(self._model, given, record)

    def _on_threads(self, threads: int | None) -> AbstractContextManager:
        return limited_to(checked_resources(threads, False, None), self._model.size)

    def loglike(
        self,
        z0: Start,
        times: ArrayLike,
        y: Any,
        *,
        cov0: ArrayLike | None = None,
        yerr: Any = None,
        t0: float | None = None,
        params: Params = None,
        rtol: float = 1e-8,
        threads: int | None = None,
        signals: Signals = None,
        record: ArrayLike | None = None,
        time_unit: str | None = None,
    ) -> float | Array:
        """Find the exact log-likelihood of some data, by Kalman's filter.

        Parameters
        ----------
        z0 : array_like of shape (n,), dict, "steady" or "diffuse"
            The starting state; or the stationary law; or "diffuse" if nothing is known of it.
            A dict may give each state a number or one of those words.
        times : array_like, shape (times,)
            When the data were taken, in order. They may be uneven, and may repeat.
        y : array_like of shape (times, outputs), dict or DataFrame
            The data, with NaN where a value is missing. One output may be given as a vector.
        cov0 : array_like of shape (n, n), or "C", optional
            The starting covariance.
        yerr : array_like, dict or DataFrame, optional
            Each value's standard error, whose square adds to R. Either axis may be left out.
        t0 : float, optional
            When the system starts. By default, `times[0]`.
        params : dict, optional
            Values by name or symbol. A 1-D array is a sweep.
        rtol, threads, signals, time_unit
            As for `simulate`.
        record : array_like, shape (times,), optional
            A label for each row. Each label's rows are an independent run from `z0`, which starts
            at `t0` or else at their own first time. `t0`, and any entry of `params`, `signals` or
            `z0`, may then be a dict with a value for each label.

        Returns
        -------
        float, or for a sweep an ndarray

        Raises
        ------
        ValueError
            If the data have the wrong shape, or the times decrease.
        ModelError
            If the model has no outputs, is a field, or has a force or `until`.
        IntegrationError
            If the model makes some value impossible.

        Examples
        --------
        >>> import magnusgen as mg, sympy as sp
        >>> x = sp.Symbol("x")
        >>> sensor = mg.build(mg.System(L=-1, C=1, states=[x], outputs={"y": x}, R=1))
        >>> round(sensor.loglike("steady", [0], [1.0]), 4)  # −½ ln 4π − ¼
        -1.5155
        """
        given = DataArguments(z0, times, y, cov0, yerr, t0, params, rtol, signals)
        call = self._inference("loglike", given, record, time_unit)
        with self._on_threads(threads):
            return call.loglike()

    def filter(
        self,
        z0: Start,
        times: ArrayLike,
        y: Any,
        *,
        cov0: ArrayLike | None = None,
        yerr: Any = None,
        t0: float | None = None,
        params: Params = None,
        rtol: float = 1e-8,
        threads: int | None = None,
        signals: Signals = None,
        record: ArrayLike | None = None,
        time_unit: str | None = None,
    ) -> Filtered:
        """Find the law of the states at each time, given the data up to that time.

        Parameters
        ----------
        z0, times, y, cov0, yerr, t0, params, rtol, threads, signals, record, time_unit
            As for `loglike`.

        Returns
        -------
        Filtered
            With `.mean` and `.std` of shape (times, n), `.cov` of shape (times, n, n), `.loglike`,
            and `.residuals` of shape (times, outputs).

        Raises
        ------
        ValueError, ModelError, IntegrationError
            As `loglike` does.

        Examples
        --------
        >>> import magnusgen as mg, sympy as sp
        >>> x = sp.Symbol("x")
        >>> sensor = mg.build(mg.System(L=-1, C=1, states=[x], outputs={"y": x}, R=1))
        >>> print(sensor.filter("steady", [0], [1.0]).mean.round(6))
        [[0.5]]
        """
        given = DataArguments(z0, times, y, cov0, yerr, t0, params, rtol, signals)
        call = self._inference("filter", given, record, time_unit)
        with self._on_threads(threads):
            return call.filter()

    def smooth(
        self,
        z0: Start,
        times: ArrayLike,
        y: Any,
        *,
        at: ArrayLike | None = None,
        paths: float | None = None,
        seed: Seed = None,
        cov0: ArrayLike | None = None,
        yerr: Any = None,
        t0: float | None = None,
        params: Params = None,
        rtol: float = 1e-8,
        threads: int | None = None,
        signals: Signals = None,
        record: ArrayLike | None = None,
        time_unit: str | None = None,
    ) -> Smoothed:
        """Find the law of the states given all the data: between them, or as a forecast.

        Parameters
        ----------
        z0, times, y, cov0, yerr, t0, params, rtol, threads, signals, record, time_unit
            As for `loglike`.
        at : array_like, optional
            When the states are wanted. By default, at `times`. Of several records, each has all
            these times in turn.
        paths : int, optional
            How many joint draws to make.
        seed : int or numpy.random.Generator, optional
            For those draws.

        Returns
        -------
        Smoothed
            As `filter` returns, at the times `at`; and with `paths`, `.z` of shape (paths, at, n).

        Raises
        ------
        IntegrationError
            If the data do not determine a diffuse start.
        ValueError, ModelError
            As `loglike` does.

        Examples
        --------
        >>> import magnusgen as mg, sympy as sp
        >>> x = sp.Symbol("x")
        >>> sensor = mg.build(mg.System(L=-1, C=1, states=[x], outputs={"y": x}, R=1))
        >>> print(sensor.smooth("steady", [0], [1.0], at=[1]).mean.round(4))  # ½ exp(−1)
        [[0.1839]]
        """
        given = DataArguments(z0, times, y, cov0, yerr, t0, params, rtol, signals)
        call = self._inference("smooth", given, record, time_unit)
        with self._on_threads(threads):
            return call.smooth(Calendar(time_unit, times).numbers(at, "at"), paths, seed)

    def fit(
        self,
        z0: Start,
        times: ArrayLike,
        y: Any,
        *,
        free: object = None,
        bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
        cov0: ArrayLike | None = None,
        yerr: Any = None,
        t0: float | None = None,
        params: Params = None,
        rtol: float = 1e-8,
        threads: int | None = None,
        progress: bool | None = None,
        signals: Signals = None,
        record: ArrayLike | None = None,
        time_unit: str | None = None,
    ) -> Fit:
        """Find the parameters that make the data likeliest, and their standard errors.

        Parameters
        ----------
        z0, times, y, cov0, yerr, t0, rtol, threads, signals, record, time_unit
            As for `loglike`.
        free : list of names or symbols, optional
            The parameters to fit, and any states whose start is unknown. By default, all
            parameters. One that is declared positive stays so. One that `params` gives for each
            record is fitted for each.
        bounds : dict, optional
            `(low, high)` for any of those, with None for no limit. A start outside is moved in.
        params : dict, optional
            Where the search begins, and the values of those that are not free.
        progress : bool, optional
            Whether to show a bar.

        Returns
        -------
        Fit
            With `.params`, `.stderr` and `.interval` by name, `.cov` of shape (free, free),
            `.loglike`, `.aic`, `.converged` and `.smoothed`.

        Raises
        ------
        ValueError, ModelError, IntegrationError
            As `loglike` does, and if `free` has an unknown name.

        Warns
        -----
        AccuracyWarning
            If the search did not converge, the data do not determine some parameter, an estimate is
            on a bound, or a frequency may be an alias.

        Examples
        --------
        >>> import magnusgen as mg, sympy as sp
        >>> x, level = sp.symbols("x level")
        >>> model = mg.System(L=-1, states=[x], outputs={"y": x + level}, R=1, params={level: 0})
        >>> fit = mg.build(model).fit([0], [0, 1, 2, 3], [4.0, 6.0, 5.5, 4.5])
        >>> print(fit.converged, round(fit.params["level"], 3))
        True 5.0
        """
        given = DataArguments(z0, times, y, cov0, yerr, t0, params, rtol, signals)
        call = self._inference("fit", given, record, time_unit)
        shown = checked_resources(threads, progress, None).progress
        with self._on_threads(threads):
            return call.fit(free, bounds, shown)
