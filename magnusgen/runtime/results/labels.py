"""What a result keeps of its call."""

from dataclasses import dataclass

from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.results.storage import Storable
from magnusgen.runtime.transitions.report import Report


@dataclass(frozen=True)
class Labels(Storable):
    """The names and parameter values that go with a result's arrays."""

    name: str
    states: tuple[str, ...]
    grid: tuple[tuple[str, float, int], ...]
    params: dict[str, float | Array]
    kernels: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: Model, values: Array, report: Report) -> "Labels":
        """Return the labels of a call with these rows of parameter values."""
        params: dict[str, float | Array] = {}
        for parameter, column in zip(model.parameters, values.T, strict=True):
            is_swept = len(column) > 1 and (column != column[0]).any()
            params[parameter.name] = column.copy() if is_swept else column.item(0)
        kernels = tuple(sorted(report.kernels))
        return cls(model.name, tuple(model.states), tuple(model.grid), params, kernels)
