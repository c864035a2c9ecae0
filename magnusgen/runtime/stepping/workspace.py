"""Scratch memory for the stepping kernels, which allocate none themselves.

A generator (L, D, f) and a transition (S, Σ, b) share one layout, the triple: an array of
shape (2n + 1, n) that stacks the first matrix, the second matrix and the vector.
"""

from typing import NamedTuple

import numba
import numpy as np

from magnusgen.runtime.abi import MODEL_TYPE, Array, Record
from magnusgen.runtime.native.references import Reference

STAGES = 5  # of the Radau IIA step
NODES = 8  # of a Gauss–Legendre panel
SAMPLES = 9  # of the features on a piece
POWERS = 14  # of |L|, in the estimate of its rate

STATE = np.dtype(
    [
        (name, np.float64)
        for name in (
            "rtol",
            "jitter",  # relative disturbance of L, to measure the effect of round-off
            "budget",  # steps left before the work should move off the caller's thread
            "time",  # of a failure
            "value",  # that goes with a failure
            "exposure",  # the factor by which this gap may amplify round-off
            "growth",  # the largest factor by which any stretch of this gap grows a state
            "h",  # the adaptive step to try next
            "stride",  # h·rate of the last adaptive step
            "steps",  # tried in this gap
            "rise",  # the logarithm of the growth that is certain in the latest stretch
            "reach",  # the largest h·rate of any fixed step
            "reach_time",
            "indefinite",  # the lowest scaled eigenvalue bound of any fixed step's Σ
            "indefinite_time",
        )
    ],
    align=True,
)


class Workspace(NamedTuple):
    state: Array  # one STATE record
    stop: Array  # one flag, shared between threads
    triples: Array  # for the adaptive step and the exponential
    panel: Array  # triples for the fixed step
    squares: Array
    noise: Array
    vectors: Array
    system: Array  # the stage equations
    pivots: Array
    samples: Array  # of the features
    scalars: Array  # of the basis functions


@numba.extending.register_jitable
def allocate(model: Record, stop: Array, fixed: bool) -> Workspace:
    """Room for one thread. Pages that a run never touches cost nothing."""
    n, count = int(model["size"]), int(model["basis_size"])
    unknowns = STAGES * n
    panel = 8 + NODES * (1 if model["terms"] < 4 else 7) if fixed else 0
    return Workspace(
        np.zeros(1, STATE),
        stop,
        np.empty((STAGES + 6, 2 * n + 1, n)),
        np.empty((panel, 2 * n + 1, n)),
        np.empty((2 * STAGES + 6, n, n)),
        np.empty((n, max(model["noise_columns"], 1))),
        np.empty((POWERS + 6, n)),
        np.empty(unknowns * (unknowns + n)),
        np.empty(unknowns + 1, np.int32),
        np.empty((SAMPLES + 1, model["feature_ends"][-1])),
        np.empty((NODES + 4 + 2 * count, count)),
    )


_REAL = numba.float64
WORKSPACE_TYPE = numba.types.NamedTuple(
    (
        numba.from_dtype(STATE)[::1],
        numba.int64[::1],
        *[_REAL[:, :, ::1]] * 3,
        *[_REAL[:, ::1]] * 2,
        _REAL[::1],
        numba.int32[::1],
        *[_REAL[:, ::1]] * 2,
    ),
    Workspace,
)

# (model, p, work, t0, t1, out): what the kernels that fill a triple for an interval take.
INTERVAL = (MODEL_TYPE, _REAL[::1], Reference(WORKSPACE_TYPE), _REAL, _REAL)
TRIPLE = _REAL[:, ::1]
