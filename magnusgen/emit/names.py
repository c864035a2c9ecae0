"""Users' names and text, made safe to stand in source code."""

import keyword
import re
import unicodedata
from collections.abc import Iterable

# What the routines themselves use, and the letters that linters find ambiguous.
_RESERVED = "math rt t h mid p L D f N g z xi out single double step width i k m at re im hD l I O"
_TEMPORARY = re.compile(r"(v|row|I|J)\d+(_\d+)?")


def identifiers(names: Iterable[str]) -> list[str]:
    """A distinct ASCII identifier for each name, as close to it as can be."""
    taken: dict[str, None] = {}
    for name in names:
        word = re.sub(r"[^0-9A-Za-z]+", "_", "".join(map(_spelt, name))).strip("_")[:30]
        word = word if word[:1].isalpha() else f"c{word}"
        while _is_spoken_for(word) or word in taken:
            word += "_"
        taken[word] = None
    return list(taken)


def _spelt(character: str) -> str:
    described = unicodedata.name(character, "")
    if described.startswith("GREEK SMALL LETTER"):
        return described.split()[3].lower()
    return unicodedata.normalize("NFKD", character)


def _is_spoken_for(word: str) -> bool:
    builtin = word in ("abs", "int", "len", "min", "max", "range")
    return (
        keyword.iskeyword(word)
        or builtin
        or word in _RESERVED.split()
        or bool(_TEMPORARY.fullmatch(word))
    )


def prose(text: str, limit: int = 60) -> str:
    """`text` for a comment or a docstring, on one line and with nothing that could end it."""
    kept = "".join(c if c.isprintable() and c not in '\\"#' else " " for c in text)
    return (kept if len(kept) <= limit else kept[: limit - 1] + "…").strip()
