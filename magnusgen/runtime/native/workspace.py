"""Arrays inside kernels: views, and scratch space that belongs to the kernel that asks for it."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from magnusgen.runtime.native.arrays import CACHE_LINE_BYTES, FLOAT_BYTES
from magnusgen.runtime.native.intrinsics import (
    Builder,
    Context,
    Lowered,
    Type,
    Value,
    intrinsic,
    traced_as,
)

_STACK_FLOATS = 1024  # 8 kB an array, so that nested kernels fit the smallest thread's stack


def _float_array(dimensions: int) -> Type:
    return types.Array(types.float64, dimensions, "C")


def array_at(context: Context, builder: Builder, data: Value, shape: Sequence[Value]) -> Value:
    """Emit the contiguous array of floats that starts at the pointer `data`."""
    array = context.make_array(_float_array(len(shape)))(context, builder)
    strides = [cgutils.intp_t(FLOAT_BYTES)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(length, strides[0]))
    populate_array(array, data, shape, strides, strides[-1], meminfo=None)
    return array._getvalue()


@intrinsic
def flat(typing: Context, array: Type) -> Lowered | None:
    """flat(array) views a contiguous array of floats as a vector."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        source = context.make_array(array)(context, builder, values[0])
        return array_at(context, builder, source.data, [source.nitems])

    if array.layout != "C":
        return None
    return _float_array(1)(array), lower


@intrinsic
def as_matrix(typing: Context, array: Type, rows: Type, columns: Type) -> Lowered:
    """as_matrix(array, rows, columns) views the floats from the array's start on as a matrix."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        source = context.make_array(array)(context, builder, values[0])
        return array_at(context, builder, source.data, values[1:])

    return _float_array(2)(array, types.intp, types.intp), lower


def _call_c(builder: Builder, name: str, result: Value, argument: Value) -> Value:
    """Emit a call of a function of the C library that takes one argument."""
    kind = ir.FunctionType(result, [argument.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [argument])


def _free_on_return(builder: Builder, heap: Value) -> None:
    """Make every later `return` of the function free the pointer that `heap` holds, if any.

    This relies on numba emitting each return through `builder.ret`.
    """
    emit_return = builder.ret

    def free_and_return(value: Value) -> Value:
        with builder.if_then(cgutils.is_not_null(builder, builder.load(heap)), likely=False):
            _call_c(builder, "free", ir.VoidType(), builder.load(heap))
        return emit_return(value)

    builder.ret = free_and_return


def reserve(builder: Builder, count: Value) -> Value:
    """Emit a pointer to room for `count` floats, which lasts until the function returns.

    The room starts on a cache line. It is on the stack if it is small, and else on the heap.
    """
    word = count.type
    with builder.goto_entry_block():
        stack = builder.alloca(ir.DoubleType(), _STACK_FLOATS)
        stack.align = CACHE_LINE_BYTES
        heap = builder.alloca(cgutils.voidptr_t)
        builder.store(cgutils.voidptr_t(None), heap)
    is_large = builder.icmp_signed(">", count, word(_STACK_FLOATS))
    with builder.if_then(is_large, likely=False):
        size = builder.add(builder.mul(count, word(FLOAT_BYTES)), word(CACHE_LINE_BYTES))
        builder.store(_call_c(builder, "malloc", cgutils.voidptr_t, size), heap)
    _free_on_return(builder, heap)
    start = builder.ptrtoint(builder.load(heap), word)
    padded = builder.add(start, word(CACHE_LINE_BYTES - 1))
    aligned = builder.and_(padded, word(-CACHE_LINE_BYTES))
    return builder.select(is_large, builder.inttoptr(aligned, stack.type), stack)


@traced_as(lambda *shape: np.zeros(shape, object))
@intrinsic
def scratch(typing: Context, *shape: Type) -> Lowered:
    """scratch(*shape) is an unset array of floats that lasts until the kernel returns.

    Ask for it outside any loop.
    """

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        lengths = cgutils.unpack_tuple(builder, values[0])
        data = reserve(builder, reduce(builder.mul, lengths))
        return array_at(context, builder, data, lengths)

    lengths = types.StarArgTuple.from_types([types.intp] * len(shape))
    return _float_array(len(shape))(lengths), lower


@intrinsic
def zeros(typing: Context, *shape: Type) -> Lowered:
    """zeros(*shape) is `scratch` that is filled with zeros."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        lengths = cgutils.unpack_tuple(builder, values[0])
        count = reduce(builder.mul, lengths)
        data = reserve(builder, count)
        cgutils.memset(builder, data, builder.mul(count, count.type(FLOAT_BYTES)), 0)
        return array_at(context, builder, data, lengths)

    lengths = types.StarArgTuple.from_types([types.intp] * len(shape))
    return _float_array(len(shape))(lengths), lower
