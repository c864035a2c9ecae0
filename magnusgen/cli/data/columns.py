"""A table's columns, and finding one by its heading."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^][]*\]|/.*)\s*$")  # as in y (mm), y [mm] and y / mm


@dataclass(frozen=True)
class Column:
    """The text of one column."""

    heading: str
    cells: list[str]
    rows: list[int]  # each cell's line in the file

    def error(self, k: int, problem: str) -> ValueError:
        """Return the error for a problem with cell k."""
        return ValueError(self.remark(k, problem))

    def remark(self, k: int, problem: str) -> str:
        """Say where cell k is, what it holds, and its problem."""
        return f"row {self.rows[k]}, column {self.heading!r}: {self.cells[k]!r:.40} {problem}"

    def take(self, kept: Sequence[int]) -> "Column":
        """Return the column with only these cells."""
        return Column(self.heading, [self.cells[k] for k in kept], [self.rows[k] for k in kept])


def without_unit(heading: str) -> str:
    """Return a heading without the unit at its end."""
    return _UNIT.sub("", heading).strip() or heading.strip()


def loosely(heading: str) -> str:
    """Return a heading without its case, spaces and quotes."""
    plain = unicodedata.normalize("NFKC", heading)
    return re.sub(r"[\s_\-\"'\u200b\ufeff]|^[#%]", "", plain).casefold()


# Ways to match a heading with a name, from the strictest. The exact ones keep t and T apart.
_MATCHES: tuple[Callable[[str, str], bool], ...] = (
    lambda heading, name: heading.strip() == name.strip(),
    lambda heading, name: without_unit(heading) == name.strip(),
    lambda heading, name: loosely(heading) == loosely(name),
    lambda heading, name: loosely(without_unit(heading)) == loosely(name),
)


def places(headings: Sequence[str], names: Sequence[str]) -> dict[str, list[int]]:
    """Return the headings that match each name best. Names that match none are left out."""
    found: dict[str, list[int]] = {}
    for matches in _MATCHES:
        taken = {i for each in found.values() for i in each}
        for name in [x for x in names if x not in found]:
            own = [i for i, x in enumerate(headings) if i not in taken and matches(x, name)]
            if own:
                found[name] = own
    return found
