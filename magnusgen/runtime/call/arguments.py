"""From what the user passed to a checked call, or to an error that names the argument."""

import math
import numbers
import operator
import secrets
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.parameters import precision, real_array
from magnusgen.runtime.call import tasks
from magnusgen.runtime.call.checked import Call, Schedule
from magnusgen.runtime.call.starts import restarted, spread, states
from magnusgen.runtime.call.values import Params, parameter_values
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.signals import slack

MAX_FIXED_STEPS = 10**9
_GENERATORS = (
    np.random.Generator | np.random.BitGenerator | np.random.SeedSequence | np.random.RandomState
)
Seed = int | _GENERATORS | None
_FORWARD = "a run cannot go backward in time, so for an ODE write the model in −t"


def call(
    model: Model, schedule: Schedule, z0: object, cov0: object, params: Params, paths: object = None
) -> Call:
    """The number of members is one on which `paths`, `z0` and any sweep must agree."""
    start, params = restarted(states(z0, model), params, model)
    values = parameter_values(model, params)
    counts = {} if paths is None else {"paths": whole(paths, "paths", 1)}
    if start.ndim > len(model.shape):
        counts["z0"] = len(start)
    if values.ndim > 1:
        counts["the sweep"] = len(values)
    if len(set(counts.values())) > 1:
        found = " and ".join(f"{label} gives {count}" for label, count in counts.items())
        raise ValueError(f"{found} paths; they must agree, so give one state or value a path")
    return Call(
        model,
        schedule,
        values if values.ndim > 1 else values[None],
        start.reshape(-1, *model.shape),
        spread(cov0, model),
        count=next(iter(counts.values()), 1),
        batched=bool(counts),
    )


def resources(threads: object, progress: bool | None, executor: object) -> tasks.Resources:
    if executor is not None and not (isinstance(executor, Executor) or tasks.is_dask(executor)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client, "
            f"not {executor!r:.60}"
        )
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r:.60}")
    count = tasks.default_threads() if threads is None else whole(threads, "threads", 1, 10_000)
    return tasks.Resources(count, progress, executor)


def chosen_seed(seed: Seed) -> int:
    """A generator gives a seed, and moves on."""
    if isinstance(seed, _GENERATORS):
        source = seed if isinstance(seed, np.random.RandomState) else np.random.default_rng(seed)
        return int.from_bytes(source.bytes(8)) >> 1
    return secrets.randbits(63) if seed is None else whole(seed, "seed", 0, 2**64)


def number(value: object, label: str) -> float:
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    array = real_array(value, label)
    if array.ndim:
        raise ValueError(f"{label} must be one number, not an array of shape {array.shape}")
    return float(array)


def whole(value: object, label: str, least: int, bound: float = 2**63) -> int:
    """`value` as an int. A float such as 1e6 serves if it is whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{label} must be a whole number, not {value!r:.60}")
    if value < least or not value < bound or value != math.floor(value):
        raise ValueError(f"{label} must be a whole number from {least} to {bound:.3g}, not {value}")
    return operator.index(value if isinstance(value, numbers.Integral) else math.floor(value))


def tolerance(rtol: object) -> float:
    if not 1e-14 <= (found := number(rtol, "rtol")) < 1:
        raise ValueError(f"rtol must be at least 1e-14 and below 1, not {rtol}")
    return found


def sequence(values: ArrayLike, label: str) -> Array:
    array = np.array(real_array(values, label), ndmin=1)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"{label} must be a 1-D array of numbers, not of shape {array.shape}")
    return array


def schedule(model: Model, times: ArrayLike, t0: object, dt: object, rtol: object) -> Schedule:
    outputs, repeats = sequence(times, "times"), None
    if np.count_nonzero(outputs[1:] <= outputs[:-1]):
        for i in np.flatnonzero(outputs[1:] < outputs[:-1])[:1]:
            remedy = "sort them" if (np.diff(outputs) > 0).any() else _FORWARD
            raise ValueError(
                f"times must increase, but times[{i + 1}] = {outputs[i + 1]} follows "
                f"{outputs[i]}; {remedy}"
            )
        outputs, repeats = np.unique(outputs, return_inverse=True)
    if t0 is None and outputs.size == 1 and np.ndim(times) == 0:
        raise ValueError(f"times is one number; give the start too, as in [0, {times!s}] or t0=0")
    first, end = outputs.item(0), outputs.item(-1)
    start = first if t0 is None else number(t0, "t0")
    if start > first:
        raise ValueError(f"t0 = {start} is after times[0] = {first}; {_FORWARD}")
    edges = outputs if start == first else np.append(start, outputs)
    require_tables(model, start, end)
    step = _step(model, dt, end - start)
    if step:  # The rounding of narrow floats must not add a step to a gap.
        rounding = precision(times) and precision(times) * max(-start, end) / np.diff(edges).min(
            initial=np.inf
        )
        step *= 1 + min(2 * (precision(dt) + rounding), 0.01)
    return Schedule(outputs, edges, step, tolerance(rtol), repeats)


def interval(model: Model, t0: object, t1: object, dt: object, rtol: object) -> Schedule:
    start, end = number(t0, "t0"), number(t1, "t1")
    if end < start:
        raise ValueError(f"t1 = {end} is before t0 = {start}; {_FORWARD}")
    return schedule(model, [end], start, dt, rtol)


def _step(model: Model, dt: object, span: float) -> float | None:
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


def require_tables(model: Model, start: float, end: float) -> None:
    for name, first, last in model.tables:
        if max(first - start, end - last) > slack(first, last):
            raise ValueError(
                f"the run spans [{start:g}, {end:g}], but table {name!r} covers only "
                f"[{first:g}, {last:g}]; shorten the run, or extend the table"
            )
