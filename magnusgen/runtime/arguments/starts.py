"""Checks on where a run starts: `z0` and `cov0`."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.labelled import by_name, name_of
from magnusgen.parameters import mended_covariance, real_array
from magnusgen.runtime.arguments.values import by_record
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, writable

Start = ArrayLike | Mapping[Any, ArrayLike]

# A matrix, or for a field the covariances of the held modes; or the name of a law; or the numbers
# of the only states that start in their steady law.
StartCovariance = Array | Literal["C", "steady"] | tuple[int, ...] | None

_ROUNDING = 1e-9  # A covariance may be this far from symmetric and semidefinite, in its own units.


def in_model_order(z: Any, model: Model, label: str) -> Any:
    """Return a state with its axes in the model's order, if it has labels."""
    if model.grid:
        coordinates = [name for name, _, _ in model.grid]
        is_labelled = {*coordinates} <= {*getattr(z, "dims", ())}
        return z.transpose(..., *coordinates) if is_labelled else z
    ordered = by_name(z, model.states, label)
    if not isinstance(z, Mapping):
        return ordered
    return np.stack(np.broadcast_arrays(*(real_array(x, label) for x in ordered)), -1)


def checked_z0(z0: object, model: Model) -> Array:
    """Return `z0` in the shape of a state, after a leading axis if there is one a path."""
    if isinstance(z0, int) and z0 == 0:
        return np.zeros(model.shape)
    array = real_array(in_model_order(z0, model, "z0"), "z0")
    shape = model.shape
    if array.ndim == 0 and (shape == (1,) or array == 0):
        return np.full(shape, array)
    if array.shape == (*shape, 1) and len(shape) == 1 < shape[0]:  # a column, as sympy gives
        array = array[:, 0]
    if array.shape != shape and (array.shape[1:] != shape or not array.size):
        raise ValueError(
            f"z0 has shape {array.shape}; expected {shape} for one state, "
            f"or (paths, {', '.join(map(str, shape))}) for one a path"
        )
    return writable(array)


def take_starts_from_params(start: Array, params: Any, model: Model) -> tuple[Array, Any]:
    """Move any state's value, as a fit leaves one in `params`, into the start. Returns both."""
    if not isinstance(params, Mapping) or params.keys() <= model.parameter_columns.keys():
        return start, params
    if not any(name_of(x) in model.states for x in params):
        return start, params
    records = next((list(x) for x in params.values() if isinstance(x, Mapping)), [])
    rest = {
        name_of(key): by_record(x, records, repr(name_of(key))) if isinstance(x, Mapping) else x
        for key, x in params.items()
    }
    columns = [
        real_array(rest.pop(state, start[..., i]), state) for i, state in enumerate(model.states)
    ]
    return np.stack(np.broadcast_arrays(*columns), -1), rest


class NamedStart(NamedTuple):
    """A start whose states may be "steady" or "diffuse". Those have 0 in `z0`."""

    z0: Any
    cov0: Any
    diffuse: tuple[int, ...]


def named_start(z0: Any, cov0: Any, params: Any, model: Model) -> NamedStart:
    """Take the names of laws out of `z0`, which gives one for all states or one for each."""
    if isinstance(z0, str):
        entries = [z0] * max(model.n, 1)
    elif isinstance(z0, Mapping) and not model.grid:
        entries = by_name(z0, model.states, "z0")
    else:
        entries = list(z0) if isinstance(z0, list | tuple) and len(z0) == model.n else []
    laws = {i: x for i, x in enumerate(entries) if isinstance(x, str)}
    if not laws:
        return NamedStart(z0, cov0, ())
    in_params = set(map(name_of, params)) if isinstance(params, Mapping) else set()
    for i, law in laws.items():
        if law not in ("steady", "diffuse"):
            raise ValueError(f"z0 must be a state, 'steady' or 'diffuse', not {law!r}")
        if cov0 is not None:
            raise ValueError(f"z0={law!r} sets the starting covariance too; leave out cov0")
        if model.states and model.states[i] in in_params:
            raise ValueError(
                f"params gives the start of {model.states[i]!r}, and z0={law!r} sets it too; "
                "leave it out of params, or give a state as z0"
            )
    steady = tuple(i for i, law in laws.items() if law == "steady")
    numbers = {name: 0 if i in laws else entries[i] for i, name in enumerate(model.states)}
    return NamedStart(
        0 if len(laws) == len(entries) else numbers,
        "steady" if len(steady) == len(entries) else steady or None,
        tuple(i for i in laws if i not in steady),
    )


def checked_cov0(cov0: object, model: Model) -> StartCovariance:
    """Return a system's starting covariance, or the name of any model's."""
    if cov0 is None:
        return None
    if isinstance(cov0, str) and cov0 == "C" and model.noise == "C":
        return "C"
    if isinstance(cov0, Mapping):
        raise TypeError(
            "cov0 cannot be a dict; give a matrix, or a DataFrame with the states' names"
        )
    ordered = by_name(cov0, model.states, "cov0", (0, 1))
    return checked_covariance(mended_covariance(ordered), model.n)


def checked_covariance(cov0: object, n: int) -> Array:
    """Return a symmetric, semidefinite n×n matrix."""
    if isinstance(cov0, str):
        raise ValueError(
            f"cov0={cov0!r}: the only name is 'C', for a model that was given C; "
            f"pass a {n}×{n} matrix instead"
        )
    matrix = np.array(real_array(cov0, "cov0"), ndmin=2)
    if matrix.shape != (n, n):
        raise ValueError(f"cov0 has shape {matrix.shape}; expected ({n}, {n}), or 'C'")
    std = np.sqrt(np.abs(np.diag(matrix)))
    scaled = matrix / np.maximum(np.outer(std, std), 1e-300)
    if np.abs(scaled - scaled.T).max() > _ROUNDING or np.linalg.eigvalsh(scaled)[0] < -_ROUNDING:
        raise ValueError(
            "cov0 must be symmetric and positive semidefinite, but differs from its transpose by "
            f"{np.abs(matrix - matrix.T).max():.3g} and its lowest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}; correct it"
        )
    return (matrix + matrix.T) / 2
