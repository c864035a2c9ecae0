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

from magnusgen.runtime.native.intrinsics import Builder, Context, Lowered, Type, Value, intrinsic

_SYMBOLS: set[str] = set()  # of all parts
_DEFAULT_FLAGS = compiler.Flags().values()


class _Unfinished(codegen.JITCodeLibrary):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.needs: list[Any] = []  # the parts that it calls, each before those that they call

    def add_linking_library(self, library: Any) -> None:
        """Parts that stay apart are linked once, into the outermost function."""
        if type(library) is _Unfinished:
            self.needs = [*(each for each in self.needs if each is not library), library]
        else:
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Left to the outermost function."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Flattened(_Unfinished):
    """A part that melts into a loop: its own loops must be unrolled before that one vectorises."""

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(loop_vectorize=False)
        passes.run(self._final_module, builder)


class _Flags(compiler.Flags):
    def values(self) -> dict[str, Any]:
        """The same as numba's, but quick: typing a kernel hashes its flags thousands of times."""
        return _DEFAULT_FLAGS | self._values


def _keep_parts_private(library: Any) -> None:
    """Let LLVM drop the arguments that a part does not use, as most of an array's are."""

    def optimise() -> None:
        for function in library._final_module.functions:
            if function.name in _SYMBOLS and not function.is_declaration:
                function.linkage = "internal"
        type(library)._optimize_final_module(library)

    if not isinstance(library, _Unfinished):
        library._optimize_final_module = optimise


def _compiled(function: Callable[..., Any], kinds: tuple[Any, ...], options: dict[str, Any]) -> Any:
    flags = _Flags()
    cpu_target.options.parse_as_flags(flags, {**options, "nopython": True})
    flags.no_compile = True
    context = cpu_target.target_context
    kind = _Flattened if options["forceinline"] else _Unfinished
    library = kind(context.codegen(), function.__name__)
    return compiler.compile_extra(
        cpu_target.typing_context, context, function, kinds, None, flags, {}, library
    )


def part(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """`function`, for compiled code to call with positional arguments."""
    compiled = cache(lambda kinds: _compiled(function, kinds, options))

    def call(typing: Context, *arguments: Type) -> Lowered:
        kinds = tuple(map(types.unliteral, arguments))
        result = compiled(kinds)

        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            _SYMBOLS.add(result.fndesc.mangled_name)
            _keep_parts_private(context.active_code_library)
            context.add_linking_libs([result.library, *result.library.needs])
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
    wrapped = intrinsic(call)
    vars(wrapped)["py_func"] = function
    return wrapped
