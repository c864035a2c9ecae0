"""A column of dates or clock times, as the time since the earliest."""

import re
import warnings
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
from dateutil import parser

from magnusgen.cli.data import zones
from magnusgen.cli.data.columns import Column

_NUMERIC = re.compile(r"(?<![\d:.])(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})(?![\d:])")
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d*)?)")
_TIME_OF_DAY = re.compile(
    r"\d{1,2}:\d\d(:\d\d([.,]\d*)?)?\s*([A-Za-z.]+)?\s*([-+]\d\d:?\d\d|[A-Z]+)?"
)
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_TIME_AND_OFFSET = re.compile(r"\d+:[\d:.,]+\s*([-+]\d{4})?")
_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 1)  # A date must give its year and month.
_CENTURY = 100


def are_compact(column: Column) -> bool:
    """Return whether the numbers all look like 20240131."""
    return all(map(_COMPACT.fullmatch, column.cells))


def is_time_of_day(cell: str) -> bool:
    """Return whether a cell holds a clock's time and no date."""
    return bool(_TIME_OF_DAY.fullmatch(cell))


def _order(column: Column, given: str | None) -> str | None:
    """Return the order of day, month and year in the dates that do not start with a whole year."""
    matches = {k: x for k, cell in enumerate(column.cells) if (x := _NUMERIC.search(cell))}
    unclear = {k: x for k, x in matches.items() if len(x[1]) < 4}
    if given or not unclear:
        return given
    places_of_month = {"dmy": 3, "mdy": 1}
    fitting = [
        order
        for order, i in places_of_month.items()
        if all(int(x[i]) <= 12 for x in unclear.values())
    ]
    if len(fitting) != 1 or any(len(x[4]) < 4 for x in unclear.values()):
        problem = "may have its day, month and year in several orders"
        raise column.error(min(unclear), f"{problem}; say which with --dates dmy, mdy or ymd")
    return fitting[0]


def _date(cell: str, order: str | None) -> tuple[datetime, bool] | None:
    """Return the date in a cell, if it has a whole one, and whether that gives its century."""
    with suppress(ValueError):
        return datetime.fromisoformat(cell), True
    with suppress(ValueError, OverflowError, Warning), warnings.catch_warnings(action="error"):
        has_century = bool(re.search(r"\d{4}", _TIME_AND_OFFSET.sub("", cell)))
        if match := _NUMERIC.search(cell):
            letters = "ymd" if len(match[1]) == 4 else order or ""
            parts = dict(zip(letters, match.group(1, 3, 4), strict=True))
            has_century = len(parts["y"]) > 2
            year = int(parts["y"]) + (0 if has_century else 2000)
            day = datetime(year, int(parts["m"]), int(parts["d"]))
            cell = f"{cell[: match.start()]}{day:%Y-%m-%d}{cell[match.end() :]}"
        year_first = order == "ymd" and not match
        first, second = (parser.parse(cell, default=x, yearfirst=year_first) for x in _DEFAULTS)
        if first == second:
            return first, has_century
    return None


def _in_centuries(dates: list[datetime]) -> list[datetime]:
    """Give years of two digits the centuries that keep the record together, and in the past."""
    years = np.array([date.year % _CENTURY for date in dates])
    unwrapped = np.unwrap(years, period=_CENTURY)
    steps = np.diff(unwrapped)
    if not ((steps >= 0).all() or (steps <= 0).all()):  # The record starts after its widest gap.
        distinct = np.unique(years)
        first = distinct[np.diff(distinct, prepend=distinct[-1] - _CENTURY).argmax()]
        unwrapped = first + (years - first) % _CENTURY
    unwrapped += (datetime.now().year + 1 - unwrapped.max()) // _CENTURY * _CENTURY
    return [date.replace(year=int(year)) for date, year in zip(dates, unwrapped, strict=True)]


def _seconds_of_dates(column: Column, given_order: str | None) -> np.ndarray:
    order = _order(column, given_order)
    texts, named_zones = zip(*map(zones.split_zone, column.cells), strict=True)
    dates = []
    have_centuries = []
    for k, text in enumerate(texts):
        found = _date(text, order)
        if found is None:
            raise column.error(
                k, "is not a number or a whole date; write it as 2024-01-31 13:45:00"
            )
        dates.append(found[0])
        have_centuries.append(found[1])
    if not all(have_centuries):
        guesses = _in_centuries(dates)
        # Years that are whole show the century of the others.
        whole = have_centuries.index(True) if any(have_centuries) else None
        shift = 0 if whole is None else dates[whole].year - guesses[whole].year
        guesses = [x.replace(year=x.year + shift) for x in guesses]
        dates = [x if has else y for x, y, has in zip(dates, guesses, have_centuries, strict=True)]
    dates = zones.in_zones(column, dates, named_zones)
    seconds = np.array([(date - dates[0]) / timedelta(seconds=1) for date in dates])
    zones.require_steady_clock(column, dates, seconds)
    return seconds


def _seconds_of_clocks(column: Column, clocks: list[re.Match[str]]) -> np.ndarray:
    parts = np.array([[float(x.replace(",", ".")) for x in clock.groups()] for clock in clocks])
    seconds = parts @ [3600, 60, 1]
    for k in np.flatnonzero(np.diff(seconds) < 0)[:1].tolist():
        raise column.error(k + 1, "goes back, perhaps past midnight; sort the rows, or add dates")
    return seconds


def elapsed(column: Column, unit: float | None, order: str | None) -> np.ndarray:
    """Return the time since the earliest cell, in a unit that is given in seconds."""
    clocks = [match for cell in column.cells if (match := _CLOCK.fullmatch(cell))]
    if len(clocks) == len(column.cells):
        seconds = _seconds_of_clocks(column, clocks)
    else:
        seconds = _seconds_of_dates(column, order)
    if unit is None:
        raise column.error(0, "is a date or a time of day; name the model's unit with --time-unit")
    return (seconds - seconds.min()) / unit
