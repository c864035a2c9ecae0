"""Named values that kernels share by pointer: records of numbers, and tuples of arrays."""

import ctypes
from typing import Any, ClassVar, Self, TypeVar

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
)

from magnusgen.runtime.native.arrays import FLOAT_BYTES
from magnusgen.runtime.native.intrinsics import Builder, Context, Lowered, Type, Value, intrinsic
from magnusgen.runtime.native.jit import numba_type

_Instance = TypeVar("_Instance")
_C_TYPES = {int: ctypes.c_int64, float: ctypes.c_double}


class Record(ctypes.Structure):
    """Ints and floats by name, zero at first, which Python and kernels both read and write."""

    dtype: ClassVar[np.dtype]  # for arrays of them
    numba_type: ClassVar[Type]

    @property
    def data(self) -> Self:
        """The record's buffer, under the name by which numba looks for it."""
        return self


def record(cls: type[_Instance]) -> type[_Instance]:
    """Lay out a `Record` by its annotations."""
    structure: Any = cls
    structure._fields_ = [
        (name, _C_TYPES.get(kind) or np.ctypeslib.as_ctypes_type(kind.__metadata__[0]))
        for name, kind in cls.__annotations__.items()
    ]
    structure.dtype = np.dtype(structure._fields_, align=True)
    # Numba's own name for the type lists every field, in every symbol. Unless the renamed type is
    # interned, code from the cache has a twin of it, and each call goes through the compiler.
    renamed = object.__new__(types.Record)
    vars(renamed).update(vars(numba.from_dtype(structure.dtype)), name=cls.__name__)
    structure.numba_type = types.Record._intern(renamed)
    typeof_impl.register(cls)(lambda value, context: structure.numba_type)
    return cls


@typeof_impl.register(type(Record))
def _typeof_class(cls: type[Record], context: Context) -> Type:
    return types.TypeRef(cls.numba_type) if issubclass(cls, Record) else None


@intrinsic
def local(typing: Context, cls: Type) -> Lowered:
    """local(cls) is a zeroed record of that class, which lasts until the kernel returns."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        pointer = cgutils.alloca_once(builder, context.get_data_type(cls.instance_type))
        pointer.align = FLOAT_BYTES
        return pointer

    return cls.instance_type(cls), lower


class Reference(types.Type):
    """A named tuple as one pointer. By value, each of its arrays is seven machine words a call."""

    def __init__(self, target: Type) -> None:
        self.target = target
        super().__init__(f"Reference_{target.instance_class.__name__}")

    @property
    def key(self) -> Type:
        """What numba compares to tell two such types apart."""
        return self.target


def reference_to(cls: type) -> Reference:
    """Return the type that a named tuple with annotated members has after `by_reference`."""
    members = [numba_type(kind) for kind in cls.__annotations__.values()]
    return Reference(types.BaseTuple.from_types(members, cls))


@register_model(Reference)
class _ReferenceLayout(models.PrimitiveModel):
    """A reference in machine code."""

    def __init__(self, manager: Context, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _ReferenceAttributes(AttributeTemplate):
    """Tells numba the types of a reference's attributes."""

    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Type:
        """Return the attribute's type, or None if there is no such attribute."""
        return dict(zip(kind.target.fields, kind.target, strict=True)).get(name)


@lower_getattr_generic(Reference)
def _member(context: Context, builder: Builder, kind: Reference, at: Value, name: str) -> Value:
    return builder.load(cgutils.gep_inbounds(builder, at, 0, kind.target.fields.index(name)))


@intrinsic
def by_reference(typing: Context, members: Type) -> Lowered:
    """by_reference(members) points to a named tuple, until the calling function returns."""

    def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
        return cgutils.alloca_once_value(builder, values[0])

    return Reference(members)(members), lower
