"""From transitions to steps: each Σ is replaced by a factor F.

Directions whose variance is within round-off of zero get no noise, and so are conserved.
"""

import numpy as np

from magnusgen.runtime.model.model import UNROLLED
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.tracing.compiling import run_traced
from magnusgen.runtime.native.tracing.control import loop
from magnusgen.runtime.native.tracing.elementary import sqrt
from magnusgen.runtime.native.tracing.memory import Memory, Source
from magnusgen.runtime.native.tracing.values import WIDTH, Number, Truth, maximum, negated, where
from magnusgen.runtime.paths.systems.course import Step
from magnusgen.runtime.transitions.magnus.algebra import each, symmetric, variance_floor


@entry
def factor_each(stack: Array, floors: Array) -> float:
    """Returns how indefinite the worst was."""
    steps, worst = view(Step, stack), 0.0
    for k in range(len(floors)):
        worst = max(worst, la.factor_in_place(steps[k].F, floors[k]))
    return worst


def _cholesky(sigma: Array, floor: Number) -> Array:
    """`linalg.factor_covariance` in lanes, each of which picks its own pivots."""
    n, out = len(sigma), np.zeros_like(sigma)
    spread = each(lambda x: where(x > 1e-305, sqrt(x), 0.0), sigma.diagonal())
    scale = each(lambda x: where(x > 0.0, 1.0 / x, 0.0), spread)
    rest = symmetric(n, lambda i, j: sigma[i, j] * scale[i] * scale[j])
    for _ in range(n):
        least, taken, chosen = maximum(*rest.diagonal()) * 0.1, False, list[Truth]()
        for k in range(n):
            chosen.append((rest[k, k] >= least) & (rest[k, k] > floor) & negated(taken))
            taken = chosen[k] | taken
        pivot, column = 1.0, np.zeros(n, object)
        for k in range(n):
            pivot = where(chosen[k], rest[k, k], pivot)
            column = each(where, chosen[k], rest[k], column)
        column = column * (1.0 / sqrt(pivot))
        for k in range(n):
            out[:, k] = each(where, chosen[k], column, out[:, k])
        rest = symmetric(
            n, lambda i, j, r=rest, c=column, x=chosen: where(x[i] | x[j], 0, r[i, j] - c[i] * c[j])
        )
    return out * spread[:, None]


def _in_lanes(n: int, steps: Memory, exposure: Memory) -> None:
    places = Step(np.arange(np.prod(Step.shape(n))).reshape(Step.shape(n)))
    for first in loop(exposure.shape[0], WIDTH):
        items = [(first + lane).capped(exposure.shape[0] + -1) for lane in range(WIDTH)]
        own = Source([steps + item * places.values.size for item in items])
        sigma = symmetric(n, lambda i, j, own=own: own[places.F[i, j]])
        factor = _cholesky(sigma, variance_floor(Source([exposure + item for item in items])[0]))
        for at, x in zip(places.F.flat, factor.flat, strict=True):
            own[at] = x


def factor(steps: Step, exposure: Array) -> None:
    if steps.n > UNROLLED:
        factor_each(steps.values, each(variance_floor, exposure.ravel()).astype(float))
    else:
        run_traced(_in_lanes, steps.n, WIDTH, steps.values, exposure.flatten())
