"""Arrays in kernels: views, and scratch that belongs to the kernel that asks for it."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Annotated

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from magnusgen.runtime.native.intrinsics import Builder, Context, Lowered, Type, Value, intrinsic

Array = np.ndarray
Vector = Annotated[Array, types.float64[::1]]
Matrix = Annotated[Array, types.float64[:, ::1]]
Cube = Annotated[Array, types.float64[:, :, ::1]]
Stacks = Annotated[Array, types.float64[:, :, :, ::1]]
Integers = Annotated[Array, types.int64[::1]]

_ON_STACK = 1024  # floats
_BYTES = cgutils.voidptr_t


def writable(array: Array) -> Array:
    """To numba, a strided or read-only array is a new type to compile for."""
    return array if array.flags.c_contiguous and array.flags.writeable else array.copy()


def distinct(values: Array) -> tuple[Array, Array]:
    """The rows that differ, and each row's place among them."""
    order = np.lexsort(values.T) if values.shape[1] else np.arange(len(values))
    fresh = np.append(True, (np.diff(values[order], axis=0) != 0).any(1))
    places = np.empty(len(values), np.int64)
    places[order] = np.cumsum(fresh) - 1
    return values[order[fresh]], places


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line."""
    spare = np.zeros(math.prod(shape) + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + math.prod(shape)].reshape(shape)


def array_at(context: Context, builder: Builder, data: Value, shape: Sequence[Value]) -> Value:
    """The contiguous array of floats that starts at `data`."""
    array = context.make_array(_floats(len(shape)))(context, builder)
    strides = [cgutils.intp_t(8)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(length, strides[0]))
    populate_array(array, data, shape, strides, strides[-1], meminfo=None)
    return array._getvalue()


def _floats(dimensions: int) -> Type:
    return types.Array(types.float64, dimensions, "C")


@intrinsic
def flat(typing: Context, array: Type) -> Lowered | None:
    """A contiguous array of floats as a vector."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        source = context.make_array(array)(context, builder, values[0])
        return array_at(context, builder, source.data, [source.nitems])

    return (_floats(1)(array), lower) if array.layout == "C" else None


@intrinsic
def as_matrix(typing: Context, array: Type, rows: Type, columns: Type) -> Lowered:
    """The floats from a contiguous array's start on, as a matrix."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        source = context.make_array(array)(context, builder, values[0])
        return array_at(context, builder, source.data, values[1:])

    return _floats(2)(array, types.intp, types.intp), lower


def reserve(builder: Builder, count: Value) -> Value:
    """Room for `count` floats until the function returns: on the stack if few, else the heap."""
    word = count.type
    malloc, free = (
        cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, [argument]), name)
        for name, result, argument in (("malloc", _BYTES, word), ("free", ir.VoidType(), _BYTES))
    )
    with builder.goto_entry_block():
        stack, heap = builder.alloca(ir.DoubleType(), _ON_STACK), builder.alloca(_BYTES)
        stack.align = 64
        builder.store(_BYTES(None), heap)
    large = builder.icmp_signed(">", count, word(_ON_STACK))
    with builder.if_then(large, likely=False):
        builder.store(
            builder.call(malloc, [builder.add(builder.shl(count, word(3)), word(64))]), heap
        )

    def release_and_return(value: Value, ret: Value = builder.ret) -> Value:
        with builder.if_then(cgutils.is_not_null(builder, builder.load(heap)), likely=False):
            builder.call(free, [builder.load(heap)])
        return ret(value)

    builder.ret = release_and_return
    line = builder.and_(
        builder.add(builder.ptrtoint(builder.load(heap), word), word(63)), word(-64)
    )
    return builder.select(large, builder.inttoptr(line, stack.type), stack)


@intrinsic
def scratch(typing: Context, *shape: Type) -> Lowered:
    """An unset array of floats that lasts until the kernel returns. Ask outside any loop."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        lengths = cgutils.unpack_tuple(builder, values[0])
        return array_at(context, builder, reserve(builder, reduce(builder.mul, lengths)), lengths)

    return _floats(len(shape))(types.StarArgTuple.from_types([types.intp] * len(shape))), lower
