"""What lets users' own numba functions call into a model that lives in this process."""

from collections.abc import Callable, Sequence
from typing import Any

from numba import types
from numba.core.registry import CPUDispatcher

from magnusgen.runtime.native.intrinsics import Builder, Context, Lowered, Type, Value, intrinsic
from magnusgen.runtime.native.jit import jitted


class TwoWayFunction(CPUDispatcher):
    """A function that numba compiles into its callers, while Python calls a form of its own.

    Python's callers thus wait for no compiling.
    """

    from_python: Callable[..., Any]
    pickled_as: tuple[object, ...]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.from_python(*arguments, **keywords)

    def __reduce__(self) -> tuple[object, ...]:
        return self.pickled_as


def two_way_function(
    compiled: Callable[..., Any], from_python: Callable[..., Any], pickled_as: tuple[object, ...]
) -> Any:
    """Join the two forms of a function. The result has the docstring of `from_python`."""
    function: Any = jitted(compiled)
    function.__class__ = TwoWayFunction
    function.from_python = from_python
    function.pickled_as = pickled_as
    function.__doc__ = from_python.__doc__
    return function


def late_constants(find: Callable[[], Sequence[tuple[Type, int]]]) -> Callable[[], Any]:
    """Return a function that gives compiled code a tuple of this process's pointers and integers.

    `find` returns each one's type and value, and is called when that code is compiled. They are
    marked as dynamic, so that numba never caches a user's function that holds them.
    """

    @intrinsic
    def constants(typing: Context) -> Lowered:
        found = find()
        result = types.Tuple([kind for kind, _ in found])

        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            members = []
            for kind, address in found:
                pointer = context.add_dynamic_addr(builder, address, "magnusgen")
                cast = builder.ptrtoint if kind == types.int64 else builder.bitcast
                members.append(cast(pointer, context.get_value_type(kind)))
            return context.make_tuple(builder, result, members)

        return result(), lower

    return constants
