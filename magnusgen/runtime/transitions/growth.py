"""Probes for how much a run amplifies its own errors.

A mode may decay by many orders and then regrow, hidden among faster ones, so that S does not show
it. A probe is a made-up error that is stirred into every step and carried along. If it grows, the
result is computed again and compared; see `verification.py`.
"""

import math

from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import kernel, shared, shared_kernel
from magnusgen.runtime.native.operations import exp, floor, maximum, minimum
from magnusgen.runtime.native.tracing.values import Number

SUSPECT_GROWTH = 100.0  # Past this amplification, errors of rtol could pass the 1e-6 we promise.
_LARGEST_LOG_GROWTH = 100.0  # More says nothing new, and could overflow.
_STIR = 0.01  # of a unit probe, added at each step so that it has a share in every mode
_WEYL = 0.309017  # half of the golden ratio's inverse, whose multiples spread evenly


@shared
def pseudorandom(count: float, position: int) -> float:
    """Return a number between −1 and 1 that follows no pattern of a model's."""
    turns = (position + 7.0) ** 2 * _WEYL * (count * count)
    return (turns - floor(turns)) * 2.0 - 1.0


@shared
def running_log_growth(so_far: float, gain: float) -> float:
    """Return the largest log-growth up to now from any earlier time, after a step's gain."""
    return maximum(so_far + gain, 0.0)


@shared
def growth_factor(log_growth: float) -> float:
    """Return the factor for a log-growth."""
    return exp(minimum(log_growth, _LARGEST_LOG_GROWTH))


@kernel
def stir_probe(probe: Array, step: float) -> None:
    """Stir a vector probe, before the step of that number."""
    for i in range(len(probe)):
        probe[i] += _STIR * pseudorandom(step, i)


@kernel
def renormalise_probe(probe: Array, moved: Array, log_growth: float) -> float:
    """Set a vector probe to the direction in which a step moved it. Returns the new log-growth."""
    before = 0.0
    after = 0.0
    for i in range(len(probe)):
        before += probe[i] ** 2
        after += moved[i] ** 2
    if not 0.0 < after < math.inf:
        la.clear(probe)
        return log_growth
    la.assign(probe, after**-0.5, moved)
    return running_log_growth(log_growth, 0.5 * math.log(after / before))


@shared_kernel
def carry_propagator_errors(
    out: Array, errors: Array, step: Array, total: Array, count: Number
) -> float:
    """Carry made-up errors in a propagator through the step of that count, and add new ones.

        out = errors·step + pseudorandom ∘ total

    `total` is the n×n propagator after the step. Returns the largest error on the diagonal, which
    units do not change.
    """
    n = len(out)
    la.multiply(out, errors, step)
    largest = 0.0
    for i in range(n):
        for j in range(n):
            out[i, j] = out[i, j] + pseudorandom(count, i * n + j) * total[i, j]
        largest = maximum(largest, abs(out[i, i]))
    return largest


@shared_kernel
def carry_mean_error(out: Array, old: Array, s: Array, b: Array, count: float) -> None:
    """Carry a mean, and a made-up error in it, through the transition (S, b) of that count.

    `old` and `out` have the mean in their first row, and the error in their second.
    """
    n = len(b)
    for i in range(n):
        mean = b[i]
        error = 0.0
        for j in range(n):
            term = s[i, j] * old[0, j]
            mean = mean + term
            error = error + s[i, j] * old[1, j] + pseudorandom(count, i * n + j) * term
        out[0, i] = mean
        out[1, i] = error
