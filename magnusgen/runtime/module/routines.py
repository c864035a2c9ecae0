"""The functions of a generated module, compiled when first needed."""

import dis
import marshal
import math
import sys
from collections.abc import Callable
from functools import cached_property, update_wrapper
from types import CodeType, FunctionType

from magnusgen.runtime.native.arrays import Matrix, Vector
from magnusgen.runtime.native.cache import code_digest
from magnusgen.runtime.native.jit import address_of, cached_dispatcher

# The arguments of the routines that kernels call. The templates name them.
_ARGUMENTS = {
    "coefficients": (float, Vector, Matrix, Vector),
    "noise": (float, Vector, Matrix),
    "noise_rate": (float, Vector, Matrix),
    "kicks": (float, Vector, Matrix),
    "projection": (float, Vector, Matrix),
    "features": (float, Vector, Vector),
    "continuous": (float, Vector, Vector),
    "outputs": (float, Vector, Matrix, Vector, Matrix),
    "basis": (float, Vector, Vector),
    "integrals": (float, float, Vector, Vector, Matrix),
    "omega1": (Vector, Vector, Matrix, Matrix, Vector),
    "omega2": (Matrix, Vector, Matrix, Matrix, Vector),
}
SCALAR_ROUTINES = frozenset(_ARGUMENTS)


class Routine:
    """A function of a generated module, which may use `math` and `rt` (the runtime) and no more.

    Its bytecode thus says all about it, which lets it be cached by content and sent to workers
    without its file.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        update_wrapper(self, function)
        self.code: CodeType = function.__code__
        self.name: str = function.__name__

    def renamed(self, name: str) -> "Routine":
        """Return the same code under another name."""
        return Routine(FunctionType(self.code.replace(co_name=name), {}))

    @cached_property
    def has_branches(self) -> bool:
        """Whether it holds an `if` or a loop, and so cannot run in lanes."""
        return any("JUMP" in each.opname for each in dis.get_instructions(self.code))

    def detached(self, **others: object) -> FunctionType:
        """Return the function, free of its module and with its arguments' types.

        `others` are names that it may use beside `math` and `rt`.
        """
        runtime = sys.modules["magnusgen.runtime"]
        for name in self.code.co_names:  # Import what it calls now, and not while numba compiles.
            getattr(runtime, name, None)
        namespace = {"__name__": __name__, "math": math, "rt": runtime, **others}
        function = FunctionType(self.code, namespace)
        # Numba names symbols after functions, and two models must never share a symbol.
        function.__qualname__ = f"{self.name}_{code_digest(self.code)[:24]}"
        kinds = _ARGUMENTS.get(self.name, ())
        function.__annotations__ = dict(zip(self.code.co_varnames, kinds, strict=False))
        return function

    @cached_property
    def _for_kernels(self) -> Callable[..., None]:
        return cached_dispatcher(self.detached(), from_python=False)

    @property
    def address(self) -> int:
        """Where its machine code starts."""
        return address_of(self._for_kernels)

    @cached_property
    def _for_python(self) -> Callable[..., None]:
        return cached_dispatcher(self.detached(), from_python=True)

    def __call__(self, *arguments: object) -> None:
        self._for_python(*arguments)

    def __reduce__(self) -> tuple[object, ...]:
        return received_routine, (marshal.dumps(self.code), sys.version_info[:2])


_RECEIVED: dict[str, Routine] = {}  # by digest, so that a worker compiles each once


def received_routine(bytecode: bytes, python: tuple[int, int]) -> Routine:
    """Return the routine that a process with that version of Python has pickled."""
    if python != sys.version_info[:2]:
        raise RuntimeError(
            f"this process runs Python {sys.version_info[:2]}, and the model was pickled by "
            f"{python}; use the same version for both"
        )
    code = marshal.loads(bytecode)
    return _RECEIVED.setdefault(code_digest(code), Routine(FunctionType(code, {})))
