"""Floquet's multipliers and exponents, and whether solutions stay bounded."""

from typing import Any, NamedTuple

import numpy as np

from magnusgen.runtime.laws.stationary.cycles import WHOLE_PERIOD, Cycle
from magnusgen.runtime.laws.stationary.eigenvalues import eigenvalues_of, log_eigenvalues_of_product
from magnusgen.runtime.laws.stationary.margins import (
    ENTRY_ERROR,
    eigenvalues_with_errors,
    growth_rates,
)
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.transitions.report import Report

# A period is cut into factors until none has eigenvalues further apart than this ratio, or until
# the factors would take this many floats.
_LEAST_RATIO = 1e-5
_MOST_FACTOR_FLOATS = 2**20
_FEWEST_FACTORS = 64  # that are allowed, however large the system is
_HOPELESS = 64  # times too few, when each factor would span far more than that ratio

# The e-folds between multipliers at which the smaller is lost. Magnus steps err as a change in L
# would, so that only rounding hides it; Radau's err by rtol.
_LOST_WITH_MAGNUS = 18
_LOST_WITH_RADAU = 7
_LOG_UNDERFLOW = -600

_MARGINAL_RTOL = 1e-13  # for a period whose multipliers are too near the unit circle to tell
_MARGINAL = 1e-12  # times the condition: the log-multipliers that count as 0
_STIFF_CONDITION = 1e3  # Past this, L is sampled to see which modes the condition belongs to.
_SAMPLED_SHARES = np.array([0.113, 0.382, 0.577, 0.859])
_REPEATED = 1e-6  # Multipliers this near each other are one, as are those within their errors.

# The singular values that count as 0, in a monodromy and in a constant L.
_MONODROMY_RANK_TOLERANCE = 1e-5
_DRIFT_RANK_TOLERANCE = 1e-11

_TOO_STIFF = (
    "some modes decay too far in a period for their exponents to be found, so only those of the "
    "larger multipliers are right"
)


class Stability(NamedTuple):
    """Each array has a row for each row of parameter values."""

    monodromy: Array | None
    exponents: Array  # the fastest growth first
    stable: Array
    report: Report


def _log_multipliers_at_once(cycle: Cycle, t0: float) -> Array:
    return np.log(eigenvalues_of(cycle.across(WHOLE_PERIOD, t0).transitions.S[:, 0]))


