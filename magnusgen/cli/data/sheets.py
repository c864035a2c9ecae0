"""Finding the table in a file of unknown encoding and delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import charset_normalizer

from magnusgen.cli.data.columns import Column, places
from magnusgen.cli.data.numbers import is_missing, is_number

LARGEST = 200 * 10**6  # bytes
_TITLE = 200  # The header is among this many lines.
_SAMPLED = 20  # rows, which show their delimiter
_DELIMITERS = ",;\t| "  # A space stands for any run of blanks.
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|VALUE!|NUM!)|%|//)+\s*")


class Sheet(NamedTuple):
    """A table as text."""

    columns: list[Column]
    delimiter: str
    header_row: int

    @property
    def headings(self) -> list[str]:
        """The heading of each column."""
        return [column.heading for column in self.columns]


class _Header(NamedTuple):
    text: str  # of the whole file
    delimiter: str
    row: int
    headings: list[str]


def _texts(content: bytes) -> Iterator[str]:
    """Yield the likely readings. Only the headings can tell them apart."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        yield content.decode(
            "utf-32" if content.startswith(codecs.BOM_UTF32_LE) else "utf-16", "replace"
        )
        return
    if b"\0" not in content[:1000]:
        with suppress(UnicodeError):
            yield content.decode("utf-8-sig")
            return
        yield content.decode("cp1252", "replace")
    for match in charset_normalizer.from_bytes(content[:20_000]):
        yield content.decode(match.encoding, "replace")
    yield from (content.decode(name, "replace") for name in ("mac-roman", "cp850", "cp1251"))


def _records(
    lines: Iterable[str], delimiter: str, first: int = 0
) -> Iterator[tuple[int, list[str]]]:
    """Yield each record that is not blank, with its first line's number, counted after `first`."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    row = first + 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield row, cells
            row = first + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {row}: {error}; look for an unclosed quote") from None


def _headings(line: str, delimiter: str) -> list[str]:
    """Return a line's cells as headings. It may be marked as a comment, as by numpy's savetxt."""
    marker = _COMMENT.match(line)
    if marker and not line.startswith(tuple(_DELIMITERS[:-1]), len(marker[0].rstrip(" "))):
        line = line[marker.end() :]  # Else the marker is a heading of its own.
    headings: list[str] = []
    for _, cells in _records([line[:100_000]], delimiter):
        for cell in cells:
            is_unit = delimiter == " " and headings and cell.startswith(("(", "["))
            headings.append(f"{headings.pop()} {cell}" if is_unit else cell.strip())
    return headings


def _header(content: bytes, names: Sequence[str], others: Sequence[str]) -> _Header:
    """Return the line that has most of the names, and then one of the `others`."""
    best = _Header("", ",", 0, [])
    most = (-1, False, False, False)
    for text in _texts(content):
        lines = list(itertools.islice(io.StringIO(text[: 10**6], newline=None), _TITLE))
        for delimiter, (row, line) in itertools.product(_DELIMITERS, enumerate(lines, 1)):
            headings = _headings(line, delimiter)
            found = places(headings, [*names, *others])
            count = len(found.keys() & names)
            is_split = len(headings) > 1
            # Of lines that are alike in that, a title or a comment is the less likely.
            is_plain = is_split and delimiter != " " and not _COMMENT.match(line)
            score = count, len(found) > count, is_plain, is_split and not _COMMENT.match(line)
            if headings and score > most:
                best = _Header(text, delimiter, row, headings)
                most = score
        if most[0] == len(names) and most[1]:
            break
    return best


def _content(path: Path) -> bytes:
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"{path} is not a file; name a table of data, saved as CSV")
    with path.open("rb") as file:
        content = b"" if path.stat().st_size > LARGEST else file.read(LARGEST + 1)
    if max(path.stat().st_size, len(content)) > LARGEST:
        raise ValueError(f"it is over {LARGEST // 10**6} MB; thin it out, or call fit from Python")
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is a workbook or an archive; save the table as CSV")
    return content


def _body(header: _Header) -> list[str]:
    """Return the lines below the header, with comments made blank."""
    lines = list(itertools.islice(io.StringIO(header.text, newline=None), header.row, None))
    filled = [line for line in lines if line.strip()]
    if all(map(_COMMENT.match, filled[:_TITLE])):  # Then the first column holds labels such as #1.
        return lines
    return ["\n" if _COMMENT.match(line) else line for line in lines]


def _body_delimiter(header: _Header, lines: list[str]) -> str:
    """Return the header's delimiter, unless it splits no row and another gives them its width."""
    sample = list(itertools.islice((line for line in lines if line.strip()), _SAMPLED))

    def widths(delimiter: str) -> set[int]:
        return {len(cells) for _, cells in _records(sample, delimiter)}

    if widths(header.delimiter) != {1}:
        return header.delimiter
    return next((x for x in _DELIMITERS if widths(x) == {len(header.headings)}), header.delimiter)


def _require_closed_quotes(row: int, cells: list[str], delimiter: str, width: int) -> None:
    """Refuse a quoted cell that runs on over what look like further rows."""
    for cell in (x for x in cells if "\n" in x):
        for line in cell.split("\n")[1:]:
            parts = line.split() if delimiter == " " else line.split(delimiter)
            if len(parts) >= width - 1 and any(is_number(x.strip()) for x in parts):
                raise ValueError(
                    f"row {row} opens a quote, {cell.splitlines()[0]!r:.40}, that runs on over the "
                    "next rows; close it, or delete it"
                )


def _is_units(cells: list[str]) -> bool:
    """Return whether a row holds only such text as units, and no number or date."""
    return not any(is_number(x) or re.search(r"\d[-/.:]\d|\d{4}", x) for x in cells)


def read_sheet(path: Path, names: Sequence[str], others: Sequence[str]) -> Sheet:
    """Return the table whose header has most of these names, and perhaps one of the others."""
    header = _header(_content(path), names, others)
    headings = header.headings
    filled = [x for x in headings if not is_missing(x)]
    if not places(headings, [*names, *others]) and sum(map(is_number, filled)) * 2 >= max(
        len(filled), 1
    ):
        raise ValueError(
            f"it has no header, as row {header.row} holds data; add a first row that names the "
            f"columns: time, {', '.join(names)}"
        )
    lines = _body(header)
    delimiter = _body_delimiter(header, lines)
    rows: list[int] = []
    columns = [Column(heading, [], rows) for heading in headings]
    sheet = Sheet(columns, delimiter, header.row)
    if not places(headings, names):
        return sheet  # The caller says what it lacks.
    width = max(i for i, heading in enumerate(headings) if heading) + 1
    for row, given in _records(lines, delimiter, header.row):
        _require_closed_quotes(row, given, delimiter, width)
        cells = [cell.strip() for cell in given]
        if len(cells) > len(headings) and _COMMENT.match(cells[len(headings)]):
            cells = cells[: len(headings)]
        if cells == headings or (not rows and _is_units(cells)):
            continue
        if len(cells) < width or any(cells[len(headings) :]):
            raise ValueError(
                f"row {row} has {len(cells)} cells, starting with {cells[0]!r:.40}, and the header "
                f"{width}; delete the row, fill it out, or quote each cell that holds {delimiter!r}"
            )
        rows.append(row)
        for column, cell in zip(
            columns, itertools.chain(cells, itertools.repeat("")), strict=False
        ):
            column.cells.append(cell)
    if not rows:
        raise ValueError(
            f"there are no data below the header in row {header.row}; check the export"
        )
    return sheet
