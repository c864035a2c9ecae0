"""The panels of composite Gauss–Legendre quadrature over a step, to round-off.

They end on the coefficients' jumps, and are halved until their polynomial has converged. A caller
loops on `next_panel`, fills in its integrands at each `node_time`, and adds them up if
`accept_panel` says so.
"""

import numpy as np
from numpy.polynomial import legendre

from magnusgen.runtime.module.job import Job, count_step, fail
from magnusgen.runtime.module.status import NOT_FINITE
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.runtime.native.linalg import EPS, TINY
from magnusgen.runtime.native.records import Record, record
from magnusgen.runtime.plan.pieces import SINGULAR, check_piece, next_guess, next_piece
from magnusgen.runtime.transitions.collocation import integration_matrix

PANEL_NODES = 8
_ROOTS, _GAUSS_WEIGHTS = legendre.leggauss(PANEL_NODES)
PANEL_POINTS = (_ROOTS + 1) / 2
PANEL_WEIGHTS = _GAUSS_WEIGHTS / 2
PANEL_INTEGRALS = integration_matrix(PANEL_POINTS)
_LAST_TERMS = np.linalg.inv(legendre.legvander(_ROOTS, PANEL_NODES - 1))[-2:].copy()

# Gauss's rule is exact to twice the degree, so with the last Legendre terms this small beside the
# integrand, its own error is near round-off.
_CONVERGED = 1e-6
_NEGLIGIBLE = 1e-14  # beside the largest contribution of any panel
_STRUGGLING = 300  # tries in a piece, after which an integrand is suspected of being round-off
_SHORTEST_IN_FLOATS = 64  # spacings of time
_SHORTEST_SHARE = 1e-40  # of the step, near t = 0


@record
class Panel(Record):
    """The panel of `length` that starts `done` into the piece from a to b."""

    a: float
    b: float
    piece_length: float
    done: float
    length: float
    guess: float  # of the next piece's length; 0 before the first
    accepted: int  # whether the last panel was
    tries: int  # in this piece
    total_tries: float
    status: int


@kernel
def _enter_next_piece(job: Job, panel: Panel, t: float, h: float) -> None:
    """Move to the next piece of the step from t, with one panel across all of it."""
    a = panel.b if panel.guess else t
    guess = panel.guess or h
    b, kind = next_piece(job, a, t + h, guess, h)
    panel.status = check_piece(job, a, b, kind, t, t + h)
    if kind == SINGULAR:
        panel.piece_length = 0.0
    elif b == t + h:  # The last piece takes up the rounding of t + h, so that all add up to h.
        panel.piece_length = h - (a - t)
    else:
        panel.piece_length = b - a
    panel.a = a
    panel.b = b
    panel.done = 0.0
    panel.length = panel.piece_length
    panel.tries = 0
    panel.guess = next_guess(b - a, guess)


@kernel
def next_panel(job: Job, panel: Panel, t: float, h: float) -> bool:
    """Move to the next panel to try in the step from t. Returns False at its end, or on failure."""
    if panel.accepted:
        was_last = panel.length == panel.piece_length - panel.done
        panel.done = panel.piece_length if was_last else panel.done + panel.length
    panel.length *= 2.0 if panel.accepted else 0.5
    while panel.done >= panel.piece_length and not panel.status:
        if panel.guess and panel.b == t + h:
            return False
        _enter_next_piece(job, panel, t, h)
    panel.length = min(panel.length, panel.piece_length - panel.done)
    panel.tries += 1
    panel.total_tries += 1.0
    if not panel.status:
        panel.status = count_step(job, panel.total_tries, (panel.a - t + panel.done) / h, panel.a)
    return not panel.status


@inlined
def node_time(panel: Panel, i: int) -> float:
    """Return the time of the panel's node i."""
    return min(panel.a + (panel.done + PANEL_POINTS[i] * panel.length), panel.b)


@kernel
def accept_panel(job: Job, panel: Panel, h: float, values: Array, peaks: Array) -> bool:
    """Return whether every integrand is resolved, or too small to matter in this step.

    `values` has a row for each node and a column for each integrand. `peaks` keeps each
    integrand's largest contribution so far.
    """
    for i in range(PANEL_NODES):
        if not la.all_finite(values[i]):
            panel.status = fail(job, NOT_FINITE, node_time(panel, i))
            return False
    roundoff = 0.0
    if panel.tries > _STRUGGLING:
        for k in range(len(peaks)):
            roundoff = max(roundoff, _NEGLIGIBLE * peaks[k])
    share = panel.length / h
    converged = True
    for k in range(len(peaks)):
        even = 0.0
        odd = 0.0
        size = 0.0
        for i in range(PANEL_NODES):
            even += _LAST_TERMS[0, i] * values[i, k]
            odd += _LAST_TERMS[1, i] * values[i, k]
            size += PANEL_WEIGHTS[i] * abs(values[i, k])
        peaks[k] = max(peaks[k], share * size)
        tail = abs(even) + abs(odd)
        is_resolved = tail <= _CONVERGED * size + roundoff + TINY
        converged &= is_resolved or tail * share <= _NEGLIGIBLE * peaks[k]
    shortest = max(_SHORTEST_IN_FLOATS * EPS * abs(panel.a + panel.done), _SHORTEST_SHARE * h)
    panel.accepted = converged or panel.length <= shortest
    return panel.accepted != 0
