"""Laying out a run's course. A long walk comes in legs, so that its memory is flat."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.call.tasks import require_memory
from magnusgen.runtime.laws.starts import start_covariances
from magnusgen.runtime.laws.systems import require_stable
from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.paths.batches import Ensemble
from magnusgen.runtime.paths.systems.course import Course, Step
from magnusgen.runtime.paths.systems.factors import factor, factor_each
from magnusgen.runtime.paths.walks.interpolation import interpolated
from magnusgen.runtime.paths.walks.tables import Tables, tabulate
from magnusgen.runtime.plan.gaps import between_outputs
from magnusgen.runtime.plan.grids import Grid
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.trust import transitions

Leg = tuple[Course, Report]
_NO_PLACES = np.empty(0, np.int64)


def leg_length(model: Model) -> int:
    """In steps. A constant system has no table to bound, but shows its progress between legs."""
    return 2**22 if model.constant else 2 ** max(20 - 2 * model.n.bit_length(), 6)


def _spreads(ensemble: Ensemble, values: Array) -> Array:
    model, t = ensemble.model, ensemble.schedule.edges[0]
    if ensemble.cov0 is None:
        return np.empty((0, 0, 0))
    start = Step.zeros(model.n, len(values), 1)
    start.F = start_covariances(model, values, ensemble.cov0, t)[:, None]
    if factor_each(start.values, np.full(len(values), 1e-13)) > 1e-8:
        raise failures.failure(abi.INVALID_NOISE, t, model, model.vector(values[0]))
    return start.F[:, 0].copy()


def _between_outputs(
    ensemble: Ensemble, values: Array, z0: Array, stop: Array | None
) -> tuple[Tables, Array]:
    model = ensemble.model
    found = transitions(model, between_outputs(model, ensemble.schedule), values, stop)
    if found.indefinite:
        raise IntegrationError(found.indefinite)
    require_stable(found, writable(z0[:1]))
    steps = Step(found.steps.values)
    if model.noise != "none":
        factor(steps, found.notes["exposure"])
    return Tables(steps.values, np.empty((0, 0, 0, 0)), found.report), found.plan.index


def lay_out(
    ensemble: Ensemble, grid: Grid, values: Array, z0: Array, stop: Array | None
) -> Iterator[Leg]:
    """The legs of the course for these rows of parameter values."""
    model, spreads = ensemble.model, _spreads(ensemble, values)
    tabulated = partial(tabulate, model, ensemble.schedule, stop)
    length, places = leg_length(model) if model.walks else max(grid.steps, 1), _NO_PLACES
    if not model.walks:
        tables, places = _between_outputs(ensemble, values, z0, stop)
    elif model.constant or not grid.steps:
        lengths = np.diff(grid.edges) / np.diff(grid.taken)
        tables, places = tabulated(values, np.zeros_like(lengths), lengths)
    else:
        shape = len(values), min(length, grid.steps), 8 * model.size, model.size
        require_memory(shape, "the steps", "take a longer dt, or fewer values")
    for first in range(0, max(grid.steps, 1), length):
        last = min(first + length, grid.steps)
        if model.walks and not model.constant and last:
            tables = interpolated(model, tabulated, grid, range(first, last), values)
        where = first, last, int(grid.stretch(first)), places
        yield Course._make([*grid, *where, values, *tables[:2], spreads]), tables.report
