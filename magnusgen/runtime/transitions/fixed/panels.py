"""The panels of composite Gauss–Legendre quadrature over a step, to round-off.

They end on the coefficients' jumps, and are halved until their polynomial has converged. A caller
loops on `advance`, fills in its integrands at each `node`, and adds them up if they are `accepted`.
"""

import numpy as np
from numpy.polynomial import legendre

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Job, fail, spend
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.runtime.native.records import Record, record
from magnusgen.runtime.plan import pieces
from magnusgen.runtime.transitions.collocation import integration_matrix

NODES = 8
_X, _W = legendre.leggauss(NODES)
POINTS, WEIGHTS = (_X + 1) / 2, _W / 2
RUNNING = integration_matrix(POINTS)
TAIL = np.linalg.inv(legendre.legvander(_X, NODES - 1))[-2:].copy()  # top Legendre coefficients


@record
class Panel(Record):
    """The panel of `length` that starts `done` into the piece from a to b."""

    a: float
    b: float
    whole: float  # the piece's length
    done: float
    length: float
    guess: float  # of the next piece's length
    kept: int  # whether the last panel was accepted
    tries: int  # in this piece
    steps: float
    status: int


@kernel
def advance(job: Job, panel: Panel, t: float, h: float) -> bool:
    """Move to the next panel to try in the step from t. False at its end, and on a failure."""
    if panel.kept:
        last = panel.length == panel.whole - panel.done
        panel.done = panel.whole if last else panel.done + panel.length
    panel.length *= 2.0 if panel.kept else 0.5
    while panel.done >= panel.whole and not panel.status:
        if panel.guess and panel.b == t + h:
            return False
        a = panel.b if panel.guess else t
        b, kind = pieces.next_piece(job, a, t + h, panel.guess or h, h)
        panel.status = pieces.check_piece(job, a, b, kind, t, t + h)
        # The last piece takes up the rounding of t + h, so that the lengths add up to h.
        panel.whole = 0.0 if kind == pieces.SINGULAR else h - (a - t) if b == t + h else b - a
        panel.a, panel.b, panel.done, panel.length, panel.tries = a, b, 0.0, panel.whole, 0
        panel.guess = max(4 * (b - a), 0.25 * (panel.guess or h))
    panel.length = min(panel.length, panel.whole - panel.done)
    panel.tries, panel.steps = panel.tries + 1, panel.steps + 1.0
    panel.status = panel.status or spend(job, panel.steps, (panel.a - t + panel.done) / h, panel.a)
    return not panel.status


@inlined
def node(panel: Panel, i: int) -> float:
    return min(panel.a + (panel.done + POINTS[i] * panel.length), panel.b)


@kernel
def accepted(job: Job, panel: Panel, h: float, values: Array, peaks: Array) -> bool:
    """Whether every column of `values` is resolved, or too small to matter in this step."""
    for i in range(NODES):
        if not la.all_finite(values[i]):
            panel.status = fail(job, abi.NOT_FINITE, node(panel, i))
            return False
    floor, converged, share = 0.0, True, panel.length / h
    for k in range(len(peaks) if panel.tries > 300 else 0):
        floor = max(floor, 1e-14 * peaks[k])
    for k in range(len(peaks)):
        even = odd = size = 0.0
        for i in range(NODES):
            even += TAIL[0, i] * values[i, k]
            odd += TAIL[1, i] * values[i, k]
            size += WEIGHTS[i] * abs(values[i, k])
        peaks[k] = max(peaks[k], share * size)
        tail = abs(even) + abs(odd)
        converged &= tail <= 1e-6 * size + floor + la.TINY or tail * share <= 1e-14 * peaks[k]
    finest = panel.length <= max(64 * la.EPS * abs(panel.a + panel.done), 1e-40 * h)
    panel.kept = converged or finest
    return converged or finest
