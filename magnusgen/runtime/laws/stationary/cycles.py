"""The period that a call works with, or the reason why there is none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from magnusgen.errors import ModelError
from magnusgen.runtime.arguments.scalars import TIGHTEST_RTOL
from magnusgen.runtime.module.failures import OFF_CENTRE
from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.periods import (
    WHOLE_MODEL,
    TimeDependence,
    common_periods,
    time_dependence,
)
from magnusgen.runtime.plan.piece_lists import all_pieces
from magnusgen.runtime.transitions.generators import generators_at
from magnusgen.runtime.transitions.request import Answer
from magnusgen.runtime.transitions.verification import transitions_between

_SCOPES = ("L", "L or the noise", "L, f or the noise")  # as in plan/periods.py
WHOLE_PERIOD = np.array([0.0, 1.0])

# A period that is given, and is no multiple of the one found, is tested at these shares of every
# piece and at some even times, against these numbers of periods later. None of them is round.
_TESTED_SHARES = (0.113, 0.382, 0.577, 0.859)
_EVEN_TIMES = 16
_TESTED_PERIODS = (1, 7)
_LATER_PERIODS = (1, 2, 3, 7, 31, 127, 1021, 8191)  # where something is known to drift
_MOST_TABLE_PERIODS = 1000  # that are tested, spread over a table's span
_REPEAT_TOLERANCE = 1e-9  # of each coefficient's largest size
_MULTIPLE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Cycle:
    """A model, some rows of parameter values, and the period of each."""

    model: Model
    values: Array
    periods: Array | None  # None if nothing that matters varies
    rtol: float
    block: Sequence[int] | None = None  # some states, to be taken as if all the others were 0

    @property
    def n(self) -> int:
        """The number of states that count."""
        return len(self.block or self.model.states)

    def take(self, rows: Array | list[int]) -> "Cycle":
        """Return the cycle of some of the rows."""
        periods = None if self.periods is None else self.periods[rows]
        return replace(self, values=self.values[rows], periods=periods)

    def between(self, starts: Array, ends: Array, rtol: float | None = None) -> Answer:
        """Return the transitions over these intervals."""
        tolerance = max(rtol or self.rtol, TIGHTEST_RTOL)
        answer = transitions_between(self.model, self.values, starts, ends, tolerance)
        return answer._replace(transitions=PackedTransition(self._cut(answer.transitions.values)))

    def _cut(self, packed: Array) -> Array:
        """Return the block of two matrices and a vector that are packed together."""
        if self.block is None:
            return packed
        size = packed.shape[-1]
        rows = [*self.block, *[size + i for i in self.block], 2 * size]
        return packed.take(rows, -2).take(self.block, -1)

    def across(self, shares: Array, t0: float = 0.0, rtol: float | None = None) -> Answer:
        """Return the transitions from each of these shares of the period to the next."""
        assert self.periods is not None
        if np.ptp(self.periods):
            edges = t0 + np.outer(self.periods, shares)
        else:
            edges = t0 + self.periods[0] * shares
        return self.between(edges[..., :-1], edges[..., 1:], rtol)

    def generators(self, times: Array) -> Generator:
        """Return the checked generator of each row at each of the times."""
        return Generator(self._cut(generators_at(self.model, self.values, times).values))

    def describe_row(self, row: int) -> str:
        """Say, for a message, which value of a sweep this is."""
        pairs = zip(self.model.parameters, self.values.T, strict=True)
        swept = [f"{each.name} = {column[row]:g}" for each, column in pairs if np.ptp(column)]
        return f" at {', '.join(swept)}" if swept else ""


def _periods(model: Model, values: Array, scope: int) -> tuple[Array, TimeDependence]:
    """Return each row's period, or NaN. A tone of no amplitude sets it only if no other does."""
    dependence = time_dependence(model, values, np.zeros(len(values)), scope)
    periods = np.where(np.isfinite(dependence.switches).any(1), np.nan, dependence.periods())
    silent = periods == np.inf
    if silent.any():
        periods[silent] = np.fmin(common_periods(dependence.tones[silent]), np.inf)
    return periods, dependence


def _no_period_error(cycle: Cycle, dependence: TimeDependence, row: int, scope: int) -> ModelError:
    switches = dependence.switches[row]
    tones = (dependence.tones * dependence.present)[row]
    if np.isfinite(switches).any():
        reason = f"switches once, at t = {np.nanmin(switches):.9g}"
    elif dependence.drifting[row]:
        reason = "depends on t otherwise than through waves, Mod and frac"
    else:
        listed = ", ".join(f"{x:.9g}" for x in np.unique(tones[tones > 0]))
        reason = f"has tones that are not commensurate, at the frequencies {listed}"
    return ModelError(
        f"the system has no period{cycle.describe_row(row)}: {_SCOPES[scope]} {reason}; make it "
        "periodic, pass period= if it is so already, or follow it with moments"
    )


