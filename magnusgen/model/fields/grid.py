"""The box that a field lives in: its axes, their walls, and its shear."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.labelled import name_of
from magnusgen.model.calculus import may_jump
from magnusgen.model.scope import declared_name
from magnusgen.model.symbols import k
from magnusgen.parameters import real_array, unknown_name

SPACES = ("fd2", "spectral")
Orders = tuple[int, ...]  # how often each coordinate is differentiated
Translate = Callable[[Any, str], sp.Expr]  # takes what the user wrote, and a label for errors

# By how many half waves the lowest mode between two walls differs from a constant.
_LOWEST_MODE = {"value-value": 1.0, "derivative-derivative": 0.0}


@dataclass(frozen=True)
class Axis:
    """A coordinate of the grid. Its points are at j·Δ, or between walls at the cells' centres."""

    coordinate: sp.Symbol
    length: float
    points: int
    has_walls: bool = False

    @property
    def spacing(self) -> float:
        """The distance Δ between points."""
        return self.length / self.points

    @property
    def positions(self) -> np.ndarray:
        """The coordinate of each point."""
        return (np.arange(self.points) + 0.5 * self.has_walls) * self.length / self.points

    @property
    def wavenumbers(self) -> np.ndarray:
        """Those of a periodic axis, in the order of `fftn`."""
        return 2 * np.pi * np.fft.fftfreq(self.points, self.spacing)

    @property
    def odd(self) -> sp.Symbol:
        """The wavenumber for odd derivatives: 0 at the Nyquist mode, which has no sine."""
        return k(f"{self.coordinate.name}^odd")


class Ends(NamedTuple):
    """What holds for one unknown at the two ends of an axis."""

    kind: str = "periodic"  # or "jump"; or the lower and the upper wall, as in "value-derivative"
    lower: sp.Expr = sp.S.Zero  # the value or the derivative there, or the jump
    upper: sp.Expr = sp.S.Zero

    @property
    def has_walls(self) -> bool:
        """Whether the axis is not periodic."""
        return "-" in self.kind

    @property
    def signs(self) -> list[int]:
        """For each wall, the sign with which a mirror point repeats the point within."""
        return [-1 if wall == "value" else 1 for wall in self.kind.split("-")]

    def wavenumbers(self, axis: Axis) -> np.ndarray:
        """Return those of the waves that fit."""
        if not self.has_walls:
            return axis.wavenumbers
        return (np.arange(axis.points) + _LOWEST_MODE.get(self.kind, 0.5)) * np.pi / axis.length


def coordinate_names(grid: Any) -> list[str]:
    """Return the names of the keys of `grid=`."""
    if not isinstance(grid, Mapping) or not 1 <= len(grid) <= 3:
        raise ModelError(f"grid must map 1 to 3 coordinates to (length, points), not {grid!r:.60}")
    return [declared_name(key, "coordinates") for key in grid]


def checked_space(space: Any) -> str:
    """Return the value of `space=`."""
    if space not in SPACES:
        raise ModelError(f"space must be one of {SPACES}, not {space!r:.60}")
    return str(space)


def read_axis(coordinate: sp.Symbol, extent: Any) -> Axis:
    """Return the periodic axis for an entry of `grid=`."""
    try:
        length, points = real_array(extent, "grid").tolist()
        if length > 0 and points >= 1 and points == int(points):
            return Axis(coordinate, length, int(points))
    except (ValueError, TypeError):
        pass
    raise ModelError(
        f"grid[{coordinate}] must be (length, points), a positive number and a positive whole "
        f"number, not {extent!r:.60}"
    )


def _axis_number(key: Any, axes: Sequence[Axis], label: str) -> int:
    names = [axis.coordinate.name for axis in axes]
    if name_of(key) not in names:
        raise ModelError(f"{label} has an {unknown_name('coordinate', name_of(key), names)}")
    return names.index(name_of(key))


