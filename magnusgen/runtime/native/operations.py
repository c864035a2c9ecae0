"""The elementary operations that work both on a kernel's floats and on traced lanes.

A formula that is written in these and in plain arithmetic, and marked `@shared`, serves both.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe import numbers as _numbers

from magnusgen.runtime.native.intrinsics import (
    Builder,
    Context,
    Lowered,
    Type,
    Value,
    intrinsic,
    traced_as,
)
from magnusgen.runtime.native.tracing import elementary
from magnusgen.runtime.native.tracing.trace import DOUBLE, WORD
from magnusgen.runtime.native.tracing.values import (
    llvm_function,
    select,
    select_largest,
    select_smallest,
)
from magnusgen.runtime.native.tracing.words import from_words, to_words

trailing_zeros = _numbers.trailing_zeros  # of an integer; for kernels only


def _operation(signature: Type, emit: Callable[..., Value], traced_form: Callable[..., Any]) -> Any:
    """Return an operation for which kernels run emit(builder, *operands)."""
    operands = types.StarArgTuple.from_types(signature.args)

    @intrinsic
    def operation(typing: Context, *arguments: Type) -> Lowered:
        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            return emit(builder, *cgutils.unpack_tuple(builder, values[0]))

        return signature.return_type(operands), lower

    return traced_as(traced_form)(operation)


def _of_llvm(name: str, arity: int, traced_form: Callable[..., Any]) -> Any:
    """Return the operation for one of LLVM's own functions of floats."""

    def emit(builder: Builder, *operands: Value) -> Value:
        kind = ir.FunctionType(DOUBLE, [DOUBLE] * arity)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.f64")
        return builder.call(function, operands)

    return _operation(types.float64(*[types.float64] * arity), emit, traced_form)


# where(condition, yes, no) chooses between two floats, both of which are evaluated.
where = _operation(
    types.float64(types.boolean, types.float64, types.float64),
    lambda builder, condition, yes, no: builder.select(condition, yes, no),
    select,
)

# maximum(a, b) and minimum(a, b) pass over a NaN in b. Traced code may give more than two numbers.
maximum = _operation(
    types.float64(types.float64, types.float64),
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a),
    select_largest,
)
minimum = _operation(
    types.float64(types.float64, types.float64),
    lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a),
    select_smallest,
)

# fma(a, b, c) is a·b + c, rounded once where the processor can.
fma = _of_llvm("fmuladd", 3, partial(llvm_function, "fmuladd"))
floor = _of_llvm("floor", 1, partial(llvm_function, "floor"))
sqrt = _of_llvm("sqrt", 1, elementary.sqrt)
exp = _of_llvm("exp", 1, elementary.exp)
sin = _of_llvm("sin", 1, elementary.sin)
cos = _of_llvm("cos", 1, elementary.cos)

# as_bits(x) reads a float's 64 bits as an unsigned integer, and as_float(bits) does the reverse.
as_bits = _operation(
    types.uint64(types.float64), lambda builder, x: builder.bitcast(x, WORD), to_words
)
as_float = _operation(
    types.float64(types.uint64), lambda builder, bits: builder.bitcast(bits, DOUBLE), from_words
)
