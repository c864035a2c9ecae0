"""Checks on measured data. They are read in chunks, so that no copy of the whole is made."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from magnusgen.errors import ModelError
from magnusgen.labelled import is_table, name_of
from magnusgen.parameters import real_array, with_masks
from magnusgen.runtime.arguments.call import require_system
from magnusgen.runtime.arguments.scalars import checked_number, checked_sequence
from magnusgen.runtime.arguments.times import require_tables_cover
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, chunks
from magnusgen.runtime.native.linalg import EPS

_CHUNK = 2**15  # rows, whose temporaries fit the processor's cache
_LEAST_EVEN_STEP = 100  # in roundings of the times; a finer grid is not known to be even


@dataclass(frozen=True)
class Measurements:
    """Checked data."""

    times: Array
    start: float  # when the system starts
    spacing: float | None  # of the times, if it is even to their rounding
    columns: list[Array]  # one for each output, with NaN where a value is missing
    errors: list[Array]  # the standard errors of `columns`, if any were given
    # If these are several records, one after another: each one's first row, and when it starts.
    firsts: Array | None = None
    starts: Array | None = None

    @property
    def span(self) -> float:
        """The time from the start to the last row; of several records, the longest."""
        if self.firsts is None:
            return self.times.item(-1) - self.start
        return float((self.times[np.roll(self.firsts, -1) - 1] - self.starts).max())

    def take(self, rows: Array | slice, start: float) -> "Measurements":
        """Return these rows, as one record."""
        columns, errors = ([x[rows] for x in each] for each in (self.columns, self.errors))
        return Measurements(self.times[rows], start, None, columns, errors)

    def y(self, rows: Array | slice = slice(None)) -> Array:
        """Return these rows of the data, with a column for each output."""
        return _side_by_side(self.columns, rows)

    def first_reading(self) -> float:
        """Return the first time at which some value is not missing, or else the last time."""
        for rows in chunks(len(self.times), _CHUNK):
            is_read = ~np.isnan(self.y(rows)).all(1)
            if is_read.any():
                return self.times.item(rows.start + is_read.argmax())
        return self.times.item(-1)

    def copied(self) -> "Measurements":
        """Return the same data in arrays of their own, which the caller cannot change."""
        return replace(
            self,
            times=self.times.copy(),
            columns=[x.copy() for x in self.columns],
            errors=[x.copy() for x in self.errors],
        )

    def variances(self, rows: Array | slice = slice(None)) -> Array | None:
        """Return the squares of their standard errors, or None if none were given."""
        if not self.errors:
            return None
        return np.fmax(_side_by_side(self.errors, rows) ** 2, 0.0)  # which takes NaN as 0


def _side_by_side(columns: list[Array], rows: Array | slice) -> Array:
    """Return these rows of the columns as one array of floats, sooner than `numpy.stack` would."""
    table = np.empty((len(columns[0][rows]), len(columns)))
    for j, column in enumerate(columns):
        table[:, j] = column[rows]
    return table


def _numbers(value: Any, label: str) -> Array:
    """Return an array of real numbers, with NaN for whatever marks a missing value."""
    if type(value) is np.ndarray and value.dtype == float:
        return value
    if hasattr(value, "magnitude") or hasattr(value, "to_value"):
        real_array(value, label)  # which refuses a unit
    with suppress(TypeError, ValueError):
        if is_table(value) and np.asarray(value).dtype.kind == "O":
            value = value.to_numpy(float, na_value=np.nan)
        value = with_masks(value)
        if np.ma.isMA(value):
            return np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if array.dtype.kind == "O":
            return array.astype(float)
        if array.dtype.kind in "biuf":
            return array
    raise ValueError(f"{label} must hold real numbers, or NaN where missing, not {value!r:.60}")


def _is_keyed(value: Any) -> bool:
    """Return whether it is a dict, or a DataFrame whose columns have names."""
    is_frame = is_table(value) and len(value.axes) == 2
    return isinstance(value, Mapping) or (is_frame and value.axes[1].dtype.kind != "i")


def _keyed_columns(value: Any, model: Model, count: int, label: str) -> list[Array]:
    """Return each output's column from a dict or a DataFrame, which may have others too."""
    keys = list(value)
    names = [name_of(key) for key in keys]
    for name in model.outputs:
        if names.count(name) != 1:
            raise ValueError(
                f"{label} names the output {name!r} {names.count(name)} times, among "
                f"{names!r:.80}; give it once, with NaN where it is missing"
            )
    columns = []
    for name in model.outputs:
        column = _numbers(value[keys[names.index(name)]], f"{label}[{name!r}]")
        is_one_error = label == "yerr" and not column.ndim
        if column.shape != (count,) and not is_one_error:
            raise ValueError(
                f"{label}[{name!r}] has shape {column.shape}; expected {count} values, one a time"
            )
        columns.append(np.broadcast_to(column, count))
    return columns


