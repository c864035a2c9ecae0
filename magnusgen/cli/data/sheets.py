"""Finding the wanted columns in a file of unknown encoding and delimiter."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import charset_normalizer

LARGEST = 200 * 10**6  # bytes
_TITLE = 200  # The header is among this many lines.
_DELIMITERS = ",;\t| "

Wanted = Mapping[str, Sequence[str]]  # for each column, the headings that it may have


@dataclass(frozen=True)
class Column:
    heading: str
    cells: list[str]
    rows: list[int]  # each cell's line in the file

    def error(self, k: int, problem: str) -> ValueError:
        return ValueError(
            f"row {self.rows[k]}, column {self.heading!r}: {self.cells[k]!r:.40} {problem}"
        )


def _texts(content: bytes) -> Iterator[str]:
    """The likely readings. Only the headings can tell them apart."""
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


def _loosely(heading: str) -> str:
    return re.sub(
        r"[\s_\-\"'\u200b\ufeff]|^[#%]", "", unicodedata.normalize("NFKC", heading)
    ).casefold()


def _places(headings: list[str], wanted: Wanted) -> dict[str, list[int]]:
    """An exact match comes first, so that t and T are two columns."""
    found: dict[str, list[int]] = {}
    for same in (str.strip, _loosely):
        taken = {i for places in found.values() for i in places}
        free = [(i, same(heading)) for i, heading in enumerate(headings) if i not in taken]
        for key, names in wanted.items():
            matches = ([i for i, heading in free if heading == same(name)] for name in names)
            if key not in found and (places := next(filter(None, matches), None)):
                found[key] = places
    return found


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines,
        delimiter=delimiter,
        skipinitialspace=True,
    )
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num}: {error}; look for an unclosed quote") from None


def _header(content: bytes, wanted: Wanted) -> tuple[str, str, int, list[str]]:
    """The text, its delimiter, and the number and cells of the line that has most of the names."""
    best = ("", ",", 0, list[str]())
    most = (-1, 0)
    for text in _texts(content):
        lines = list(itertools.islice(io.StringIO(text[: 10**6], newline=None), _TITLE))
        for delimiter, (number, line) in itertools.product(_DELIMITERS, enumerate(lines, 1)):
            for _, cells in _records(line[:100_000], delimiter):
                count = len(_places(cells, wanted))
                if (score := (count, len(cells) > 1 and delimiter != " ")) > most:
                    best = (text, delimiter, number, cells)
                    most = score
        if most[0] == len(wanted):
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


def columns(
    path: Path, wanted: Wanted, optional: Sequence[str] = ()
) -> tuple[dict[str, Column], str]:
    """The columns by key, and the delimiter."""
    text, delimiter, first, headings = _header(_content(path), wanted)
    places = _places(headings, wanted)
    for key, names in wanted.items():
        chosen = places.get(key, [])
        shared = [x for x in places.values() if x == chosen]
        if len(chosen) > 1 or len(shared) > 1 or not (chosen or key in optional):
            raise ValueError(
                f"expected one column of its own named {' or '.join(map(repr, names))}, but the "
                f"header in row {first} has {headings!r:.200}; rename a column"
                + ", or choose it with --time"
                * (not key)
            )
    rows: list[int] = []
    found = {key: Column(headings[i].strip(), [], rows) for key, (i,) in places.items()}
    width = max(i for i, heading in enumerate(headings) if heading.strip()) + 1
    body = "".join(itertools.islice(io.StringIO(text, newline=None), first, None))
    for line, cells in _records(body, delimiter):
        if cells == headings or cells[0].lstrip().startswith("# "):
            continue
        if len(cells) < width or any(cell.strip() for cell in cells[len(headings) :]):
            raise ValueError(
                f"row {first + line} has {len(cells)} cells, starting with {cells[0]!r:.40}, and "
                f"the header {width}; delete the row, fill it out, or quote each cell that holds "
                f"{delimiter!r}"
            )
        rows.append(first + line)
        for key, (i,) in places.items():
            found[key].cells.append(cells[i].strip())
    if not rows:
        raise ValueError(f"there are no data below the header in row {first}; check the export")
    return found, delimiter
