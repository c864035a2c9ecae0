"""Results as labelled xarray data."""

import unicodedata
from collections.abc import Container
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from magnusgen import __version__
from magnusgen.extras import optional
from magnusgen.labelled import estimate_name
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


def _coordinates(labels: Labels) -> tuple[dict[str, object], ...]:
    """Return the coordinates of a state, those of a second state, and those of a field's modes."""
    space: dict[str, object] = {"state": list(labels.states)} if labels.states else {}
    wavenumbers: dict[str, object] = {}
    modes = labels.modes if labels.grid else None
    for i, (name, _, _) in enumerate(labels.grid):
        assert modes is not None
        space[_unused(name, {*_OWN, *space})] = modes.coordinates(i)
        wavenumbers[_unused(f"k_{name}", ())] = modes.axis_wavenumbers(i)
    return space, {f"other_{name}": x for name, x in space.items()}, wavenumbers


def pair_dimensions(labels: Labels, of_points: bool = False) -> list[str]:
    """Return those of a matrix over the states, which a field has for each mode that is apart."""
    space, other, wavenumbers = _coordinates(labels)
    if of_points or labels.second == "cov" or not labels.grid:
        return [*space, *other]
    return ["state", "other_state"] * bool(labels.states) + [*wavenumbers]


def dataset(labels: Labels, axis: dict[str, Array], contents: Contents) -> "Dataset":
    """Return the contents as a dataset. `axis` holds the times, or what stands in their place."""
    space, other, wavenumbers = _coordinates(labels)
    further = other | wavenumbers
    lead = contents.lead
    coords = {**axis, **space}
    data = {name: ([*lead, *axis, *space], values) for name, values in contents.states.items()}
    if (second := contents.second) is not None:
        is_spectrum = bool(labels.grid) and labels.second == "spectrum"
        dimensions = [*lead, *axis, *pair_dimensions(labels, not is_spectrum)]
        if np.iscomplexobj(second):
            data["spectrum_real"] = dimensions, second.real
            data["spectrum_imag"] = dimensions, second.imag
        else:
            data["spectrum" if is_spectrum else "cov"] = dimensions, second
    data |= contents.others
    used = {name for dimensions, _ in data.values() for name in dimensions}
    coords |= {name: x for name, x in further.items() if name in used}
    for name, variable in contents.named.items():
        data[_unused(name, {*data, *coords, *lead})] = variable
    for name, given in labels.params.items():
        for record, value in given.items() if isinstance(given, dict) else [(None, given)]:
            swept = (lead or ["path"], value) if np.ndim(value) else value
            coords[_unused(estimate_name(name, record), {*data, *coords, *_OWN})] = swept
    # The classic format has no integers of 64 bits.
    counts = {name: x if x < 2**31 else str(x) for name, x in contents.attributes.items()}
    attributes = {"model": labels.name, "magnusgen": __version__, **counts}
    return optional("xarray", "xarray").Dataset(data, coords, attributes)
