"""Checks on where a field starts: `z0` and `cov0`."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from magnusgen.labelled import by_name, name_of
from magnusgen.parameters import real_array, unknown_name
from magnusgen.runtime.arguments.starts import checked_covariance, in_model_order
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array

_ROUNDING = 1e-9  # A covariance may be this far from symmetric and semidefinite, in its own units.


def _evaluated(expr: Any, model: Model, values: Array, t: float, label: str) -> Array:
    """Return a sympy expression on the grid: once, or for each row of values if it needs them."""
    sympy = sys.modules["sympy"]  # which the caller has imported, to make the expression
    coordinates = [name for name, _, _ in model.grid]
    symbols = sorted(expr.free_symbols, key=str)
    known = [*coordinates, "t", *model.parameter_columns]
    for symbol in symbols:
        if symbol.name not in known:
            raise ValueError(f"{label} holds an {unknown_name('symbol', symbol.name, known)}")
    function = sympy.lambdify(symbols, expr, ["scipy", "numpy"])
    is_sheared = "deformation" in model.routine
    varies = is_sheared or any(x.name in model.parameter_columns for x in symbols)
    grids = []
    for row in values if varies else values[:1]:
        deformation = np.eye(len(coordinates))
        if is_sheared:
            model.routine["deformation"](t, model.vector(row), deformation)
        points = (deformation @ model.modes.positions).reshape(-1, *model.modes.shape)
        given = dict(zip(known, [*points, t, *row], strict=True))
        try:
            with np.errstate(all="ignore"):
                grid = function(*[given[x.name] for x in symbols])
        except (NameError, TypeError) as error:
            raise ValueError(
                f"{label} cannot be evaluated ({error}); give it as an array"
            ) from None
        grids.append(np.broadcast_to(grid, model.modes.shape))
    return grids[0] if len(grids) == 1 else np.array(grids)


def _on_grid(value: Any, model: Model, values: Array, t: float, label: str) -> Array:
    """Return one state's start, which may be complex, and may have an axis for the paths."""
    shape = model.modes.shape
    if hasattr(value, "free_symbols") and not getattr(value, "is_Matrix", False):
        return _evaluated(value, model, values, t, label)
    value = in_model_order(value, model, label)
    array = np.asarray(value) if np.iscomplexobj(value) else real_array(value, label)
    if array.ndim and shape not in (array.shape, array.shape[1:]):
        raise ValueError(
            f"{label} has shape {array.shape}; expected a number, an expression, the grid's "
            f"{shape}, or that after an axis for the paths"
        )
    return array if array.ndim else np.broadcast_to(array, shape)


def field_z0(z0: Any, model: Model, values: Array, t: float) -> Any:
    """Return as an array a start that is given by name, or for one state without its axis."""
    if "state" in getattr(z0, "dims", ()) and "state" in z0.coords:
        z0 = {name: z0.sel(state=name) for name in z0.coords["state"].values.tolist()}
    if not isinstance(z0, Mapping):
        if model.n > 1 or np.ndim(z0) > len(model.grid):
            return z0
        z0 = {model.states[0]: z0}
    grids: dict[str, Array] = {}
    for key, value in z0.items():
        name = name_of(key)
        grid = _on_grid(value, model, values, t, f"z0[{name!r}]")
        base, underscore, rate = name.rpartition("_") if name.endswith("dot") else (name, "", "")
        parts = [f"{base}_{part}{underscore}{rate}" for part in ("re", "im")]
        if name not in model.states and parts[0] in model.states:
            grids |= {parts[0]: grid.real, parts[1]: grid.imag}
        else:
            grids[name] = real_array(grid, f"z0[{name!r}]")
    ordered = by_name(grids, model.states, "z0")
    if len({len(x) for x in ordered if x.ndim > len(model.grid)}) > 1:
        raise ValueError("z0 gives its states unlike numbers of paths; make them agree")
    return np.stack(np.broadcast_arrays(*ordered), -1 - len(model.grid))


def _checked_spectrum(spectrum: Array, model: Model) -> Array:
    """Return the covariances of the held modes, from those of all in the shape (m, m, *grid)."""
    axes = tuple(range(2, spectrum.ndim))
    mirror = np.roll(np.flip(spectrum, axes), 1, axes).conj()
    variances = np.abs(np.einsum("aa...->a...", spectrum))
    transform_noise = 1e-20 * variances.max(tuple(range(1, variances.ndim)), keepdims=True)
    std = np.sqrt(variances + transform_noise / _ROUNDING)
    sizes = np.maximum(std[:, None] * std, 1e-300)
    faults = (spectrum - mirror) / sizes, (spectrum - spectrum.swapaxes(0, 1).conj()) / sizes
    lowest = np.linalg.eigvalsh(np.moveaxis(spectrum / sizes, (0, 1), (-2, -1))).min()
    if max(np.abs(x).max() for x in faults) > 2 * _ROUNDING or lowest < -_ROUNDING:
        raise ValueError(
            "cov0 must be at least 0 and equal at k and −k, as a real field's spectrum is, or for "
            "several states semidefinite and conjugate; give it in the order of numpy.fft.fftn"
        )
    return model.modes.folded((spectrum + mirror) / 2)


def field_cov0(cov0: Any, model: Model) -> Array:
    """Return the held modes' covariances, or if they couple one matrix for the points."""
    grid = model.modes.shape
    m = model.n or 1
    is_spectrum = model.modes.is_periodic and not model.coupled
    shape = (m, m, *grid) if is_spectrum else (m, *grid, m, *grid)
    expected = shape if model.states else grid
    if not isinstance(cov0, str):
        is_complex = is_spectrum and np.iscomplexobj(cov0)
        array = real_array(np.real(cov0) if is_complex else cov0, "cov0")
        if is_complex:
            array = array + 1j * real_array(np.imag(cov0), "cov0")
        if is_spectrum and (array.shape == expected or (m == 1 and array.shape in ((), grid))):
            return _checked_spectrum(np.broadcast_to(array, shape), model)
        if array.shape == shape:
            size = m * math.prod(grid)
            return checked_covariance(array.reshape(size, size), size)
    kind = (
        "each mode's variance, as .spectrum" if is_spectrum else "the points' covariance, as .cov"
    )
    given = f"is {cov0!r}" if isinstance(cov0, str) else f"has shape {np.shape(cov0)}"
    raise ValueError(
        f"cov0 {given}; a field takes 'C' if it was given C, or {kind} has it at one time: "
        f"an array of shape {expected}"
    )
