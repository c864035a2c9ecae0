"""Users' names and text, made safe to stand in source code."""

import keyword
import re
import unicodedata
from collections.abc import Iterable

# What the routines themselves use, and the letters that linters find ambiguous.
_RESERVED = (
    "math rt t h mid p L f C Q QQT dC_dt g single double Omega1 D1 f1 Omega2 D2 f2 "
    "H offset R z out width i k m at re im hD l I O abs int len min max range"
)
_OPERATORS = {"**2": "squared", "**": "to", " / ": "over", "+": "plus", "-": "minus"}
_LONGEST = 26


def identifiers(names: Iterable[str]) -> list[str]:
    """A distinct ASCII identifier for each name, as close to it as can be."""
    taken: dict[str, None] = {}
    for name in names:
        word = re.sub(r"[^0-9A-Za-z]+", "_", "".join(map(_spelt, name))).strip("_")[:30]
        word = word if word[:1].isalpha() else f"c{word}"
        while is_spoken_for(word) or word in taken:
            word += "_"
        taken[word] = None
    return list(taken)


def _spelt(character: str) -> str:
    described = unicodedata.name(character, "")
    if described.startswith("GREEK SMALL LETTER"):
        return described.split()[3].lower()
    return unicodedata.normalize("NFKD", character)


def is_spoken_for(word: str) -> bool:
    return keyword.iskeyword(word) or word in _RESERVED.split()


def suggested(text: str) -> str:
    """A name for the value of a line of source: `sin_omega_t` for `math.sin(omega * t)`."""
    plain = re.sub(r"math\.|rt\.|\.0\b|(?<=\w)\[|(?<=\d), (?=\d+\])", "", text)
    for operator, word in _OPERATORS.items():
        plain = plain.replace(operator, f" {word} ")
    name = "_".join(re.findall(r"\w+", plain))
    if name[:1].isalpha() and len(name) <= _LONGEST and "." not in plain:
        return name
    call = re.fullmatch(r"(?:math|rt)\.(\w+)\((?:[^()]|\([^()]*\))*\)", text)
    return call[1] if call else "term"


def prose(text: str, limit: int = 60) -> str:
    """`text` for a comment or a docstring, on one line and with nothing that could end it."""
    kept = "".join(c if c.isprintable() and c not in '\\"#' else " " for c in text)
    return (kept if len(kept) <= limit else kept[: limit - 1] + "…").strip()
