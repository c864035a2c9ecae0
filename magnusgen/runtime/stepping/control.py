"""The error of an adaptive step, measured entry by entry so that units do not matter."""

import math

from magnusgen.runtime.abi import Array
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.stepping import linalg as la
from magnusgen.runtime.stepping.workspace import POWERS, Workspace

ENTRYWISE = (
    16  # In larger systems, indirect couplings are measured against the largest in their row.
)


@kernel
def propagator_error(
    start: Array, high: Array, low: Array, seen: Array, noise: Array, h: float, tolerance: float,
    slack: float, work: Workspace,
) -> float:  # fmt: skip
    """The difference between two estimates of W, as a multiple of what is allowed."""
    n, drift = start.shape[1], work.triples[0]
    largest, rounding = work.vectors[POWERS + 3], work.vectors[POWERS + 4]
    for c in range(n):
        largest[c] = 0.0
    for a in range(n):
        for c in range(n):
            largest[c] = max(largest[c], abs(high[a, c]))
    worst = 0.0
    for a in range(n):
        for c in range(n):
            rounding[c] = 0.0
        for b in range(n):
            if drift[b, a] != 0.0:
                for c in range(n):
                    rounding[c] += abs(drift[b, a] * high[b, c])
        for c in range(n):
            size = max(abs(start[a, c]), abs(high[a, c]), seen[a, c])
            if n > ENTRYWISE and a != c and drift[c, a] == 0.0:
                size = max(size, largest[c])
            allowed = tolerance * size + slack * largest[c] + la.TINY
            allowed += h * (2 * la.EPS * rounding[c] + noise[a, c] * largest[c])
            worst = max(worst, abs(high[a, c] - low[a, c]) / allowed)
    return worst


@kernel
def sums_error(
    total: Array, high: Array, low: Array, seen: Array, noise: Array, h: float, tolerance: float,
    slack: float, work: Workspace,
) -> float:  # fmt: skip
    """The same for the step's share of Σ and b, against their totals so far."""
    n, generator = total.shape[1], work.triples[0]
    spread, kick = work.vectors[POWERS + 3], work.vectors[POWERS + 4]
    widest = furthest = worst = 0.0
    for c in range(n):
        spread[c] = math.sqrt(max(abs(total[n + c, c]) + abs(high[n + c, c]), seen[n + c, c]))
        widest = max(widest, spread[c])
        furthest = max(furthest, abs(total[2 * n, c]), abs(high[2 * n, c]))
    faint = 1e-6 if n > ENTRYWISE else 0.0
    for c in range(n):
        kick[c] = push = 0.0
        for a in range(n):
            weight = max(abs(total[a, c]), abs(high[a, c]))
            kick[c] += weight * math.sqrt(h * abs(generator[n + a, a]))
            push += h * weight * abs(generator[2 * n, a])
        size = max(abs(total[2 * n, c]), abs(high[2 * n, c]), seen[2 * n, c], faint * furthest)
        allowed = tolerance * size + 8 * la.EPS * push + h * noise[2 * n, c] + la.TINY
        allowed += slack * furthest
        worst = max(worst, abs(high[2 * n, c] - low[2 * n, c]) / allowed)
        spread[c] = max(spread[c], faint * widest)
    for a in range(n):
        for c in range(n):
            allowed = tolerance * spread[a] * spread[c] + 8 * la.EPS * kick[a] * kick[c]
            allowed += slack * widest * widest + h * noise[n + a, c] + la.TINY
            worst = max(worst, abs(high[n + a, c] - low[n + a, c]) / allowed)
    return worst


@kernel
def remember(seen: Array, high: Array, low: Array) -> None:
    """Keep the sizes that a rejected step found.

    An entry that grows from zero like a high power of h has the same relative error however
    short the step. It is measured instead against the size that it is about to reach.
    """
    sizes, first, second = la.flat(seen), la.flat(high), la.flat(low)
    for i in range(sizes.size):
        sizes[i] = 0.1 * min(abs(first[i]), abs(second[i]))


@kernel
def tolerate(noise: Array, high: Array, low: Array, h: float, most: float) -> bool:
    """Allow from now on the error that this step has per unit of time.

    That of W is held relative to its column, up to `most`. Returns whether that is enough.
    """
    n, enough = high.shape[1], True
    for c in range(n):
        largest = la.TINY
        for a in range(n):
            largest = max(largest, abs(high[a, c]))
        for a in range(2 * n + 1):
            found = 2.0 * abs(high[a, c] - low[a, c]) / (h * (largest if a < n else 1.0))
            noise[a, c] = max(noise[a, c], min(found, most) if a < n else found)
            enough &= a >= n or found <= most
    return enough


@kernel
def accept(total: Array, high: Array) -> None:
    n = total.shape[1]
    for a in range(n):
        for c in range(n):
            total[a, c] = high[a, c] if abs(high[a, c]) > la.TINY else 0.0
    la.add(total[n:], 1.0, high[n:])
