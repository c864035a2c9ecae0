"""Checks on the parameters' values."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.labelled import is_table, name_of
from magnusgen.parameters import real_array, unknown_name
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array

Params = Mapping[Any, ArrayLike] | None  # by name or by symbol


def _matrix_entries(name: str, known: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """Return the index of each parameter, such as `A[0, 1]`, that is an entry of `name`."""
    entries = {}
    for parameter in known:
        if parameter.startswith(f"{name}["):
            digits = parameter[len(name) + 1 : -1].split(", ")
            if all(map(str.isdigit, digits)):
                entries[parameter] = tuple(map(int, digits))
    return entries


def _by_parameter(name: str, value: object, known: Mapping[str, int]) -> dict[str, object]:
    """Return the value of each parameter that `name` sets: itself, or the entries of a matrix."""
    if name in known:
        return {name: value}
    entries = _matrix_entries(name, known)
    if not entries:
        raise ValueError(unknown_name("parameter", name, known))
    shape = tuple(max(axis) + 1 for axis in zip(*entries.values(), strict=True))
    array = real_array(value, f"parameter {name!r}")
    if shape[-1] == 1 and array.shape[-len(shape) :] != shape:  # a column, given as a vector
        array = array[..., None]
    if array.shape[-len(shape) :] != shape:
        raise ValueError(
            f"parameter {name!r} has shape {array.shape}; expected {shape}, "
            "after a leading axis for a sweep"
        )
    return {entry: array.T[index[::-1]] for entry, index in entries.items()}


def by_record(given: Mapping, labels: Sequence, label: str) -> list:
    """Return each record's entry of a dict."""
    for name in labels:
        if name not in given:
            raise ValueError(f"{label} lacks the record {name!r}; it has {list(given)!r:.80}")
    return [given[name] for name in labels]


def parameter_values(model: Model, given: Params) -> Array:
    """Return every parameter's value: a vector, or a row for each value if any is swept."""
    defaults = model.defaults[: len(model.parameters)]
    if given is None:
        return defaults
    if not (isinstance(given, Mapping) or is_table(given)):
        raise TypeError(f"params must map names to values, as in {{'gamma': 3}}, not {given!r:.60}")
    columns = model.parameter_columns
    row = defaults.copy()
    chosen: dict[str, Array] = {}
    records: list = []
    for key, value in given.items():
        if name_of(key) in model.states and not model.grid:
            continue  # A fit leaves a state's start here, and this call has no use for it.
        if isinstance(value, Mapping):  # A value for each record is a sweep over them.
            records = records or list(value)
            value = by_record(value, records, f"parameter {name_of(key)!r}")
        for name, entry in _by_parameter(name_of(key), value, columns).items():
            parameter = model.parameters[columns[name]]
            if name not in chosen and parameter.allows_number(entry):
                row[columns[name]] = entry  # the usual case, which a sampler meets a million times
            else:
                chosen[name] = parameter.admit(entry)
    if not chosen:
        return row
    shapes = {name: value.shape for name, value in chosen.items() if value.ndim}
    sweep = next(iter(shapes.values()), ())
    if len(sweep) > 1 or sweep == (0,) or len(set(shapes.values())) > 1:
        raise ValueError(
            f"swept parameters must be 1-D arrays of one length, not of shapes {shapes}; "
            "for a grid, flatten it with numpy.meshgrid and ravel"
        )
    values = np.empty((*sweep, len(defaults)))
    values[...] = row
    for name, value in chosen.items():
        values[..., columns[name]] = value
    return values


def require_no_sweep(swept: bool, caller: str) -> None:
    """Refuse a sweep in a call that takes none."""
    if swept:
        raise ValueError(
            f"{caller} takes one value a parameter; sweep with moments, simulate or loglike"
        )
