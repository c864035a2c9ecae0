"""The module that `build` returns."""

from types import ModuleType
from typing import TYPE_CHECKING

from magnusgen.runtime.api.calls import Calls, FieldCalls, SystemCalls


class BuiltModule(ModuleType):
    """A generated module that pickles, with no need for its file."""

    def __reduce__(self) -> tuple[object, ...]:
        return received_module, (self.__name__, self.__doc__, self.__all__, self._calls)


def received_module(name: str, summary: str, names: list[str], calls: Calls) -> BuiltModule:
    """Return the module that was pickled."""
    module = BuiltModule(name, summary)
    vars(module).update({x: getattr(calls, x) for x in names}, __all__=names, _calls=calls)
    return module


if TYPE_CHECKING:

    class SystemModule(SystemCalls):
        """What a type checker knows of a system's module."""

        __file__: str

    class FieldModule(FieldCalls):
        """What a type checker knows of a field's module."""

        __file__: str
