"""The calls that run a model from a start."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Generic, TypeVar

from numpy.typing import ArrayLike

from magnusgen.runtime.arguments.assumptions import assumption_warning
from magnusgen.runtime.arguments.call import (
    Call,
    Sampling,
    checked_call,
    require_closed_moments,
    require_linear,
)
from magnusgen.runtime.arguments.dates import Calendar
from magnusgen.runtime.arguments.scalars import Seed, checked_resources, checked_seed
from magnusgen.runtime.arguments.signals import Signals, with_signals
from magnusgen.runtime.arguments.starts import Start, named_start
from magnusgen.runtime.arguments.times import Schedule, checked_interval, checked_schedule
from magnusgen.runtime.arguments.values import Params, parameter_values, require_no_sweep
from magnusgen.runtime.drivers.warnings import warn
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.resources.limits import Pool, Resources, limited_to
from magnusgen.runtime.results.runs import Moments, Paths, Statistics

Law = TypeVar("Law")  # what `transition` returns


def _checked_run(
    model: Model,
    schedule: Schedule,
    z0: Start,
    cov0: object,
    params: Params,
    paths: object = None,
    samples: bool = True,
) -> Call:
    """Return the checked call, whose start may be named."""
    start = named_start(z0, cov0, params, model)
    if start.diffuse:
        raise ValueError("z0='diffuse' needs data to settle it; give a state, or 'steady'")
    if start.cov0 is cov0:
        return checked_call(model, schedule, z0, cov0, params, paths)
    if model.flows and not samples and start.cov0 == "steady":
        require_closed_moments(model, "z0='steady'")
    elif model.flows or model.forced:
        require_linear(model, "z0='steady'")
    call = replace(checked_call(model, schedule, start.z0, None, params, paths), cov0=start.cov0)
    if model.grid:  # Each row of values finds its own law.
        return call
    from magnusgen.runtime.drivers.starts import started_steady

    return started_steady(call)


def _running(call: Call, resources: Resources) -> AbstractContextManager:
    """Warn of times that go against sympy's assumptions, and hold the call to its resources."""
    warn(assumption_warning(call.model, "t", call.schedule.edges))
    model = call.model
    return limited_to(resources, model.mode_system.size if model.coupled else model.size)


