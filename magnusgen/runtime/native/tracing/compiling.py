"""From a traced function to machine code, which kernels call by its address."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from types import SimpleNamespace
from typing import Annotated, Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cache import entry_path, read_entry, write_entry
from magnusgen.runtime.native.intrinsics import Type, Value, call_at, emit_call_by_address
from magnusgen.runtime.native.jit import entry, numba_type
from magnusgen.runtime.native.records import Reference
from magnusgen.runtime.native.tracing.memory import Index, Memory, TracedRecord
from magnusgen.runtime.native.tracing.trace import DOUBLE, WIDTH, WORD, current_trace, recording
from magnusgen.runtime.native.tracing.values import broadcast
from magnusgen.runtime.native.waiting import announcing_compilation
from magnusgen.runtime.native.workspace import array_at

_LOADED: list[object] = []  # Machine code lasts only as long as its library.


class _TracedLibrary(codegen.JITCodeLibrary):
    """The code of a trace. It is already unrolled and in vectors, so two passes are enough."""

    def _optimize_functions(self, module: Value) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes = llvmlite.binding.create_new_module_pass_manager()
        passes.add_sroa_pass()  # keeps `Variables` in registers
        passes.add_aggressive_dce_pass()  # drops what nothing uses
        passes.run(self._final_module, self._codegen._pass_builder())


def _stand_in(kind: Type, given: Value) -> Any:
    """Return what the traced function receives for an argument of that type."""
    builder = current_trace().builder
    if isinstance(kind, Reference):
        members = {
            name: _stand_in(member, builder.load(cgutils.gep_inbounds(builder, given, 0, i)))
            for i, (name, member) in enumerate(zip(kind.target.fields, kind.target, strict=True))
        }
        return SimpleNamespace(**members)
    if kind == types.int64:
        return Index(given)
    if isinstance(kind, types.Number):
        return broadcast(given)
    if isinstance(kind, types.Array):
        context = cpu_target.target_context
        array = context.make_array(kind)(context, builder, given)
        shape = [Index(length) for length in cgutils.unpack_tuple(builder, array.shape)]
        return Memory(array.data, shape, (array.data, array.nitems))
    if isinstance(kind, types.Record):
        return TracedRecord(Memory(builder.bitcast(given, DOUBLE.as_pointer())), kind.dtype)
    return Memory(builder.extract_value(given, 0))  # the values of a `Packed`


def call_kernel(address: Index, annotations: tuple, *given: Memory | int | Value) -> Value:
    """Emit a call of a scalar kernel that returns a float.

    Its arguments are whole vectors in memory, constant integers, or LLVM's values.
    """
    context = cpu_target.target_context
    builder = current_trace().builder

    def lowered(x: Memory | int | Value) -> Value:
        if isinstance(x, Memory):
            return array_at(context, builder, x.pointer, [x.shape[0].value])
        return WORD(x) if isinstance(x, int) else x

    signature = types.float64(*map(numba_type, annotations))
    return emit_call_by_address(context, builder, address.value, signature, [*map(lowered, given)])


def _compile(name: str, body: Callable[..., None], kinds: tuple, width: int) -> _TracedLibrary:
    """Trace `body` as a function that takes arguments of these types, in numba's convention."""
    context = cpu_target.target_context
    convention = context.call_conv
    library = _TracedLibrary(context.codegen(), name)
    module = library.create_ir_module(name)
    function = ir.Function(module, convention.get_function_type(types.none, kinds), name)
    builder = ir.IRBuilder(function.append_basic_block())
    after_allocations = function.append_basic_block()
    builder.branch(after_allocations)
    builder.position_at_end(after_allocations)
    with recording(builder, width):
        body(*map(_stand_in, kinds, convention.decode_arguments(builder, kinds, function)))
    convention.return_native_none(builder)
    library.add_ir_module(module)
    library.enable_object_caching()
    library.finalize()
    return library


@cache
@global_compiler_lock
def traced(
    function: Callable[..., None], facts: object, annotations: tuple, width: int = WIDTH
) -> int:
    """Return the address of function(facts, …), for callers that pass arguments so annotated.

    `repr(facts)` must tell all that the code depends on, as it keys the cache.
    """
    kinds = tuple(map(numba_type, annotations))
    key = f"{function.__module__}{function.__name__}{facts!r}{width}{kinds}"
    name = f"{function.__name__}_{hashlib.sha256(key.encode()).hexdigest()[:24]}"
    path = entry_path(function.__name__, key)
    stored = read_entry(path)
    if stored:
        library = cpu_target.target_context.codegen().unserialize_library(stored)
    else:
        with announcing_compilation(function.__module__):
            library = _compile(name, partial(function, facts), kinds, width)
        write_entry(path, library.serialize_using_object_code())
    _LOADED.append(library)
    return int(library.get_pointer_to_function(name))


@entry
def _call(address: int, arrays: tuple[Array, ...]) -> None:
    call_at(address, arrays)


def run_traced(function: Callable[..., None], facts: object, width: int, *arrays: Array) -> None:
    """Run function(facts, *arrays) from Python. The arrays are contiguous and writable."""
    kinds = tuple([(x.dtype, x.ndim) for x in arrays])
    _call(_traced_for_arrays(function, facts, width, kinds), arrays)


@cache
def _traced_for_arrays(
    function: Callable[..., None], facts: object, width: int, kinds: tuple
) -> int:
    """Return the address of the function for arrays of these dtypes and dimensions."""
    annotations = tuple(
        Annotated[Array, types.Array(numba.from_dtype(dtype), ndim, "C")] for dtype, ndim in kinds
    )
    return traced(function, facts, annotations, width)
