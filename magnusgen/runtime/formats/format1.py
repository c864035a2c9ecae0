"""What modules of format 1 call. They define the public calls themselves, around these."""

import inspect
from collections.abc import Callable, Mapping

from magnusgen.runtime.api.calls import FieldCalls, SystemCalls
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array


def _with_positional_arguments(method: Callable[..., object]) -> Callable[..., object]:
    names = list(inspect.signature(method).parameters)
    return lambda *given: method(**dict(zip(names, given, strict=False)))


class Format1Stepper:
    """The calls of a system or a field, as a module of format 1 makes them."""

    def __init__(self, model: Model) -> None:
        self._calls = (FieldCalls if model.grid else SystemCalls)(model)
        self.simulate = _with_positional_arguments(self._calls.simulate)
        self.statistics = _with_positional_arguments(self._calls.statistics)
        self.moments = _with_positional_arguments(self._calls.moments)
        self.transition = _with_positional_arguments(self._calls.transition)
        self.step = self._calls.step

    def parameters(self, values: Mapping[str, float]) -> Array:
        """Return the vector p for `step`."""
        return self._calls.parameters(**values)
