"""The means and variances of a field's modes, carried through a run's transitions."""

import numpy as np

from magnusgen.runtime.call.checked import Spread
from magnusgen.runtime.model import failures
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.transitions.fields.rates import Rates


def start_spectrum(rates: Rates, cov0: Spread, edges: Array) -> Array:
    if isinstance(cov0, str):
        return rates.variance(edges[:1])[0]
    return np.zeros(rates.modes.count) if cov0 is None else cov0


@np.errstate(all="ignore")
def carried(edges: Array, start: Array, factors: Array, gains: Array) -> Array:
    """x at every edge, along the last axis but one, where x ← factor·x + gain."""
    out = np.empty((*start.shape[:-1], len(edges), start.shape[-1]), start.dtype)
    out[..., 0, :] = start
    for k in range(len(edges) - 1):
        out[..., k + 1, :] = factors[k] * out[..., k, :] + gains[k]
    if not np.isfinite(out[..., -1, :]).all():
        raise failures.overflow(failures.first_overflow(edges, np.moveaxis(out, -2, 0)))
    return out
