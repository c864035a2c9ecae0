"""Named n×n matrices and n-vectors that lie together in one array.

Python and kernels both take the members by name, and what is linear in all of them at once works
on `.values`. Indexing picks one from a stack. This is the only place that knows the layout.
"""

import operator
from collections.abc import Callable
from functools import reduce
from types import EllipsisType
from typing import ClassVar, Self

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    typeof_impl,
)

from magnusgen.runtime.native.arrays import Array, Matrix
from magnusgen.runtime.native.intrinsics import (
    BOUNDS_CHECKS,
    Builder,
    Context,
    Lowered,
    Type,
    Value,
    intrinsic,
)
from magnusgen.runtime.native.workspace import array_at, reserve

_Subscript = int | slice | Array | EllipsisType | None


class _PackedClass(type):
    """Lets a kernel name a packed class, as in `new(Generator, n, 1)`."""


class Packed(metaclass=_PackedClass):
    """A subclass annotates its members: matrices first, and then vectors."""

    numba_type: ClassVar["_PackedType"]

    def __init_subclass__(cls) -> None:
        members = cls.__annotations__
        matrices = tuple(name for name in members if members[name] is Matrix)
        cls.numba_type = _PackedType(matrices, tuple(members)[len(matrices) :])
        for name in members:
            setattr(cls, name, _member_property(*cls.numba_type.before(name), name in matrices))

    def __init__(self, values: Array) -> None:
        self.values = values

    @classmethod
    def shape(cls, n: int) -> tuple[int, int]:
        """Return the shape of `.values` for one set of members."""
        return len(cls.numba_type.matrices) * n + len(cls.numba_type.vectors), n

    @classmethod
    def zeros(cls, n: int, *stack: int) -> Self:
        """Return a stack of that shape, filled with zeros."""
        return cls(np.zeros((*stack, *cls.shape(n))))

    @property
    def n(self) -> int:
        """The number of rows of each matrix."""
        return self.values.shape[-1]

    def __len__(self) -> int:
        return len(self.values)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.values + other.values)

    def __rmul__(self, factor: object) -> Self:
        return type(self)(self.values * factor)

    def __getitem__(self, index: _Subscript | tuple[_Subscript, ...]) -> Self:
        return type(self)(self.values[index])


def _member_property(matrices: int, vectors: int, is_matrix: bool) -> property:
    """Return the property that views the member after so many others, and assigns into it."""

    def get(self: Packed) -> Array:
        first = matrices * self.n + vectors
        rows = slice(first, first + self.n) if is_matrix else first
        return self.values[..., rows, :]

    return property(get, lambda self, value: np.copyto(get(self), value))


class _PackedType(types.Type):
    """Numba's type for a stack of packed matrices."""

    def __init__(self, matrices: tuple[str, ...], vectors: tuple[str, ...]) -> None:
        self.matrices = matrices
        self.vectors = vectors
        super().__init__(f"Packed_{'_'.join(matrices + vectors)}")

    def before(self, name: str) -> tuple[int, int]:
        """Return how many matrices, and how many vectors, come before a member."""
        if name in self.matrices:
            return self.matrices.index(name), 0
        return len(self.matrices), self.vectors.index(name)

    def rows(self, builder: Builder, n: Value) -> Value:
        """Emit the number of rows of `.values`."""
        return builder.add(builder.mul(n, n.type(len(self.matrices))), n.type(len(self.vectors)))


@register_model(_PackedType)
class _PackedLayout(models.StructModel):
    """A stack in machine code. `columns` is its second length, and `count` how many it holds."""

    def __init__(self, manager: Context, kind: _PackedType) -> None:
        members = [
            ("data", types.CPointer(types.float64)),
            ("n", types.intp),
            ("columns", types.intp),
            ("count", types.intp),
        ]
        super().__init__(manager, kind, members)


typeof_impl.register(_PackedClass)(lambda cls, _: types.TypeRef(cls.numba_type))


@infer_getattr
class _PackedAttributes(AttributeTemplate):
    """Tells numba the types of a packed stack's attributes."""

    key = _PackedType

    def generic_resolve(self, kind: _PackedType, name: str) -> Type:
        """Return the attribute's type, or None if there is no such attribute."""
        if name in (*kind.matrices, "values"):
            return types.float64[:, ::1]
        if name in kind.vectors:
            return types.float64[::1]
        return types.intp if name == "n" else None


