"""The data and the products of `magnusgen fit`."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from magnusgen import __version__
from magnusgen.cli import saving
from magnusgen.cli.data import dates, numbers, sheets
from magnusgen.files import replacing

_TIME = ""  # its key among the columns, which no output can have


def _times(column: sheets.Column, flags: Namespace, mark: str | None) -> np.ndarray:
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


def read(
    flags: Namespace, names: Sequence[str], optional: Sequence[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The times in order, and the columns of these names. Rows with nothing in them are dropped."""
    wanted = {name: [name] for name in names} | {
        _TIME: [flags.time] if flags.time else ["t", "time"]
    }
    try:
        found, delimiter = sheets.columns(Path(flags.data), wanted, optional)
        rows = zip(*(column.cells for column in found.values()), strict=True)
        kept = [k for k, cells in enumerate(rows) if not all(map(numbers.is_missing, cells))]
        for key, column in found.items():
            cells = [column.cells[k] for k in kept]
            lines = [column.rows[k] for k in kept]
            if all(map(numbers.is_missing, cells)):
                raise ValueError(f"column {column.heading!r} has no values; check the export")
            found[key] = sheets.Column(column.heading, cells, lines)
        mark = numbers.likely_mark(found.values(), delimiter)
        times = _times(found.pop(_TIME), flags, mark)
        values = {name: numbers.numbers(x, flags.decimal, mark) for name, x in found.items()}
    except ValueError as error:
        raise ValueError(f"{flags.data}: {error}") from None
    order = np.argsort(times, kind="stable")
    return times[order], {name: x[order] for name, x in values.items()}


def save(fit: Any, path: Path) -> None:
    law = fit.smoothed
    states = fit.labels.states
    estimates = [fit.params[name] for name in fit.free]
    errors = list(fit.stderr.values())
    if path.suffix.lower() == ".csv":
        columns = [("t", law.t)]
        for name, mean, std in zip(states, law.mean.T, law.std.T, strict=True):
            columns += [(name, mean), (f"{name}_std", std)]
        for name, value, error in zip(fit.free, estimates, errors, strict=True):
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
        **{"estimates": estimates, "stderr": errors, "states": states},
        **{"version": __version__, "format": saving.FORMAT},
    }
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def draw(fit: Any, path: Path) -> None:
    figure = saving.new_figure(8.0)
    above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    fit.plot(above).set(xlabel="", ylabel="data and band")
    fit.plot(below, residuals=True).set(title="", ylabel="residual / σ")
    below.get_legend().remove()
    saving.save_figure(figure, path)
