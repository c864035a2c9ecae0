"""Run-time parameters and the values they admit. Models and the runtime both check them."""

import difflib
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np

ASSUMPTIONS: dict[str, Callable[[Any], Any]] = {
    "positive": lambda x: x > 0,
    "negative": lambda x: x < 0,
    "nonnegative": lambda x: x >= 0,
    "nonpositive": lambda x: x <= 0,
    "nonzero": lambda x: x != 0,
    "integer": lambda x: x % 1 == 0,
    "even": lambda x: x % 2 == 0,
    "odd": lambda x: x % 2 == 1,
}
BOUNDS = ("nonnegative", "nonpositive", "integer")  # those that are watched on time and on states
_PLAIN_NUMBERS = frozenset({float, int, np.float64})


@dataclass(frozen=True)
class Parameter:
    """A named number that may change from call to call."""

    name: str
    default: float
    assumptions: tuple[str, ...] = ()

    def allows_number(self, value: Any) -> bool:
        """Return whether `value` is a plain float that `admit` would pass."""
        if not (isinstance(value, float) and math.isfinite(value)):
            return False
        return all(ASSUMPTIONS[assumption](value) for assumption in self.assumptions)

    def admit(self, value: object) -> np.ndarray:
        """`value` as floats, if the parameter's symbol allows it."""
        values = real_array(value, f"parameter {self.name!r}")
        for assumption in self.assumptions:
            holds = ASSUMPTIONS[assumption](values)
            if not holds.all():
                raise ValueError(
                    f"parameter {self.name!r} is {values[~holds].flat[0]:g}, but its symbol is "
                    f"declared {assumption}; change the value, or declare the symbol real=True"
                )
        return values


def with_masks(value: Any) -> Any:
    """Return nested lists that hold masked arrays as one masked array. Numpy drops their masks."""
    if not isinstance(value, list | tuple) or _PLAIN_NUMBERS.issuperset(map(type, value)):
        return value
    parts = [with_masks(part) for part in value]
    return np.ma.stack(parts) if any(map(np.ma.isMA, parts)) else value


def real_array(value: object, label: str) -> np.ndarray:
    """`value` as an array of finite floats, or an error that names `label`."""
    if hasattr(value, "units") and hasattr(value, "magnitude") or hasattr(value, "to_value"):
        raise ValueError(f"{label} has a unit; convert it, and give the bare number")
    try:
        value = with_masks(value)
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or value is None or np.ma.is_masked(value):
            raise TypeError
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{label} must be a real number or a regular array of them, not {value!r:.60}"
            + _hint(value)
        ) from None
    if np.count_nonzero(np.isfinite(array)) < array.size:
        where = [int(i) for i in np.argwhere(~np.isfinite(array))[0]]
        raise ValueError(
            f"{label}{where or ''} is {array[tuple(where)]}; replace it with a finite number"
        )
    return array


def _hint(value: object) -> str:
    if np.ma.is_masked(value):
        return "; fill in its masked entries"
    with suppress(ValueError, IndexError, TypeError):
        first = np.asarray(value).flat[0]
        if isinstance(first, np.datetime64 | np.timedelta64 | date | timedelta):
            return "; for dates, give the model's unit, such as seconds or days: time_unit='day'"
        if any(hasattr(x, "scale_factor") for x in (first, *getattr(first, "args", ()))):
            return "; divide out its unit"
    return ""


def precision(value: object) -> float:
    """The relative rounding of floats that are narrower than doubles, and else 0."""
    with suppress(ValueError, TypeError):
        kind = value.dtype if isinstance(value, np.ndarray) else _kind(value)
        if kind.kind == "f" and kind.itemsize < 8:
            return float(np.finfo(kind).eps)
    return 0.0


def _kind(value: object) -> np.dtype:
    plain = isinstance(value, list | tuple | np.generic) or hasattr(value, "to_numpy")
    return np.asarray(value).dtype if plain else np.dtype(object)


def mended_covariance(value: Any) -> Any:
    """A matrix of narrow floats as a covariance, if only their rounding keeps it from being one."""
    if not (rounding := precision(value)):
        return value
    matrix = np.asarray(value, float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        return value
    std = np.sqrt(np.abs(np.diag(matrix)))
    slack = 2 * len(matrix) * rounding
    scaled = matrix / np.maximum(np.outer(std, std), 1e-300)
    sizes, directions = np.linalg.eigh((scaled + scaled.T) / 2)
    if np.abs(scaled - scaled.T).max() > slack or sizes[0] < -slack:
        return value
    if (np.abs(sizes) < slack).sum() > (std == 0).sum():
        matrix = (
            (directions * np.where(sizes < slack, 0, sizes)) @ directions.T * np.outer(std, std)
        )
    return (matrix + matrix.T) / 2


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a misspelt name, with the nearest right one."""
    names = list(known)
    nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return f"unknown {kind} {name!r}; {hint}known: {', '.join(map(repr, names)) or 'none'}"
