"""A column of dates or clock times, as the time since the earliest."""

import re
import warnings
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
from dateutil import parser

from magnusgen.cli.data.sheets import Column

_NUMERIC = re.compile(r"(\d{1,4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,4})(?!\d)")
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d*)?)")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 1)  # A date must give its year and month.


def are_compact(column: Column) -> bool:
    """Whether the numbers all look like 20240131."""
    return all(map(_COMPACT.fullmatch, column.cells))


def _order(column: Column, given: str | None) -> str | None:
    """Of day, month and year, in the dates that do not start with the whole year."""
    found = [(k, _NUMERIC.match(cell)) for k, cell in enumerate(column.cells)]
    unclear = [(k, *map(int, x.groups()), len(x[3])) for k, x in found if x and len(x[1]) < 4]
    if given or not unclear:
        return given
    fitting = [order for order, i in (("dmy", 2), ("mdy", 1)) if all(x[i] <= 12 for x in unclear)]
    if len(fitting) != 1 or any(x[4] < 4 for x in unclear):
        problem = "may have its day, month and year in several orders"
        raise column.error(unclear[0][0], f"{problem}; say which with --dates dmy, mdy or ymd")
    return fitting[0]


def _date(column: Column, k: int, order: str | None) -> datetime:
    cell = column.cells[k]
    with suppress(ValueError):
        return datetime.fromisoformat(cell)
    with (
        suppress(ValueError, OverflowError, UserWarning, RuntimeWarning),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error")  # as for a time zone that is not known
        if match := _NUMERIC.match(cell):
            parts = dict(
                zip("ymd" if len(match[1]) == 4 else order or "", match.groups(), strict=True)
            )
            year = parser.parserinfo().convertyear(int(parts["y"]))
            day = datetime(year, int(parts["m"]), int(parts["d"]))
            cell = f"{day:%Y-%m-%d}{cell[match.end() :]}"
        first, second = (parser.parse(cell, default=default) for default in _DEFAULTS)
        if first == second:
            return first
    raise column.error(k, "is not a number or a whole date; write it as 2024-01-31 13:45:00")


def _durations(column: Column, clocks: list[re.Match[str]]) -> np.ndarray:
    seconds = np.array([[float(x.replace(",", ".")) for x in m.groups()] for m in clocks]) @ [
        3600,
        60,
        1,
    ]
    for k in np.flatnonzero(np.diff(seconds) < 0)[:1].tolist():
        raise column.error(k + 1, "goes back, perhaps past midnight; sort the rows, or add dates")
    return seconds


def elapsed(column: Column, unit: float | None, order: str | None) -> np.ndarray:
    """`unit` is in seconds."""
    clocks = [match for cell in column.cells if (match := _CLOCK.fullmatch(cell))]
    if len(clocks) == len(column.cells):
        seconds = _durations(column, clocks)
    else:
        order = _order(column, order)
        dates = [_date(column, k, order) for k in range(len(column.cells))]
        for k in (
            k for k, x in enumerate(dates) if (x.tzinfo is None) != (dates[0].tzinfo is None)
        ):
            raise column.error(
                k, "differs from the first in having a time zone; give all or none one"
            )
        seconds = np.array([(date - dates[0]) / timedelta(seconds=1) for date in dates])
    if unit is None:
        raise column.error(0, "is a date or a time of day; name the model's unit with --time-unit")
    return (seconds - seconds.min()) / unit
