"""A module that pickles, with no need for its file."""

from types import ModuleType

from magnusgen.runtime.steppers.base import Stepper


class BuiltModule(ModuleType):
    def __reduce__(self) -> tuple[object, ...]:
        return _restored, (self.__name__, self.__doc__, self.__all__, self._calls)


def _restored(name: str, summary: str, names: list[str], calls: Stepper) -> BuiltModule:
    module = BuiltModule(name, summary)
    vars(module).update({x: getattr(calls, x) for x in names}, __all__=names, _calls=calls)
    return module
