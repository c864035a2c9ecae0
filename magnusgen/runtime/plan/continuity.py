"""Refusing a run on which a frame, or something that was differentiated, jumps.

Such a jump is a kick that the coefficients do not hold. It can only lie where a piece ends, and it
shows as a change across that time which does not shrink as the two sides close in.
"""

import math

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.piece_lists import pieces_in_chunks
from magnusgen.runtime.plan.pieces import SMOOTH

_NEAR = 1e-9  # of the longest piece: how closely the two sides are taken,
_NEAR_IN_FLOATS = 256  # but no closer than this many spacings of time
_FAR = 1000  # times as far; there a continuous function changes at least twice as much
_SMALLEST_JUMP = 1e-6  # of the expression's size


def _require_no_jump(model: Model, p: Array, t: float, near: float) -> None:
    values = np.zeros((4, len(model.continuous)))
    for row, offset in zip(values, (-_FAR * near, -near, near, _FAR * near), strict=True):
        model.routine["continuous"](t + offset, p, row)
    far_before, before, after, far_after = values
    change = np.abs(after - before)
    jumps = change > np.maximum(
        np.abs(far_after - far_before) / 2, _SMALLEST_JUMP * np.abs(values).max(0)
    )
    if jumps.any():
        i = jumps.argmax()
        t = 0.0 if abs(t) < near else t  # so that the message says 0, and not 1e-30
        raise IntegrationError(
            f"{model.continuous[i]} jumps from {before[i]:.4g} to {after[i]:.4g} at t = {t:.9g}, "
            "as at a branch cut or a pole; write it in a form that is continuous there, such as an "
            "angle that is not wrapped, or run the two sides apart"
        )


@np.errstate(invalid="ignore")
def require_continuity(model: Model, p: Array, t0: float, t1: float) -> None:
    """Refuse the times after t0, up to t1, if one of the model's `continuous` jumps in them."""
    if not model.continuous or not t0 < t1:
        return
    longest = 0.0
    reached = t0
    for ends, kinds in pieces_in_chunks(model.with_continuity_features, p, t0, t1):
        longest = max(longest, np.diff(ends, prepend=reached).max())
        reached = ends[-1]
        for t in ends[(kinds != SMOOTH) | (ends == t1)].tolist():
            near = max(_NEAR * longest, _NEAR_IN_FLOATS * math.ulp(t))
            if t - t0 > near:
                _require_no_jump(model, p, t, near)
