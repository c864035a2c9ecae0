"""The functions of a generated module, compiled when first needed."""

import marshal
import math
import sys
from collections.abc import Callable
from functools import cached_property, update_wrapper
from types import CodeType, FunctionType

from magnusgen.runtime.model.abi import ROUTINES
from magnusgen.runtime.native.cache import code_digest
from magnusgen.runtime.native.jit import address, compiled


class Routine:
    """It may use `math` and `rt` (the runtime) but nothing else from its module.

    Its bytecode thus says all about it, which lets it be cached by content and sent to workers
    without its file.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        update_wrapper(self, function)
        self.code: CodeType = function.__code__
        self.name: str = function.__name__

    def renamed(self, name: str) -> "Routine":
        return Routine(FunctionType(self.code.replace(co_name=name), {}))

    def _detached(self) -> FunctionType:
        namespace = {"__name__": __name__, "math": math, "rt": sys.modules["magnusgen.runtime"]}
        function = FunctionType(self.code, namespace)
        # Numba names symbols after functions, and two models must never share a symbol.
        function.__qualname__ = f"{self.name}_{code_digest(self.code)[:24]}"
        kinds = ROUTINES.get(self.name, ())
        function.__annotations__ = dict(zip(self.code.co_varnames, kinds, strict=False))
        return function

    @cached_property
    def _addressed(self) -> Callable[..., None]:
        return compiled(self._detached(), False)

    @property
    def address(self) -> int:
        return address(self._addressed)

    @cached_property
    def _callable(self) -> Callable[..., None]:
        return compiled(self._detached(), True)

    def __call__(self, *arguments: object) -> None:
        self._callable(*arguments)

    def __reduce__(self) -> tuple[object, ...]:
        return _received, (marshal.dumps(self.code), sys.version_info[:2])


_RECEIVED: dict[str, Routine] = {}


def _received(bytecode: bytes, python: tuple[int, int]) -> Routine:
    if python != sys.version_info[:2]:
        raise RuntimeError(
            f"this worker runs Python {sys.version_info[:2]} and the caller {python}; "
            "install the same version on both"
        )
    code = marshal.loads(bytecode)
    return _RECEIVED.setdefault(code_digest(code), Routine(FunctionType(code, {})))


routine = Routine
