"""The units in which dates become times. The calls and the command line share them."""

SECONDS = {
    "ms": 1e-3,
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86400,
    "week": 604800,
    "year": 365.25 * 86400,
}
_ABBREVIATIONS = {"s": "second", "min": "minute", "h": "hour", "d": "day", "y": "year"}


def seconds_in(unit: str) -> float | None:
    """Return the length of the unit of that name, or None if there is no such unit."""
    word = _ABBREVIATIONS.get(unit.lower(), unit.lower())
    return SECONDS.get(word) or SECONDS.get(word.removesuffix("s"))
