"""Checks on measured data. They are read in stretches, so that no copy of the whole is made."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from magnusgen.labelled import is_table, name_of
from magnusgen.parameters import real_array
from magnusgen.runtime.call import arguments
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS

_STRETCH = 2**15


@dataclass(frozen=True)
class Measurements:
    times: Array
    start: float
    spacing: float | None  # of the times, if it is even to their rounding
    columns: list[Array]  # one an output, with NaN where a value is missing
    errors: list[Array]  # likewise their standard errors, if any

    def y(self, part: slice = slice(None)) -> Array:
        return np.stack([x[part] for x in self.columns], -1, dtype=float)

    def variances(self, part: slice = slice(None)) -> Array | None:
        if not self.errors:
            return None
        return np.nan_to_num(np.stack([x[part] for x in self.errors], -1, dtype=float) ** 2)


def stretches(count: int, size: int = _STRETCH, first: int = 0) -> Iterator[slice]:
    return (slice(k, min(k + size, count)) for k in range(first, count, size))


def _numbers(value: Any, label: str) -> Array:
    if hasattr(value, "magnitude") or hasattr(value, "to_value"):
        real_array(value, label)  # which refuses a unit
    try:
        if is_table(value) and np.asarray(value).dtype.kind == "O":
            value = value.to_numpy(float, na_value=np.nan)
        array = (
            np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.asarray(value)
        )
        if array.dtype.kind in "biufO":
            return array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{label} must hold real numbers, or NaN where missing, not {value!r:.60}")


def _by_output(value: Any, model: Model, label: str) -> list[Any] | None:
    """The entries of a dict or a DataFrame, which may have others too."""
    framed = is_table(value) and len(value.axes) == 2
    if not (isinstance(value, Mapping) or (framed and value.axes[1].dtype.kind != "i")):
        return None
    keys = [name_of(key) for key in value]
    for name in model.outputs:
        if keys.count(name) != 1:
            raise ValueError(
                f"{label} names the output {name!r} {keys.count(name)} times, among {keys!r:.80}; "
                "give it once, with NaN where it is missing"
            )
    return [value[list(value)[keys.index(name)]] for name in model.outputs]


def _columns(value: Any, model: Model, count: int, label: str) -> list[Array]:
    """Standard errors may leave out the axis of times, or that of outputs."""
    width, repeated = len(model.outputs), label == "yerr"
    if (entries := _by_output(value, model, label)) is None:
        array = _numbers(value, label)
        flat = array.ndim == 1 and (width == 1 or (repeated and len(array) != width))
        if array.shape == (count,) == (width,) and width > 1:
            array = array[:0]  # It could run over either.
        array = array[:, None] if flat else array
        shapes = [(), (width,), (1, width), (count, 1)] * repeated + [(count, width)]
        if array.shape not in shapes:
            raise ValueError(
                f"{label} has shape {np.shape(value)}; expected ({count}, {width}), a row for each "
                f"time and a column for each of the outputs {list(model.outputs)}"
            )
        return list(np.broadcast_to(array, (count, width)).T)
    columns = [
        _numbers(x, f"{label}[{name!r}]") for name, x in zip(model.outputs, entries, strict=True)
    ]
    for name, column in zip(model.outputs, columns, strict=True):
        if column.shape != (count,) and (column.ndim or not repeated):
            raise ValueError(
                f"{label}[{name!r}] has shape {column.shape}; expected {count} values, one a time"
            )
    return [np.broadcast_to(column, count) for column in columns]


def _spacing(times: Array) -> float | None:
    """Also checks their order."""
    count, first, last = len(times), times.item(0), times.item(-1)
    step, rounding = (last - first) / max(count - 1, 1), 4 * EPS * max(abs(first), abs(last))
    even = step > 100 * rounding
    for part in stretches(count - 1):
        gaps = np.diff(times[part.start : part.stop + 1])
        if not gaps.min() >= 0:
            real_array(times, "times")
            i = part.start + int((gaps < 0).argmax())
            raise ValueError(
                f"times must not decrease, but times[{i + 1}] = {times[i + 1]} follows "
                f"{times[i]}; sort the rows by time"
            )
        even = even and max(gaps.max() - step, step - gaps.min()) <= rounding
    return step if even else None


def _require_values(data: Measurements, names: list[str]) -> None:
    for part in stretches(len(data.times)):
        for name, column, errors in zip(
            names, data.columns, data.errors or data.columns, strict=True
        ):
            wrong, label, remedy = np.isinf(column[part]), "y", "a finite number, or NaN if missing"
            if data.errors and not wrong.any():
                column, label, remedy = errors, "yerr", "a finite standard error, at least 0"
                present = ~np.isnan(data.columns[names.index(name)][part])
                wrong = present & ~((errors[part] >= 0) & (errors[part] < np.inf))
            for k in np.flatnonzero(wrong)[:1] + part.start:
                raise ValueError(f"{label} of {name!r} is {column[k]} in row {k}; give {remedy}")


def measurements(model: Model, times: Any, y: Any, yerr: Any, t0: object) -> Measurements:
    plain = np.asarray(times) if is_table(times) or type(times) is np.ndarray else None
    if plain is None or plain.dtype != float or plain.ndim != 1 or not plain.size:
        plain = arguments.sequence(times, "times")
    if not np.isfinite(plain[[0, -1]]).all():
        real_array(plain, "times")
    start = plain.item(0) if t0 is None else arguments.number(t0, "t0")
    if start > plain.item(0):
        raise ValueError(f"t0 = {start} is after times[0] = {plain[0]}; drop the earlier rows")
    columns = _columns(y, model, len(plain), "y")
    errors = [] if yerr is None else _columns(yerr, model, len(plain), "yerr")
    data = Measurements(plain, start, _spacing(plain), columns, errors)
    arguments.require_tables(model, start, plain.item(-1))
    _require_values(data, list(model.outputs))
    return data
