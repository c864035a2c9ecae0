"""A field's period, and its modes as the rows of a `Cycle`."""

import math

import numpy as np

from magnusgen.errors import ModelError
from magnusgen.runtime.laws.stationary.cycles import Cycle, find_cycle, shortest_cycle
from magnusgen.runtime.module.job import DEFAULT_RTOL
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.periods import WHOLE_MODEL
from magnusgen.runtime.plan.piece_lists import all_pieces
from magnusgen.runtime.transitions.fields.systems import ModeSystem

_TESTED_MODES = 5
_TESTED_SHARES = np.array([0.113, 0.382, 0.577, 0.859])
_REPEAT_TOLERANCE = 1e-9


def _require_period(model: Model, values: Array, period: float, scope: int) -> None:
    """Test a period that is no multiple of one found, on some modes and on the forcing."""
    system = ModeSystem(model, values)
    rows = system.rows[np.linspace(0, len(system.rows) - 1, _TESTED_MODES).astype(int)]
    find_cycle(system.system, rows, np.full(len(rows), period), DEFAULT_RTOL, scope)
    if scope != WHOLE_MODEL or not system.forcing_varies:
        return
    ends, _ = all_pieces(model, system.p, 0.0, period)
    times = (ends[:, None] - np.outer(np.diff(ends, prepend=0), _TESTED_SHARES)).ravel()
    system.watch(0.0, period, times)
    allowed = _REPEAT_TOLERANCE * system.strongest_forcing.max()
    for some in system.chunks(len(times)):
        if (
            np.abs(system.forcing(times[some] + period) - system.forcing(times[some])).max()
            > allowed
        ):
            raise ModelError(
                f"period = {period:.9g} is not one: the forcing does not repeat; give it with all "
                "its digits, or leave it out"
            )


def field_period(model: Model, values: Array, given: float | None, scope: int) -> float | None:
    """Return the period of that much of the field, or None if that is constant."""
    try:
        cycle = shortest_cycle(find_cycle(model, values[None], None, DEFAULT_RTOL, scope), scope)
    except ModelError:
        if given is None:
            raise
        _require_period(model, values, given, scope)
        return given
    found = None if cycle.periods is None else cycle.periods.item()
    if given and found and not math.isclose(given / found, round(given / found), rel_tol=1e-12):
        _require_period(model, values, given, scope)
    return given or found


def mode_cycle(system: ModeSystem, period: float | None, rtol: float) -> Cycle:
    """Return the cycle of the unforced modes."""
    periods = None if period is None else np.full(len(system.rows), period)
    return Cycle(system.system.without_forcing, system.rows, periods, rtol)
