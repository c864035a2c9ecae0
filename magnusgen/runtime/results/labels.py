"""What a result keeps of its call."""

from dataclasses import dataclass
from typing import Any

from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.modes import Modes
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.results.storage import Storable
from magnusgen.runtime.transitions.report import Report


@dataclass(frozen=True)
class Labels(Storable):
    """The names and parameter values that go with a result's arrays."""

    name: str
    states: tuple[str, ...]
    grid: tuple[tuple[str, float, int], ...]
    params: dict[str, Any]  # each a float, an array for a sweep, or a dict with one for each record
    kernels: tuple[str, ...] = ()
    walls: tuple[tuple[str, ...], ...] = ()
    # What a field's second moment is: a "spectrum", a "cov", the covariances of the "modes"
    # between walls, or "none".
    second: str = "spectrum"

    @classmethod
    def of(cls, model: Model, values: Array, report: Report, second: str = "spectrum") -> "Labels":
        """Return the labels of a call with these rows of parameter values."""
        params: dict[str, float | Array] = {}
        for parameter, column in zip(model.parameters, values.T, strict=True):
            is_swept = len(column) > 1 and (column != column[0]).any()
            params[parameter.name] = column.copy() if is_swept else column.item(0)
        kernels = tuple(sorted(report.kernels))
        walls = tuple(map(tuple, model.walls))
        return cls(
            model.name, tuple(model.states), tuple(model.grid), params, kernels, walls, second
        )

    @property
    def modes(self) -> Modes:
        """A field's modes."""
        return Modes(self.grid, self.walls)

    @property
    def state_axes(self) -> int:
        """How many axes one state has."""
        return len(self.grid) + bool(self.states)
