"""Reading dicts, and the objects of pandas and xarray, by their names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from magnusgen.parameters import unknown_name


def name_of(key: object) -> str:
    """That of a string, a symbol, an entry such as `k[0]`, or a function of time or its rate."""
    if getattr(key, "is_Derivative", False):
        return rate_name(name_of(key.expr), key.derivative_count)  # type: ignore[attr-defined]
    return str(getattr(key, "name", key))


def rate_name(name: str, order: int) -> str:
    """`x`, `x_dot`, `x_ddot` and so on."""
    return f"{name}_{'d' * order}ot" if order else name


def is_table(value: object) -> bool:
    """Whether it is a Series or a DataFrame."""
    return hasattr(value, "axes") and hasattr(value, "to_numpy")


def _order(keys: Sequence[object], names: Sequence[str], label: str, kind: str) -> list[int]:
    given = [name_of(key) for key in keys]
    for name in given:
        if name not in names:
            raise ValueError(f"{label} has an {unknown_name(kind, name, names)}")
    for name in names:
        if given.count(name) != 1:
            raise ValueError(f"{label} names {name!r} {given.count(name)} times; give it once")
    return [given.index(name) for name in names]


def by_name(
    value: Any, names: Sequence[str], label: str, axes: Sequence[int] = (-1,), kind: str = "state"
) -> Any:
    """`value` with those axes in the order of `names`, if it has any of them as labels there."""
    if isinstance(value, Mapping):
        entries = list(value.values())
        return [entries[i] for i in _order(list(value), names, label, kind)]
    if is_table(value):
        labels = list(value.axes)
    elif hasattr(value, "dims") and hasattr(value, "get_index"):
        labels = [value.get_index(dimension) for dimension in value.dims]
    else:
        return value
    named = [not set(names).isdisjoint(map(name_of, keys)) for keys in labels]
    array = value.to_numpy()
    if len(axes) == 1 and len(labels) == 2 and not named[axes[0]] and any(named):
        array = array.T
        labels = labels[::-1]
        named = named[::-1]
    for axis in axes if labels else ():
        if axis < len(labels) and named[axis]:
            array = np.take(array, _order(labels[axis], names, label, kind), axis)
    return array


def estimate_name(name: str, record: object) -> str:
    """That of a fitted quantity, with its record if it has one: `dose[ann]`."""
    return name if record is None else f"{name}[{record}]"
