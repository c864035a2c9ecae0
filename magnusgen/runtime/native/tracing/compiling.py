"""From a traced function to machine code, which kernels call by its address."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from types import SimpleNamespace
from typing import Annotated

import llvmlite.binding
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils, codegen
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from magnusgen.runtime.native import cache as store
from magnusgen.runtime.native.arrays import Array, array_at
from magnusgen.runtime.native.intrinsics import Type, Value, call
from magnusgen.runtime.native.jit import entry, numba_type
from magnusgen.runtime.native.records import Reference
from magnusgen.runtime.native.tracing.memory import Fields, Index, Memory
from magnusgen.runtime.native.tracing.values import DOUBLE, WIDTH, WORD, Lanes, Trace
from magnusgen.runtime.native.waiting import compiling

_LOADED: list[object] = []  # Machine code lasts only as long as its library.


class _Library(codegen.JITCodeLibrary):
    """A trace is already unrolled and in vectors, so LLVM has little to add."""

    def _optimize_functions(self, module: Value) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes = llvmlite.binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_aggressive_dce_pass()
        passes.run(self._final_module, self._codegen._pass_builder())


def _stand_in(kind: Type, given: Value) -> Index | Lanes | Memory | Fields | SimpleNamespace:
    trace = Trace.current
    if isinstance(kind, Reference):
        load, place = trace.builder.load, partial(cgutils.gep_inbounds, trace.builder, given, 0)
        members = (_stand_in(member, load(place(i))) for i, member in enumerate(kind.target))
        return SimpleNamespace(**dict(zip(kind.target.fields, members, strict=True)))
    if isinstance(kind, types.Number):
        return Index(given) if kind == types.int64 else trace.spread(given)
    if isinstance(kind, types.Array):
        context = cpu_target.target_context
        array = context.make_array(kind)(context, trace.builder, given)
        return Memory(array.data, [*map(Index, cgutils.unpack_tuple(trace.builder, array.shape))])
    if isinstance(kind, types.Record):
        return Fields(Memory(trace.builder.bitcast(given, DOUBLE.as_pointer())), kind.dtype)
    return Memory(trace.builder.extract_value(given, 0))  # packed


def call_kernel(address: Index, arguments: tuple, *given: Memory | int | Value) -> Value:
    """The float that a scalar kernel returns, for whole vectors, constants and LLVM's values."""
    context, builder = cpu_target.target_context, Trace.current.builder
    kinds, convention = tuple(map(numba_type, arguments)), context.call_conv
    values = [
        array_at(context, builder, x.pointer, [x.shape[0].value])
        if isinstance(x, Memory)
        else WORD(x)
        if isinstance(x, int)
        else x
        for x in given
    ]
    callee = builder.inttoptr(
        address.value, convention.get_function_type(types.float64, kinds).as_pointer()
    )
    return convention.call_function(builder, callee, types.float64, kinds, values)[1]


def _written(name: str, write: Callable[..., None], arguments: tuple, width: int) -> _Library:
    context, kinds = cpu_target.target_context, tuple(map(numba_type, arguments))
    library, convention = _Library(context.codegen(), name), context.call_conv
    module = library.create_ir_module(name)
    function = ir.Function(module, convention.get_function_type(types.none, kinds), name)
    builder = ir.IRBuilder(function.append_basic_block())
    builder.branch(body := function.append_basic_block())
    builder.position_at_end(body)
    Trace.current = Trace(builder, width)
    write(*map(_stand_in, kinds, convention.decode_arguments(builder, kinds, function)))
    convention.return_native_none(builder)
    library.add_ir_module(module)
    library.enable_object_caching()
    library.finalize()
    return library


@cache
@global_compiler_lock
def traced(
    function: Callable[..., None], facts: object, arguments: tuple, width: int = WIDTH
) -> int:
    """The address of function(facts, …), for callers that pass arguments of these kinds.

    `repr(facts)` must tell all that the code depends on, as it keys the cache.
    """
    key = f"{function.__module__}{function.__name__}{facts!r}{width}{[*map(numba_type, arguments)]}"
    name = f"{function.__name__}_{hashlib.sha256(key.encode()).hexdigest()[:24]}"
    path = store.entry(function.__name__, key)
    if stored := store.read(path):
        library = cpu_target.target_context.codegen().unserialize_library(stored)
    else:
        with compiling(function.__module__):
            library = _written(name, lambda *given: function(facts, *given), arguments, width)
        store.write(path, library.serialize_using_object_code())
    _LOADED.append(library)
    return int(library.get_pointer_to_function(name))


@entry
def _call(address: int, arrays: tuple[Array, ...]) -> None:
    call(address, arrays)


def run_traced(function: Callable[..., None], facts: object, width: int, *arrays: Array) -> None:
    """Run function(facts, *arrays) from Python. The arrays are contiguous and writable."""
    _call(_for_arrays(function, facts, width, tuple((x.dtype, x.ndim) for x in arrays)), arrays)


@cache
def _for_arrays(function: Callable[..., None], facts: object, width: int, kinds: tuple) -> int:
    arguments = (
        Annotated[Array, types.Array(from_dtype(dtype), ndim, "C")] for dtype, ndim in kinds
    )
    return traced(function, facts, tuple(arguments), width)
