"""The law of the states given all the data, which is again a chain of transitions.

Going backward, all later data are held as at most n readings of the present state. Conditioning a
gap's transition on them gives both the new chain's transition and the readings of the earlier
state. The chain then runs forward as any other, so nothing is inverted or subtracted.
"""

import math

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.laws.observed import filtering, outputs
from magnusgen.runtime.laws.observed.filtering import Problem, Steps
from magnusgen.runtime.laws.observed.outputs import Readings
from magnusgen.runtime.laws.observed.update import Update, condition, dot, rotate, variance
from magnusgen.runtime.model.abi import Transition
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, scratch
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.packed import new, view
from magnusgen.runtime.transitions.exponential import compose


@kernel
def _absorb(later: Array, noise: Array, row: Array, r: float) -> None:
    """Add a reading (h, y) to a triangle of them, whose variances `noise` are 1, or 0 if exact."""
    if r > 0.0:
        la.assign(row, 1.0 / math.sqrt(r), row)
    exact = r == 0.0
    for j in range(len(later)):
        if row[j] and (not later[j, j] or (exact and noise[j])):
            for i in range(len(row)):
                later[j, i], row[i] = row[i], later[j, i]
            noise[j], exact = 0.0 if exact else 1.0, False
        if row[j] and noise[j]:
            rotate(later[j], row, later[j, j], row[j])
        elif row[j]:
            share = row[j] / later[j, j]
            for i in range(len(row)):
                rest = row[i] - share * later[j, i]
                row[i] = rest if abs(rest) > 1e-12 * abs(row[i]) else 0.0
        row[j] = 0.0


@kernel
def _step_back(step: Transition, later: Array, noise: Array) -> None:
    """Condition the step on the readings of its end, and make them readings of its start."""
    n = step.n
    old, old_noise, row = scratch(n, n + 1), scratch(n), scratch(n + 1)
    update = Update(step.Sigma, scratch(n), scratch(n))
    la.assign(old, 1.0, later)
    la.assign(old_noise, 1.0, noise)
    la.clear(later)
    for j in range(n):
        h, y, r = old[j, :n], old[j, n], old_noise[j]
        if not h[j]:
            continue
        la.clear(row)
        for i in range(n):
            la.add(row[:n], h[i], step.S[i])
        row[n], spread = y - dot((), h, step.b, 0.0), variance((), update, h, r)
        if spread:
            la.assign(update.gain, 1.0 / spread, update.link)
            condition((), update, h, r)
            la.add(step.b, row[n], update.gain)
            for i in range(n):
                la.add(step.S[i], -update.gain[i], row[:n])
        _absorb(later, noise, row, spread)


@entry
def _backward(
    steps: Array, index: Array, places: Array, seen: Readings, chain: Array, first: Readings
) -> None:
    """`places` holds each time's row of the data, or −1 if it is a time of the chain.

    `first` receives all the data as readings of the start.
    """
    given, links, n = view(Transition, steps), view(Transition, chain), chain.shape[-1]
    later, row, step = scratch(n, n + 1), scratch(n + 1), new(Transition, n, 1)
    for member in range(len(chain)):
        link, noise = chain.shape[1], first.r[member, 0]
        la.clear(later)
        for k in range(len(index) - 1, -1, -1):
            link -= places[k] < 0
            for j in range(seen.y.shape[2] if places[k] >= 0 else 0):
                la.assign(row[:n], 1.0, seen.H[member, places[k], j])
                row[n] = seen.y[member, places[k], j]
                if row[n] == row[n]:
                    _absorb(later, noise, row, seen.r[member, places[k], j])
            if index[k] >= 0:
                la.assign(step.values, 1.0, given[member, index[k]].values)
                _step_back(step, later, noise)
                if link < chain.shape[1]:
                    compose(step, links[member, link])
                    la.assign(links[member, link].values, 1.0, step.values)
        for j in range(n):
            la.assign(first.H[member, 0, j], 1.0, later[j, :n])
            first.y[member, 0, j] = later[j, n] if later[j, j] else math.nan


def conditioned(problem: Problem, t0: float, at: Array) -> tuple[Array, Array, Transition]:
    """The mean and covariance at t0, and the transitions from there through the ordered times."""
    model, data, n, rows = problem.model, problem.data, problem.model.n, len(problem.values)
    order = np.argsort(times := np.append(data.times, at), kind="stable")
    steps = filtering.across(problem, np.append(t0, times[order]))
    shape = rows, len(data.times), len(model.outputs)
    seen = outputs.readings(model, problem.values, data, slice(None))
    seen = Readings(*(np.broadcast_to(x, shape + x.shape[3:]).copy() for x in seen))
    chain, places = Transition.zeros(n, rows, len(at)), np.where(order < shape[1], order, -1)
    first = Readings(np.zeros((rows, 1, n, n)), np.zeros((rows, 1, n)), np.ones((rows, 1, n)))
    chain.S = np.eye(n)
    _backward(steps.transitions.values, steps.places, places, seen, chain.values, first)
    belief, _ = filtering.begin(problem, t0)
    record, still = filtering.blank(belief, n, 0, 1), Steps(chain, np.array([-1]), frozenset())
    if filtering.advance(belief, still, first, record, sized=False) >= 0:
        raise IntegrationError("rounding sets the exact data at odds; give them a small R or yerr")
    for i in np.flatnonzero(np.isinf(record.cov).any((0, 1, 2)))[:1]:
        raise IntegrationError(
            f"the data do not determine where the state {model.states[i]!r} starts; "
            "give z0 and cov0 in place of 'diffuse', or measure more"
        )
    return record.mean[:, 0], record.cov[:, 0], chain


@entry
def _follow(starts: Array, start_covs: Array, chain: Array, z: Array) -> None:
    """Turn standard normals into paths. Σ is replaced by its factor."""
    steps, n = view(Transition, chain), z.shape[2]
    xi = scratch(n)
    for member in range(len(chain)):
        la.factor_in_place(start_covs[member], 1e-13)
        for k in range(chain.shape[1]):
            la.factor_in_place(steps[member, k].Sigma, 1e-13)
    for path in range(len(z)):
        member = min(path, len(chain) - 1)
        for k in range(z.shape[1]):
            step = steps[member, max(k - 1, 0)]
            la.assign(xi, 1.0, z[path, k])
            la.assign(z[path, k], 1.0, step.b if k else starts[member])
            la.add_applied(z[path, k], 1.0, step.Sigma if k else start_covs[member], xi)
            if k:
                la.add_applied(z[path, k], 1.0, step.S, z[path, k - 1])


def drawn(mean: Array, cov: Array, chain: Transition, paths: int, seed: int) -> Array:
    """Joint draws at the chain's times; in a sweep, one for each member."""
    shape = paths, chain.values.shape[1] + 1, chain.n
    z = np.random.Generator(np.random.SFC64(seed)).standard_normal(shape)
    _follow(mean.copy(), cov.copy(), chain.values.copy(), z)
    return z[:, 1:]
