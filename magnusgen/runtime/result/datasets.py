"""Results as labelled xarray data."""

import unicodedata
from collections.abc import Container
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from magnusgen import __version__
from magnusgen.extras import optional
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.result.labels import Labels

if TYPE_CHECKING:
    from xarray import Dataset

Variable = tuple[list[str], Any]  # its dimensions, and its values

_OWN = ("t", "path", "sweep", "z", "mean", "std", "stderr", "spectrum")


class Contents(NamedTuple):
    lead: list[str]  # the dimension before time, if any
    states: dict[str, Array]  # what has a state's shape at each time
    second: Array | None  # the covariance, or a field's spectrum
    others: dict[str, Variable]
    named: dict[str, Variable]  # by the user, so that they may clash
    attributes: dict[str, int]


def _spelt(character: str) -> str:
    return unicodedata.name(character, "_").split()[-1].lower()


def _unused(name: str, taken: Container[str]) -> str:
    """The nearest name that is free, and that every kind of netCDF file can hold."""
    name = "".join(c if " " <= c <= "~" else _spelt(c) for c in name).replace("/", "_over_").strip()
    name = name if name[:1].isalnum() else f"_{name.removeprefix('_')}"
    while name in taken:
        name += "_"
    return name


def _coordinates(labels: Labels) -> tuple[dict[str, object], dict[str, object]]:
    """Those of a state, and the further ones of its covariance or spectrum."""
    if not labels.grid:
        return {"state": list(labels.states)}, {"other_state": list(labels.states)}
    space, modes = dict[str, object](), dict[str, object]()
    for name, length, points in labels.grid:
        space[_unused(name, _OWN)] = np.arange(points) * length / points
        modes[_unused(f"k_{name}", ())] = 2 * np.pi * np.fft.fftfreq(points, length / points)
    return space, modes


def dataset(labels: Labels, axis: dict[str, Array], contents: Contents) -> "Dataset":
    """`axis` holds the times, or whatever stands in their place."""
    (space, further), lead = _coordinates(labels), contents.lead
    coords = {**axis, **space}
    data = {name: ([*lead, *axis, *space], values) for name, values in contents.states.items()}
    if contents.second is not None:
        name, dimensions = ("spectrum", [*further]) if labels.grid else ("cov", [*space, *further])
        data[name] = [*lead, *axis, *dimensions], contents.second
    data |= contents.others
    coords |= {
        name: x for name, x in further.items() if any(name in dims for dims, _ in data.values())
    }
    for name, variable in contents.named.items():
        data[_unused(name, {*data, *coords, *lead})] = variable
    for name, value in labels.params.items():
        swept = (lead or ["path"], value) if np.ndim(value) else value
        coords[_unused(name, {*data, *coords, *_OWN})] = swept
    # The classic format has no integers of 64 bits.
    counts = {name: x if x < 2**31 else str(x) for name, x in contents.attributes.items()}
    attributes = {"model": labels.name, "magnusgen": __version__, **counts}
    return optional("xarray", "xarray").Dataset(data, coords, attributes)
