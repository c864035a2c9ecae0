"""The public calls. Each checks its arguments once, and hands them to a system or a field."""

import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.errors import AccuracyWarning
from magnusgen.runtime.call import arguments
from magnusgen.runtime.call.arguments import Params
from magnusgen.runtime.call.checked import Call, Sampling, Schedule
from magnusgen.runtime.call.tasks import Pool
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.result.results import Moments, Paths, Statistics

Law = TypeVar("Law")


class Stepper(ABC, Generic[Law]):
    step: Callable[[Array, float, float, Array, Array], Array]

    def __init__(self, model: Model) -> None:
        self.model = model

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        return type(self), (self.model,)

    def simulate(
        self,
        z0: ArrayLike,
        times: ArrayLike,
        *,
        paths: float | None = None,
        seed: int | None = None,
        cov0: ArrayLike | None = None,
        params: Params = None,
        t0: float | None = None,
        dt: float | None = None,
        rtol: float = 1e-8,
        threads: int | None = None,
        progress: bool | None = None,
        executor: Pool = None,
    ) -> Paths:
        """Sample paths, and return them as `.z[path, time]`, with `.t` and `.seed`.

        Args:
            z0: The starting state, or one for each path.
            times: Increasing output times.
            paths: How many. By default 1, or as many as z0 or a sweep gives.
            seed: Path i depends only on the seed and i. None draws a seed.
            cov0: The starting covariance, or a field's spectrum, or "C" for C at the start.
            params: Values by name. A 1-D array gives one value a path.
            t0: When the run starts; by default, times[0].
            dt: The longest fixed step, or None for a result that is right to rtol.
            rtol: The relative tolerance when dt is None.
            threads: By default, every processor that the process may use.
            progress: Whether to show a bar. By default, long runs do on a terminal.
            executor: A concurrent.futures.Executor or a dask.distributed.Client.
        """
        schedule = arguments.schedule(self.model, times, t0, dt, rtol)
        call = arguments.call(self.model, schedule, z0, cov0, params, paths)
        return self._simulate(call, arguments.sampling(seed, threads, progress, executor))

    def statistics(
        self,
        z0: ArrayLike,
        times: ArrayLike,
        *,
        paths: float | None = None,
        seed: int | None = None,
        cov0: ArrayLike | None = None,
        params: Params = None,
        t0: float | None = None,
        dt: float | None = None,
        rtol: float = 1e-8,
        threads: int | None = None,
        progress: bool | None = None,
        executor: Pool = None,
    ) -> Statistics:
        """The sampled `.mean`, `.cov` or `.spectrum`, `.std` and `.stderr`, with no path kept.

        The arguments and the paths are those of `simulate`.
        """
        schedule = arguments.schedule(self.model, times, t0, dt, rtol)
        call = arguments.call(self.model, schedule, z0, cov0, params, paths)
        if call.count < 2:
            raise ValueError(f"statistics needs at least 2 paths, not {call.count}; raise paths")
        return self._statistics(call, arguments.sampling(seed, threads, progress, executor))

    def moments(
        self,
        z0: ArrayLike,
        times: ArrayLike,
        *,
        cov0: ArrayLike | None = None,
        params: Params = None,
        t0: float | None = None,
        dt: float | None = None,
        rtol: float = 1e-8,
    ) -> Moments:
        """The scheme's own `.mean`, `.cov` or `.spectrum`, and `.std`, with no sampling.

        The arguments are those of `simulate`. A sweep adds a leading axis.
        """
        schedule = arguments.schedule(self.model, times, t0, dt, rtol)
        return self._moments(arguments.call(self.model, schedule, z0, cov0, params))

    def transition(
        self,
        t0: float,
        t1: float,
        *,
        params: Params = None,
        dt: float | None = None,
        rtol: float = 1e-8,
    ) -> Law:
        """`.S`, `.b` and `.cov` in z(t1) = S z(t0) + b + N(0, cov); a field has `.spectrum`."""
        values = arguments.parameter_values(self.model, params)
        return self._transition(arguments.interval(self.model, t0, t1, dt, rtol), values)

    def parameters(self, /, **values: float) -> Array:
        """The vector p that `step` takes: the defaults, except for the values given."""
        found = arguments.parameter_values(self.model, values)
        arguments.require_no_sweep(np.ndim(found) > 1, "parameters")
        return self.model.vector(found)

    @abstractmethod
    def _simulate(self, call: Call, sampling: Sampling) -> Paths: ...

    @abstractmethod
    def _statistics(self, call: Call, sampling: Sampling) -> Statistics: ...

    @abstractmethod
    def _moments(self, call: Call) -> Moments: ...

    @abstractmethod
    def _transition(self, schedule: Schedule, values: Array) -> Law: ...


def warn(*messages: str | None) -> None:
    """One warning for all of a call's doubts, pointing at the user's line."""
    if not any(messages):
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_globals.get("__package__") == __package__ or "_STEPPER" in frame.f_code.co_names
    ):  # The second is a call in a module of format 1.
        frame, level = frame.f_back, level + 1
    warnings.warn("; also, ".join(filter(None, messages)), AccuracyWarning, stacklevel=level)
