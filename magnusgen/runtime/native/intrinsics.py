"""Calls from compiled code: to other kernels by address, and to C and Fortran by symbol."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

# Numba and llvmlite have no annotations, so these names are for the reader only.
Context = Any
Builder = Any
Type = Any  # one of numba's types, or a signature
Value = Any  # one of LLVM's values
Lowered = tuple[Type, Callable[..., Value]]  # a signature, and the function that emits its code
intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic

if numba.config.DISABLE_JIT:
    raise ImportError(
        "magnusgen's kernels cannot run in the interpreter; unset NUMBA_DISABLE_JIT, and to look "
        "for an overrun set NUMBA_BOUNDSCHECK=1"
    )

BOUNDS_CHECKS = bool(numba.config.BOUNDSCHECK)  # set by NUMBA_BOUNDSCHECK=1


class _AlsoTraced(extending._Intrinsic):
    """An intrinsic that Python can call too."""

    traced_form: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.traced_form(*arguments)


def traced_as(traced_form: Callable[..., Any]) -> Callable[[Any], Any]:
    """Give an intrinsic or an inner kernel the form that Python, and so traced code, runs."""

    def decorate(compiled: Any) -> Any:
        compiled.__class__ = _AlsoTraced
        compiled.traced_form = traced_form
        return compiled

    return decorate


def emit_call(
    context: Context,
    builder: Builder,
    callee: Value,
    signature: Type,
    arguments: Sequence[Value],
    attributes: tuple[str, ...] | None = None,
) -> Value:
    """Emit a call of a compiled function. Only a failed bounds check can raise in one."""
    convention = context.call_conv
    status, result = convention.call_function(
        builder, callee, signature.return_type, signature.args, arguments, attributes
    )
    if BOUNDS_CHECKS:
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
    return result


def emit_call_by_address(
    context: Context, builder: Builder, address: Value, signature: Type, arguments: Sequence[Value]
) -> Value:
    """Emit a call of the compiled function whose address is an integer."""
    kind = context.call_conv.get_function_type(signature.return_type, signature.args)
    callee = builder.inttoptr(address, kind.as_pointer())
    return emit_call(context, builder, callee, signature, arguments)


def _caller_by_address(returns: Type) -> Callable[..., Any]:
    @intrinsic
    def call(typing: Context, address: Type, arguments: Type) -> Lowered:
        callee = returns(*map(types.unliteral, arguments))

        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            unpacked = cgutils.unpack_tuple(builder, values[1])
            return emit_call_by_address(context, builder, values[0], callee, unpacked)

        return returns(types.int64, arguments), lower

    return call


# call_at(address, (a, b, ...)): the callee must have been compiled for exactly these types.
call_at = _caller_by_address(types.none)
call_for_float = _caller_by_address(types.float64)
call_for_status = _caller_by_address(types.int64)


def caller_by_symbol(symbol: str, signature: Type) -> Callable[..., Any]:
    """Return a caller for the compiled function that the linker knows by that name."""

    @intrinsic
    def call(typing: Context, *arguments: Type) -> Lowered:
        def lower(context: Context, builder: Builder, _: Type, values: Value) -> Value:
            kind = context.call_conv.get_function_type(signature.return_type, signature.args)
            callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
            unpacked = cgutils.unpack_tuple(builder, values[0])
            return emit_call(context, builder, callee, signature, unpacked)

        return signature.return_type(types.StarArgTuple.from_types(signature.args)), lower

    return call


@intrinsic
def call_back(typing: Context, address: Type) -> Lowered:
    """call_back(address) calls a C function that takes and returns nothing, as ctypes makes."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        kind = ir.FunctionType(ir.VoidType(), [])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [])
        return context.get_dummy_value()

    return types.none(types.int64), lower


def _capsule_address(capsule: object) -> int:
    """Return the address of the C function in a capsule that Cython exports."""
    api = ctypes.pythonapi
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    return int(get_pointer(capsule, get_name(capsule)))


def register_symbol(symbol: str, capsule: object) -> None:
    """Give a Cython function a name that cached machine code can find in any process."""
    llvmlite.binding.add_symbol(symbol, _capsule_address(capsule))


def special_function(symbol: str, arity: int) -> Callable[..., float]:
    """Return a caller for a function of `scipy.special`: floats, and then Cython's int flag."""
    arguments = [types.float64] * arity
    return types.ExternalFunction(symbol, types.float64(*arguments, types.int32))


def fortran_routine(symbol: str) -> Callable[..., None]:
    """Return a caller that takes one tuple: its arrays go by address, its scalars by reference.

    Scipy's integers may have 32 bits or 64. Each is stored in 64, whose first half is the same
    number on the little-endian processors that numba supports.
    """

    @intrinsic
    def call(typing: Context, arguments: Type) -> Lowered:
        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            unpacked = cgutils.unpack_tuple(builder, values[0])
            pointers = []
            for kind, value in zip(arguments, unpacked, strict=True):
                if isinstance(kind, types.Array):
                    pointer = context.make_array(kind)(context, builder, value).data
                else:
                    if kind == types.int32:
                        value = builder.sext(value, ir.IntType(64))
                    pointer = cgutils.alloca_once_value(builder, value)
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), pointers)
            return context.get_dummy_value()

        return types.none(arguments), lower

    return call