def _array_columns(value: Any, model: Model, count: int, label: str) -> list[Array]:
    """Return each output's column from an array. `yerr` may leave out either axis, or both."""
    width = len(model.outputs)
    array = _numbers(value, label)
    if width == 1 and array.shape == (count,):
        return [array]
    shapes: list[tuple[int, ...]] = [(count, width)]
    if label == "yerr":
        shapes += [(), (width,), (1, width), (count, 1)]
    is_ambiguous = width > 1 and array.shape == (count,) == (width,)
    if array.ndim == 1 and (width == 1 or (label == "yerr" and len(array) != width)):
        array = array[:, None]
    if is_ambiguous or array.shape not in shapes:
        raise ValueError(
            f"{label} has shape {np.shape(value)}; expected ({count}, {width}), a row for each "
            f"time and a column for each of the outputs {list(model.outputs)}"
        )
    return list(np.broadcast_to(array, (count, width)).T)


def _columns(value: Any, model: Model, count: int, label: str) -> list[Array]:
    read = _keyed_columns if _is_keyed(value) else _array_columns
    return read(value, model, count, label)


def _checked_spacing(times: Array) -> float | None:
    """Refuse times that decrease, and return their spacing if it is even."""
    first = times.item(0)
    last = times.item(-1)
    step = (last - first) / max(len(times) - 1, 1)
    rounding = 4 * EPS * max(abs(first), abs(last))
    is_even = step > _LEAST_EVEN_STEP * rounding
    for rows in chunks(len(times) - 1, _CHUNK):
        lengths = times[rows.start + 1 : rows.stop + 1] - times[rows]
        shortest = lengths.item(lengths.argmin())
        if not shortest >= 0:
            real_array(times, "times")  # which refuses a NaN
            i = rows.start + int((lengths < 0).argmax())
            raise ValueError(
                f"times must not decrease, but times[{i + 1}] = {times[i + 1]} follows "
                f"{times[i]}; sort the rows by time, or label their runs with record="
            )
        is_even = is_even and step - shortest <= rounding and lengths.max() - step <= rounding
    return step if is_even else None


def _refuse_first(wrong: Array, rows: slice, column: Array, label: str, remedy: str) -> None:
    """Refuse the first value that `wrong` marks in these rows of a column, if any."""
    if np.count_nonzero(wrong):
        k = rows.start + wrong.argmax()
        raise ValueError(f"{label} is {column[k]} in row {k}; give {remedy}")


def _require_usable_values(data: Measurements, names: Sequence[str]) -> None:
    """Refuse an infinite value, and a standard error that is unusable where there is a value."""
    for rows in chunks(len(data.times), _CHUNK):
        for j, name in enumerate(names):
            column = data.columns[j]
            remedy = "a finite number, or NaN if missing"
            _refuse_first(np.isinf(column[rows]), rows, column, f"y of {name!r}", remedy)
            if data.errors:
                errors = data.errors[j]
                usable = (errors[rows] >= 0) & (errors[rows] < np.inf)
                wrong = ~np.isnan(column[rows]) & ~usable
                remedy = "a finite standard error, at least 0"
                _refuse_first(wrong, rows, errors, f"yerr of {name!r}", remedy)


def _uncopied_times(times: Any) -> Array:
    """Return the times as a 1-D array of floats, with no copy if they are one already."""
    if is_table(times) or type(times) is np.ndarray:
        array = np.asarray(times)
        is_plain = array.dtype == float and array.ndim == 1 and array.size
        if is_plain and math.isfinite(array.item(-1) - array.item(0)):
            return array
    return checked_sequence(times, "times")


def unordered_measurements(model: Model, times: Any, y: Any, yerr: Any) -> Measurements:
    """Return the data of a call, with a column for each output. The times' order is unchecked."""
    times = _uncopied_times(times)
    columns = _columns(y, model, len(times), "y")
    errors = [] if yerr is None else _columns(yerr, model, len(times), "yerr")
    data = Measurements(times, times.item(0), None, columns, errors)
    _require_usable_values(data, model.outputs)
    return data


def checked_measurements(model: Model, times: Any, y: Any, yerr: Any, t0: object) -> Measurements:
    """Return the data of one record."""
    data = unordered_measurements(model, times, y, yerr)
    times = data.times
    start = data.start if t0 is None else checked_number(t0, "t0")
    if start > data.start:
        raise ValueError(f"t0 = {start} is after times[0] = {times[0]}; drop the earlier rows")
    data = Measurements(times, start, _checked_spacing(times), data.columns, data.errors)
    require_tables_cover(model, start, times.item(-1))
    return data


class DataArguments(NamedTuple):
    """What all the calls that take data are given, with numbers in place of any dates."""

    z0: Any
    times: Any
    y: Any
    cov0: Any
    yerr: Any
    t0: Any
    params: Any
    rtol: float
    signals: Any


def require_outputs(model: Model, caller: str) -> None:
    """Refuse a model that has no likelihood."""
    require_system(model, caller)
    if not model.outputs:
        raise ModelError(f"{caller} needs to know what is measured; give the System outputs=")
