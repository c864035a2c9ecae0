"""Which of a table's columns holds each output, each signal, and the time."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from magnusgen.cli.data.columns import Column, loosely, places, without_unit
from magnusgen.cli.data.dates import is_time_of_day
from magnusgen.cli.data.numbers import is_missing, is_number, is_numeric
from magnusgen.cli.data.sheets import Sheet

# The headings of time, from the likeliest. A capital T is more often a temperature.
TIME_HEADINGS = ("t", "time", "timestamp", "datetime", "date")
_UNNAMED = re.compile(r"|Unnamed: 0")  # pandas' index


def _missing(sheet: Sheet, name: str, remedy: str = "rename a column") -> ValueError:
    return ValueError(
        f"expected one column of its own named {name}, but the header in row {sheet.header_row} "
        f"has {sheet.headings!r:.200}; {remedy}"
    )


def named_columns(sheet: Sheet, names: Sequence[str], optional: Sequence[str]) -> dict[str, int]:
    """Return the place of each name's column."""
    headings = sheet.headings
    found = places(headings, names)
    for name in names:
        own = found.get(name, [])
        if (
            len(own) > 1
            or (own and [*found.values()].count(own) > 1)
            or not (own or name in optional)
        ):
            raise _missing(sheet, repr(name))
    chosen = {name: i for name, (i,) in found.items()}
    if headings[:2] == ["path", "t"]:
        # In a saved run, an output that has a state's name comes later, with an underscore.
        for name in chosen:
            for i, heading in enumerate(headings):
                if heading.rstrip("_") == name and heading not in names:
                    chosen[name] = max(i, chosen[name])
    return chosen


def _leading_numbers(column: Column) -> np.ndarray:
    """Return a column's numbers roughly, to see their order."""
    plain = (re.sub(r"[^-+.\deE]", "", x.replace(",", ".")) for x in column.cells if is_number(x))
    return np.array([float(x) for x in plain if x.count(".") < 2])


def _is_ordered(column: Column) -> bool:
    steps = np.diff(_leading_numbers(column))
    return bool((steps >= 0).all() or (steps <= 0).all())


def _counts_rows(column: Column) -> bool:
    """Return whether it is 0, 1, 2 … or 1, 2, 3 …"""
    values = _leading_numbers(column)
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _candidates(sheet: Sheet, free: list[int]) -> list[int]:
    """Return the columns whose headings say that they are the time, the likeliest first."""
    plain = {i: without_unit(sheet.headings[i]).lstrip("#% ") for i in free}
    found: list[int] = []
    for name in TIME_HEADINGS:
        own = [i for i in free if (plain[i] if name == "t" else loosely(plain[i])) == name]
        if len(own) > 1 and not found:
            raise _missing(sheet, repr(name), "rename a column, or choose it with --time")
        found += own
    return found


def _fallback(sheet: Sheet, free: list[int]) -> int:
    """Return an unnamed index, or else a T, if no heading says that it is the time."""
    columns = sheet.columns
    index = 0 if 0 in free and _UNNAMED.fullmatch(columns[0].heading) else None
    capitals = [i for i in free if loosely(without_unit(columns[i].heading)) == "t"]
    if index is not None and not _counts_rows(columns[index]):
        return index
    if len(capitals) == 1 and _is_ordered(columns[capitals[0]]):
        chosen = capitals[0]
    elif index is not None and len(free) == 1 + len(capitals):
        chosen = index
    else:
        raise _missing(sheet, "'t' or 'time'", "rename a column, or choose it with --time")
    if len(free) > 1 or chosen == index:
        what = (
            "the unnamed column that counts the rows"
            if chosen == index
            else repr(columns[chosen].heading)
        )
        warnings.warn(
            f"{what} is taken for the time; if it is not, choose it with --time", stacklevel=1
        )
    return chosen


def _with_partner(sheet: Sheet, chosen: int, free: list[int]) -> Column:
    """Return the column, joined to its date if it holds times of day, or the other way round."""
    column = sheet.columns[chosen]

    def first_cell(i: int) -> str:
        return next((x for x in sheet.columns[i].cells if not is_missing(x)), "")

    def partner(headings: Sequence[str]) -> int | None:
        matches = (i for i in free if loosely(without_unit(sheet.headings[i])) in headings)
        return next((i for i in matches if i != chosen), None)

    date: int | None = chosen
    clock: int | None = chosen
    if is_time_of_day(first_cell(chosen)):
        date = partner(["date", "datum"])
        date = partner(["day"]) if date is None else date
    elif is_numeric(column) and loosely(column.heading) != "date":
        return column
    else:
        clock = partner(["time", "clock", "timeofday", "hour"])
    if (
        date is None
        or clock is None
        or ":" in first_cell(date)
        or not is_time_of_day(first_cell(clock))
    ):
        return column
    cells = []
    day = ""
    for own, time in zip(sheet.columns[date].cells, sheet.columns[clock].cells, strict=True):
        day = own or day  # A date may stand only beside the first reading of its day.
        cells.append("" if is_missing(time) else f"{day} {time}")
    return Column(f"{sheet.headings[date]} and {sheet.headings[clock]}", cells, column.rows)


def time_column(sheet: Sheet, given: str | None, taken: Sequence[int]) -> tuple[Column, int]:
    """Return the column of times, and its place. `given` is its heading, if the user named it."""
    free = [i for i in range(len(sheet.columns)) if i not in taken]
    if given is not None:
        found = places([sheet.headings[i] for i in free], [given]).get(given, [])
        if len(found) != 1:
            raise _missing(sheet, repr(given), "rename a column, or choose it with --time")
        chosen = free[found[0]]
    elif candidates := _candidates(sheet, free):
        chosen = candidates[0]
        rivals = [i for i in candidates[1:] if _is_ordered(sheet.columns[i])]
        if rivals and not _is_ordered(sheet.columns[chosen]):
            raise ValueError(
                f"{sheet.headings[chosen]!r} rises and falls while {sheet.headings[rivals[0]]!r} "
                "does not; say which is the time with --time"
            )
    else:
        chosen = _fallback(sheet, free)
    return _with_partner(sheet, chosen, free), chosen