def _log_multipliers_by_factors(cycle: Cycle, t0: float, count: int) -> tuple[Array, bool]:
    """Cut the period into factors that each keep their digits. Also returns whether they could."""
    n = cycle.n
    most = max(_MOST_FACTOR_FLOATS // max(n**2, 4), _FEWEST_FACTORS)
    if count > _HOPELESS * most:
        return _log_multipliers_at_once(cycle, t0), False
    count = min(count, most)
    if len(cycle.values) * count > most:
        halves = np.array_split(np.arange(len(cycle.values)), 2)
        found = [_log_multipliers_by_factors(cycle.take(rows), t0, count) for rows in halves]
        return np.concatenate([logs for logs, _ in found]), all(sound for _, sound in found)
    factors = cycle.across(np.linspace(0, 1, count + 1), t0).transitions.S
    sizes = np.abs(eigenvalues_of(factors.reshape(-1, n, n)))
    if (sizes.min(1) > _LEAST_RATIO * np.maximum(sizes.max(1), 1e-100)).all():
        return log_eigenvalues_of_product(factors), True
    if count < most:
        return _log_multipliers_by_factors(cycle, t0, 8 * count)
    return _log_multipliers_at_once(cycle, t0), False


def _is_defective(matrix: Array, repeated: Array, sizes: Array, tolerance: float) -> bool:
    """Return whether these eigenvalues, which are all but equal, lack eigenvectors.

    `sizes` are those of the terms from which each entry was formed.
    """
    rest = matrix - repeated.mean() * np.eye(len(matrix))
    rest[np.abs(rest) < _REPEATED * sizes] = 0
    for axis in (0, 1):
        rest /= np.abs(rest).max(axis, keepdims=True).clip(1e-300)
    return bool(np.linalg.matrix_rank(rest, tolerance) > len(matrix) - len(repeated))


def _close_pairs(values: Array, marginal: Array, distance: Array | float) -> Array:
    """Say for each row which pairs of marginal eigenvalues are within that distance."""
    near = np.abs(values[:, :, None] - values[:, None, :]) <= distance
    return near & marginal[:, :, None] & marginal[:, None, :]


def _fastest_growth_first(exponents: Array) -> Array:
    return -np.sort(-exponents)


def _of_constant_system(cycle: Cycle) -> Stability:
    """Judge by the eigenvalues of L."""
    drift = cycle.generators(np.zeros(1)).L[:, 0]
    exponents, errors = growth_rates(drift)
    stable: Any = (exponents.real <= errors).all(1)
    marginal = np.abs(exponents.real) <= errors
    near = _close_pairs(exponents, marginal, errors[:, :, None] + errors[:, None, :])
    for row, i in np.argwhere(near.sum(2) > 1):
        repeated = exponents[row, near[row, i]]
        if _is_defective(drift[row], repeated, np.abs(drift[row]), _DRIFT_RANK_TOLERANCE):
            stable[row] = False
    return Stability(None, _fastest_growth_first(exponents), stable, Report())


def _is_bounded(cycle: Cycle, t0: float, monodromy: Array, logs: Array, rounding: Array) -> Array:
    """Say for each row whether no multiplier is outside the unit circle, or defective on it."""
    assert cycle.periods is not None
    stable: Any = (logs.real <= rounding).all(1)
    marginal = np.abs(logs.real) <= rounding
    rows = np.flatnonzero(stable & (marginal.sum(1) > 1))
    multipliers, errors = eigenvalues_with_errors(monodromy[rows], rounding[rows] / 100)
    on_circle = np.abs(np.abs(multipliers) - 1) <= np.maximum(rounding[rows], errors)
    distance = np.maximum(errors[:, :, None] + errors[:, None, :], _REPEATED)
    near = _close_pairs(multipliers, on_circle, distance)
    for k, i in np.argwhere(near.sum(2) > 1):
        row = rows[k]
        # An entry of the monodromy has cancelled if it was far larger earlier in the period.
        ends = t0 + cycle.periods[row] * np.array([0.13, 0.38, 1])
        sizes = np.abs(cycle.take([row]).between(np.full(3, t0), ends).transitions.S[0]).max(0)
        if _is_defective(
            monodromy[row], multipliers[k, near[k, i]], sizes, _MONODROMY_RANK_TOLERANCE
        ):
            stable[row] = False
    return stable


def _condition_of_slow_modes(cycle: Cycle, condition: Array) -> Array:
    """Return the period's condition, less what is due to fast modes that the slow do not touch."""
    assert cycle.periods is not None
    condition = condition.copy()
    for row in np.flatnonzero(condition > _STIFF_CONDITION).tolist():
        period = cycle.periods[row]
        drift = cycle.take([row]).generators(period * _SAMPLED_SHARES).L[0]
        rates, errors = eigenvalues_with_errors(drift)
        is_slow = np.abs(rates.real) * period < _STIFF_CONDITION
        if is_slow.any():
            own = errors[is_slow].max() / ENTRY_ERROR * period
            condition[row] = np.clip(own, _STIFF_CONDITION, condition[row])
    return condition


@np.errstate(divide="ignore")
def stability(cycle: Cycle, t0: float) -> Stability:
    """Return the monodromy from t0, the exponents, and whether all solutions stay bounded."""
    if cycle.periods is None:
        return _of_constant_system(cycle)
    transitions, diagnostics, kernels = cycle.across(WHOLE_PERIOD, t0)
    monodromy = transitions.S[:, 0].copy()
    condition = diagnostics["condition"][:, 0]
    logs = np.log(eigenvalues_of(monodromy))
    rounding = _MARGINAL * (10 + _condition_of_slow_modes(cycle, condition)[:, None])

    distance = np.abs(logs.real)
    undecided = np.flatnonzero(((distance > rounding) & (distance < 100 * cycle.rtol)).any(1))
    if len(undecided):
        tighter = cycle.take(undecided).across(WHOLE_PERIOD, t0, _MARGINAL_RTOL)
        monodromy[undecided] = tighter.transitions.S[:, 0]
        logs[undecided] = np.log(eigenvalues_of(monodromy[undecided]))

    lost_at = _LOST_WITH_RADAU if "radau" in kernels else _LOST_WITH_MAGNUS
    highest = np.maximum(logs.real.max(1), _LOG_UNDERFLOW)
    stiff = np.flatnonzero(logs.real.min(1) < highest - lost_at)
    counts = 2 ** np.ceil(np.log2(condition[stiff] / 2 + 4)).astype(int)  # some 2 e-folds in each
    warning = None
    for count in np.unique(counts).tolist():
        rows = stiff[counts == count]
        logs[rows], sound = _log_multipliers_by_factors(cycle.take(rows), t0, count)
        if not sound:
            warning = _TOO_STIFF

    stable = _is_bounded(cycle, t0, monodromy, logs, rounding)
    exponents = logs.real / cycle.periods[:, None] + 1j * (logs.imag / cycle.periods[:, None])
    return Stability(monodromy, _fastest_growth_first(exponents), stable, Report(kernels, warning))
