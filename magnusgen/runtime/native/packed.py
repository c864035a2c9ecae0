"""Named n×n matrices and n-vectors that lie together in one array.

Python and kernels both take the parts by name, and what is linear in all of them at once works on
`.values`. Indexing picks one from a stack. This is the only place that knows where a part lies.
"""

import operator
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

from magnusgen.runtime.native.arrays import Array, Matrix, array_at, reserve
from magnusgen.runtime.native.intrinsics import Builder, Context, Lowered, Type, Value, intrinsic

Index = int | slice | Array | EllipsisType | None


class _Class(type):
    """Lets a kernel name a packed class, as in `new(Transition, n, 1)`."""


class Packed(metaclass=_Class):
    """A subclass annotates its parts: matrices first, and then at most one vector."""

    numba_type: ClassVar["PackedType"]

    def __init_subclass__(cls) -> None:
        parts = cls.__annotations__
        matrices = tuple(name for name in parts if parts[name] is Matrix)
        cls.numba_type = PackedType(matrices, tuple(parts)[len(matrices) :])
        for place, name in enumerate(parts):
            setattr(cls, name, _part(place, name in matrices))

    def __init__(self, values: Array) -> None:
        self.values = values

    @classmethod
    def shape(cls, n: int) -> tuple[int, int]:
        return len(cls.numba_type.matrices) * n + len(cls.numba_type.vectors), n

    @classmethod
    def zeros(cls, n: int, *stack: int) -> Self:
        return cls(np.zeros((*stack, *cls.shape(n))))

    @property
    def n(self) -> int:
        return self.values.shape[-1]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Self:
        return type(self)(self.values[index])


def _part(place: int, is_matrix: bool) -> property:
    def get(self: Packed) -> Array:
        first = place * self.n
        return self.values[..., slice(first, first + self.n) if is_matrix else first, :]

    return property(get, lambda self, value: np.copyto(get(self), value))


class PackedType(types.Type):
    def __init__(self, matrices: tuple[str, ...], vectors: tuple[str, ...]) -> None:
        self.matrices, self.vectors = matrices, vectors
        super().__init__(f"Packed_{'_'.join(matrices + vectors)}")

    def rows(self, builder: Builder, n: Value) -> Value:
        return builder.add(builder.mul(n, n.type(len(self.matrices))), n.type(len(self.vectors)))


@register_model(PackedType)
class _Model(models.StructModel):
    def __init__(self, manager: Context, kind: PackedType) -> None:
        members = [("data", types.CPointer(types.float64)), ("n", types.intp)]
        super().__init__(manager, kind, [*members, ("columns", types.intp)])  # of a 2-D stack


typeof_impl.register(_Class)(lambda cls, _: types.TypeRef(cls.numba_type))


@infer_getattr
class _Parts(AttributeTemplate):
    key = PackedType

    def generic_resolve(self, kind: PackedType, name: str) -> Type:
        if name in (*kind.matrices, "values"):
            return types.float64[:, ::1]
        return types.float64[::1] if name in kind.vectors else types.intp if name == "n" else None


@lower_getattr_generic(PackedType)
def _lower_part(context: Context, builder: Builder, kind: Type, value: Value, name: str) -> Value:
    data, n, _ = cgutils.unpack_tuple(builder, value, 3)
    if name in ("n", "values"):
        return n if name == "n" else array_at(context, builder, data, [kind.rows(builder, n), n])
    place = n.type((kind.matrices + kind.vectors).index(name))
    start = builder.gep(data, [builder.mul(builder.mul(n, n), place)])
    return array_at(context, builder, start, [n, n] if name in kind.matrices else [n])


@type_callable(operator.getitem)
def _type_item(context: Context) -> Value:
    return lambda stack, index: stack if isinstance(stack, PackedType) else None


@lower_builtin(operator.getitem, PackedType, types.Any)
def _lower_item(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
    (data, n, columns), index = cgutils.unpack_tuple(builder, values[0], 3), values[1]
    if isinstance(signature.args[1], types.BaseTuple):
        row, column = cgutils.unpack_tuple(builder, index, 2)
        index = builder.add(builder.mul(row, columns), column)
    size = builder.mul(signature.return_type.rows(builder, n), n)
    return builder.insert_value(values[0], builder.gep(data, [builder.mul(index, size)]), 0)


@intrinsic
def new(typing: Context, cls: Type, n: Type, count: Type) -> Lowered:
    """An unset stack of `count`, which is also its first member. It lasts as `scratch` does."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        _, n, count = values
        size = builder.mul(builder.mul(cls.instance_type.rows(builder, n), n), count)
        return cgutils.make_anonymous_struct(builder, [reserve(builder, size), n, count])

    return cls.instance_type(cls, types.intp, types.intp), lower


@intrinsic
def view(typing: Context, cls: Type, array: Type) -> Lowered | None:
    """The `.values` of a packed stack, by name again."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        source = context.make_array(array)(context, builder, values[1])
        shape = cgutils.unpack_tuple(builder, source.shape)
        return cgutils.make_anonymous_struct(builder, [source.data, shape[-1], shape[-3:][0]])

    return (cls.instance_type(cls, array), lower) if array.layout == "C" else None
