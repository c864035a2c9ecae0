"""The means and variances of a field's modes, carried through a run's transitions."""

import numpy as np

from magnusgen.runtime.arguments.starts import StartCovariance
from magnusgen.runtime.module.failures import require_no_overflow
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.transitions.fields.rates import ModeRates


def start_spectrum(rates: ModeRates, cov0: StartCovariance, edges: Array) -> Array:
    """Return the variance of each held mode at the first edge."""
    if isinstance(cov0, str):
        return rates.variance(edges[:1])[0]
    return np.zeros(rates.modes.count) if cov0 is None else cov0


@np.errstate(all="ignore")
def carry_modes(edges: Array, start: Array, factors: Array, gains: Array) -> Array:
    """Return x at every edge, along the last axis but one, where x ← factors[k]·x + gains[k]."""
    out = np.empty((*start.shape[:-1], len(edges), start.shape[-1]), start.dtype)
    out[..., 0, :] = start
    for k in range(len(edges) - 1):
        out[..., k + 1, :] = factors[k] * out[..., k, :] + gains[k]
    if not np.isfinite(out[..., -1, :]).all():
        require_no_overflow(edges, np.moveaxis(out, -2, 0))
    return out
