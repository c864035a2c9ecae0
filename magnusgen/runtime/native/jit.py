"""The decorators for compiled code.

The runtime is compiled once for all models. It reaches a model's own functions, its routines,
through their addresses.
"""

import gc
import marshal
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial, update_wrapper
from types import CodeType, FunctionType
from typing import Any

import numba

from magnusgen.runtime.native.cache import MachineCodeCache, code_digest
from magnusgen.runtime.native.parts import part

Compiled = Callable[..., Any]
_SUMMING = ("contract", "reassoc")


def _options(
    *, from_python: bool = False, fastmath: tuple[str, ...] = (), inline: bool = False
) -> dict[str, Any]:
    return {
        "nogil": from_python,
        "no_cpython_wrapper": not from_python,
        "no_cfunc_wrapper": True,
        "error_model": "numpy",
        "fastmath": set(fastmath) or False,
        "forceinline": inline,
        # Kernels allocate nothing, which frees every array view from reference counting.
        "_nrt": False,
    }


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes millions of objects, and would spend much of its time scanning them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _compile(function: Any, *, from_python: bool, fastmath: tuple[str, ...] = ()) -> Any:
    options = _options(from_python=from_python, fastmath=fastmath)
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = MachineCodeCache(function, options)
    dispatcher.compile = _collector_paused()(dispatcher.compile)
    return dispatcher


def entry(function: Compiled) -> Any:
    """Compile a kernel that Python calls. It releases the GIL."""
    return _compile(function, from_python=True)


def addressed(function: Compiled) -> Any:
    """Compile a kernel that others call by its address, so that it is compiled only if needed."""
    return _compile(function, from_python=False)


def kernel(function: Compiled) -> Any:
    """Compile a kernel that only other kernels call."""
    return part(function, _options())


def summing_kernel(function: Compiled) -> Any:
    """Like `kernel`, but sums may be reordered so that they vectorise."""
    return part(function, _options(fastmath=_SUMMING))


def inlined(function: Compiled) -> Any:
    """Compile a helper that must melt into its caller's loop. Its own loops have fixed lengths."""
    return part(function, _options(inline=True))


def address(dispatcher: Any, arguments: tuple[Any, ...]) -> int:
    """Where the machine code of `dispatcher` for these argument types starts."""
    dispatcher.compile(arguments)
    result = dispatcher.overloads[arguments]
    return int(result.library.get_pointer_to_function(result.fndesc.mangled_name))


class Routine:
    """A function of a generated module, compiled when first needed.

    It may use `math` and `rt` (the runtime) but nothing else from its module. Its bytecode thus
    says all about it, which lets it be cached by content and sent to workers without its file.
    """

    def __init__(self, function: Any, fastmath: tuple[str, ...] = ()) -> None:
        update_wrapper(self, function)
        self._code: CodeType = function.__code__
        self.name: str = function.__name__
        self._fastmath = fastmath

    def _detached(self) -> Any:
        namespace = {"__name__": __name__, "math": math, "rt": sys.modules["magnusgen.runtime"]}
        function = FunctionType(self._code, namespace)
        # Numba names symbols after functions, and two models must never share a symbol.
        function.__qualname__ = f"{self._code.co_name}_{code_digest(self._code)[:24]}"
        return function

    @cached_property
    def dispatcher(self) -> Any:
        return _compile(self._detached(), from_python=False, fastmath=self._fastmath)

    @cached_property
    def _callable(self) -> Any:
        return _compile(self._detached(), from_python=True, fastmath=self._fastmath)

    def __call__(self, *arguments: Any) -> None:
        self._callable(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (marshal.dumps(self._code), self._fastmath, sys.version_info[:2])


_RECEIVED: dict[tuple[str, tuple[str, ...]], Routine] = {}


def _received(bytecode: bytes, fastmath: tuple[str, ...], python: tuple[int, int]) -> Routine:
    if python != sys.version_info[:2]:
        raise RuntimeError(
            f"this worker runs Python {sys.version_info[:2]} and the caller {python}; "
            "install the same version on both"
        )
    code = marshal.loads(bytecode)
    fresh = Routine(FunctionType(code, {}), fastmath)
    return _RECEIVED.setdefault((code_digest(code), fastmath), fresh)


routine = Routine
lane_routine = partial(Routine, fastmath=("contract",))
summing_routine = partial(Routine, fastmath=_SUMMING)


def jitted(function: Compiled) -> Any:
    """Compile a function that may allocate and raise, for Python and users' own jitted code."""
    return numba.njit(error_model="numpy", fastmath=False)(function)
