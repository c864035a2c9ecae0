"""The function that is being traced."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

from magnusgen.runtime.native.intrinsics import Builder, Value

_HAS_AVX512 = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
WIDTH = 8 if _HAS_AVX512 else 4  # lanes: the floats in one of the processor's vectors

DOUBLE = ir.DoubleType()
WORD = ir.IntType(64)
INT32 = ir.IntType(32)


class Trace:
    """Emits a function's instructions, each only once for the same operands."""

    def __init__(self, builder: Builder, width: int) -> None:
        self.builder = builder
        self.width = width
        self.floats = ir.VectorType(DOUBLE, width)
        self.words = ir.VectorType(WORD, width)
        self.emitted: dict[Hashable, Value] = {}

    def once(self, key: Hashable, emit: Callable[[], Value]) -> Value:
        """Return the value that was emitted under this key, emitting it if there is none."""
        if key not in self.emitted:
            self.emitted[key] = emit()
        return self.emitted[key]

    def instruction(self, name: str, *operands: Value) -> Value:
        """Emit the instruction that the builder's method of that name makes."""
        key = name, *(x if isinstance(x, str) else id(x) for x in operands)
        return self.once(key, lambda: getattr(self.builder, name)(*operands))

    def function(self, name: str, *operands: Value) -> Value:
        """Emit a call of one of LLVM's own functions of vectors, such as "sqrt"."""

        def emit() -> Value:
            kind = ir.FunctionType(self.floats, [self.floats] * len(operands))
            symbol = f"llvm.{name}.v{self.width}f64"
            callee = cgutils.get_or_insert_function(self.builder.module, kind, symbol)
            return self.builder.call(callee, operands)

        return self.once((name, *map(id, operands)), emit)


_TRACE: ContextVar[Trace] = ContextVar("trace")
_FUSING: ContextVar[bool] = ContextVar("fusing", default=True)

current_trace = _TRACE.get
is_fusing = _FUSING.get  # whether a product that is added to something is rounded only once


@contextmanager
def recording(builder: Builder, width: int) -> Iterator[None]:
    """Let the operations within the block emit vectors of that width through this builder."""
    token = _TRACE.set(Trace(builder, width))
    try:
        yield
    finally:
        _TRACE.reset(token)


@contextmanager
def scalar_rounding() -> Iterator[None]:
    """Round each product within the block, as a kernel does, in place of fusing it with a sum."""
    token = _FUSING.set(False)
    try:
        yield
    finally:
        _FUSING.reset(token)
