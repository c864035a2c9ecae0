"""The error of a step under trial, measured entry by entry so that units do not matter."""

import math

from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import flat, scratch
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.transitions.radau.step import ENTRYWISE, Sums, Trial


@kernel
def propagator_error(trial: Trial, total: Sums) -> float:
    """The difference between the two estimates of W, as a multiple of what is allowed."""
    n, step, drift, high = total.n, trial.step, trial.generators[0].L, trial.high.W
    largest, rounding, worst = scratch(n), scratch(n), 0.0
    spread = scratch(n)
    la.clear(largest)
    for a in range(n):
        spread[a] = math.sqrt(abs(total.Sigma[a, a])) if trial.generators[0].D[a, a] else 0.0
        for c in range(n):
            largest[c] = max(largest[c], abs(high[a, c]))
    for a in range(n):
        la.clear(rounding)
        for b in range(n):
            if drift[b, a] != 0.0:
                for c in range(n):
                    rounding[c] += abs(drift[b, a] * high[b, c])
        for c in range(n):
            size = max(abs(total.W[a, c]), abs(high[a, c]), trial.seen.W[a, c])
            if n > ENTRYWISE and a != c and drift[c, a] == 0.0:
                size = max(size, largest[c])
            if n > ENTRYWISE and spread[a]:  # Little is left of the start beside the noise.
                size = max(size, 1e-12 * spread[c] / spread[a])
            allowed = step.tolerance * size + step.slack * largest[c] + la.TINY
            allowed += step.h * (2 * la.EPS * rounding[c] + trial.noise.W[a, c] * largest[c])
            worst = max(worst, abs(high[a, c] - trial.low.W[a, c]) / allowed)
    return worst


@kernel
def sums_error(trial: Trial, total: Sums) -> float:
    """The same for the step's share of Σ and b, against their totals so far."""
    n = total.n
    step = trial.step
    generator = trial.generators[0]
    high = trial.high
    seen = trial.seen
    spread, kick = scratch(n), scratch(n)
    widest = furthest = worst = 0.0
    for c in range(n):
        spread[c] = math.sqrt(max(abs(total.Sigma[c, c]) + abs(high.Sigma[c, c]), seen.Sigma[c, c]))
        widest = max(widest, spread[c])
        furthest = max(furthest, abs(total.b[c]), abs(high.b[c]))
    faint = 1e-6 if n > ENTRYWISE else 0.0
    for c in range(n):
        kick[c] = push = 0.0
        for a in range(n):
            weight = max(abs(total.W[a, c]), abs(high.W[a, c]))
            kick[c] += weight * math.sqrt(step.h * abs(generator.D[a, a]))
            push += step.h * weight * abs(generator.f[a])
        size = max(abs(total.b[c]), abs(high.b[c]), seen.b[c])
        size = size if generator.f[c] else max(size, faint * furthest)
        allowed = step.tolerance * size + 8 * la.EPS * push + step.h * trial.noise.b[c] + la.TINY
        worst = max(worst, abs(high.b[c] - trial.low.b[c]) / (allowed + step.slack * furthest))
        spread[c] = spread[c] if generator.D[c, c] else max(spread[c], faint * widest)
    for a in range(n):
        for c in range(n):
            allowed = step.tolerance * spread[a] * spread[c] + 8 * la.EPS * kick[a] * kick[c]
            allowed += step.slack * widest * widest + step.h * trial.noise.Sigma[a, c] + la.TINY
            worst = max(worst, abs(high.Sigma[a, c] - trial.low.Sigma[a, c]) / allowed)
    return worst


@kernel
def remember(trial: Trial) -> None:
    """Keep the sizes that a rejected step found.

    An entry that grows from zero like a high power of h has the same relative error however
    short the step. It is measured instead against the size that it is about to reach.
    """
    sizes, high, low = flat(trial.seen.values), flat(trial.high.values), flat(trial.low.values)
    for i in range(sizes.size):
        sizes[i] = 0.1 * min(abs(high[i]), abs(low[i]))


@kernel
def tolerate(trial: Trial, most: float) -> bool:
    """Allow from now on the error that this step has per unit of time.

    That of W is held relative to its column, up to `most`. Returns whether that is enough.
    """
    high, low, noise, scale, enough = trial.high, trial.low, trial.noise, 2.0 / trial.step.h, True
    for c in range(high.n):
        largest = la.TINY
        for a in range(high.n):
            largest = max(largest, abs(high.W[a, c]))
        for a in range(high.n):
            found = scale * abs(high.W[a, c] - low.W[a, c]) / largest
            noise.W[a, c], enough = max(noise.W[a, c], min(found, most)), enough and found <= most
            found = scale * abs(high.Sigma[a, c] - low.Sigma[a, c])
            noise.Sigma[a, c] = max(noise.Sigma[a, c], found)
        noise.b[c] = max(noise.b[c], scale * abs(high.b[c] - low.b[c]))
    return enough
