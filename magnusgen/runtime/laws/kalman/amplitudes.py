"""Finding the parameters that only scale a diffuse start.

Such a one leaves the span of the start's effect on the data as it is. Yet the diffuse likelihood
holds the volume of that effect, which then pulls the estimate towards 0.
"""

import numpy as np

from magnusgen.runtime.laws.kalman.filtering import FilterProblem, transitions_along
from magnusgen.runtime.laws.kalman.likelihood import Likelihood, shared_part
from magnusgen.runtime.laws.kalman.observations import observation_equation
from magnusgen.runtime.laws.kalman.records import RecordsProblem
from magnusgen.runtime.native.arrays import Array

_READINGS_A_STATE = 16  # that are looked at
_CHANGE = 1e-3  # in each coordinate, as a share of it
_RANK_TOLERANCE = 1e-8
_SAME_SPAN = 1e-4  # a turn of the span, beside the relative change in its volume


def _effects_of_start(problem: FilterProblem) -> Array:
    """Return H S(t, t0) for the first readings, with shape (rows, readings, n)."""
    data = problem.data
    first = int(np.searchsorted(data.times, problem.t0))
    rows = slice(first, first + _READINGS_A_STATE * problem.model.n)
    times = data.times[rows]
    steps = transitions_along(problem, np.append(problem.t0, times))
    gains = observation_equation(problem.model, problem.values, times).H
    propagator = np.eye(problem.model.n)
    effects = []
    for k, (which, y) in enumerate(zip(steps.which, data.y(rows), strict=True)):
        if which >= 0:
            propagator = steps.transitions.S[:, which] @ propagator
        effects.append((gains[:, min(k, gains.shape[1] - 1)] @ propagator)[:, ~np.isnan(y)])
    return np.hstack(effects)


@np.errstate(all="ignore")
def amplitude_warning(likelihood: Likelihood) -> str | None:
    """Return the warning for free parameters that only scale a diffuse start, if there are any."""
    if not shared_part(likelihood.problem).diffuse:
        return None
    coordinates = likelihood.coordinates
    start = coordinates.start
    moves = likelihood.one_at_a_time(_CHANGE * coordinates.first_sizes(start))
    problem = likelihood.at(np.vstack([start, start + moves]))
    if isinstance(problem, RecordsProblem):
        problem = problem.one(int(problem.records.lengths.argmax()))
    effects = _effects_of_start(problem)[..., list(problem.diffuse)]
    effects /= np.linalg.norm(effects[0], axis=0).clip(1e-300)
    if not np.isfinite(effects).all():
        return None
    spans, singular, _ = np.linalg.svd(effects, full_matrices=False)
    rank = np.count_nonzero(singular[0] > _RANK_TOLERANCE * singular[0, 0])
    if not 0 < rank < effects.shape[1]:
        return None
    spans = spans[..., :rank]
    turns = np.linalg.norm(spans[1:] - spans[0] @ (spans[0].T @ spans[1:]), axis=(1, 2))
    changes = np.abs(np.log(singular[1:, :rank] / singular[0, :rank]).sum(1))
    is_amplitude = (changes > _CHANGE / 10) & (turns < _SAME_SPAN * changes)
    if not is_amplitude.any():
        return None
    names = ", ".join(repr(x) for x in np.array(coordinates.names)[is_amplitude].tolist())
    return (
        f"{names} scales a state whose start is diffuse, so the likelihood favours small values, "
        "and the estimate is too low or runs to 0; put that scale on the state's noise and "
        "forcing instead, or start from 'steady' or with cov0"
    )
