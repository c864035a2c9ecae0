"""The law of the states given all the data.

This is the two-filter smoother with a square-root information filter (Bierman, *Factorization
Methods for Discrete Sequential Estimation*). Going backward, all later data are held as at most n
observations of the present state: a triangle with rows (h, y), each of variance 1, or 0 if it is
exact. The forward filter's state at a time, updated with those, is the smoothed law. Conditioning a
transition on them gives the observations of the earlier state, and also the transition of the
smoothed process, which is again a Markov chain. Joint draws follow that chain.
"""

import math
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.laws.kalman.filtering import (
    DataTransitions,
    FilterProblem,
    advance_filter,
    empty_output,
    initial_state,
    transitions_along,
)
from magnusgen.runtime.laws.kalman.observations import Observations, independent_observations
from magnusgen.runtime.laws.kalman.states import law_of, undetermined_state
from magnusgen.runtime.laws.kalman.update import (
    Update,
    dot,
    givens_rotation,
    innovation_variance,
    joseph_update,
)
from magnusgen.runtime.laws.systems import propagate
from magnusgen.runtime.module.failures import require_no_overflow
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import ROUNDOFF_VARIANCE, factor_in_place
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.packed import new, view
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.transitions.exponential import compose

_CANCELLED = 1e-12  # What elimination leaves of an entry, below this share, is round-off.
_MOST_PRECISE = 1e120  # A row is held to this size, which growth would take past any float.
_SINGULAR = 1e12  # the condition of a propagator from which it cannot be run backward
_CHAIN_ERROR = 1e-3  # in standard deviations, past which the chain's draws are refused


class SmoothedLaw(NamedTuple):
    """The law at some times in order, for each row of parameter values."""

    mean: Array
    cov: Array
    chain: PackedTransition  # from each time to the next


@kernel
def _absorb(triangle: Array, variances: Array, row: Array, r: float) -> None:
    """Add an observation, `row` = (h, y) of variance r, to the triangle, of shape (n, n + 1)."""
    if r > 0.0:
        la.assign(row, 1.0 / math.sqrt(r), row)
    largest = 0.0
    for j in range(len(triangle)):
        largest = max(largest, abs(row[j]))
    if largest > _MOST_PRECISE:
        la.assign(row, _MOST_PRECISE / largest, row)
    is_exact = r == 0.0
    for j in range(len(triangle)):
        # It takes an empty place; and if it is exact, also that of a noisy one, which goes on.
        if row[j] and (not triangle[j, j] or (is_exact and variances[j])):
            for i in range(len(row)):
                triangle[j, i], row[i] = row[i], triangle[j, i]
            variances[j] = 0.0 if is_exact else 1.0
            is_exact = False
        if row[j] and variances[j]:
            givens_rotation(triangle[j], row, triangle[j, j], row[j])
        elif row[j]:
            multiplier = row[j] / triangle[j, j]
            for i in range(len(row)):
                rest = row[i] - multiplier * triangle[j, i]
                row[i] = rest if abs(rest) > _CANCELLED * abs(row[i]) else 0.0
        row[j] = 0.0


@kernel
def _step_back(step: PackedTransition, triangle: Array, variances: Array) -> None:
    """Condition the step on the observations of its end, and make them ones of its start."""
    n = step.n
    old = scratch(n, n + 1)
    old_variances = scratch(n)
    row = scratch(n + 1)
    update = Update(step.Sigma, scratch(n), scratch(n))
    la.assign(old, 1.0, triangle)
    la.assign(old_variances, 1.0, variances)
    la.clear(triangle)
    for j in range(n):
        h = old[j, :n]
        if not h[j]:
            continue
        la.clear(row)
        for i in range(n):
            la.add(row[:n], h[i], step.S[i])
        row[n] = old[j, n] - dot((), h, step.b, 0.0)
        variance = innovation_variance((), update, h, old_variances[j])
        if variance:
            la.assign(update.gain, 1.0 / variance, update.cross_cov)
            joseph_update((), update, h, old_variances[j])
            la.add(step.b, row[n], update.gain)
            for i in range(n):
                la.add(step.S[i], -update.gain[i], row[:n])
        _absorb(triangle, variances, row, variance)


