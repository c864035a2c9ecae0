"""Checks on the parameters' values."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.labelled import is_table, name_of
from magnusgen.parameters import real_array, unknown_name
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array

Params = Mapping[str, ArrayLike] | Mapping[object, ArrayLike] | None  # by name or by symbol


def _entries(name: str, value: object, known: Mapping[str, int]) -> Iterator[tuple[str, object]]:
    """The parameters `A[0, 0]`, `A[0, 1]` … may be given together, as `A`."""
    if name in known:
        yield name, value
        return
    texts = {x: x[len(name) + 1 : -1].split(", ") for x in known if x.startswith(f"{name}[")}
    places = {x: tuple(map(int, at)) for x, at in texts.items() if all(map(str.isdigit, at))}
    if not places:
        raise ValueError(unknown_name("parameter", name, known))
    shape = tuple(np.max(list(places.values()), 0).tolist() + np.ones(1, int))
    array = real_array(value, f"parameter {name!r}")
    if shape[-1] == 1 and array.shape[-len(shape) :] != shape:
        array = array[..., None]
    if array.shape[-len(shape) :] != shape:
        raise ValueError(
            f"parameter {name!r} has shape {array.shape}; expected {tuple(map(int, shape))}, "
            "after a leading axis for a sweep"
        )
    yield from ((x, array.T[at[::-1]]) for x, at in places.items())


def parameter_values(model: Model, given: Params) -> Array:
    """Every parameter's value: a vector, or one row a value if any is swept."""
    defaults = model.defaults[: len(model.parameters)]
    if given is None:
        return defaults
    if not (isinstance(given, Mapping) or is_table(given)):
        raise TypeError(f"params must map names to values, as in {{'gamma': 3}}, not {given!r:.60}")
    known = {each.name: i for i, each in enumerate(model.parameters)}
    chosen = {
        name: model.parameters[known[name]].admit(entry)
        for key, value in given.items()
        for name, entry in _entries(name_of(key), value, known)
    }
    shapes = {name: value.shape for name, value in chosen.items() if value.ndim}
    sweep = next(iter(shapes.values()), ())
    if len(sweep) > 1 or sweep == (0,) or len(set(shapes.values())) > 1:
        raise ValueError(
            f"swept parameters must be 1-D arrays of one length, not of shapes {shapes}; "
            "for a grid, flatten it with numpy.meshgrid and ravel"
        )
    values = np.empty((*sweep, len(defaults)))
    values[...] = defaults
    for name, value in chosen.items():
        values[..., known[name]] = value
    return values


def require_no_sweep(swept: bool, caller: str) -> None:
    if swept:
        raise ValueError(
            f"{caller} takes one value a parameter; sweep with moments, simulate or loglike"
        )
