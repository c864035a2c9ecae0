"""All the calls of a system, and of a field."""

import os
from importlib import import_module
from typing import Any

from magnusgen import runtime as rt
from magnusgen.runtime.api.inference import InferenceCalls
from magnusgen.runtime.api.long_runs import LongRunCalls
from magnusgen.runtime.api.runs import Law, RunCalls
from magnusgen.runtime.api.step import StepFunction, public_step, through_interpreter
from magnusgen.runtime.api.system_step import step_normals, system_steps
from magnusgen.runtime.arguments.call import Call, Sampling
from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.routines import Routine
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.results.runs import FieldTransition, Moments, Paths, Statistics, Transition

_KEPT_BY_A_WORKER = 32  # models, with their compiled code


class Calls(RunCalls[Law], LongRunCalls, InferenceCalls):
    """The calls of one model. They pickle, with no need for the module's file."""

    step: StepFunction
    _step_routine: Routine | None = None  # the module's own

    def __init__(self, model: Model) -> None:
        self._model = model
        self._identity = os.urandom(16)

    def __reduce__(self) -> tuple[object, ...]:
        return received_calls, (type(self), self._model, self._identity, self._step_routine)


_RECEIVED: dict[bytes, Calls] = {}


def received_calls(cls: Any, model: Model, identity: bytes, step: Routine | None = None) -> Calls:
    """Return the calls that were pickled, which a worker may have from an earlier task."""
    if identity not in _RECEIVED:
        for old in list(_RECEIVED)[:-_KEPT_BY_A_WORKER]:
            _RECEIVED.pop(old, None)
        _RECEIVED[identity] = cls(model) if step is None else cls(model, step)
    return _RECEIVED[identity]


@Routine
def _general_step(z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
    """Serve a module of format 1 or 2, which defines no step."""
    return rt.general_step(z, t, dt, xi, p)


class SystemCalls(Calls[Transition]):
    """The calls of a system."""

    def __init__(self, model: Model, step: Routine = _general_step) -> None:
        super().__init__(model)
        self._use_step(step)

    def _use_step(self, routine: Routine) -> None:
        self._step_routine = routine
        self.step = public_step(self, *system_steps(self._model, routine))
        vars(self.step)["normals"] = step_normals(self._model)

    def njit(self, function: StepFunction) -> StepFunction:
        """Make the module's `step` a numba function that checks its arguments."""
        self._use_step(Routine(function))
        vars(self.step)["__wrapped__"] = function  # so that `inspect` shows the module's source
        return self.step

    @staticmethod
    def _simulate(call: Call, sampling: Sampling) -> Paths:
        from magnusgen.runtime.drivers.system_paths import simulate_system

        return simulate_system(call, sampling)

    @staticmethod
    def _statistics(call: Call, sampling: Sampling) -> Statistics:
        from magnusgen.runtime.drivers.system_paths import system_statistics

        return system_statistics(call, sampling)

    @staticmethod
    def _moments(call: Call) -> Moments:
        from magnusgen.runtime.drivers.system_laws import system_moments

        return system_moments(call)

    @staticmethod
    def _transition(model: Model, schedule: Schedule, values: Array) -> Transition:
        from magnusgen.runtime.drivers.system_laws import system_transition

        return system_transition(model, schedule, values)


def _field_driver() -> Any:
    return import_module("magnusgen.runtime.drivers.field")


class FieldCalls(Calls[FieldTransition]):
    """The calls of a field, and in `grid` each coordinate's points."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)

        def step(*arguments: Any) -> Array:
            return _field_driver().step_field(model, *arguments)

        self.step = public_step(self, through_interpreter(step, len(model.shape)), step)
        self.grid = {name: model.modes.coordinates(i) for i, (name, _, _) in enumerate(model.grid)}

    @staticmethod
    def _simulate(call: Call, sampling: Sampling) -> Paths:
        return _field_driver().simulate_field(call, sampling)

    @staticmethod
    def _statistics(call: Call, sampling: Sampling) -> Statistics:
        return _field_driver().field_statistics(call, sampling)

    @staticmethod
    def _moments(call: Call) -> Moments:
        return _field_driver().field_moments(call)

    @staticmethod
    def _transition(model: Model, schedule: Schedule, values: Array) -> FieldTransition:
        return _field_driver().field_transition(model, schedule, values)
