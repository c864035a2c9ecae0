"""How kernels see a model: one record of sizes, options and routine addresses."""

from typing import Any

import numba
import numpy as np

Array = np.ndarray
Record = Any

LANES = 256  # Paths in a block.

NOISES = ("none", "C", "Q", "QQT")
NO_NOISE, NOISE_C, NOISE_Q, NOISE_QQT = range(4)

METHODS = ("magnus", "euler", "euler-balanced")
MAGNUS, EULER, EULER_BALANCED = range(3)

# What a feature's value says about the coefficients; see stepping/pieces.py.
FEATURES = ("switch", "stair", "phase", "bump", "exponent", "denominator")
SWITCH, STAIR, PHASE, BUMP, EXPONENT, DENOMINATOR = range(6)

# What a kernel returns. All but the first three are failures, explained in failures.py.
(
    DONE,
    STOPPED,
    OVER_BUDGET,
    NOT_FINITE,
    POLE,
    OVERFLOW,
    UNRESOLVED,
    TOO_MANY_STEPS,
    UNKEEPABLE,
    INVALID_NOISE,
    INDEFINITE,
    BLOWN_UP,
) = range(12)

REAL, INT = numba.float64, numba.int64
VECTOR, MATRIX = REAL[::1], REAL[:, ::1]

ROUTINES: dict[str, tuple[Any, ...]] = {
    "coefficients": (REAL, VECTOR, MATRIX, VECTOR),
    "noise": (REAL, VECTOR, MATRIX),
    "noise_rate": (REAL, VECTOR, MATRIX),
    "features": (REAL, VECTOR, VECTOR),
    "basis": (REAL, VECTOR, VECTOR),
    "integrals": (REAL, REAL, VECTOR, VECTOR, MATRIX),
    "omega1": (VECTOR, VECTOR, MATRIX, MATRIX, VECTOR),
    "omega2": (MATRIX, VECTOR, MATRIX, MATRIX, VECTOR),
    "advance": (MATRIX, VECTOR, VECTOR, INT),
    "accumulate": (VECTOR, VECTOR, MATRIX, INT),
    "force": (REAL, VECTOR, VECTOR, VECTOR, INT),
    "integrands": (REAL, VECTOR, VECTOR, VECTOR, INT),
    "observe": (REAL, VECTOR, VECTOR, VECTOR, INT),
    "barriers": (REAL, VECTOR, MATRIX, VECTOR, VECTOR, INT),
}

_NUMBERS = (
    "n",  # states
    "size",  # rows of the linear system: the states, and two for each that feels a force
    "noise_kind",
    "noise_columns",
    "constant",
    "method",
    "terms",  # Magnus terms kept
    "pade_p",
    "pade_q",
    "midpoint_forcing",
    "basis_size",
    "integrand_count",
    "observable_count",
    "barrier_count",
)
# Parts of the runtime that not every call needs are reached by address too, and compiled late.
_LATE = ("fixed_gap", "accurate_gap", "magnus_exponent", "walk", "first_jump", "add_jump")

MODEL = np.dtype(
    [(name, np.int64) for name in (*_NUMBERS, *ROUTINES, *_LATE)]
    + [("feature_ends", np.int64, (len(FEATURES),))],
    align=True,
)
MODEL_TYPE = numba.from_dtype(MODEL)
