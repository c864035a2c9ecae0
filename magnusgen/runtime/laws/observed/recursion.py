"""Kalman's recursion, whose prediction is the exact transition."""

import math
from typing import NamedTuple

from magnusgen.runtime.laws.observed.outputs import Readings
from magnusgen.runtime.laws.observed.update import (
    Update,
    clean_dot,
    condition,
    dot,
    resolve,
    variance,
)
from magnusgen.runtime.model.abi import Transition
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, as_matrix, scratch
from magnusgen.runtime.native.jit import entry, inlined, kernel
from magnusgen.runtime.native.packed import view

_LOG_TAU = math.log(2 * math.pi)


class Belief(NamedTuple):
    """The law of the state so far, for each row of parameter values."""

    mean: Array
    cov: Array
    unseen: Array  # rows that make up what no reading has yet shown of the start's covariance
    rank: Array  # how many
    diffuse: bool  # whether that part is infinite
    loglike: Array


class Record(NamedTuple):
    """What is kept of each row and time. An array that is not wanted has no times."""

    innovation: Array  # NaN unless the reading has a proper law
    variance: Array
    mean: Array
    cov: Array


@inlined
def _at(stack: Array, row: int, k: int, j: int) -> tuple[int, int, int]:
    """An axis of length 1 serves for all."""
    return min(row, len(stack) - 1), min(k, stack.shape[1] - 1), j


@inlined
def _predict(sized: tuple, step: Transition, mean: Array, cov: Array, product: Array) -> None:
    n = len(sized) or len(mean)
    s, noise = as_matrix(step.S, n, n), as_matrix(step.Sigma, n, n)
    for i in range(n):
        product[0, i] = dot(sized, s[i], mean, step.b[i])
    for i in range(n):
        mean[i] = product[0, i]
    for i in range(n):
        for j in range(n):
            product[i, j] = dot(sized, s[i], cov[j], 0.0)
    for i in range(n):
        for j in range(i + 1):
            cov[i, j] = cov[j, i] = dot(sized, product[i], s[j], noise[i, j])


@kernel
def _predict_any(step: Transition, mean: Array, cov: Array, unseen: Array) -> None:
    """For any size, by BLAS."""
    old, moved = scratch(step.n, step.n), scratch(step.n)
    la.assign(moved, 1.0, step.b)
    la.add_applied(moved, 1.0, step.S, mean)
    la.assign(mean, 1.0, moved)
    la.assign(old, 1.0, cov)
    la.assign(cov, 1.0, step.Sigma)
    la.add_congruence(cov, 1.0, step.S, old)
    for j in range(len(unseen)):
        for i in range(step.n):
            moved[i] = clean_dot(step.S[i], unseen[j])
        la.assign(unseen[j], 1.0, moved)


@kernel
def _add_unseen(cov: Array, unseen: Array, diffuse: bool) -> None:
    for i in range(len(cov)):
        for j in range(len(cov)):
            part = clean_dot(unseen[:, i], unseen[:, j])
            cov[i, j] += part * math.inf if diffuse and part else part


@inlined
def _copy(sized: tuple, mean: Array, cov: Array, old_mean: Array, old_cov: Array) -> None:
    n = len(sized) or len(mean)
    for i in range(n):
        mean[i] = old_mean[i]
        for j in range(n):
            cov[i, j] = old_cov[i, j]


@inlined
def _is_rounding(sized: tuple, innovation: float, h: Array, mean: Array) -> bool:
    size = 0.0
    for i in range(len(sized) or len(h)):
        size += abs(h[i] * mean[i])
    return not abs(innovation) > 1e-7 * size


@entry
def recursion(
    sized: tuple, belief: Belief, transitions: Array, index: Array, seen: Readings, record: Record
) -> int:
    """Take a stretch of times. Returns the first reading that is impossible, or else −1.

    `index` picks each time's transition, or is −1 for none. Unless `sized` is empty, nothing may
    be unseen.
    """
    n, general, m = len(sized) or belief.mean.shape[1], len(sized) == 0, seen.y.shape[2]
    steps, mean, product = view(Transition, transitions), scratch(n), scratch(n, n)
    update = Update(scratch(n, n), scratch(n), scratch(n))
    for row in range(len(belief.mean)):
        _copy(sized, mean, update.cov, belief.mean[row], belief.cov[row])
        unseen, squares, volume = belief.unseen[row, : belief.rank[row]], 0.0, 1.0
        for k in range(len(index)):
            if index[k] >= 0 and general:
                _predict_any(steps[row, index[k]], mean, update.cov, unseen)
            elif index[k] >= 0:
                _predict(sized, steps[row, index[k]], mean, update.cov, product)
            for j in range(m):
                h, y = seen.H[_at(seen.H, row, k, j)], seen.y[_at(seen.y, row, k, j)]
                r = seen.r[_at(seen.r, row, k, j)]
                innovation, spread, proper = y - dot(sized, h, mean, 0.0), 0.0, True
                if general and len(unseen) and y == y:
                    spread = resolve(update, unseen, belief.diffuse, h, r)
                    unseen = unseen[: len(unseen) - (spread > 0.0)]
                    proper = not (spread and belief.diffuse)
                if y == y and not spread:
                    spread = variance(sized, update, h, r)
                    if spread:
                        for i in range(n):
                            update.gain[i] = update.link[i] / spread
                        condition(sized, update, h, r)
                    elif not _is_rounding(sized, innovation, h, mean):
                        return k * m + j
                if spread:
                    for i in range(n):
                        mean[i] += update.gain[i] * innovation
                    squares += _LOG_TAU + (innovation * innovation / spread if proper else 0.0)
                    if not 1e-100 < volume * spread < 1e100:  # One logarithm serves for many.
                        squares, volume = squares + math.log(volume) + math.log(spread), 1.0
                    else:
                        volume *= spread
                if record.variance.shape[1]:
                    record.innovation[row, k, j] = innovation if spread and proper else math.nan
                    record.variance[row, k, j] = spread or 1.0
            if record.mean.shape[1]:
                _copy(sized, record.mean[row, k], record.cov[row, k], mean, update.cov)
                if general and len(unseen):
                    _add_unseen(record.cov[row, k], unseen, belief.diffuse)
        _copy(sized, belief.mean[row], belief.cov[row], mean, update.cov)
        belief.rank[row] = len(unseen)
        belief.loglike[row] -= 0.5 * (squares + math.log(volume))
    return -1
