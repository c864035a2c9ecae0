"""The public calls. Each checks its arguments once, and hands them to a system or a field."""

import os
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.errors import AccuracyWarning, ModelError
from magnusgen.runtime.call import arguments, tasks
from magnusgen.runtime.call.arguments import Seed
from magnusgen.runtime.call.assumptions import violated
from magnusgen.runtime.call.checked import Call, Sampling, Schedule
from magnusgen.runtime.call.tasks import Pool
from magnusgen.runtime.call.values import Params, parameter_values, require_no_sweep
from magnusgen.runtime.laws.observed import outputs
from magnusgen.runtime.laws.starts import steady_start
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.result.labels import Labels
from magnusgen.runtime.result.results import Moments, Paths, Statistics
from magnusgen.runtime.steppers.signals import takes_signals
from magnusgen.runtime.transitions.report import Report

Law = TypeVar("Law")
Start = ArrayLike | Mapping[object, ArrayLike]
_COLLECTED: ContextVar[list[str] | None] = ContextVar("doubts", default=None)  # on a worker


class Stepper(ABC, Generic[Law]):
    step: Callable[[Array, float, float, Array, Array], Array]

    def __init__(self, model: Model) -> None:
        self.model, self._identity = model, os.urandom(16)

    def __reduce__(self) -> tuple[object, ...]:
        return _restored, (type(self), self.model, self._identity)

    @takes_signals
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
    ) -> Paths:
        """Sample paths, and return them as `.z[path, time]`, with `.t`, `.seed` and `.outputs`.

        Args:
            z0: The starting state, or one for each path, or "steady". Labels are read by name.
            times: Increasing output times.
            paths: How many. By default 1, or as many as z0 or a sweep gives.
            seed: Path i depends only on the seed and i. None draws one, as does a Generator.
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
        call = self._call(schedule, z0, cov0, params, paths)
        resources = arguments.resources(threads, progress, executor)
        with self._running(schedule, resources):
            run = self._simulate(call, Sampling(arguments.chosen_seed(seed), resources))
        return self._measured(run._at(schedule.repeats), call)

    @takes_signals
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
    ) -> Statistics:
        """The sampled `.mean`, `.cov` or `.spectrum`, `.std` and `.stderr`, with no path kept.

        The arguments and the paths are those of `simulate`.
        """
        schedule = arguments.schedule(self.model, times, t0, dt, rtol)
        call = self._call(schedule, z0, cov0, params, paths)
        if call.count < 2:
            raise ValueError(f"statistics needs at least 2 paths, not {call.count}; raise paths")
        resources = arguments.resources(threads, progress, executor)
        with self._running(schedule, resources):
            run = self._statistics(call, Sampling(arguments.chosen_seed(seed), resources))
        return run._at(schedule.repeats)

    @takes_signals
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
    ) -> Moments:
        """The scheme's own `.mean`, `.cov` or `.spectrum`, and `.std`, with no sampling.

        The arguments are those of `simulate`. A sweep adds a leading axis, and is what an
        executor shares out.
        """
        schedule = arguments.schedule(self.model, times, t0, dt, rtol)
        call = self._call(schedule, z0, cov0, params)
        resources = arguments.resources(threads, progress, executor)
        with self._running(schedule, resources):
            shared = executor is not None and len(call.values) > 1
            found = self._shared_moments(call, executor) if shared else self._moments(call)
        return found._at(schedule.repeats)

    @takes_signals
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
        schedule = arguments.interval(self.model, t0, t1, dt, rtol)
        warn(violated(self.model, "t", schedule.edges))
        return self._transition(schedule, parameter_values(self.model, params))

    def parameters(self, /, **values: float) -> Array:
        """The vector p that `step` takes: the defaults, except for the values given."""
        if self.model.signals:
            raise ValueError("step takes no signals; give each table its data in the model")
        found = parameter_values(self.model, values)
        require_no_sweep(np.ndim(found) > 1, "parameters")
        return self.model.vector(found)

    def _call(
        self, schedule: Schedule, z0: Start, cov0: object, params: Params, paths: object = None
    ) -> Call:
        if isinstance(z0, str) and z0 == "diffuse":
            raise ValueError("z0='diffuse' needs data to settle it; give a state, or 'steady'")
        if not (isinstance(z0, str) and z0 == "steady"):
            return arguments.call(self.model, schedule, z0, cov0, params, paths)
        if self.model.grid or self.model.forced:
            require_linear(self.model, "z0='steady'")
        if cov0 is not None:
            raise ValueError("z0='steady' sets the starting covariance too; leave out cov0")
        call = arguments.call(self.model, schedule, 0, None, params, paths)
        law = steady_start(self.model, call.values, schedule.edges.item(0))
        warn(law.report.doubt)
        return replace(call, z0=law.mean, cov0="steady")

    def _measured(self, run: Paths, call: Call) -> Paths:
        if not self.model.outputs:
            return run
        y = outputs.measured(self.model, call.values, run.t, run.z, run.seed)
        return replace(run, outputs={name: y[..., i] for i, name in enumerate(self.model.outputs)})

    def _running(self, schedule: Schedule, resources: tasks.Resources) -> AbstractContextManager:
        warn(violated(self.model, "t", schedule.edges))
        return tasks.limited_to(resources, self.model.size)

    def _remote_moments(self, call: Call, stop: Array) -> tuple[Moments, list[str]]:
        token = _COLLECTED.set(doubts := list[str]())
        try:
            return self._moments(call), doubts
        finally:
            _COLLECTED.reset(token)

    def _shared_moments(self, call: Call, executor: Pool) -> Moments:
        parts = (
            replace(
                call, values=call.values[rows], z0=call.z0[rows % len(call.z0)], count=len(rows)
            )
            for rows in np.array_split(np.arange(call.count), min(call.count, 64))
        )
        outcomes: list[tuple[Moments, list[str]]] = []
        tasks.on_executor(self._remote_moments, parts, executor, outcomes.append)
        found, doubts = zip(*outcomes, strict=True)
        warn(*next(filter(None, doubts), ()))
        labels = Labels.of(call, Report(frozenset(name for x in found for name in x.kernels)))
        arrays = (
            np.concatenate([vars(x)[name] for x in found]) for name in ("mean", "std", "_second")
        )
        return Moments(labels, call.schedule.times, *arrays)

    @abstractmethod
    def _simulate(self, call: Call, sampling: Sampling) -> Paths: ...

    @abstractmethod
    def _statistics(self, call: Call, sampling: Sampling) -> Statistics: ...

    @abstractmethod
    def _moments(self, call: Call) -> Moments: ...

    @abstractmethod
    def _transition(self, schedule: Schedule, values: Array) -> Law: ...


_RESTORED: dict[bytes, Stepper] = {}


def _restored(cls: type[Stepper], model: Model, identity: bytes) -> Stepper:
    """A worker keeps the last few, with their compiled code."""
    if identity not in _RESTORED:
        for old in list(_RESTORED)[:-32]:
            _RESTORED.pop(old, None)
        _RESTORED[identity] = cls(model)
    return _RESTORED[identity]


def require_linear(model: Model, caller: str) -> None:
    if model.grid:
        raise ModelError(f"{caller} is for a System, and this is a Field; build field.to_system()")
    if model.forced or model.barriers:
        raise ModelError(
            f"{caller} is for linear models, and this one has a force or `until`, so its law "
            "is not Gaussian; sample it with statistics or simulate"
        )


def warn(*messages: str | None) -> None:
    """One warning for all of a call's doubts, pointing at the user's line."""
    if not any(messages):
        return
    if (collected := _COLLECTED.get()) is not None:
        return collected.extend(filter(None, messages))
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_globals.get("__package__") == __package__ or "_STEPPER" in frame.f_code.co_names
    ):  # The second is a call in a module of format 1.
        frame, level = frame.f_back, level + 1
    warnings.warn("; also, ".join(filter(None, messages)), AccuracyWarning, stacklevel=level)
