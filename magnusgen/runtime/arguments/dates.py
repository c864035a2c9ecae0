"""Dates and durations in a call, as numbers in the model's unit of time."""

from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from magnusgen.labelled import is_table
from magnusgen.runtime.native.arrays import Array
from magnusgen.time_units import SECONDS, seconds_in

_SECOND = np.timedelta64(1, "s")
_ZONES = "some dates have a time zone and some have none; give all a zone, or none"


def _one_moment(x: Any) -> np.datetime64 | np.timedelta64:
    if hasattr(x, "to_numpy"):  # pandas' own, which keeps its nanoseconds and is in UTC
        return x.to_numpy()
    if isinstance(x, datetime) and x.tzinfo:
        x = x.astimezone(UTC).replace(tzinfo=None)
    return np.timedelta64(x) if isinstance(x, timedelta | np.timedelta64) else np.datetime64(x)


def _moments(value: Any) -> tuple[Array, bool] | None:
    """Return dates or durations as numpy's, and whether they had a zone; or None for all else."""
    if getattr(getattr(value, "dtype", None), "tz", None):
        return np.asarray(value, "datetime64[ns]"), True
    array = np.asarray(value)
    kinds = date | timedelta | np.datetime64 | np.timedelta64
    if array.dtype.kind == "O" and array.size and all(isinstance(x, kinds) for x in array.flat):
        zones = {bool(getattr(x, "tzinfo", None)) for x in array.flat if x == x}
        if len(zones) > 1:
            raise ValueError(_ZONES)
        return np.reshape([_one_moment(x) for x in array.flat], array.shape), any(zones)
    if array.dtype.kind not in "Mm":
        return None
    is_coarse = array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in "YM"
    return array.astype("datetime64[D]") if is_coarse else array, False


class Calendar:
    """Turns a call's dates into numbers. The earliest of its `times` is t = 0."""

    def __init__(self, time_unit: object, times: Any) -> None:
        self._seconds = seconds_in(time_unit) if isinstance(time_unit, str) else None
        self._origin = None
        if time_unit is None:
            return
        if self._seconds is None:
            raise ValueError(f"time_unit must be one of {list(SECONDS)}, not {time_unit!r:.60}")
        found = _moments(times)
        if found and found[0].dtype.kind == "M" and found[0].size:
            for k in np.flatnonzero(np.isnat(found[0]))[:1]:
                raise ValueError(f"times[{k}] is no date; fill it in, or drop that row")
            self._origin = found[0].min(), found[1]

    def numbers(self, value: Any, label: str) -> Any:
        """Return dates and durations as numbers, and anything else as it is."""
        if self._seconds is not None and isinstance(value, Mapping):
            return {key: self.numbers(x, label) for key, x in value.items()}
        found = None if self._seconds is None else _moments(value)
        if found is None:
            return value
        moments, has_zone = found
        if moments.dtype.kind == "M":
            if self._origin is None:
                raise ValueError(f"{label} holds dates, and times does not; give both alike")
            if has_zone != self._origin[1]:
                raise ValueError(f"in {label} and times, {_ZONES}")
            moments = moments - self._origin[0]
        return moments / _SECOND / self._seconds

    def signals(self, signals: Any) -> Any:
        """Return the signals, which may differ by record, with numbers for their times."""
        if self._seconds is None:
            return signals
        if isinstance(signals, Mapping):
            return {key: self.signals(data) for key, data in signals.items()}
        if is_table(signals) and len(signals.axes) == 1:
            signals = signals.axes[0], signals
        if isinstance(signals, tuple | list) and len(signals) == 2:
            return self.numbers(signals[0], "a signal"), signals[1]
        return signals
