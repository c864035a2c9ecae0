"""The period of a model's coefficients, for each row of parameter values.

The routine `periodicity` writes a pair of numbers for each way in which they depend on time, and
`Model.periodicity` gives each pair's kind and the coefficient that it comes from. The first number
is a tone's frequency or a switch's time; a drift, which never repeats, has none. The second is
nonzero if that dependence is present, for these parameters and at this time.
"""

import math
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.module.in_lanes import RoutineCodes
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, distinct_rows, writable
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.tracing.compiling import run_traced
from magnusgen.runtime.native.tracing.control import loop
from magnusgen.runtime.native.tracing.memory import Memory

PARTS = ("L", "noise", "f")  # as `Model.periodicity` names them

# How much of the model must repeat: the parts up to this one.
DRIFT_ONLY = 0
DRIFT_AND_NOISE = 1
WHOLE_MODEL = 2

_MOST_CYCLES = 4096  # of the slowest tone in a period; with more, any ratio would seem rational
_LARGEST_RATIO = 1e9  # of two tones, past which floats cannot show whether it is whole


def _tabulate(facts: tuple[RoutineCodes, int], values: Memory, times: Memory, out: Memory) -> None:
    """Trace the routine, for each row of `values` at its own time."""
    codes, parameters = facts
    routine = codes.in_lanes(None, None)["periodicity"]
    for row in loop(times.shape[0]):
        p = values + row * parameters
        written: dict[object, object] = {}
        routine(times[row], [p[k] for k in range(parameters)], written)
        (out + row * len(written)).write(np.array([*written.values()], object))


class TimeDependence(NamedTuple):
    """How the coefficients depend on time. The first axis runs over rows of parameter values."""

    tones: Array  # frequencies
    present: Array  # whether each tone has an amplitude
    switches: Array  # times; NaN for those that change nothing
    drifting: Array  # whether something changes for good

    def periods(self) -> Array:
        """Return the period between switches: infinity if nothing varies, NaN if none repeats."""
        return np.where(self.drifting, np.nan, common_periods(self.tones * self.present))


def time_dependence(
    model: Model, values: Array, times: Array, scope: int = WHOLE_MODEL, all_switches: bool = False
) -> TimeDependence:
    """Evaluate the time dependence of that much of the model, at one time for each row.

    With `all_switches`, a switch counts even if it changes nothing at that time.
    """
    pairs = np.empty((len(values), len(model.periodicity), 2))
    if model.periodicity:
        facts = RoutineCodes.of(model, ["periodicity"]), len(model.parameters)
        run_traced(_tabulate, facts, 1, writable(values), writable(times), pairs)

    def of_kind(wanted: str) -> tuple[Array, Array]:
        parts = PARTS[: scope + 1]
        chosen = pairs[:, [kind == wanted and part in parts for kind, part in model.periodicity]]
        return chosen[..., 0], chosen[..., 1] != 0

    tones, tone_present = of_kind("tone")
    switches, switch_present = of_kind("switch")
    _, drift_present = of_kind("drift")
    is_unknown = not (model.periodicity or model.constant)
    happens = (switch_present | all_switches) & np.isfinite(switches)
    return TimeDependence(
        np.abs(tones),
        tone_present,
        np.where(happens, switches, np.nan),
        np.logical_or(drift_present.any(1), is_unknown),
    )


@lru_cache(maxsize=64)
def _fastest_tone(model: Model, row: bytes) -> float:
    tones = time_dependence(model, np.frombuffer(row)[None], np.zeros(1)).tones
    return float(tones.max(initial=0))


def tone_bound(model: Model, values: Array) -> float:
    """Return a cheap upper bound on the frequencies of the model's tones, which may be infinite."""
    kinds = {kind for kind, _ in model.periodicity}
    if "tone" not in kinds or not len(values):
        return 0.0
    if "switch" in kinds or (len(values) > 1 and (values != values[0]).any()):
        return math.inf
    return _fastest_tone(model, values[0].tobytes())


def _cycles_in_period(ratios: Array) -> float:
    """Return the fewest cycles of the slowest tone in which all have whole ones, or NaN."""
    count = 1
    for ratio in ratios.tolist():
        nearest = Fraction(ratio).limit_denominator(_MOST_CYCLES) if ratio < _LARGEST_RATIO else 0
        count = math.lcm(count, nearest.denominator)
        if abs(nearest - ratio) > 8 * EPS * ratio or count > _MOST_CYCLES:
            return math.nan
    return count


@np.errstate(all="ignore")
def common_periods(tones: Array) -> Array:
    """Return the period of each row of frequencies: infinity if all are 0, NaN if it has none."""
    slowest = np.where(tones == 0, np.inf, tones).min(1, initial=np.inf)
    cycles = np.ones(len(tones))
    if tones.shape[1] > 1:
        ratios, index = distinct_rows(tones / slowest[:, None])
        cycles = np.array([_cycles_in_period(row) for row in ratios])[index]
    return np.where(slowest == np.inf, np.inf, cycles / slowest)


def has_constant_drift(model: Model) -> bool:
    """Return whether L is known not to depend on time."""
    return model.constant or (
        bool(model.periodicity) and all(part != "L" for _, part in model.periodicity)
    )