@entry
def _backward_pass(
    transitions: Array,
    index: Array,
    data_rows: Array,
    observations: Observations,
    chain: Array,
    later: Observations,
) -> None:
    """Find for each wanted time the conditioned transition to it, and all later data.

    For each time, `index` picks the transition that leads to it, and `data_rows` is −1 if it is a
    wanted time.
    """
    given = view(PackedTransition, transitions)
    links = view(PackedTransition, chain)
    n = links.n
    triangle = scratch(n, n + 1)
    row = scratch(n + 1)
    variances = scratch(n)
    step = new(PackedTransition, n, 1)
    for member in range(len(chain)):
        link = chain.shape[1]
        la.clear(triangle)
        la.clear(variances)
        for k in range(len(index) - 1, -1, -1):
            if data_rows[k] < 0:
                link -= 1
                for j in range(n):
                    la.assign(later.H[member, link, j], 1.0, triangle[j, :n])
                    later.y[member, link, j] = triangle[j, n] if triangle[j, j] else math.nan
                    later.r[member, link, j] = variances[j]
            else:
                for j in range(observations.y.shape[2]):
                    at = member, k, j
                    la.assign(row[:n], 1.0, observations.H[at])
                    row[n] = observations.y[at]
                    if not math.isnan(row[n]):
                        _absorb(triangle, variances, row, observations.r[at])
            if index[k] >= 0:
                la.assign(step.values, 1.0, given[member, index[k]].values)
                _step_back(step, triangle, variances)
                if link < chain.shape[1]:
                    compose(step, links[member, link])
                    la.assign(links[member, link].values, 1.0, step.values)


def _merged_observations(problem: FilterProblem, data_rows: Array) -> Observations:
    """Return the observations at each of these rows of the data, and none where a row is −1."""
    data = problem.data
    shape = len(problem.values), len(data.times), len(problem.model.outputs)
    found = independent_observations(problem.model, problem.values, data, slice(None))
    merged = Observations(
        *(np.broadcast_to(x, shape + x.shape[3:]).take(data_rows, 1) for x in found)
    )
    merged.y[:, data_rows < 0] = np.nan
    return merged


def smoothed_law(problem: FilterProblem, at: Array) -> SmoothedLaw:
    """Return the law at these ordered times. The first is the start, before any reading."""
    model = problem.model
    n = model.n
    rows = len(problem.values)
    count = len(problem.data.times)
    times = np.append(problem.data.times, at)
    order = np.argsort(times, kind="stable")
    steps = transitions_along(problem, np.append(at[0], times[order]).clip(at[0]))
    data_rows = np.where(order < count, order, -1)
    observations = _merged_observations(problem, data_rows)

    chain = PackedTransition.identity(n, rows, len(at))
    shape = rows, len(at), n
    later = Observations(np.empty((*shape, n)), np.empty(shape), np.empty(shape))
    _backward_pass(
        steps.transitions.values, steps.which, data_rows, observations, chain.values, later
    )

    state, _ = initial_state(problem, at[0])
    output = empty_output(state, 0, 0, len(times))
    advance_filter(state, steps, observations, output, np.zeros(rows))
    undetermined = undetermined_state(state)
    if undetermined is not None:
        raise IntegrationError(
            f"the data do not determine where the state {model.states[undetermined]!r} "
            "starts; give z0 and cov0 in place of 'diffuse', or measure more"
        )

    # Each wanted time is now a row of its own, with one last update.
    filtered = output.states.take((slice(None), data_rows < 0)).flattened()
    filtered.status["delay"] = n
    no_step = DataTransitions(chain, np.array([-1]), frozenset())
    last = Observations(*(x.reshape(rows * len(at), 1, *x.shape[2:]) for x in later))
    advance_filter(
        filtered, no_step, last, empty_output(filtered, 0, 0, 0), np.zeros(rows * len(at))
    )
    mean, cov = law_of(filtered)

    law = SmoothedLaw(
        mean.reshape(shape), cov.reshape(*shape, n), PackedTransition(chain.values[:, 1:].copy())
    )
    require_no_overflow(at, law.mean.swapaxes(0, 1))
    return law


