"""Checks on the arguments that all generated functions share."""

import math
import numbers
import secrets
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

from magnusgen.parameters import real_array
from magnusgen.runtime.abi import Array
from magnusgen.runtime.model import Model

MAX_FIXED_STEPS = 10**9
_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Schedule:
    """The gaps that a run crosses, and how."""

    times: Array  # of the outputs
    edges: Array  # of the gaps: `times`, after the start if that is earlier
    dt: float | None
    rtol: float

    def counts(self, edges: Array | None = None) -> Array:
        """The fewest equal steps no longer than dt in each gap; zeros if dt is None."""
        edges = self.edges if edges is None else edges
        if self.dt is None:
            return np.zeros(len(edges) - 1, np.int64)
        rounding = 4 * _EPS * np.maximum(np.abs(edges[:-1]), np.abs(edges[1:]))
        steps = (np.diff(edges) - rounding) / self.dt * (1 - 1e-12)
        return np.maximum(np.ceil(steps), 1).astype(np.int64)


def number(value: Any, label: str) -> float:
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    array = real_array(value, label)
    if array.ndim:
        raise ValueError(f"{label} must be one number, not an array of shape {array.shape}")
    return float(array)


def whole(value: Any, label: str, least: int, bound: float = 2**63) -> int:
    """`value` as an int. A float such as 1e6 serves if it is whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{label} must be a whole number, not {value!r:.60}")
    exact: Any = value
    if not (least <= exact < bound and exact == int(exact)):
        raise ValueError(f"{label} must be a whole number from {least} to {bound:.3g}, not {value}")
    return int(exact)


def seed_or_fresh(seed: Any) -> int:
    return secrets.randbits(63) if seed is None else whole(seed, "seed", 0, 2**64)


def schedule(model: Model, times: Any, t0: Any, dt: Any, rtol: Any) -> Schedule:
    outputs = np.array(real_array(times, "times"), ndmin=1)
    if outputs.ndim > 1 or not outputs.size:
        raise ValueError(f"times must be a 1-D array of output times, not of shape {outputs.shape}")
    falling = outputs[1:] <= outputs[:-1]
    if np.count_nonzero(falling):
        i = int(np.argmax(falling))
        raise ValueError(
            f"times must increase, but times[{i + 1}] = {outputs[i + 1]} follows {outputs[i]}; "
            "sort them and drop repeats, as numpy.unique does"
        )
    if t0 is None and np.ndim(times) == 0:
        raise ValueError(f"times is one number; give the start too, as in [0, {times}] or t0=0")
    start = outputs[0] if t0 is None else number(t0, "t0")
    if start > outputs[0]:
        raise ValueError(f"t0 = {start} is after times[0] = {outputs[0]}; start no later than that")
    edges = outputs if start == outputs[0] else np.append(start, outputs)
    tolerance = number(rtol, "rtol")
    if not 1e-14 <= tolerance < 1:
        raise ValueError(f"rtol must be at least 1e-14 and below 1, not {rtol}")
    _require_tables(model, edges[0], edges[-1])
    return Schedule(outputs, edges, _step(model, dt, edges[-1] - edges[0]), tolerance)


def _step(model: Model, dt: Any, span: float) -> float | None:
    if dt is None:
        if model.fixed_only:
            raise ValueError(
                f"{model.fixed_only} is a fixed-step scheme; pass a step, as in dt=0.01"
            )
        return None
    step = number(dt, "dt")
    if step <= 0:
        raise ValueError(f"dt must be positive, or None for error control, not {dt}")
    if span / step > MAX_FIXED_STEPS:
        raise ValueError(
            f"dt = {step:g} makes {span / step:.3g} steps, and the limit is {MAX_FIXED_STEPS:.0e}; "
            "take a longer step, or dt=None"
        )
    return step


def _require_tables(model: Model, start: float, end: float) -> None:
    for name, first, last in model.tables:
        slack = 4 * _EPS * max(abs(first), abs(last))
        if start < first - slack or end > last + slack:
            raise ValueError(
                f"the run spans [{start:g}, {end:g}], but table {name!r} covers only "
                f"[{first:g}, {last:g}]; shorten the run, or extend the table"
            )


def starts(z0: Any, shape: tuple[int, ...]) -> Array:
    """`z0` with the given shape, after a leading axis if there is one state a path."""
    array = real_array(z0, "z0")
    if array.ndim == 0 and (shape == (1,) or array == 0):
        return np.full(shape, array)
    if array.shape == (*shape, 1) and len(shape) == 1 < shape[0]:  # a column, as sympy gives
        array = array[:, 0]
    if array.shape != shape and (array.shape[1:] != shape or not array.size):
        raise ValueError(
            f"z0 has shape {array.shape}; expected {shape} for one state, "
            f"or {('paths', *shape)} for one a path".replace("'", "")
        )
    return writable(array)


def writable(array: Array) -> Array:
    """To numba, a strided or read-only array is a new type to compile for."""
    return array if array.flags.c_contiguous and array.flags.writeable else array.copy()


def path_count(paths: Any, z0: Array, state_dimensions: int, values: Array) -> int:
    """The number of paths, on which `paths`, `z0` and any sweep must agree."""
    counts = {} if paths is None else {"paths": whole(paths, "paths", 1)}
    if z0.ndim > state_dimensions:
        counts["z0"] = len(z0)
    if values.ndim > 1:
        counts["the sweep"] = len(values)
    if len(set(counts.values())) > 1:
        found = " and ".join(f"{label} gives {count}" for label, count in counts.items())
        raise ValueError(f"{found} paths; they must agree, so give one state or value a path")
    return next(iter(counts.values()), 1)


def require_memory(shape: tuple[int, ...], what: str, remedy: str) -> None:
    """Refuse an array of floats that would not fit in free memory."""
    needed = 8 * math.prod(shape)
    if needed > 2**26 and needed > (free := psutil.virtual_memory().available):
        raise ValueError(
            f"{what} would take {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free; {remedy}"
        )