@lower_getattr_generic(_PackedType)
def _lower_member(context: Context, builder: Builder, kind: Type, value: Value, name: str) -> Value:
    data, n, _, _ = cgutils.unpack_tuple(builder, value, 4)
    if name == "n":
        return n
    if name == "values":
        return array_at(context, builder, data, [kind.rows(builder, n), n])
    matrices, vectors = map(n.type, kind.before(name))
    start = builder.gep(data, [builder.mul(builder.add(builder.mul(n, matrices), vectors), n)])
    return array_at(context, builder, start, [n, n] if name in kind.matrices else [n])


@type_callable(operator.getitem)
def _type_item(context: Context) -> Value:
    return lambda stack, index: stack if isinstance(stack, _PackedType) else None


@lower_builtin(operator.getitem, _PackedType, types.Any)
def _lower_item(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
    data, n, columns, count = cgutils.unpack_tuple(builder, values[0], 4)
    index = values[1]
    if isinstance(signature.args[1], types.BaseTuple):
        row, column = cgutils.unpack_tuple(builder, index, 2)
        index = builder.add(builder.mul(row, columns), column)
    if BOUNDS_CHECKS:
        cgutils.do_boundscheck(context, builder, index, count)
    size = builder.mul(signature.return_type.rows(builder, n), n)
    start = builder.gep(data, [builder.mul(index, size)])
    return cgutils.make_anonymous_struct(builder, [start, n, columns, builder.sub(count, index)])


@intrinsic
def new(typing: Context, cls: Type, n: Type, count: Type) -> Lowered:
    """new(cls, n, count) is an unset stack, which is also its first item. It lasts as `scratch`."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        _, n, count = values
        size = builder.mul(builder.mul(cls.instance_type.rows(builder, n), n), count)
        return cgutils.make_anonymous_struct(builder, [reserve(builder, size), n, count, count])

    return cls.instance_type(cls, types.intp, types.intp), lower


@intrinsic
def view(typing: Context, cls: Type, array: Type) -> Lowered | None:
    """view(cls, values) gives the `.values` of a packed stack their names again."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        source = context.make_array(array)(context, builder, values[1])
        *stack, _, n = cgutils.unpack_tuple(builder, source.shape)
        lengths = [n.type(1), *stack]
        count = reduce(builder.mul, lengths)
        return cgutils.make_anonymous_struct(builder, [source.data, n, lengths[-1], count])

    if array.layout != "C":
        return None
    return cls.instance_type(cls, array), lower


def _emit_entrywise(
    builder: Builder, kind: Type, n: Value, entry: Callable[[Value], Value]
) -> Value:
    """Emit a new set of members, whose i-th float is entry(i). It lasts as `scratch`."""
    size = builder.mul(kind.rows(builder, n), n)
    data = reserve(builder, size)
    with cgutils.for_range(builder, size) as loop:
        builder.store(entry(loop.index), builder.gep(data, [loop.index]))
    return cgutils.make_anonymous_struct(builder, [data, n, n.type(1), n.type(1)])


@type_callable(operator.add)
def _type_sum(context: Context) -> Value:
    return lambda x, y: x if isinstance(x, _PackedType) and x == y else None


@lower_builtin(operator.add, _PackedType, _PackedType)
def _lower_sum(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
    x, n, _, _ = cgutils.unpack_tuple(builder, values[0], 4)
    y = builder.extract_value(values[1], 0)

    def entry(i: Value) -> Value:
        return builder.fadd(builder.load(builder.gep(x, [i])), builder.load(builder.gep(y, [i])))

    return _emit_entrywise(builder, signature.return_type, n, entry)


@type_callable(operator.mul)
def _type_multiple(context: Context) -> Value:
    return lambda factor, x: x if factor == types.float64 and isinstance(x, _PackedType) else None


@lower_builtin(operator.mul, types.float64, _PackedType)
def _lower_multiple(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
    x, n, _, _ = cgutils.unpack_tuple(builder, values[1], 4)

    def entry(i: Value) -> Value:
        return builder.fmul(values[0], builder.load(builder.gep(x, [i])))

    return _emit_entrywise(builder, signature.return_type, n, entry)
