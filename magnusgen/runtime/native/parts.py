"""Functions that exist only as parts of other compiled functions.

Numba optimises every function and emits machine code for it, and does both again in each of its
callers. A part stops at LLVM's intermediate form, so only the outermost function pays.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.core import cgutils, codegen, compiler
from numba.core.registry import cpu_target

from magnusgen.runtime.native.intrinsics import intrinsic


class _Unfinished(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Left to the outermost function."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _compiled(function: Callable[..., Any], kinds: tuple[Any, ...], options: dict[str, Any]) -> Any:
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, {**options, "nopython": True})
    flags.no_compile = True
    context = cpu_target.target_context
    library = _Unfinished(context.codegen(), function.__name__)
    return compiler.compile_extra(
        cpu_target.typing_context, context, function, kinds, None, flags, {}, library
    )


def part(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """`function`, for compiled code to call with positional arguments."""
    compiled = cache(lambda kinds: _compiled(function, kinds, options))

    def call(typing: Any, *arguments: Any) -> Any:
        kinds = tuple(map(types.unliteral, arguments))
        result = compiled(kinds)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            callee = context.declare_function(builder.module, result.fndesc)
            unpacked = cgutils.unpack_tuple(builder, values[0])
            returns = signature.return_type
            # Parts raise nothing, so their status needs no check.
            _, value = context.call_conv.call_function(
                builder,
                callee,
                returns,
                kinds,
                unpacked,
                None if options["forceinline"] else ("noinline",),
            )
            return value

        return result.signature.return_type(types.StarArgTuple.from_types(kinds)), lower

    call.__name__, call.__doc__ = function.__name__, function.__doc__
    return intrinsic(call)