class RunCalls(ABC, Generic[Law]):
    """`simulate`, `statistics`, `moments`, `transition` and `parameters`."""

    _model: Model

    def _scheduled(
        self, times: Any, t0: Any, dt: Any, rtol: float, signals: Signals, time_unit: str | None
    ) -> tuple[Model, Schedule]:
        """Return the model with its signals, and the times of its run as numbers."""
        if time_unit is not None:
            calendar = Calendar(time_unit, times)
            times = calendar.numbers(times, "times")
            t0 = calendar.numbers(t0, "t0")
            dt = calendar.numbers(dt, "dt")
            signals = calendar.signals(signals)
        model = with_signals(self._model, signals)
        return model, checked_schedule(model, times, t0, dt, rtol)

    def simulate(
        self,
        z0: Start,
        times: ArrayLike,
        *,
        paths: float | None = None,
        seed: Seed = None,
        cov0: ArrayLike | None = None,
        params: Params = None,
        t0: float | None = None,
        dt: float | None = None,
        rtol: float = 1e-8,
        threads: int | None = None,
        progress: bool | None = None,
        executor: Pool = None,
        signals: Signals = None,
        time_unit: str | None = None,
    ) -> Paths:
        """Sample paths, and keep them all.

        Parameters
        ----------
        z0 : array_like of shape (n,) or (paths, n), dict, or "steady"
            The starting state, or one for each path. A field has (n, *grid) in place of n. A dict,
            or an object of pandas or xarray, is read by name, and for a field may hold expressions
            in the coordinates. "steady" draws the start from the stationary law, and in a system's
            dict it does so for those states.
        times : array_like, shape (times,)
            The output times, in order. They are met exactly, and may repeat.
        paths : int, optional
            How many. By default 1, or as many as `z0` or a sweep gives.
        seed : int or numpy.random.Generator, optional
            Path i depends only on the seed and i. By default one is drawn, as it is from a
            generator.
        cov0 : array_like of shape (n, n), or "C", optional
            The starting covariance, shaped for a field as one time of its `.spectrum` or `.cov`.
            "C" is the model's C at the start.
        params : dict, optional
            Values by name or symbol. A 1-D array is a sweep, with one value a path. A state's
            name sets its start.
        t0 : float, optional
            When the run starts. By default, `times[0]`.
        dt : float, optional
            The longest fixed step. Without it, steps are chosen to meet `rtol`. A force, a path
            integral, `until` and most multiplicative noise need one.
        rtol : float, default 1e-8
            The relative tolerance of each transition.
        threads : int, optional
            By default, every processor that the process may use.
        progress : bool, optional
            Whether to show a bar. By default, long runs do on a terminal or in a notebook.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where to run, in place of threads. The paths are the same.
        signals : dict, optional
            The data of each table that has only a name, as `{name: (times, values)}`.
        time_unit : str, optional
            The model's unit: "ms", "second", "minute", "hour", "day", "week" or "year". With it,
            `times`, `t0` and the signals' times may be dates. The earliest of `times` is t = 0.

        Returns
        -------
        Paths
            With `.z` of shape (paths, times, n), `.t`, `.seed`, `.observables`, `.outputs` and
            `.hit_time`.

        Raises
        ------
        ValueError
            If an argument is wrong, or the paths would not fit in memory.
        ModelError
            If the noise cannot exist at some time.
        IntegrationError
            At a pole, an overflow, or a result that round-off would spoil.

        Warns
        -----
        AccuracyWarning
            If `dt` is too long for the model.

        Examples
        --------
        >>> import magnusgen as mg
        >>> decay = mg.build(mg.System(L=-1, C=1))
        >>> decay.simulate([2], [0, 0.5, 1], paths=1000, seed=0).z.shape
        (1000, 3, 1)
        """
        model, schedule = self._scheduled(times, t0, dt, rtol, signals, time_unit)
        call = _checked_run(model, schedule, z0, cov0, params, paths)
        resources = checked_resources(threads, progress, executor)
        with _running(call, resources):
            return self._simulate(call, Sampling(checked_seed(seed), resources))

    def statistics(
        self,
        z0: Start,
        times: ArrayLike,
        *,
        paths: float | None = None,
        seed: Seed = None,
        cov0: ArrayLike | None = None,
        params: Params = None,
        t0: float | None = None,
        dt: float | None = None,
        rtol: float = 1e-8,
        threads: int | None = None,
        progress: bool | None = None,
        executor: Pool = None,
        signals: Signals = None,
        time_unit: str | None = None,
    ) -> Statistics:
        """Sample the paths that `simulate` would, and keep only their moments.

        Parameters
        ----------
        z0, times, seed, cov0, params, t0, dt, rtol, threads, progress, executor, signals, time_unit
            As for `simulate`.
        paths : int
            How many, from 2 up. Memory does not depend on it.

        Returns
        -------
        Statistics
            With `.mean`, `.std` and `.stderr` of shape (times, n), `.cov` of shape (times, n, n)
            or a field's `.spectrum`, `.observables` and `.survival`.

        Raises
        ------
        ValueError, ModelError, IntegrationError
            As `simulate` does.

        Examples
        --------
        >>> import magnusgen as mg
        >>> decay = mg.build(mg.System(L=-1, C=1))
        >>> print(decay.statistics([2], [0, 1], paths=10**6, seed=0).std[-1].round(1))
        [0.9]
        """
        model, schedule = self._scheduled(times, t0, dt, rtol, signals, time_unit)
        call = _checked_run(model, schedule, z0, cov0, params, paths)
        if call.count < 2:
            raise ValueError(f"statistics needs at least 2 paths, not {call.count}; raise paths")
        resources = checked_resources(threads, progress, executor)
        with _running(call, resources):
            return self._statistics(call, Sampling(checked_seed(seed), resources))

    def moments(
        self,
        z0: Start,
        times: ArrayLike,
        *,
        cov0: ArrayLike | None = None,
        params: Params = None,
        t0: float | None = None,
        dt: float | None = None,
        rtol: float = 1e-8,
        threads: int | None = None,
        progress: bool | None = None,
        executor: Pool = None,
        signals: Signals = None,
        time_unit: str | None = None,
    ) -> Moments:
        """Find the mean and the covariance, with no sampling.

        Parameters
        ----------
        z0, times, cov0, params, t0, dt, rtol, threads, progress, executor, signals, time_unit
            As for `simulate`. A sweep adds a leading axis, and is what an executor shares out.

        Returns
        -------
        Moments
            With `.mean` and `.std` of shape (times, n), and `.cov` of shape (times, n, n) or a
            field's `.spectrum`. With `dt`, they are those of the fixed-step scheme.

        Raises
        ------
        ModelError
            If the moments do not close, as beside a force or `until`, or the noise cannot exist.
        ValueError, IntegrationError
            As `simulate` does.

        Examples
        --------
        >>> import magnusgen as mg
        >>> decay = mg.build(mg.System(L=-1, C=1))
        >>> print(decay.moments([2], [0, 1]).mean[-1].round(4))
        [0.7358]
        """
        model, schedule = self._scheduled(times, t0, dt, rtol, signals, time_unit)
        call = _checked_run(model, schedule, z0, cov0, params, samples=False)
        with _running(call, checked_resources(threads, progress, executor)):
            if executor is None or len(call.values) == 1:
                return self._moments(call)._at(schedule.repeats)
            from magnusgen.runtime.drivers.sweeps import moments_on_executor

            return moments_on_executor(self._moments, call, executor)._at(schedule.repeats)

    def transition(
        self,
        t0: float,
        t1: float,
        *,
        params: Params = None,
        dt: float | None = None,
        rtol: float = 1e-8,
        signals: Signals = None,
        time_unit: str | None = None,
    ) -> Law:
        """Find S, b and the covariance in z(t1) = S z(t0) + b + N(0, cov).

        Parameters
        ----------
        t0, t1 : float
            The start and the end.
        params, dt, rtol, signals, time_unit
            As for `simulate`. For a system, a sweep adds a leading axis.

        Returns
        -------
        Transition or FieldTransition
            With `.S` and `.cov` of shape (n, n) and `.b` of shape (n,); or for a field, `.S`, `.b`
            and `.spectrum` for each Fourier mode.

        Raises
        ------
        ValueError, ModelError, IntegrationError
            As `moments` does.

        Examples
        --------
        >>> import magnusgen as mg
        >>> print(mg.build(mg.System(L=-1, C=1)).transition(0, 1).S.round(4))
        [[0.3679]]
        """
        calendar = Calendar(time_unit, t0)
        model = with_signals(self._model, calendar.signals(signals))
        given = calendar.numbers(t0, "t0"), calendar.numbers(t1, "t1"), calendar.numbers(dt, "dt")
        schedule = checked_interval(model, *given, rtol)
        warn(assumption_warning(model, "t", schedule.edges))
        return self._transition(model, schedule, parameter_values(model, params))

    def parameters(self, /, **values: float) -> Array:
        """Return the vector p that `step` takes.

        Parameters
        ----------
        **values : float
            Those that differ from the model's defaults, by name.

        Returns
        -------
        ndarray
            The parameters in the model's order, and then any data of its tables.

        Raises
        ------
        ValueError
            If a name is unknown, a value is not one number, or the model awaits signals.

        Examples
        --------
        >>> import magnusgen as mg, sympy as sp
        >>> rate = sp.Symbol("rate")
        >>> mg.build(mg.System(L=-rate, params={rate: 1})).parameters(rate=3)
        array([3.])
        """
        if self._model.signals:
            raise ValueError("step takes no signals; give each table its data in the model")
        row = parameter_values(self._model, values)
        require_no_sweep(row.ndim > 1, "parameters")
        return self._model.vector(row)

    @staticmethod
    @abstractmethod
    def _simulate(call: Call, sampling: Sampling) -> Paths: ...

    @staticmethod
    @abstractmethod
    def _statistics(call: Call, sampling: Sampling) -> Statistics: ...

    @staticmethod
    @abstractmethod
    def _moments(call: Call) -> Moments: ...

    @staticmethod
    @abstractmethod
    def _transition(model: Model, schedule: Schedule, values: Array) -> Law: ...
