"""The tables of a long stepwise run, from a few of its steps.

Where equal steps are short beside the coefficients' time scale, each entry of a table is a smooth
function of the step's number. A panel of steps is then a Chebyshev series through some of them,
if that has converged.
"""

from collections.abc import Callable
from functools import cache, reduce
from operator import or_

import numpy as np
from numpy.polynomial import chebyshev

from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.workspace import flat, scratch
from magnusgen.runtime.paths.systems.steps import FactoredStep, StepTables, StepWeights
from magnusgen.runtime.plan.meshes import Mesh
from magnusgen.runtime.plan.piece_lists import all_pieces
from magnusgen.runtime.plan.pieces import SMOOTH
from magnusgen.runtime.transitions.report import Report

_Tabulate = Callable[[Array, Array, Array], tuple[StepTables, Array]]

_FEWEST_STEPS = 4096  # in a chunk; with fewer, finding them all is as quick
_FEWEST_LEFT = 2048  # steps, for which one more size of panel is worth trying
_PANELS = ((2048, 32), (128, 14))  # steps and nodes, in the order in which they are tried
_NODES_A_PIECE = 3  # that a panel must have, so that nothing can hide between them
_TOLERANCE = 1e-10
_LARGEST_ROUNDING = 1e-5  # of a step's length by that of its times


@cache
def _chebyshev_rule(steps: int, count: int) -> tuple[Array, Array, Array]:
    """Return the nodes, and the maps from values there to the last two terms and to all steps."""
    nodes = np.round((chebyshev.chebpts2(count) + 1) * (steps - 1) / 2).astype(int)
    basis = chebyshev.chebvander(np.linspace(-1, 1, steps), count - 1)
    to_terms = np.linalg.inv(basis[nodes])
    return nodes, to_terms[-2:], (basis @ to_terms).T.copy()


def _smooth_panels(
    mesh: Mesh, firsts: Array, steps: int, nodes: int, piece_ends: Array, piece_kinds: Array
) -> tuple[Array, Array]:
    """Say which panels hold equal steps and hide nothing, and how much their steps are rounded."""
    starts = mesh.times(firsts)
    stops = mesh.times(firsts + steps)
    rounding = 4 * EPS * np.maximum(np.abs(starts), np.abs(stops)) * steps / (stops - starts)

    first_piece = np.searchsorted(piece_ends, starts)
    last_piece = np.searchsorted(piece_ends, stops)
    jumps_before = np.append(0, np.cumsum(piece_kinds != SMOOTH))
    is_resolved = last_piece - first_piece <= nodes // _NODES_A_PIECE
    has_no_jump = jumps_before[first_piece] == jumps_before[last_piece]

    first = mesh.interval_of(firsts)
    last = mesh.interval_of(firsts + steps - 1)
    used = slice(first[0], last[-1] + 2)
    h = np.diff(mesh.edges[used]) / np.diff(mesh.steps_before[used])
    changes_before = np.append(0, np.cumsum(np.abs(np.diff(h)) > rounding.max() * h[1:]))
    is_even = changes_before[first - first[0]] == changes_before[last - first[0]]
    return is_even & is_resolved & has_no_jump & (rounding < _LARGEST_ROUNDING), rounding


@entry
def _interpolate(table: Array, panels: Array, known: Array, to_steps: Array) -> None:
    """Fill the panels' rows of a table. `known` has shape (panels, nodes, entries of a row).

    Differences from the first node are interpolated, so that a constant entry stays exact.
    """
    steps = to_steps.shape[1]
    entries = known.shape[2]
    column = scratch(steps)
    for i in range(len(panels)):
        rows = flat(table[panels[i] * steps :])
        la.assign(rows[:entries], 1.0, known[i, 0])
        filled = entries
        while filled < steps * entries:  # The steps are a power of two.
            la.assign(rows[filled : 2 * filled], 1.0, rows)
            filled *= 2
        for e in range(entries):
            first = known[i, 0, e]
            varies = False
            la.clear(column)
            for node in range(1, len(to_steps)):
                if known[i, node, e] != first:
                    la.add(column, known[i, node, e] - first, to_steps[node])
                    varies = True
            for k in range(steps if varies else 0):
                rows[k * entries + e] += column[k]


def _for_one_row(
    model: Model, tabulate: _Tabulate, mesh: Mesh, chunk: range, values: Array
) -> StepTables:
    """Return the chunk's tables for one row of values: by panels where they serve, else exactly."""
    report = Report()
    n = model.n + model.drivers
    heights = [kind.shape(n)[0] for kind in (FactoredStep, StepWeights)]

    def exactly(steps: Array) -> tuple[Array, Array]:
        nonlocal report
        found, _ = tabulate(values[None], mesh.times(steps), mesh.times(steps + 1))
        report |= found.report
        shape = len(steps), -1, n  # which joins the halves of a step
        return found.steps.reshape(shape), found.weights.reshape(shape)

    span = mesh.times(np.array([chunk.start, chunk.stop]))
    pieces = all_pieces(model, model.vector(values), *span)
    tables = [np.empty((len(chunk), model.parts * height, n)) for height in heights]
    missing = np.ones(len(chunk), bool)
    for steps, count in _PANELS:
        by_panel = missing[: len(chunk) // steps * steps].reshape(-1, steps)
        panels = np.flatnonzero(by_panel[:, 0])
        if len(panels) * steps < _FEWEST_LEFT:
            continue
        smooth, rounding = _smooth_panels(mesh, chunk.start + steps * panels, steps, count, *pieces)
        panels = panels[smooth]
        if not len(panels):
            continue
        nodes, to_last_terms, to_steps = _chebyshev_rule(steps, count)
        at_nodes = exactly((chunk.start + steps * panels[:, None] + nodes).ravel())
        known = [x.reshape(len(panels), count, -1) for x in at_nodes]
        entries = np.concatenate(known, 2)
        allowed = (_TOLERANCE + rounding[smooth, None]) * np.abs(entries).max(1)
        converged = (np.abs(to_last_terms @ entries).sum(1) <= allowed).all(1)
        # What varies by no more than the tolerance, as S does beside a tone in f, is constant.
        is_constant = np.ptp(entries, axis=1) <= allowed
        entries = np.where(is_constant[:, None], entries.mean(1, keepdims=True), entries)
        for table, x in zip(
            tables, np.split(entries[converged], [known[0].shape[2]], 2), strict=True
        ):
            _interpolate(table, panels[converged], x.copy(), to_steps)
        by_panel[panels[converged]] = False
    rest = np.flatnonzero(missing)
    if len(rest):
        tables[0][rest], tables[1][rest] = exactly(chunk.start + rest)
    return StepTables(
        tables[0].reshape(1, -1, heights[0], n), tables[1].reshape(1, -1, heights[1], n), report
    )


def interpolated_tables(
    model: Model, tabulate: _Tabulate, mesh: Mesh, chunk: range, values: Array
) -> StepTables:
    """Return the tables for every step of a chunk, and every row of values."""
    if len(chunk) < _FEWEST_STEPS:
        times = mesh.times(np.arange(chunk.start, chunk.stop + 1))
        return tabulate(values, times[:-1], times[1:])[0]
    rows = [_for_one_row(model, tabulate, mesh, chunk, row) for row in values]
    if len(rows) == 1:
        return rows[0]
    steps, weights, reports = zip(*rows, strict=True)
    return StepTables(np.concatenate(steps), np.concatenate(weights), reduce(or_, reports))
