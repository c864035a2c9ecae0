"""Run-time parameters and the values they admit. Models and the runtime both check them."""

import difflib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

ASSUMPTIONS: dict[str, Callable[[np.ndarray], Any]] = {
    "positive": lambda x: x > 0,
    "negative": lambda x: x < 0,
    "nonnegative": lambda x: x >= 0,
    "nonpositive": lambda x: x <= 0,
    "nonzero": lambda x: x != 0,
    "integer": lambda x: x % 1 == 0,
    "even": lambda x: x % 2 == 0,
    "odd": lambda x: x % 2 == 1,
}


@dataclass(frozen=True)
class Parameter:
    """A named number that may change from call to call."""

    name: str
    default: float
    assumptions: tuple[str, ...] = ()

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


def real_array(value: object, label: str) -> np.ndarray:
    """`value` as an array of finite floats, or an error that names `label`."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or value is None or np.ma.is_masked(value):
            raise TypeError
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{label} must be a real number or a regular array of them, not {value!r:.60}"
        ) from None
    if np.count_nonzero(np.isfinite(array)) < array.size:
        where = [int(i) for i in np.argwhere(~np.isfinite(array))[0]]
        raise ValueError(
            f"{label}{where or ''} is {array[tuple(where)]}; replace it with a finite number"
        )
    return array


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a misspelt name, with the nearest right one."""
    names = list(known)
    nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return f"unknown {kind} {name!r}; {hint}known: {', '.join(map(repr, names)) or 'none'}"