def _tested_counts(model: Model, period: float, drifts: bool) -> list[int]:
    """Return after how many periods to compare the coefficients with those of the first."""
    if model.tables:
        last = int(min(end for _, _, end in model.tables) / period) - 1
        spread = np.linspace(1, max(last, 1), _MOST_TABLE_PERIODS).astype(int)
        return np.unique(spread).tolist()
    return list(_LATER_PERIODS if drifts and not model.other_tables else _TESTED_PERIODS)


def _require_features_repeat(cycle: Cycle, period: float, times: Array) -> None:
    """Refuse a pulse or a ramp at any distance, which shows in the argument of its function."""
    model = cycle.model
    kinds = np.repeat(list(model.features), list(model.features.values()))
    p = model.vector(cycle.values[0])
    values = np.zeros((2, len(times), len(kinds)))
    for (later, k), t in np.ndenumerate(np.array([times, times + period])):
        model.routine["features"](t, p, values[later, k])
    first, second = np.nan_to_num(
        values[..., ~np.isin(kinds, ["phase", "stair"])], posinf=0, neginf=0
    )
    if (np.abs(second - first) > _REPEAT_TOLERANCE * np.abs(first).max(0)).any():
        raise ModelError(
            f"period = {period:.9g} is not one: the coefficients hold a pulse, a ramp or a switch "
            "that does not repeat; leave that out, or follow the system with moments"
        )


def _require_repeats(cycle: Cycle, period: float, scope: int, drifts: bool) -> None:
    """Compare the coefficients in every piece of a period with those some periods later."""
    model = cycle.model
    ends, _ = all_pieces(model, model.vector(cycle.values[0]), 0.0, period)
    in_pieces = ends[:, None] - np.outer(np.diff(ends, prepend=0), _TESTED_SHARES)
    times = np.append(
        in_pieces, period * (np.arange(1, _EVEN_TIMES + 1) - OFF_CENTRE) / _EVEN_TIMES
    )
    rows = (scope + 1) * model.n  # of a generator's values: L, then D, then f
    first = cycle.generators(times).values[0, :, :rows]
    for count in _tested_counts(model, period, drifts):
        change = np.abs(cycle.generators(times + count * period).values[0, :, :rows] - first)
        tolerance = _REPEAT_TOLERANCE * max(count / _TESTED_PERIODS[-1], 1)
        differs = (change > tolerance * np.abs(first).max(0)).any((1, 2))
        if differs.any():
            t = times[differs.argmax()]
            raise ModelError(
                f"period = {period:.9g} is not one: {_SCOPES[scope]} differs between t = "
                f"{t:.6g} and {t + count * period:.6g}; give it with all its digits, "
                "or leave it out"
            )
    if drifts and model.features:
        _require_features_repeat(cycle, period, times[-_EVEN_TIMES:])


def find_cycle(model: Model, values: Array, given: Array | None, rtol: float, scope: int) -> Cycle:
    """Return the cycle with the periods given, once checked; or else with those found.

    That is the whole model's period if it has one, or else that of the scope that the call needs.
    """
    if model.constant and given is None:
        return Cycle(model, values, None, rtol)
    periods, dependence = _periods(model, values, WHOLE_MODEL)
    if scope != WHOLE_MODEL and np.isnan(periods).any():
        of_scope, dependence = _periods(model, values, scope)
        periods = np.where(np.isnan(periods), of_scope, periods)
    cycle = Cycle(model, values, None, rtol)
    if given is None:
        if np.isnan(periods).any():
            raise _no_period_error(cycle, dependence, int(np.isnan(periods).argmax()), scope)
        is_constant = periods == np.inf  # Any length is then a period.
        if is_constant.all():
            return cycle
        return replace(cycle, periods=np.where(is_constant, periods.min(), periods))
    counts = given / periods
    is_multiple = np.abs(counts - np.round(counts)) <= _MULTIPLE_TOLERANCE * counts
    for row in np.flatnonzero(~is_multiple).tolist():
        if np.isfinite(dependence.switches[row]).any():
            raise _no_period_error(cycle, dependence, row, scope)
        _require_repeats(cycle.take([row]), float(given[row]), scope, dependence.drifting[row])
    return replace(cycle, periods=given)


def shortest_cycle(cycle: Cycle, scope: int) -> Cycle:
    """Return the cycle of that much of the model alone, which may be far shorter, or constant."""
    if cycle.periods is None:
        return cycle
    dependence = time_dependence(cycle.model, cycle.values, np.zeros(len(cycle.values)), scope)
    own = np.where(np.isfinite(dependence.switches).any(1), np.nan, dependence.periods())
    if (own == np.inf).all():
        return replace(cycle, periods=None)
    periods = np.fmin(own, cycle.periods)
    return replace(cycle, periods=np.where(own == np.inf, periods.min(), periods))
