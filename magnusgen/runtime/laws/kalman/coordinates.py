"""What a fit is free to move, and the coordinates in which it searches.

A quantity with one limit has the logarithm of its distance from that as its coordinate. One with
two has the logarithm of the ratio of its distances. So no point of the search, and no confidence
interval, is ever outside them. Those coordinates are 0 at the start.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from magnusgen.labelled import estimate_name, name_of
from magnusgen.parameters import real_array, unknown_name
from magnusgen.runtime.laws.kalman.filtering import FilterProblem
from magnusgen.runtime.native.arrays import Array

_SIGNS = {"positive": 1, "nonnegative": 1, "negative": -1, "nonpositive": -1}
_INSIDE = 0.1  # A start that is not within its limits moves in by this share of their size.
_MOST_LISTED = 8


@dataclass(frozen=True)
class Coordinates:
    """A point has the shared quantities first, and then each record's own in turn."""

    names: list[str]  # of the shared quantities, and then of those that each record has
    columns: list[int]  # of those, among the parameters and then the states
    shared: int  # how many are shared
    labels: list  # of the records, if they have any of their own
    origin: Array  # where the search starts, in the user's own terms
    low: Array
    high: Array
    are_given: Array  # for the lower limits and the upper: whether `bounds` set each

    @cached_property
    def quantities(self) -> Array:
        """For each coordinate, the number of its name."""
        return _quantities(self.shared, len(self.names), len(self.labels))

    @cached_property
    def places(self) -> list[tuple[str, Any]]:
        """For each coordinate, its name and its record, or None if it is shared."""
        own = [(name, label) for label in self.labels for name in self.names[self.shared :]]
        return [(name, None) for name in self.names[: self.shared]] + own

    @cached_property
    def is_limited(self) -> Array:
        """Whether each coordinate is a logarithm."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    @cached_property
    def start(self) -> Array:
        """The point at which the search starts."""
        return np.where(self.is_limited, 0.0, self.origin)

    @cached_property
    def _reach(self) -> tuple[Array, Array, Array]:
        """The nearer limit, the start's signed distance from it, and that over the other's."""
        below = self.origin - self.low
        above = self.high - self.origin
        nearer = np.where(self.is_limited, np.where(below <= above, self.low, self.high), 0.0)
        distance = self.origin - nearer
        return nearer, distance, np.abs(distance) / np.maximum(below, above)

    def natural(self, points: Array) -> Array:
        """Return the user's own quantities at these points."""
        limit, distance, ratio = self._reach
        logs = points * self.is_limited
        grown = np.exp(logs)
        scale = distance / (1 + ratio * grown)
        # Each form keeps the digits on its own side: near the limit, and near the start.
        limited = np.where(
            logs < -1, limit + scale * (1 + ratio) * grown, self.origin + scale * np.expm1(logs)
        )
        return np.where(self.is_limited, limited.clip(self.low, self.high), points)

    def slopes(self, point: Array) -> Array:
        """Return the derivative of each quantity in its coordinate."""
        _, distance, ratio = self._reach
        grown = np.exp(point * self.is_limited)
        return np.where(
            self.is_limited, distance * (1 + ratio) * grown / (1 + ratio * grown) ** 2, 1.0
        )

    def sizes(self, point: Array) -> Array:
        """Return a move in each coordinate that changes its quantity by about its own size."""
        sizes = np.abs(self.natural(point) / self.slopes(point))
        return np.where(self.is_limited, np.fmin(sizes, 1.0), sizes)

    def first_sizes(self, point: Array) -> Array:
        """Return the same, with a move of about 1 for a quantity that is 0."""
        sizes = self.sizes(point)
        return np.where(sizes > 0, sizes, np.minimum(1 / np.abs(self.slopes(point)), 1.0))

    def scaled_starts(self, factors: Array) -> Array:
        """Scale the start by these factors; where that is off limits, scale its distance."""
        limit, distance, ratio = self._reach
        wanted = self.origin * factors
        share = (wanted - limit) / distance
        logs = np.log(share / (1 + ratio * (1 - share)))
        logs = np.where(np.isfinite(logs), logs, np.log(factors))
        return np.where(self.is_limited, logs, wanted)

    def nearest_limits(self, point: Array) -> Array:
        """Return each quantity's nearer limit, or NaN unless `bounds` set that one."""
        x = self.natural(point)
        is_low = x - self.low <= self.high - x
        is_given = np.where(is_low, *self.are_given)
        return np.where(is_given, np.where(is_low, self.low, self.high), np.nan)

    def listed(self, chosen: Array) -> str:
        """Name these coordinates, for a message."""
        names = [repr(estimate_name(*self.places[i])) for i in np.flatnonzero(chosen)]
        return ", ".join(names[:_MOST_LISTED]) + ", …" * (len(names) > _MOST_LISTED)


def _quantities(shared: int, count: int, records: int) -> Array:
    return np.append(np.arange(shared), np.tile(np.arange(shared, count), records))


