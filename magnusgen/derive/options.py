"""The choice of scheme."""

from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from magnusgen.parameters import unknown_name

CHOICES: dict[str, tuple[Any, ...]] = {
    "order": (4, 2, 6),
    "method": ("magnus", "euler", "euler-balanced"),
    "integrals": ("auto", "quadrature"),
    "forcing": ("magnus", "midpoint"),
}
_TERMS = {2: 1, 4: 2, 6: 4}
_MAX_DEGREE = 13


@dataclass(frozen=True)
class Options:
    order: int = 4
    method: str = "magnus"
    integrals: str = "auto"
    exponential: tuple[int, int] | None = None
    forcing: str = "magnus"

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        known = [each.name for each in fields(cls)]
        for name, value in given.items():
            if name not in known:
                raise TypeError(unknown_name("option", name, known))
            if name == "exponential":
                given[name] = _degrees(value)
            elif value not in CHOICES[name]:
                raise ValueError(f"{name} must be one of {CHOICES[name]}, not {value!r:.60}")
            else:
                given[name] = CHOICES[name][CHOICES[name].index(value)]
        options = cls(**given)
        if options.method != "magnus" and (options.exponential or options.forcing != "magnus"):
            raise ValueError(
                f"method={options.method!r} has no exponential, so exponential= and forcing= do "
                "not apply; drop them, or use method='magnus'"
            )
        return options

    @property
    def terms(self) -> int:
        """How many Magnus terms the order takes."""
        return _TERMS[self.order]

    @property
    def is_plain(self) -> bool:
        """Whether the step is Magnus's with the true exponential, and none for comparison."""
        return self.method == "magnus" and not self.exponential and self.forcing == "magnus"

    def __str__(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in vars(self).items())


def _degrees(value: Any) -> tuple[int, int] | None:
    if value is None:
        return None
    pair = isinstance(value, tuple | list) and len(value) == 2
    if not (
        pair
        and all(isinstance(d, Integral) and d in range(_MAX_DEGREE + 1) for d in value)
        and any(value)
    ):
        raise ValueError(
            f"exponential must be None or Padé degrees (p, q) from 0 to {_MAX_DEGREE}, not both 0, "
            f"as in (2, 2); got {value!r:.60}"
        )
    return int(value[0]), int(value[1])
