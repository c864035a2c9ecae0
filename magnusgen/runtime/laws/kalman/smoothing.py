"""The law of the states given all the data, which is again a Markov chain.

This is the two-filter smoother with a square-root information filter (Bierman, *Factorization
Methods for Discrete Sequential Estimation*). Going backward, all later data are held as at most n
observations of the present state: a triangle with rows (h, y), each of variance 1, or 0 if it is
exact. Conditioning a transition on them gives both the new chain's transition and the observations
of the earlier state. The chain then runs forward as any other, so nothing is inverted.
"""

import math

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
from magnusgen.runtime.laws.kalman.update import (
    Update,
    dot,
    givens_rotation,
    innovation_variance,
    joseph_update,
)
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import ROUNDOFF_VARIANCE, factor_in_place
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.packed import new, view
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.transitions.exponential import compose

_CANCELLED = 1e-12  # What elimination leaves of an entry, below this share, is round-off.


@kernel
def _absorb(triangle: Array, variances: Array, row: Array, r: float) -> None:
    """Add an observation, `row` = (h, y) of variance r, to the triangle, of shape (n, n + 1)."""
    if r > 0.0:
        la.assign(row, 1.0 / math.sqrt(r), row)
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
    of_start: Observations,
) -> None:
    """Fill `chain` with the conditioned transitions to each of its times.

    For each time, `index` picks the transition that leads to it, and `data_rows` its row of the
    data, or is −1 at a time of the chain. `of_start` receives the data as observations of z(t0).
    """
    given = view(PackedTransition, transitions)
    links = view(PackedTransition, chain)
    n = links.n
    triangle = scratch(n, n + 1)
    row = scratch(n + 1)
    step = new(PackedTransition, n, 1)
    for member in range(len(chain)):
        link = chain.shape[1]
        variances = of_start.r[member, 0]
        la.clear(triangle)
        for k in range(len(index) - 1, -1, -1):
            if data_rows[k] < 0:
                link -= 1
            else:
                for j in range(observations.y.shape[2]):
                    at = member, data_rows[k], j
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
        for j in range(n):
            la.assign(of_start.H[member, 0, j], 1.0, triangle[j, :n])
            of_start.y[member, 0, j] = triangle[j, n] if triangle[j, j] else math.nan


def smoothed_chain(
    problem: FilterProblem, t0: float, at: Array
) -> tuple[Array, Array, PackedTransition]:
    """Return the mean and covariance at t0, and the transitions on through the ordered times."""
    model = problem.model
    data = problem.data
    n = model.n
    rows = len(problem.values)
    times = np.append(data.times, at)
    order = np.argsort(times, kind="stable")
    steps = transitions_along(problem, np.append(t0, times[order]))
    shape = rows, len(data.times), len(model.outputs)
    observations = independent_observations(model, problem.values, data, slice(None))
    observations = Observations(
        *(np.broadcast_to(x, shape + x.shape[3:]).copy() for x in observations)
    )
    data_rows = np.where(order < len(data.times), order, -1)
    chain = PackedTransition.identity(n, rows, len(at))
    of_start = Observations(
        np.zeros((rows, 1, n, n)), np.zeros((rows, 1, n)), np.ones((rows, 1, n))
    )
    _backward_pass(
        steps.transitions.values, steps.which, data_rows, observations, chain.values, of_start
    )

    state, _ = initial_state(problem, t0)
    output = empty_output(state, n, 0, 1)
    no_step = DataTransitions(chain, np.array([-1]), frozenset())
    if advance_filter(state, no_step, of_start, output, sized=False) >= 0:
        raise IntegrationError("rounding sets the exact data at odds; give them a small R or yerr")
    undetermined = np.isinf(output.cov).any((0, 1, 2))
    if undetermined.any():
        raise IntegrationError(
            f"the data do not determine where the state {model.states[undetermined.argmax()]!r} "
            "starts; give z0 and cov0 in place of 'diffuse', or measure more"
        )
    return output.mean[:, 0], output.cov[:, 0], chain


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


def draw_from_chain(
    mean: Array, cov: Array, chain: PackedTransition, paths: int, seed: int
) -> Array:
    """Return joint draws at the chain's times; in a sweep, one for each member."""
    shape = paths, chain.values.shape[1] + 1, chain.n
    z = np.random.Generator(np.random.SFC64(seed)).standard_normal(shape)
    _follow_chain(mean.copy(), cov.copy(), chain.values.copy(), z)
    return z[:, 1:]
