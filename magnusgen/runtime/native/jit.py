"""The decorators for compiled code.

The runtime is compiled once for all models. It reaches a model's own functions, its routines,
through their addresses.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import llvmlite.binding
import numba
import numpy as np

from magnusgen.runtime.native.cache import MachineCodeCache
from magnusgen.runtime.native.inner import inner_function
from magnusgen.runtime.native.intrinsics import Type, caller_by_symbol, traced_as
from magnusgen.runtime.native.pipeline import KernelCompiler
from magnusgen.runtime.native.waiting import announcing_compilation

Function = TypeVar("Function", bound=Callable[..., Any])
Dispatcher = Any  # numba's wrapper of a function, which compiles it for each set of types
_SCALAR_TYPES = {float: numba.float64, int: numba.int64, np.uint64: numba.uint64}


def _options(
    *, from_python: bool = False, fastmath: tuple[str, ...] = (), inline: bool = False
) -> dict[str, object]:
    """Return numba's options for a kernel."""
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


def cached_dispatcher(function: Callable[..., object], from_python: bool) -> Dispatcher:
    """Wrap a function so that its machine code is cached by its content and qualified name."""
    options = _options(from_python=from_python)
    dispatcher = numba.njit(pipeline_class=KernelCompiler, **options)(function)
    dispatcher._cache = MachineCodeCache(function, f"{function.__qualname__}{from_python}")
    dispatcher.compile = announcing_compilation(function.__module__)(dispatcher.compile)
    return dispatcher


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls. It releases the GIL."""
    return cached_dispatcher(function, from_python=True)


def addressed(function: Function) -> Function:
    """Compile a kernel that others call by its address, so that it is compiled only if needed."""
    return cached_dispatcher(function, from_python=False)


def kernel(function: Function) -> Function:
    """Compile a kernel that only other kernels call."""
    return inner_function(function, _options())


def summing_kernel(function: Function) -> Function:
    """Compile a `kernel` whose sums may be reordered, so that they vectorise."""
    return inner_function(function, _options(fastmath=("contract", "reassoc")))


def inlined(function: Function) -> Function:
    """Compile a helper into its caller's loop. Its own loops must have fixed lengths."""
    return inner_function(function, _options(inline=True))


def expanded(function: Function) -> Function:
    """Mark a function whose statements become its caller's, so that it may return `scratch`."""
    return numba.njit(inline="always")(function)


def shared(function: Function) -> Function:
    """Mark a formula that kernels inline and that traced code runs on lanes.

    It may use plain arithmetic and `native.operations`, and must not branch on its numbers.
    """
    return traced_as(function)(inlined(function))


def shared_kernel(function: Function) -> Function:
    """Mark a `shared` formula with loops over matrices, which traced code unrolls."""
    return traced_as(function)(kernel(function))


def jitted(function: Function) -> Function:
    """Compile a function that may allocate and raise, for Python and users' own jitted code."""
    return numba.njit(error_model="numpy", fastmath=False)(function)


def numba_type(annotation: Any) -> Type:
    """Return the type that an annotation stands for in compiled code."""
    if hasattr(annotation, "__metadata__"):
        return annotation.__metadata__[0]
    return _SCALAR_TYPES.get(annotation) or annotation.numba_type


def argument_annotations(dispatcher: Dispatcher) -> tuple[object, ...]:
    """Return the annotations of a kernel's arguments, in order."""
    annotations = dispatcher.py_func.__annotations__
    return tuple(kind for name, kind in annotations.items() if name != "return")


def address_of(dispatcher: Dispatcher) -> int:
    """Compile a kernel for the types in its annotations, and return where its code starts."""
    arguments = tuple(map(numba_type, argument_annotations(dispatcher)))
    dispatcher.compile(arguments)
    result = dispatcher.overloads[arguments]
    return int(result.library.get_pointer_to_function(result.fndesc.mangled_name))


def by_symbol(dispatcher: Dispatcher) -> Callable[..., int]:
    """Return a caller for an `addressed` kernel that returns a status.

    Code that uses it can be cached without holding a copy of the kernel. `define_symbol` must have
    been called before that code is compiled or loaded.
    """
    arguments = tuple(map(numba_type, argument_annotations(dispatcher)))
    return caller_by_symbol(_symbol(dispatcher), numba.int64(*arguments))


def _symbol(dispatcher: Dispatcher) -> str:
    return f"{dispatcher.py_func.__module__}.{dispatcher.py_func.__name__}"


def define_symbol(dispatcher: Dispatcher) -> None:
    """Compile a kernel, and let the callers from `by_symbol` find it."""
    llvmlite.binding.add_symbol(_symbol(dispatcher), address_of(dispatcher))
