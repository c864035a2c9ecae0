"""Checks on where a run starts: `z0` and `cov0`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from magnusgen.labelled import by_name, name_of
from magnusgen.parameters import mended_covariance, real_array
from magnusgen.runtime.call.checked import Spread
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array, writable


def arranged(z: Any, model: Model, label: str) -> Any:
    """A state that has labels, in the model's order."""
    if not model.grid:
        ordered = by_name(z, model.states, label)
        if not isinstance(z, Mapping):
            return ordered
        return np.stack(np.broadcast_arrays(*(real_array(x, label) for x in ordered)), -1)
    coordinates = [name for name, _, _ in model.grid]
    return z.transpose(..., *coordinates) if {*coordinates} <= {*getattr(z, "dims", ())} else z


def states(z0: object, model: Model) -> Array:
    """`z0` in the shape of a state, after a leading axis if there is one a path."""
    array, shape = real_array(arranged(z0, model, "z0"), "z0"), model.shape
    if array.ndim == 0 and (shape == (1,) or array == 0):
        return np.full(shape, array)
    if array.shape == (*shape, 1) and len(shape) == 1 < shape[0]:  # a column, as sympy gives
        array = array[:, 0]
    if array.shape != shape and (array.shape[1:] != shape or not array.size):
        raise ValueError(
            f"z0 has shape {array.shape}; expected {shape} for one state, "
            f"or {('paths', *shape)} for one a path".replace("'", "")
        )
    return writable(array)


def restarted(start: Array, params: Any, model: Model) -> tuple[Array, Any]:
    """A state among the `params`, as a fit leaves one there, has that starting value."""
    if not isinstance(params, Mapping) or not any(name_of(x) in model.states for x in params):
        return start, params
    given, columns = {name_of(key): x for key, x in params.items()}, np.moveaxis(start, -1, 0)
    values = [
        real_array(given.pop(x, old), x) for x, old in zip(model.states, columns, strict=True)
    ]
    return np.stack(np.broadcast_arrays(*values), -1), given


def spread(cov0: object, model: Model) -> Spread:
    if cov0 is None:
        return None
    if isinstance(cov0, str) and cov0 == "C" and model.noise == "C":
        return "C"
    if model.grid:
        return _spectrum(cov0, model)
    if isinstance(cov0, Mapping):
        raise TypeError(
            "cov0 cannot be a dict; give a matrix, or a DataFrame with the states' names"
        )
    return _covariance(mended_covariance(by_name(cov0, model.states, "cov0", (0, 1))), model.n)


def _covariance(cov0: object, n: int) -> Array:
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
    if np.abs(scaled - scaled.T).max() > 1e-9 or np.linalg.eigvalsh(scaled)[0] < -1e-9:
        raise ValueError(
            "cov0 must be symmetric and positive semidefinite, but differs from its transpose by "
            f"{np.abs(matrix - matrix.T).max():.3g} and its lowest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}; correct it"
        )
    return (matrix + matrix.T) / 2


def _spectrum(cov0: object, model: Model) -> Array:
    if isinstance(cov0, str) or (given := real_array(cov0, "cov0")).shape not in ((), model.shape):
        raise ValueError(
            f"cov0 is {cov0!r:.60}; a field takes 'C', or each mode's variance: a number or an "
            f"array of shape {model.shape}"
        )
    spectrum = np.broadcast_to(given, model.shape)
    half = model.modes.kept(spectrum)
    mirror = np.roll(np.flip(spectrum), 1, tuple(range(spectrum.ndim)))
    if half.min() < 0 or not np.allclose(spectrum, mirror, 1e-9, 1e-20 * half.max()):
        raise ValueError(
            "cov0 must be at least 0 and equal at k and −k, as a real field's spectrum is; "
            "give it in the order of numpy.fft.fftn"
        )
    return model.modes.kept((spectrum + mirror) / 2)