@np.errstate(all="ignore")
def before_first_reading(problem: FilterProblem, first: SmoothedLaw, at: Array) -> SmoothedLaw:
    """Run a diffuse start back from the first reading, which ends these ordered times.

    The result is in reverse order. Where rounding loses the way back, the variance is infinite.
    """
    steps = transitions_along(problem, at)
    forward = steps.transitions[:, steps.which[::-1]]
    scaled = forward.S / np.abs(forward.S).max(-1, keepdims=True)
    scaled /= np.abs(scaled).max(-2, keepdims=True)
    is_lost = ~(np.linalg.cond(np.nan_to_num(scaled)) < _SINGULAR)
    forward.S[is_lost] = np.eye(forward.n)
    chain = PackedTransition.zeros(forward.n, *is_lost.shape)
    chain.S = np.linalg.inv(forward.S)
    chain.Sigma = chain.S @ forward.Sigma @ chain.S.mT
    chain.b = -(chain.S @ forward.b[..., None])[..., 0]
    chain.values[is_lost] = np.nan
    mean, cov = propagate(None, chain, np.arange(len(at) - 1), first.mean[:, 0], first.cov[:, 0])
    is_unknown = ~(np.isfinite(mean).all(2) & np.isfinite(cov).all((2, 3)))
    mean[is_unknown] = 0
    cov[is_unknown] = np.diag(np.full(forward.n, np.inf))
    return SmoothedLaw(mean, cov, chain)


@entry
def _follow_chain(starts: Array, start_covs: Array, chain: Array, z: Array) -> None:
    """Turn standard normals z, of shape (paths, times, n), into paths. Each Σ is overwritten."""
    steps = view(PackedTransition, chain)
    xi = scratch(steps.n)
    for member in range(len(chain)):
        factor_in_place(start_covs[member], ROUNDOFF_VARIANCE)
        for k in range(chain.shape[1]):
            factor_in_place(steps[member, k].Sigma, ROUNDOFF_VARIANCE)
    for path in range(len(z)):
        member = min(path, len(chain) - 1)
        la.assign(xi, 1.0, z[path, 0])
        la.assign(z[path, 0], 1.0, starts[member])
        la.add_matvec(z[path, 0], 1.0, start_covs[member], xi)
        for k in range(1, z.shape[1]):
            step = steps[member, k - 1]
            la.assign(xi, 1.0, z[path, k])
            la.assign(z[path, k], 1.0, step.b)
            la.add_matvec(z[path, k], 1.0, step.Sigma, xi)
            la.add_matvec(z[path, k], 1.0, step.S, z[path, k - 1])


@np.errstate(all="ignore")
def _require_sound_chain(law: SmoothedLaw) -> None:
    """Refuse a chain that does not lead from the first law to the others."""
    index = np.arange(law.mean.shape[1] - 1)
    mean, cov = propagate(None, law.chain, index, law.mean[:, 0], law.cov[:, 0])
    std = np.sqrt(np.abs(law.cov.diagonal(0, 2, 3)))
    errors = np.abs(mean - law.mean) + np.abs(np.sqrt(np.abs(cov.diagonal(0, 2, 3))) - std)
    rounding = 1e-6 * (np.abs(law.mean) + std).max(1, keepdims=True)
    if not (errors <= _CHAIN_ERROR * std + rounding).all():
        raise IntegrationError(
            "a mode grows so much between the times that rounding would spoil joint draws; "
            "draw over a shorter span with at=, or give that mode some noise"
        )


def draw_from_chain(law: SmoothedLaw, z: Array) -> None:
    """Turn standard normals z, of shape (paths, times, n), into joint draws from the law."""
    _require_sound_chain(law)
    _follow_chain(law.mean[:, 0].copy(), law.cov[:, 0].copy(), law.chain.values.copy(), z)
