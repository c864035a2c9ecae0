"""The error of a step under trial, measured entry by entry so that units do not matter."""

import math

from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.native.linalg import EPS, TINY
from magnusgen.runtime.native.workspace import flat, scratch
from magnusgen.runtime.transitions.radau.step import BackwardSums, RadauTrial
from magnusgen.runtime.transitions.step_control import FAINT, LARGEST_ENTRYWISE

_FORGOTTEN = 1e-12  # An entry of S this small, in units of the noise, no longer matters.
_FORESEEN_SHARE = 0.1  # of the sizes that a rejected step found, which shorter ones may count on


@kernel
def propagator_error(trial: RadauTrial, total: BackwardSums) -> float:
    """Return the difference between the two estimates of W, as a multiple of what is allowed."""
    n = total.n
    step = trial.step
    generator = trial.generators[0]
    high = trial.high.W
    largest = scratch(n)  # in each column
    terms = scratch(n)  # the size of those in a row of Lᵀ W
    std = scratch(n)  # of each state that noise drives
    la.clear(largest)
    for a in range(n):
        std[a] = math.sqrt(abs(total.Sigma[a, a])) if generator.D[a, a] else 0.0
        for c in range(n):
            largest[c] = max(largest[c], abs(high[a, c]))
    worst = 0.0
    for a in range(n):
        la.clear(terms)
        for b in range(n):
            if generator.L[b, a] != 0.0:
                for c in range(n):
                    terms[c] += abs(generator.L[b, a] * high[b, c])
        for c in range(n):
            size = max(abs(total.W[a, c]), abs(high[a, c]), trial.foreseen.W[a, c])
            if n > LARGEST_ENTRYWISE and a != c and generator.L[c, a] == 0.0:
                size = max(size, largest[c])
            if n > LARGEST_ENTRYWISE and std[a]:
                size = max(size, _FORGOTTEN * std[c] / std[a])
            allowed = step.tolerance * size + step.slack * largest[c] + TINY
            allowed += step.h * (2 * EPS * terms[c] + trial.tolerated.W[a, c] * largest[c])
            worst = max(worst, abs(high[a, c] - trial.low.W[a, c]) / allowed)
    return worst


@kernel
def integrals_error(trial: RadauTrial, total: BackwardSums) -> float:
    """Return the same multiple for the step's share of Σ and b, against their totals so far."""
    n = total.n
    step = trial.step
    generator = trial.generators[0]
    high = trial.high
    foreseen = trial.foreseen
    std = scratch(n)
    noise_terms = scratch(n)  # the size of those in each standard deviation
    largest_std = 0.0
    largest_b = 0.0
    for c in range(n):
        variance = abs(total.Sigma[c, c]) + abs(high.Sigma[c, c])
        std[c] = math.sqrt(max(variance, foreseen.Sigma[c, c]))
        largest_std = max(largest_std, std[c])
        largest_b = max(largest_b, abs(total.b[c]), abs(high.b[c]))
    faint = FAINT if n > LARGEST_ENTRYWISE else 0.0
    worst = 0.0
    for c in range(n):
        noise_terms[c] = 0.0
        forcing_terms = 0.0
        for a in range(n):
            weight = max(abs(total.W[a, c]), abs(high.W[a, c]))
            noise_terms[c] += weight * math.sqrt(step.h * abs(generator.D[a, a]))
            forcing_terms += step.h * weight * abs(generator.f[a])
        size = max(abs(total.b[c]), abs(high.b[c]), foreseen.b[c])
        if not generator.f[c]:
            size = max(size, faint * largest_b)
        if not generator.D[c, c]:
            std[c] = max(std[c], faint * largest_std)
        rounding = 8 * EPS * forcing_terms
        allowed = step.tolerance * size + rounding + step.h * trial.tolerated.b[c] + TINY
        worst = max(worst, abs(high.b[c] - trial.low.b[c]) / (allowed + step.slack * largest_b))
    for a in range(n):
        for c in range(n):
            allowed = step.tolerance * std[a] * std[c] + 8 * EPS * noise_terms[a] * noise_terms[c]
            slack = step.slack * largest_std * largest_std
            allowed += slack + step.h * trial.tolerated.Sigma[a, c] + TINY
            worst = max(worst, abs(high.Sigma[a, c] - trial.low.Sigma[a, c]) / allowed)
    return worst


@kernel
def foresee(trial: RadauTrial) -> None:
    """Keep the sizes that a rejected step found.

    An entry that grows from zero like a high power of h has the same relative error however
    short the step. It is measured instead against the size that it is about to reach.
    """
    sizes = flat(trial.foreseen.values)
    high = flat(trial.high.values)
    low = flat(trial.low.values)
    for i in range(sizes.size):
        sizes[i] = _FORESEEN_SHARE * min(abs(high[i]), abs(low[i]))


@kernel
def tolerate(trial: RadauTrial, most: float) -> bool:
    """Allow from now on twice the error that this step has per unit of time.

    That of W is held relative to its column, up to `most`. Returns whether that is enough.
    """
    high = trial.high
    low = trial.low
    tolerated = trial.tolerated
    scale = 2.0 / trial.step.h
    enough = True
    for c in range(high.n):
        largest = TINY
        for a in range(high.n):
            largest = max(largest, abs(high.W[a, c]))
        for a in range(high.n):
            in_w = scale * abs(high.W[a, c] - low.W[a, c]) / largest
            tolerated.W[a, c] = max(tolerated.W[a, c], min(in_w, most))
            enough &= in_w <= most
            in_sigma = scale * abs(high.Sigma[a, c] - low.Sigma[a, c])
            tolerated.Sigma[a, c] = max(tolerated.Sigma[a, c], in_sigma)
        tolerated.b[c] = max(tolerated.b[c], scale * abs(high.b[c] - low.b[c]))
    return enough
