"""Inner functions, which exist only inside other compiled functions.

Numba optimises every function and emits machine code for it, and does both again in each of its
callers. An inner function stops at LLVM's intermediate form, so only the outermost one pays. That
halves the time to compile.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.core import cgutils, codegen, compiler
from numba.core.registry import cpu_target

from magnusgen.runtime.native.intrinsics import (
    Builder,
    Context,
    Lowered,
    Type,
    Value,
    emit_call,
    intrinsic,
)
from magnusgen.runtime.native.pipeline import KernelCompiler

_INNER_SYMBOLS: set[str] = set()


class _InnerLibrary(codegen.JITCodeLibrary):
    """The code of an inner function, which is neither optimised nor turned into machine code."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: list[Any] = []  # inner libraries, each before those that it calls

    def add_linking_library(self, library: Any) -> None:
        """Keep inner callees apart, to be linked once into the outermost function."""
        if type(library) is _InnerLibrary:
            self.callees = [*(each for each in self.callees if each is not library), library]
        else:
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Leave this to the outermost function."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InlinedLibrary(_InnerLibrary):
    """The code of an inlined function, whose loops must unroll before its caller's vectorises."""

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(loop_vectorize=False)
        passes.run(self._final_module, builder)


def _make_inner_functions_private(library: Any) -> None:
    """Let LLVM drop the arguments that an inner function does not use, as most of an array's.

    The library is then optimised once. Numba's earlier round serves only to prune reference counts.
    """

    def optimise() -> None:
        for function in library._final_module.functions:
            if function.name in _INNER_SYMBOLS and not function.is_declaration:
                function.linkage = "internal"
        passes, builder = library._codegen._module_pass_manager()
        passes.run(library._final_module, builder)

    if not isinstance(library, _InnerLibrary):
        library._optimize_final_module = optimise


def _compile(function: Callable[..., Any], kinds: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Type and lower a function for these argument types, and return numba's result."""
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, {**options, "nopython": True})
    flags.no_compile = True
    context = cpu_target.target_context
    library_class = _InlinedLibrary if options["forceinline"] else _InnerLibrary
    library = library_class(context.codegen(), function.__name__)
    return compiler.compile_extra(
        cpu_target.typing_context,
        context,
        function,
        kinds,
        None,
        flags,
        {},
        library,
        KernelCompiler,
    )


def inner_function(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Wrap a function for compiled code to call, with positional arguments."""
    compiled_for = cache(lambda kinds: _compile(function, kinds, options))
    attributes = None if options["forceinline"] else ("noinline",)

    def call(typing: Context, *arguments: Type) -> Lowered:
        kinds = tuple(map(types.unliteral, arguments))
        result = compiled_for(kinds)

        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            _INNER_SYMBOLS.add(result.fndesc.mangled_name)
            _make_inner_functions_private(context.active_code_library)
            context.add_linking_libs([result.library, *result.library.callees])
            callee = context.declare_function(builder.module, result.fndesc)
            unpacked = cgutils.unpack_tuple(builder, values[0])
            return emit_call(context, builder, callee, result.signature, unpacked, attributes)

        return result.signature.return_type(types.StarArgTuple.from_types(kinds)), lower

    call.__name__ = function.__name__
    call.__doc__ = function.__doc__
    return intrinsic(call)
