"""Checks on data that hold several records, and on what is given for each of those."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from magnusgen.labelled import name_of
from magnusgen.parameters import real_array, unknown_name
from magnusgen.runtime.arguments.measurements import Measurements, unordered_measurements
from magnusgen.runtime.arguments.scalars import checked_number
from magnusgen.runtime.arguments.signals import Signals, with_signals
from magnusgen.runtime.arguments.times import require_tables_cover
from magnusgen.runtime.arguments.values import by_record
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array


@dataclass(frozen=True)
class Records:
    """The data, record after record in the order in which those first appear."""

    labels: list
    data: Measurements
    order: Array  # for each of its rows, the row as it was given
    firsts: Array  # each record's first row
    starts: Array  # and when it starts

    @cached_property
    def lengths(self) -> Array:
        """The number of rows in each record."""
        return np.diff(self.firsts, append=len(self.order))

    def rows(self, k: int) -> slice:
        """Return the rows of record k."""
        return slice(self.firsts[k], self.firsts[k] + self.lengths[k])

    def one(self, k: int) -> Measurements:
        """Return record k."""
        return self.data.take(self.rows(k), self.starts.item(k))

    def joined(self) -> Measurements:
        """Return all the records, with where each begins."""
        return replace(self.data, firsts=self.firsts, starts=self.starts)


def _numbered(record: Any, count: int) -> tuple[list, Array]:
    """Return the distinct labels, and the number of each row's."""
    given = np.asarray(record)
    if isinstance(record, list | tuple) and given.dtype.kind == "U":
        given = np.array(record, object)  # Numpy would turn numbers beside text into text.
    if given.shape != (count,):
        raise ValueError(f"record has shape {given.shape}; expected {count} labels, one a row")
    try:
        changes = np.flatnonzero(np.append(True, given[1:] != given[:-1]))
    except TypeError:  # pandas' missing value has no truth.
        changes = np.arange(count)
    runs = list(given[changes]) if given.dtype.kind == "M" else given[changes].tolist()
    numbers: dict[Any, int] = {}
    of_runs = [numbers.setdefault(label, len(numbers)) for label in runs]
    for label, k in numbers.items():
        if label is None or str(label == label) != "True":  # NaN, NaT or pandas' NA
            row = changes[of_runs.index(k)]
            raise ValueError(f"record is {label} in row {row}; give every row a label")
    return list(numbers), np.repeat(of_runs, np.diff(changes, append=count))


def checked_records(model: Model, times: Any, y: Any, yerr: Any, t0: Any, record: Any) -> Records:
    """Return the data of a call. The times need be in order only within each record."""
    data = unordered_measurements(model, times, y, yerr)
    labels, numbers = _numbered(record, len(data.times))
    order = np.arange(len(numbers))
    if (np.diff(numbers) < 0).any():
        order = np.argsort(numbers, kind="stable")
        data = data.take(order, data.start)
        numbers = numbers[order]
    times = real_array(data.times, "times")
    firsts = np.searchsorted(numbers, np.arange(len(labels)))
    falls = np.flatnonzero(times[1:] < times[:-1])
    for i in falls[numbers[falls] == numbers[falls + 1]][:1]:
        raise ValueError(
            f"times must not decrease within a record, but in {labels[numbers[i]]!r}, "
            f"times[{order[i + 1]}] = {times[i + 1]} follows {times[i]}; sort the rows by time"
        )
    starts = times[firsts]
    if isinstance(t0, Mapping):
        starts = real_array(by_record(t0, labels, "t0"), "t0")
    elif t0 is not None:
        starts = np.full(len(labels), checked_number(t0, "t0"))
    for k in np.flatnonzero(starts > times[firsts])[:1]:
        raise ValueError(
            f"t0 = {starts[k]} is after the first time of the record {labels[k]!r}, "
            f"{times[firsts[k]]}; drop the earlier rows"
        )
    return Records(labels, replace(data, start=starts.item(0)), order, firsts, starts)


def record_models(model: Model, signals: Signals, records: Records) -> list[Model]:
    """Return the model with its signals: one for all the records, or one for each."""
    given = signals if isinstance(signals, Mapping) else {}
    own = {
        name: by_record(data, records.labels, f"signal {name_of(name)!r}")
        for name, data in given.items()
        if isinstance(data, Mapping)
    }
    ends = records.data.times[records.firsts + records.lengths - 1]
    if not own:
        shared = with_signals(model, signals)
        require_tables_cover(shared, records.starts.min(), ends.max())
        return [shared]
    models = []
    for k, label in enumerate(records.labels):
        try:
            models.append(with_signals(model, {**given, **{name: x[k] for name, x in own.items()}}))
            require_tables_cover(models[-1], records.starts[k], ends[k])
        except ValueError as error:
            raise type(error)(f"in the record {label!r}, {error}") from None
    return models


def own_values(
    model: Model, z0: Any, params: Any, labels: list
) -> tuple[Any, Any, dict[int, Array]]:
    """Take out of `z0` and `params` the values that each record has of its own.

    Returns both with the first record's, and all records' by their place among the parameters and
    then the states.
    """
    known = [*model.parameter_columns, *model.states]
    own = {}

    def with_firsts(given: Any, label: str) -> Any:
        if not isinstance(given, Mapping):
            return given
        firsts = dict(given)
        for key, value in given.items():
            if not isinstance(value, Mapping):
                continue
            name = name_of(key)
            if name not in known:
                raise ValueError(
                    f"{label} has an {unknown_name('parameter or state', name, known)}"
                )
            column = known.index(name)
            where = f"{label}[{name!r}]"
            values = real_array(by_record(value, labels, where), where)
            if values.ndim > 1:
                raise ValueError(f"{where} must give each record one number; sweep a shared one")
            own[column] = (
                model.parameters[column].admit(values)
                if name in model.parameter_columns
                else values
            )
            firsts[key] = values[0]
        return firsts

    return with_firsts(z0, "z0"), with_firsts(params, "params"), own


def require_no_records(**given: Any) -> None:
    """Refuse what is given for each record, in a call that has no `record`."""
    for label, values in given.items():
        for key, value in values.items() if type(values) is dict else ():
            if isinstance(value, dict):
                raise ValueError(
                    f"{label}[{name_of(key)!r}] has a value for each record; "
                    "say which rows are whose with record="
                )
