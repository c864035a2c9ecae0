"""The decorators for compiled code.

The runtime is compiled once for all models. It reaches a model's own functions, its routines,
through their addresses.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from magnusgen.runtime.native.cache import MachineCodeCache
from magnusgen.runtime.native.intrinsics import Type
from magnusgen.runtime.native.parts import part
from magnusgen.runtime.native.waiting import compiling

Function = TypeVar("Function", bound=Callable[..., Any])
Dispatcher = Any
_SCALARS = {float: numba.float64, int: numba.int64, np.uint64: numba.uint64}


def _options(
    *, from_python: bool = False, fastmath: tuple[str, ...] = (), inline: bool = False
) -> dict[str, object]:
    return {
        "nogil": from_python,
        "no_cpython_wrapper": not from_python,
        "no_cfunc_wrapper": True,
        "error_model": "numpy",
        "fastmath": set(fastmath) or False,
        "forceinline": inline,
        # Kernels keep no array that they make, which frees every view from reference counting.
        "_nrt": False,
    }


def compiled(function: Callable[..., object], from_python: bool) -> Dispatcher:
    """`function` as machine code that is cached by its content and its qualified name."""
    dispatcher = numba.njit(**_options(from_python=from_python))(function)
    dispatcher._cache = MachineCodeCache(function, f"{function.__qualname__}{from_python}")
    dispatcher.compile = compiling(function.__module__)(dispatcher.compile)
    return dispatcher


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls. It releases the GIL."""
    return compiled(function, from_python=True)


def addressed(function: Function) -> Function:
    """Compile a kernel that others call by its address, so that it is compiled only if needed."""
    return compiled(function, from_python=False)


def kernel(function: Function) -> Function:
    """Compile a kernel that only other kernels call."""
    return part(function, _options())


def summing_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered so that they vectorise."""
    return part(function, _options(fastmath=("contract", "reassoc")))


def inlined(function: Function) -> Function:
    """Compile a helper that must melt into its caller's loop. Its own loops have fixed lengths."""
    return part(function, _options(inline=True))


def jitted(function: Function) -> Function:
    """Compile a function that may allocate and raise, for Python and users' own jitted code."""
    return numba.njit(error_model="numpy", fastmath=False)(function)


def numba_type(annotation: Any) -> Type:
    """What an annotation stands for in compiled code."""
    if hasattr(annotation, "__metadata__"):
        return annotation.__metadata__[0]
    return _SCALARS.get(annotation) or annotation.numba_type


def argument_kinds(dispatcher: Dispatcher) -> tuple[object, ...]:
    annotations = dispatcher.py_func.__annotations__
    return tuple(kind for name, kind in annotations.items() if name != "return")


def address(dispatcher: Dispatcher) -> int:
    """Where the machine code starts, for arguments of the types that they are annotated with."""
    arguments = tuple(map(numba_type, argument_kinds(dispatcher)))
    dispatcher.compile(arguments)
    result = dispatcher.overloads[arguments]
    return int(result.library.get_pointer_to_function(result.fndesc.mangled_name))
