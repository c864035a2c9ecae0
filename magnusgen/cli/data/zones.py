"""Time zones as people write them, and the hour by which local clocks change."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from magnusgen.cli.data.columns import Column

# Hours ahead of UTC. Only differences matter, so any other name will do if all rows have it.
_OFFSETS = {
    **dict.fromkeys(["UTC", "GMT", "WET", "Z"], 0),
    **dict.fromkeys(["BST", "WEST", "CET", "MEZ"], 1),
    **dict.fromkeys(["CEST", "MESZ", "EET"], 2),
    **{"EEST": 3, "AEST": 10, "AEDT": 11, "ACST": 9.5, "ACDT": 10.5, "NZST": 12, "NZDT": 13},
    **{"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_OFFSET = re.compile(r"\s*(?:GMT|UTC)\s?([-+−])(\d{1,2}):?(\d\d)?(?:\s*\([^()]*\))?")
_PLACE = re.compile(r"\s*\[?\b([A-Z][A-Za-z]+(?:/[A-Za-z_-]+)+)\]?")
_ABBREVIATION = re.compile(r"(?<=[\dMm])\s+(?![AP]M\b)([A-Z]{2,4}[TZ]|[A-Z]{2}[CK])\b")

_HOUR = 3600
_MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)


def split_zone(cell: str) -> tuple[str, tzinfo | str | None]:
    """Return a date without the zone that it names, and that zone, or its name if it is unknown.

    A bare offset, as in +01:00, is left in the date.
    """
    zone: tzinfo | str
    if match := _OFFSET.search(cell):  # People mean by GMT+1 an hour ahead, and POSIX one behind.
        sign, hours, minutes = match.groups()
        offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
        zone = timezone(offset if sign == "+" else -offset) if int(hours) < 24 else match[0]
    elif match := _PLACE.search(cell):
        zone = match[1]
        with suppress(KeyError, ValueError, OSError):
            zone = ZoneInfo(match[1])
    elif (match := _ABBREVIATION.search(cell)) and ":" in cell[: match.start()]:
        name = match[1]
        zone = timezone(timedelta(hours=_OFFSETS[name])) if name in _OFFSETS else name
    else:
        return cell, None
    return cell[: match.start()] + cell[match.end() :], zone


def in_zones(
    column: Column, dates: Sequence[datetime], zones: Sequence[tzinfo | str | None]
) -> list[datetime]:
    """Return the dates in UTC if they have zones, or else as they are."""
    if len(set(zones)) == 1 and isinstance(zones[0], str) and "/" not in zones[0]:
        zones = [UTC] * len(zones)
    found: list[datetime] = []
    for k, (date, zone) in enumerate(zip(dates, zones, strict=True)):
        if date.tzinfo is None and isinstance(zone, str):
            raise column.error(k, f"has the unknown time zone {zone}; write its offset, as +01:00")
        if date.tzinfo is None and isinstance(zone, tzinfo):
            date = date.replace(tzinfo=zone)
            if found and found[-1].tzinfo and date <= found[-1]:  # It is in a repeated hour.
                date = date.replace(fold=1)
        if found and (date.tzinfo is None) != (found[0].tzinfo is None):
            raise column.error(
                k, "differs from the first in having a time zone; give all or none one"
            )
        found.append(date.astimezone(UTC) if date.tzinfo else date)
    return found


def require_steady_clock(column: Column, dates: Sequence[datetime], seconds: np.ndarray) -> None:
    """Refuse local times that repeat an hour when clocks change, and warn if they skip one."""
    steps = np.diff(seconds)
    if dates[0].tzinfo or not len(steps):
        return
    usual = np.median(steps)
    goes_back = (steps < 0) & (steps >= -_HOUR) & (usual > 0)
    is_an_hour_off = (np.abs(np.abs(steps - usual) - _HOUR) < 1) & (0 < usual <= _HOUR)
    for k in (np.flatnonzero(goes_back | is_an_hour_off) + 1).tolist():
        date = dates[k]
        if date.weekday() != 6 or date.hour > 4 or date.month not in _MONTHS_OF_CHANGE:
            continue  # Clocks change early on a Sunday, in spring and in autumn.
        remedy = "give the times their zone, or write them in UTC"
        if goes_back[k - 1]:
            raise column.error(k, f"goes back, as local clocks do after daylight saving; {remedy}")
        problem = f"is an hour out of step, as when local clocks change; if they did, {remedy}"
        warnings.warn(column.remark(k, problem), stacklevel=1)
