"""Results as labelled xarray data."""

import unicodedata
from collections.abc import Container
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from magnusgen import __version__
from magnusgen.extras import optional
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.results.labels import Labels

if TYPE_CHECKING:
    from xarray import Dataset

Variable = tuple[list[str], Any]  # its dimensions, and its values

_OWN = ("t", "path", "sweep", "z", "mean", "std", "stderr", "spectrum")


class Contents(NamedTuple):
    """What a dataset holds."""

    lead: list[str]  # the dimension before time, if any
    states: dict[str, Array]  # what has a state's shape at each time
    second: Array | None  # the covariance, or a field's spectrum
    others: dict[str, Variable]
    named: dict[str, Variable]  # by the user, so that they may clash
    attributes: dict[str, int]


def _spelt(character: str) -> str:
    """Return a character's name in ASCII, such as "gamma"."""
    return unicodedata.name(character, "_").split()[-1].lower()


def _unused(name: str, taken: Container[str]) -> str:
    """Return the nearest name that is free, and that every kind of netCDF file can hold."""
    name = "".join(c if " " <= c <= "~" else _spelt(c) for c in name).replace("/", "_over_").strip()
    name = name if name[:1].isalnum() else f"_{name.removeprefix('_')}"
    while name in taken:
        name += "_"
    return name


def _coordinates(labels: Labels) -> tuple[dict[str, object], dict[str, object]]:
    """Return the coordinates of a state, and the further ones of its covariance or spectrum."""
    if not labels.grid:
        return {"state": list(labels.states)}, {"other_state": list(labels.states)}
    space: dict[str, object] = {}
    modes: dict[str, object] = {}
    for name, length, points in labels.grid:
        space[_unused(name, _OWN)] = np.arange(points) * length / points
        modes[_unused(f"k_{name}", ())] = 2 * np.pi * np.fft.fftfreq(points, length / points)
    return space, modes


def dataset(labels: Labels, axis: dict[str, Array], contents: Contents) -> "Dataset":
    """Return the contents as a dataset. `axis` holds the times, or what stands in their place."""
    space, further = _coordinates(labels)
    lead = contents.lead
    coords = {**axis, **space}
    data = {name: ([*lead, *axis, *space], values) for name, values in contents.states.items()}
    if contents.second is not None and labels.grid:
        data["spectrum"] = [*lead, *axis, *further], contents.second
    elif contents.second is not None:
        data["cov"] = [*lead, *axis, *space, *further], contents.second
    data |= contents.others
    used = {name for dimensions, _ in data.values() for name in dimensions}
    coords |= {name: x for name, x in further.items() if name in used}
    for name, variable in contents.named.items():
        data[_unused(name, {*data, *coords, *lead})] = variable
    for name, value in labels.params.items():
        swept = (lead or ["path"], value) if np.ndim(value) else value
        coords[_unused(name, {*data, *coords, *_OWN})] = swept
    # The classic format has no integers of 64 bits.
    counts = {name: x if x < 2**31 else str(x) for name, x in contents.attributes.items()}
    attributes = {"model": labels.name, "magnusgen": __version__, **counts}
    return optional("xarray", "xarray").Dataset(data, coords, attributes)
