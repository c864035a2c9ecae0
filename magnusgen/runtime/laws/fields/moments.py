"""The means and covariances of a field's modes, carried through a run's steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from magnusgen.runtime.module.failures import require_no_overflow
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.transitions.fields.stacks import acted, sandwich
from magnusgen.runtime.transitions.fields.steps import FieldSteps


def _carried(
    edges: Array, start: Array, advance: Callable[[int, Array], Array], kind: Any
) -> Array:
    out = np.empty((len(edges), *start.shape), kind)
    out[0] = start
    with np.errstate(all="ignore"):
        for k in range(len(edges) - 1):
            out[k + 1] = advance(k, out[k])
    if not np.isfinite(out[-1]).all():
        require_no_overflow(edges, out)
    return out


def carry_means(edges: Array, steps: FieldSteps, starts: Array, is_forced: bool = True) -> Array:
    """Return each start's mean at every edge, with the shape (starts, edges, states, modes)."""

    def advance(k: int, mean: Array) -> Array:
        moved = acted(steps.S[steps.index[k]], mean)
        return moved + steps.b[steps.index[k]] if is_forced else moved

    kind = np.result_type(starts, steps.S, steps.b)
    return _carried(edges, starts, advance, kind).swapaxes(0, 1)


def carry_covariances(edges: Array, steps: FieldSteps, start: Array | None) -> Array:
    """Return the modes' covariances at every edge, from those at the first, if any."""
    added = steps.Sigma
    start = np.zeros(added.shape[1:]) if start is None else start

    def advance(k: int, cov: Array) -> Array:
        return sandwich(steps.S[steps.index[k]], cov) + added[steps.index[k]]

    if len(start) == 1:  # A variance is real.
        start, added = start.real, added.real
        return _carried(edges, start, advance, float)
    return _carried(edges, start, advance, np.result_type(start, added))