def _entries(keys: Any, known: Sequence[str], label: str) -> list[str]:
    """Return the names of these keys, where a matrix of parameters stands for all its entries."""
    is_one = isinstance(keys, str) or hasattr(keys, "name") or not isinstance(keys, Iterable)
    names: list[str] = []
    for name in map(name_of, [keys] if is_one else keys):
        entries = [x for x in known if x == name or x.startswith(f"{name}[")]
        if not entries:
            raise ValueError(f"{label} has an {unknown_name('parameter or state', name, known)}")
        names += entries
    return list(dict.fromkeys(names))


def _guesses(free: Any, problem: FilterProblem, known: list[str]) -> dict[str, Array]:
    """Return any numbers that a dict for `free` gives as the search's start."""
    parameters = problem.model.parameters
    found = {}
    for key, value in free.items() if isinstance(free, Mapping) else ():
        name = name_of(key)
        if name not in known or value is None or value is True:
            continue
        if value is False or np.ndim(value):
            raise ValueError(
                f"free gives {name!r} the value {value!r:.40}, and takes no bounds or switches; "
                "list what is free, and give limits as bounds="
            )
        column = known.index(name)
        is_state = column >= len(parameters)
        found[name] = real_array(value, name) if is_state else parameters[column].admit(value)
    return found


def _given_bounds(bounds: Any, known: list[str]) -> dict[str, tuple[float, float]]:
    """Return the limits by name, with infinities for None."""
    if not isinstance(bounds, Mapping | None):
        raise TypeError(f"bounds must map names to (low, high), not {bounds!r:.60}")
    found: dict[str, tuple[float, float]] = {}
    for key, pair in (bounds or {}).items():
        try:
            low, high = (
                side * np.inf if x is None else float(x)
                for x, side in zip(pair, (-1, 1), strict=True)
            )
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise ValueError(
                f"the bounds of {name_of(key)!r} are {pair!r:.40}; give (low, "
                "high) with low < high, and None for no limit"
            )
        found |= dict.fromkeys(_entries(key, known, "bounds"), (low, high))
    return found


def _declared_limits(problem: FilterProblem, name: str, column: int) -> tuple[float, float]:
    """Return the limits that a quantity's symbol sets. Refuses one that cannot be free."""
    parameters = problem.model.parameters
    if column >= len(parameters):
        steady = problem.cov0 if isinstance(problem.cov0, tuple) else ()
        if problem.starts_steady or column - len(parameters) in (*problem.diffuse, *steady):
            raise ValueError(f"the start of {name!r} is free, so z0 must give a guess at it")
        return -np.inf, np.inf
    assumptions = parameters[column].assumptions
    if "integer" in assumptions:
        raise ValueError(f"{name!r} is declared integer; sweep it with loglike instead")
    sign = next((_SIGNS[each] for each in assumptions if each in _SIGNS), 0)
    return 0.0 if sign > 0 else -np.inf, 0.0 if sign < 0 else np.inf


def _inside(guess: Array, low: Array, high: Array) -> Array:
    """Return the guess, or where it is not within the limits a point a little inside the nearer."""
    limit = np.where(guess <= low, low, np.where(guess >= high, high, 0.0))
    margin = _INSIDE * np.minimum(
        high - low, np.where(limit == 0, np.abs(guess) + (guess == 0), np.abs(limit))
    )
    return np.where(guess <= low, low + margin, np.where(guess >= high, high - margin, guess))


def checked_coordinates(
    problem: FilterProblem, own: Mapping[int, Array], labels: list, free: object, bounds: object
) -> Coordinates:
    """Check `free` and `bounds`. By default, every parameter that is not an integer is free."""
    parameters = problem.model.parameters
    known = [each.name for each in parameters] + list(problem.model.states)
    if free is None:
        names = [each.name for each in parameters if "integer" not in each.assumptions]
    else:
        names = _entries(free, known, "free")
    if not names:
        raise ValueError("nothing is free to fit; name parameters or states in free=")
    names.sort(key=lambda name: known.index(name) in own)
    columns = [known.index(name) for name in names]
    shared = sum(column not in own for column in columns)
    labels = labels if shared < len(names) else []

    row = np.append(problem.values, problem.z0)
    guesses = _guesses(free, problem, known)
    given = _given_bounds(bounds, known)
    limits = np.empty((len(names), 2))
    are_given = np.empty((len(names), 2), bool)
    starts = np.empty((max(len(labels), 1), len(names)))
    for i, (name, column) in enumerate(zip(names, columns, strict=True)):
        low, high = _declared_limits(problem, name, column)
        wanted = given.get(name, (-np.inf, np.inf))
        limits[i] = max(low, wanted[0]), min(high, wanted[1])
        are_given[i] = np.isfinite(wanted) & (limits[i] == wanted)
        starts[:, i] = guesses.get(name, own.get(column, row[column]))
        if not limits[i, 0] < limits[i, 1]:
            raise ValueError(
                f"the bounds of {name!r} leave out the sign that its symbol is declared to have"
            )
        if name not in given and (starts[:, i, None] == limits[i]).any():
            raise ValueError(f"{name!r} starts on its bound, 0; start it off that in params")
    quantities = _quantities(shared, len(names), len(labels))
    lows, highs = limits[quantities].T
    origin = _inside(np.append(starts[0, :shared], starts[:, shared:]), lows, highs)
    return Coordinates(names, columns, shared, labels, origin, lows, highs, are_given[quantities].T)
