"""The tables of a long walk, from a few of its steps.

Where equal steps are short beside the coefficients' time scale, each entry of a table is a smooth
function of the step's number. A panel of steps is then a Chebyshev series through some of them,
if that has converged.
"""

from collections.abc import Callable
from functools import cache, reduce
from operator import or_

import numpy as np
from numpy.polynomial import chebyshev

from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, flat, scratch
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.paths.walks.tables import Tables
from magnusgen.runtime.plan import pieces
from magnusgen.runtime.plan.cuts import cut
from magnusgen.runtime.plan.grids import Grid

Tabulated = Callable[[Array, Array, Array], tuple[Tables, Array]]
_WORTHWHILE = 4096  # steps
_PANELS = ((2048, 32), (128, 14))  # steps and nodes, in the order in which they are tried
_TOLERANCE = 1e-10


@cache
def _rule(steps: int, count: int) -> tuple[Array, Array, Array]:
    """The nodes, and matrices from values there to the last two terms and to all steps."""
    nodes = np.round((chebyshev.chebpts2(count) + 1) * (steps - 1) / 2).astype(int)
    basis = chebyshev.chebvander(np.linspace(-1, 1, steps), count - 1)
    terms = np.linalg.inv(basis[nodes])
    return nodes, terms[-2:], (basis @ terms).T.copy()


def _smooth(
    grid: Grid, firsts: Array, steps: int, ends: Array, kinds: Array
) -> tuple[Array, Array]:
    """Which panels hold equal steps and hide nothing, and the relative rounding of their steps."""
    starts, stops = grid.times(firsts), grid.times(firsts + steps)
    early, late = np.searchsorted(ends, starts), np.searchsorted(ends, stops)
    breaks = np.append(0, np.cumsum(kinds != pieces.SMOOTH))
    rounding = 4 * EPS * np.maximum(np.abs(starts), np.abs(stops)) * steps / (stops - starts)
    first, last = grid.stretch(firsts), grid.stretch(firsts + steps - 1)
    used = slice(first[0], last[-1] + 2)
    h = np.diff(grid.edges[used]) / np.diff(grid.taken[used])
    changes = np.append(0, np.cumsum(np.abs(np.diff(h)) > rounding.max() * h[1:]))
    equal = changes[first - first[0]] == changes[last - first[0]]
    return equal & (late - early <= dict(_PANELS)[steps] // 3) & (breaks[early] == breaks[late]) & (
        rounding < 1e-5
    ), rounding


@entry
def _fill(table: Array, panels: Array, known: Array, spread: Array) -> None:
    """`known` has the entries of a table's row, for each of the panels and each node."""
    steps, entries = spread.shape[1], known.shape[2]
    column = scratch(steps)
    for i in range(len(panels)):
        rows = flat(table[panels[i] * steps :])
        for e in range(entries):
            la.clear(column)
            first = known[i, 0, e]
            for node in range(1, len(spread)):
                if known[i, node, e] != first:
                    la.add(column, known[i, node, e] - first, spread[node])
            for k in range(steps):
                rows[k * entries + e] = first + column[k]


def _for_row(model: Model, tabulated: Tabulated, grid: Grid, leg: range, values: Array) -> Tables:
    def exact(steps: Array) -> Tables:
        return tabulated(values[None], grid.times(steps), grid.times(steps + 1))[0]

    span = grid.times(np.array([leg.start, leg.stop]))
    ends, kinds = cut(model, model.vector(values), *span)
    left, parts = np.ones(len(leg), bool), []
    tables = [np.empty((len(leg), rows, model.n)) for rows in (2 * model.n + 1, 3 * model.n)]
    for steps, count in _PANELS:
        if len(panels := np.flatnonzero(left[: len(leg) // steps * steps : steps])) * steps < 2048:
            continue
        smooth, rounding = _smooth(grid, leg.start + steps * panels, steps, ends, kinds)
        if not len(panels := panels[smooth]):
            continue
        nodes, tail, spread = _rule(steps, count)
        parts.append(exact((leg.start + steps * panels[:, None] + nodes).ravel()))
        known = [x.reshape(len(panels), count, -1) for x in parts[-1][:2]]
        both, allowed = np.concatenate(known, 2), _TOLERANCE + rounding[smooth, None]
        good = (np.abs(tail @ both).sum(1) <= allowed * np.abs(both).max(1)).all(1)
        for table, x in zip(tables, known, strict=True):
            _fill(table, panels[good], x[good], spread)
        left[: len(leg) // steps * steps].reshape(-1, steps)[panels[good]] = False
    if len(rest := np.flatnonzero(left)):
        parts.append(exact(leg.start + rest))
        tables[0][rest], tables[1][rest] = parts[-1].steps[0], parts[-1].weights[0]
    return Tables(tables[0][None], tables[1][None], reduce(or_, [x.report for x in parts]))


def interpolated(
    model: Model, tabulated: Tabulated, grid: Grid, leg: range, values: Array
) -> Tables:
    """The tables for every step of the leg."""
    if len(leg) < _WORTHWHILE:
        times = grid.times(np.arange(leg.start, leg.stop + 1))
        return tabulated(values, times[:-1], times[1:])[0]
    rows = [_for_row(model, tabulated, grid, leg, row) for row in values]
    if len(rows) == 1:
        return rows[0]
    steps, weights, reports = zip(*rows, strict=True)
    return Tables(np.concatenate(steps), np.concatenate(weights), reduce(or_, reports))
