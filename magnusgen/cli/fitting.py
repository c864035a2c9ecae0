"""The data and the products of `magnusgen fit`."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from magnusgen import __version__
from magnusgen.cli import saving
from magnusgen.cli.data import choosing, dates, numbers, series, sheets
from magnusgen.cli.data.columns import Column
from magnusgen.files import replacing


def _times(column: Column, flags: Namespace, mark: str | None) -> np.ndarray:
    for k in (k for k, cell in enumerate(column.cells) if numbers.is_missing(cell)):
        raise column.error(k, "gives no time for this row; fill it in, or delete the row")
    if not numbers.is_numeric(column) or (flags.time_unit and dates.are_compact(column)):
        return dates.elapsed(column, flags.time_unit, flags.dates)
    if flags.time_unit:
        warnings.warn("the times are numbers, so --time-unit does not change them", stacklevel=1)
    elif dates.are_compact(column):
        warnings.warn(
            "the times are read as numbers; if they are dates, give --time-unit", stacklevel=1
        )
    return numbers.numbers(column, flags.decimal, mark)


class Readings(NamedTuple):
    """The rows of a file."""

    times: np.ndarray
    columns: dict[str, np.ndarray]
    record: np.ndarray | None  # each row's label

    def signal(self, name: str) -> Any:
        """Return a column as a signal, without its blank rows; with records, one for each."""
        is_known = ~np.isnan(self.columns[name])
        if self.record is None:
            return self.times[is_known], self.columns[name][is_known]
        rows = {label: is_known & (self.record == label) for label in self.labels}
        return {label: (self.times[own], self.columns[name][own]) for label, own in rows.items()}

    @property
    def labels(self) -> list[str]:
        """Those of the records."""
        return [] if self.record is None else list(dict.fromkeys(self.record.tolist()))


def _labels(column: Column) -> np.ndarray:
    for k in (k for k, cell in enumerate(column.cells) if not cell):
        raise column.error(k, "does not say which record this row is of; fill it in")
    return np.array(column.cells)


def _table(flags: Namespace, names: Sequence[str], optional: Sequence[str]) -> Readings:
    """Return the times and the columns of these names, as the file orders them."""
    headings_of_time = choosing.TIME_HEADINGS if flags.time is None else [flags.time]
    wanted = [*names, flags.record] if flags.record else names
    sheet = sheets.read_sheet(Path(flags.data), wanted, headings_of_time)
    places = choosing.named_columns(sheet, wanted, optional)
    time, place = choosing.time_column(sheet, flags.time, list(places.values()))
    labelled = sheet.columns[places.pop(flags.record)] if flags.record else None
    used = [time, *(sheet.columns[i] for i in places.values())]
    rows = zip(*(column.cells for column in used), strict=True)
    kept = [k for k, cells in enumerate(rows) if not all(map(numbers.is_missing, cells))]
    used = [column.take(kept) for column in used]
    for column in used:
        if all(map(numbers.is_missing, column.cells)):
            raise ValueError(f"column {column.heading!r} has no values; check the export")
    mark = numbers.likely_mark(used, sheet.delimiter)
    time, *measured = used
    times = _times(time, flags, mark)
    if labelled is None:
        unused = [
            x.take(kept) for i, x in enumerate(sheet.columns) if i not in (place, *places.values())
        ]
        series.require_one_series(times, time, unused)
    values = [numbers.numbers(column, flags.decimal, mark) for column in measured]
    record = None if labelled is None else _labels(labelled.take(kept))
    return Readings(times, dict(zip(places, values, strict=True)), record)


def read(flags: Namespace, names: Sequence[str], optional: Sequence[str]) -> Readings:
    """Return the columns of these names, record by record in order of time, without empty rows."""
    try:
        times, columns, record = table = _table(flags, list(dict.fromkeys(names)), optional)
    except ValueError as error:
        raise ValueError(f"{flags.data}: {error}") from None
    order = np.argsort(times, kind="stable")
    if record is not None:
        places = {label: k for k, label in enumerate(table.labels)}
        order = np.lexsort([times, np.array([places[label] for label in record])])
        record = record[order]
    return Readings(times[order], {name: x[order] for name, x in columns.items()}, record)


def save(fit: Any, path: Path) -> None:
    law = fit.smoothed
    states = fit.labels.states
    estimates, errors, low, high = fit._columns().values()
    if path.suffix.lower() == ".csv":
        columns = [("t", law.t)]
        if law.record is not None:
            columns.insert(0, ("record", np.array([saving.as_text(x) for x in law.record])))
        for name, mean, std in zip(states, law.mean.T, law.std.T, strict=True):
            columns += [(name, mean), (f"{name}_std", std)]
        for name, error in fit.stderr.items():
            value = fit.params[name]
            if isinstance(value, dict):  # Each row has its own record's.
                value, error = ([x[label] for label in law.record] for x in (value, error))
            columns += [
                (f"{name}_start" if name in states else name, value),
                (f"{name}_stderr", error),
            ]
        columns += [("loglike", fit.loglike), ("converged", fit.converged)]
        return saving.save_table(
            [(name, np.broadcast_to(x, len(law.t))) for name, x in columns], path
        )
    arrays = {
        **{name: getattr(fit, name) for name in ("free", "cov", "loglike", "aic", "converged")},
        **{name: getattr(law, name) for name in ("t", "mean", "std", "residuals")},
        **{"estimates": estimates, "stderr": errors, "low": low, "high": high, "states": states},
        **({} if law.record is None else {"record": law.record}),
        **{"version": __version__, "format": saving.FORMAT},
    }
    with replacing(path, is_precious=True) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def draw(fit: Any, path: Path) -> None:
    figure = saving.new_figure(8.0)
    above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    fit.plot(above).set(xlabel="", ylabel="data and band")
    fit.plot(below, residuals=True).set(title="", ylabel="residual / σ")
    below.get_legend().remove()
    saving.save_figure(figure, path)
