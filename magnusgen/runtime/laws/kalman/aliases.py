"""Finding a fitted frequency that the data's times cannot tell from a lower one."""

import numpy as np

from magnusgen.errors import IntegrationError, ModelError
from magnusgen.runtime.laws.kalman.filtering import FilterProblem
from magnusgen.runtime.laws.kalman.likelihood import Likelihood, shared_part
from magnusgen.runtime.laws.kalman.records import RecordsProblem
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.periods import time_dependence
from magnusgen.runtime.transitions.generators import generators_at

# Times are on a lattice if the mean of exp(2πi·gap/spacing) is at least this large.
_REGULAR = 0.5
_CHANGE = 1e-3  # in the coordinates, by which a frequency shows that it is being fitted
_MOST_GAPS = 2000  # that are looked at


def _spacing(times: Array) -> float | None:
    """Return the usual gap between these times, if most others are near whole multiples of it."""
    gaps = np.diff(times[:_MOST_GAPS])
    gaps = np.sort(gaps[gaps > 0])
    if len(gaps) < 2:
        return None
    for spacing in gaps[len(gaps) // 2], gaps[len(gaps) // 10]:
        # A gap far shorter than the spacing is no multiple of it.
        phases = np.where(gaps > spacing / 2, np.cos(2 * np.pi * gaps / spacing), -1)
        if phases.mean() > _REGULAR:
            return float(spacing)
    return None


def _frequencies(problem: FilterProblem) -> Array:
    """Return, for each row of values, those at which the system rings and those that drive it."""
    model = problem.model
    times = problem.data.times[len(problem.data.times) // 2 :][:1]
    rates = np.linalg.eigvals(generators_at(model, problem.values, times).L[:, 0])
    ringing = np.sort(np.abs(rates.imag)) / (2 * np.pi)
    dependence = time_dependence(model, problem.values, times.repeat(len(rates)))
    return np.hstack([ringing, dependence.tones * dependence.present])


def alias_warning(likelihood: Likelihood, point: Array) -> str | None:
    """Return a warning if the fit has put a frequency above Nyquist's."""
    spacing = _spacing(shared_part(likelihood.problem).data.times)
    if spacing is None:
        return None
    moves = likelihood.one_at_a_time(_CHANGE * likelihood.coordinates.first_sizes(point))
    problem = likelihood.at(np.vstack([point, point + moves]))
    if isinstance(problem, RecordsProblem):
        problem = problem.one(0)
    try:
        found, *moved = _frequencies(problem)
    except (IntegrationError, ModelError):
        return None
    is_fitted = (np.abs(moved - found) > _CHANGE**2 * found).any(0)
    for frequency in found[is_fitted & (2 * found * spacing > 1)][:1]:
        alias = abs(frequency - round(frequency * spacing) / spacing)
        return (
            f"the fit has the frequency {frequency:.4g}, above Nyquist's {0.5 / spacing:.4g}, and "
            f"readings {spacing:.4g} apart can hardly tell it from its alias {alias:.4g}; "
            "start near that one and compare, or keep to one of them with bounds="
        )
    return None
