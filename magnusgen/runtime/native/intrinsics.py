"""Operations that numba lacks: calls by address, fused multiply-add, bit casts, C functions."""

import ctypes
from collections.abc import Callable
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

# Numba and llvmlite have no annotations, so these names are for the reader only.
Context = Any
Builder = Any
Type = Any  # one of numba's, or a signature
Value = Any  # one of LLVM's
Lowered = tuple[Type, Callable[..., Value]]
intrinsic: Callable[..., Callable[..., Any]] = _intrinsic


def _call_by_address(returns: Type) -> Callable[..., Value]:
    @intrinsic
    def call(typing: Context, address: Type, arguments: Type) -> Lowered:
        kinds = tuple(types.unliteral(kind) for kind in arguments)

        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            convention = context.call_conv
            pointer = convention.get_function_type(returns, kinds).as_pointer()
            callee = builder.inttoptr(values[0], pointer)
            unpacked = cgutils.unpack_tuple(builder, values[1])
            return convention.call_function(builder, callee, returns, kinds, unpacked)[1]

        return returns(types.int64, arguments), lower

    return call


# call(address, (a, b, ...)): the callee must have been compiled for exactly these types.
call = _call_by_address(types.none)
call_for_float = _call_by_address(types.float64)
call_for_status = _call_by_address(types.int64)


@intrinsic
def fma(typing: Context, a: Type, b: Type, c: Type) -> Lowered:
    """a·b + c, rounded once where the processor can."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        double = ir.DoubleType()
        kind = ir.FunctionType(double, [double] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64")
        return builder.call(function, values)

    return types.float64(types.float64, types.float64, types.float64), lower


def _bit_cast(source: Type, target: Type) -> Callable[..., Value]:
    @intrinsic
    def cast(typing: Context, value: Type) -> Lowered:
        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            return builder.bitcast(values[0], context.get_value_type(target))

        return target(source), lower

    return cast


as_bits = _bit_cast(types.float64, types.uint64)
as_float = _bit_cast(types.uint64, types.float64)


def _capsule_address(capsule: object) -> int:
    api = ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    return int(pointer(capsule, name(capsule)))


def link(symbol: str, capsule: object) -> None:
    """Give a Cython function a name that cached machine code can find in any process."""
    llvmlite.binding.add_symbol(symbol, _capsule_address(capsule))


def fortran(symbol: str) -> Callable[..., None]:
    """A caller for a Fortran routine: arrays go by address, and scalars by reference."""

    @intrinsic
    def call(typing: Context, arguments: Type) -> Lowered:
        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            pointers = []
            for kind, value in zip(
                arguments, cgutils.unpack_tuple(builder, values[0]), strict=True
            ):
                if isinstance(kind, types.Array):
                    pointer = context.make_array(kind)(context, builder, value).data
                else:
                    pointer = cgutils.alloca_once_value(builder, value)
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), pointers)
            return context.get_dummy_value()

        return types.none(arguments), lower

    return call