def _one_condition(given: Any, label: str, kinds: tuple[str, ...]) -> tuple[str, Any]:
    """Return the kind of an end's only condition, and what it sets."""
    if isinstance(given, Mapping) and len(given) == 1 and next(iter(given)) in kinds:
        return next(iter(given.items()))
    count = len(given) if isinstance(given, Mapping) else 1
    fault = "sets more than one condition" if count > 1 else "is missing a condition"
    choices = " or ".join(f"{{{kind!r}: …}}" for kind in kinds)
    raise ModelError(f"{label} {fault}: it is {given!r:.60}; give each end just one, {choices}")


def _read_ends(given: Any, label: str, translate: Translate) -> Ends:
    if not isinstance(given, tuple | list):
        kind, amount = _one_condition(given, label, ("value", "derivative", "jump"))
        if kind == "jump":
            return Ends(kind, translate(amount, label))
        given = given, given
    if len(given) != 2:
        raise ModelError(
            f"{label} has {len(given)} conditions, and an axis has two ends; give (lower, upper), "
            "or one dict for both"
        )
    lower, upper = (
        _one_condition(each, f"the {end} end of {label}", ("value", "derivative"))
        for end, each in zip(("lower", "upper"), given, strict=True)
    )
    return Ends(f"{lower[0]}-{upper[0]}", translate(lower[1], label), translate(upper[1], label))


def read_walls(
    walls: Any, axes: Sequence[Axis], unknowns: Sequence[str], translate: Translate
) -> dict[str, list[Ends]]:
    """Return each unknown's ends on each axis."""
    if not isinstance(walls, Mapping | None):
        raise ModelError(f"walls must map coordinates to conditions, not {walls!r:.60}")
    found = {name: [Ends()] * len(axes) for name in unknowns}
    walls = walls or {}
    for key in sorted(walls, key=lambda key: isinstance(key, tuple)):  # the general first
        *owners, coordinate = key if isinstance(key, tuple) else [key]
        names = [name_of(owner) for owner in owners]
        label = f"walls[{', '.join([*names, name_of(coordinate)])}]"
        if len(names) > 1 or not set(names) <= set(unknowns):
            raise ModelError(
                f"{label} is a condition too many: only {', '.join(unknowns)} take one, as an "
                "unknown that is defined by others, or is a pressure, follows from them; drop it"
            )
        i = _axis_number(coordinate, axes, "walls")
        ends = _read_ends(walls[key], label, translate)
        if any(amount.has(axes[i].coordinate) for amount in ends[1:]):
            raise ModelError(f"{label} holds {coordinate} itself; put in its value at that end")
        for name in names or unknowns:
            found[name][i] = ends
    for i, axis in enumerate(axes):
        lacking = [name for name in unknowns if not found[name][i].has_walls]
        if 0 < len(lacking) < len(unknowns):
            x = axis.coordinate
            raise ModelError(
                f"{x} has walls, but the condition on {lacking[0]} is missing there; add "
                f"walls={{({lacking[0]}, {x}): {{'value': …}}}}, or one for all under the key {x}"
            )
    return found


def read_shear(shear: Any, axes: Sequence[Axis], translate: Translate) -> sp.Matrix:
    """Return the deformation: the matrix that takes a point of the grid to the laboratory."""
    deformation = sp.eye(len(axes))
    if not isinstance(shear, Mapping | None):
        raise ModelError(f"shear must be as in {{(x, y): strain}}, not {shear!r:.60}")
    for key, given in (shear or {}).items():
        if not isinstance(key, tuple) or len({*map(name_of, key)}) != len(key) or len(key) != 2:
            raise ModelError(f"a key of shear is two coordinates, as in (x, y), not {key!r:.60}")
        i, j = (_axis_number(x, axes, "shear") for x in key)
        label = f"shear[{axes[i].coordinate}, {axes[j].coordinate}]"
        deformation[i, j] = translate(given, label)
        if deformation[i, j].has(*[axis.coordinate for axis in axes]) or may_jump(
            deformation[i, j]
        ):
            raise ModelError(f"{label} must be a continuous strain in t and the parameters only")
    if not (deformation - sp.eye(len(axes))).applyfunc(lambda x: int(x != 0)).is_nilpotent():
        raise ModelError(
            "shear tilts two axes along each other, which changes the volume; drop one"
        )
    return deformation
