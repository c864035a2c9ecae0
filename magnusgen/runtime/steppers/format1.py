"""What modules of format 1 call. They define the public calls themselves, around these."""

from collections.abc import Callable, Mapping
from inspect import signature

from magnusgen.runtime.model.model import Model
from magnusgen.runtime.model.routines import routine
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.steppers.field import FieldCalls
from magnusgen.runtime.steppers.system import SystemCalls

summing_routine = routine  # Their `advance` and `accumulate` go unused.


def _positional(method: Callable[..., object]) -> Callable[..., object]:
    names = list(signature(method).parameters)
    return lambda *given: method(**dict(zip(names, given, strict=False)))


class SystemStepper:
    def __init__(self, model: Model) -> None:
        self._calls = calls = (FieldCalls if model.grid else SystemCalls)(model)
        self.simulate, self.statistics = map(_positional, (calls.simulate, calls.statistics))
        self.moments, self.transition = map(_positional, (calls.moments, calls.transition))
        self.step = calls.step

    def parameters(self, values: Mapping[str, float]) -> Array:
        return self._calls.parameters(**values)


FieldStepper = SystemStepper
