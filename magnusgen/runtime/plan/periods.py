"""The period of a model's coefficients, for each row of parameter values."""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.model.model import Model
from magnusgen.runtime.model.traceable import in_lanes
from magnusgen.runtime.native.arrays import Array, distinct, writable
from magnusgen.runtime.native.cache import code_digest
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.tracing.compiling import run_traced
from magnusgen.runtime.native.tracing.control import loop
from magnusgen.runtime.native.tracing.memory import Memory

# How much of the model must repeat: L, the noise too, or f as well.
DRIFT, NOISE, ALL = range(3)
_MOST_CYCLES = 4096  # of the slowest tone in a period


@dataclass(frozen=True)
class _Facts:
    parameters: int
    digest: str
    code: CodeType = field(repr=False, compare=False)


def _tabulate(facts: _Facts, values: Memory, times: Memory, out: Memory) -> None:
    (routine,) = in_lanes([facts.code], None, None).values()
    for row in loop(times.shape[0]):
        p, found = values + row * facts.parameters, dict[int, object]()
        routine(times[row], [p[k] for k in range(facts.parameters)], found)
        (out + row * len(found)).write(np.array([*found.values()], object))


class Rhythm(NamedTuple):
    """Each has a row for each row of parameter values."""

    tones: Array  # frequencies
    sounding: Array  # whether each tone has an amplitude
    switches: Array  # times; NaN for those that change nothing
    drifting: Array  # whether something changes for good

    def periods(self) -> Array:
        """Between switches. Infinity where nothing varies, and NaN where nothing repeats."""
        return np.where(self.drifting, np.nan, common_periods(self.tones * self.sounding))


def rhythm(
    model: Model, values: Array, times: Array, part: int = ALL, gated: bool = True
) -> Rhythm:
    """At one time for each row. Unless `gated`, a switch counts even with no amplitude then."""
    pairs = np.empty((len(values), len(model.rhythm), 2))
    if model.rhythm:
        code = model.routine["rhythm"].code
        facts = _Facts(len(model.parameters), code_digest(code), code)
        run_traced(_tabulate, facts, 1, writable(values), writable(times), pairs)
    tones, switches, drifts = (
        pairs[:, [kind == wanted and number <= part for kind, number in model.rhythm]]
        for wanted in ("tone", "switch", "drift")
    )
    drifting = np.logical_or(drifts[..., 1].any(1), not (model.rhythm or model.constant))
    happens = ((switches[..., 1] != 0) | (not gated)) & np.isfinite(switches[..., 0])
    return Rhythm(
        np.abs(tones[..., 0]),
        tones[..., 1] != 0,
        np.where(happens, switches[..., 0], np.nan),
        drifting,
    )


@lru_cache(maxsize=64)
def _fastest_tone(model: Model, row: bytes) -> float:
    return float(rhythm(model, np.frombuffer(row)[None], np.zeros(1)).tones.max(initial=0))


def fastest_tone(model: Model, values: Array) -> float:
    """Infinity if that is not worth finding out."""
    if not any(kind == "tone" for kind, _ in model.rhythm):
        return 0.0
    simple = len(values) == 1 and not any(kind == "switch" for kind, _ in model.rhythm)
    return _fastest_tone(model, values.tobytes()) if simple else math.inf


def _cycles(ratios: Array) -> float:
    """The fewest cycles of the slowest tone in which all have whole ones, or NaN."""
    count = 1
    for ratio in ratios.tolist():
        nearest = Fraction(ratio).limit_denominator(_MOST_CYCLES) if ratio < 1e9 else 0
        count = math.lcm(count, nearest.denominator)
        if abs(nearest - ratio) > 8 * EPS * ratio or count > _MOST_CYCLES:
            return math.nan
    return count


@np.errstate(all="ignore")
def common_periods(tones: Array) -> Array:
    slowest = np.where(tones == 0, np.inf, tones).min(1, initial=np.inf)
    cycles = np.ones(len(tones))
    if tones.shape[1] > 1:
        ratios, places = distinct(tones / slowest[:, None])
        cycles = np.array([_cycles(row) for row in ratios])[places]
    return np.where(slowest == np.inf, np.inf, cycles / slowest)
