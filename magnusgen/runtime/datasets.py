"""Results as labelled xarray data."""

from collections.abc import Container
from typing import Any

import numpy as np

from magnusgen import __version__
from magnusgen.extras import optional

_OWN = ("t", "path", "sweep", "z", "mean", "std", "stderr", "spectrum")


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _coordinates(labels: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of a state, and the further ones of its covariance or spectrum."""
    if not labels.grid:
        return {"state": list(labels.states)}, {"other_state": list(labels.states)}
    space, modes = {}, {}
    for name, length, points in labels.grid:
        space[_unused(name, _OWN)] = np.arange(points) * length / points
        modes[f"k_{name}"] = 2 * np.pi * np.fft.fftfreq(points, length / points)
    return space, modes


def to_xarray(result: Any) -> Any:
    xarray, labels = optional("xarray", "xarray"), result.labels
    space, second = _coordinates(labels)
    coords: dict[str, Any] = {"t": result.t, **space}
    if hasattr(result, "z"):
        lead = ["path"]
        data = {"z": (["path", "t", *space], result.z)}
        extras = {name: (["path", "t"], values) for name, values in result.observables.items()}
        if result.hit_time is not None:
            data["hit_time"] = ["path"], result.hit_time
    else:
        lead = ["sweep"] * (result.mean.ndim - len(space) - 1)
        names = [name for name in ("mean", "std", "stderr") if hasattr(result, name)]
        data = {name: ([*lead, "t", *space], getattr(result, name)) for name in names}
        name, dimensions = ("spectrum", [*second]) if labels.grid else ("cov", [*space, *second])
        data[name], coords = ([*lead, "t", *dimensions], getattr(result, name)), coords | second
        extras = {
            f"{name}_{part}": (["t"], values)
            for name, estimate in getattr(result, "observables", {}).items()
            for part, values in vars(estimate).items()
        }
        if getattr(result, "survival", None) is not None:
            data["survival"] = ["t"], result.survival
    for name, variable in extras.items():
        data[_unused(name, {*data, *coords, *lead})] = variable
    for name, value in labels.params.items():
        coords[_unused(name, {*data, *coords, *_OWN})] = (
            (lead or ["path"], value) if np.ndim(value) else value
        )
    attributes = {
        name: getattr(result, name) for name in ("seed", "paths") if hasattr(result, name)
    }
    return xarray.Dataset(
        data, coords, {"model": labels.name, "magnusgen": __version__, **attributes}
    )
