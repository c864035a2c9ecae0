"""Columns of numbers, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

import numpy as np

from magnusgen.cli.data.columns import Column

# How people, spreadsheets, R, pandas and the libraries of C write a value that they do not have.
_MISSING = re.compile(
    r"|na|n/a|<na>|nat|null|none|missing|--?|–|—|\?|\.|#n/a|#div/0!|#value!|#num!"
    r"|[-+]?nan(\(\w*\))?|-?1\.#(ind|qnan)0*",
    re.IGNORECASE,
)
_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "’": "'", "\u200b": ""})
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+|[dD][-+]\d+)?"  # Fortran writes D.
    )
    for mark, other in _OTHER.items()
}


def is_missing(cell: str) -> bool:
    """Return whether a cell says that it has no value."""
    return bool(_MISSING.fullmatch(cell))


def _marks(cell: str) -> list[str]:
    """Return the decimal marks with which it is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell.translate(_PLAIN))]


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, with either decimal mark."""
    return bool(_marks(cell))


def is_numeric(column: Column) -> bool:
    """Return whether a column holds numbers, to judge by its first cells."""
    return any(map(is_number, column.cells[:20]))


def _evident_mark(column: Column) -> str | None:
    marked = (_marks(cell) for cell in column.cells if "." in cell or "," in cell)
    return next((marks[0] for marks in marked if len(marks) == 1), None)


def likely_mark(columns: Iterable[Column], delimiter: str) -> str | None:
    """Return the decimal mark of a cell such as 1,234, unless the file leaves it open."""
    marks = set(map(_evident_mark, columns)) - {None}
    if len(marks) == 1:
        return marks.pop()
    return "." if delimiter != ";" and not marks else None


def numbers(column: Column, given: str | None, likely: str | None) -> np.ndarray:
    """Return a column's values, with NaN where one is missing.

    A mark is taken to group thousands only if the user says so, or the cell itself shows it.
    """
    mark = given or _evident_mark(column) or likely
    values = np.full(len(column.cells), np.nan)
    for k, cell in enumerate(column.cells):
        if mark == "." and cell.replace(".", "", 1).removeprefix("-").isdecimal():
            values[k] = float(cell)
        elif not is_missing(cell):
            values[k] = _number(column, k, mark, bool(given))
    return values


def _number(column: Column, k: int, mark: str | None, sure: bool) -> float:
    cell = column.cells[k].translate(_PLAIN)
    marks = _marks(column.cells[k])
    if not marks:
        raise column.error(k, "is not a number; correct it, or leave the cell empty")
    grouped = any(x in cell for x in _OTHER if x != mark)
    if len(marks) == 2 and grouped and not sure:
        raise column.error(
            k, "may have a decimal mark or thousands; say which with --decimal . or ,"
        )
    if mark and mark not in marks:
        raise column.error(k, f"does not have the decimal mark {mark!r}; use one mark throughout")
    mark = mark or marks[0]
    value = float(
        re.sub(f"[{_OTHER[mark]} ']", "", cell).replace(mark, ".").lower().replace("d", "e")
    )
    if math.isinf(value):
        raise column.error(k, "is too large; correct it")
    return value
