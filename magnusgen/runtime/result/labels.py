"""What a result keeps of its call."""

from dataclasses import dataclass

from magnusgen.runtime.call.checked import Call
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.transitions.report import Report


@dataclass(frozen=True)
class Labels:
    name: str
    states: tuple[str, ...]
    grid: tuple[tuple[str, float, int], ...]
    params: dict[str, float | Array]
    kernels: tuple[str, ...] = ()

    @classmethod
    def of(cls, call: Call, report: Report) -> "Labels":
        return cls.of_values(call.model, call.values, report)

    @classmethod
    def of_values(cls, model: Model, values: Array, report: Report) -> "Labels":
        params = dict[str, float | Array]()
        for each, column in zip(model.parameters, values.T, strict=True):
            swept = len(column) > 1 and (column != column[0]).any()
            params[each.name] = column.copy() if swept else column.item(0)
        return cls(
            model.name,
            tuple(model.states),
            tuple(model.grid),
            params,
            tuple(sorted(report.kernels)),
        )
