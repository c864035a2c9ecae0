"""Finding a run's steps. A long stepwise run comes in chunks, so that its memory is flat."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.laws.conditioning import require_well_conditioned
from magnusgen.runtime.laws.starts import start_covariances
from magnusgen.runtime.module.failures import failure
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import INVALID_NOISE
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.native.cholesky import ROUNDOFF_VARIANCE
from magnusgen.runtime.paths.batches import Ensemble
from magnusgen.runtime.paths.stepwise.interpolation import interpolated_tables
from magnusgen.runtime.paths.stepwise.tables import tabulate_steps
from magnusgen.runtime.paths.systems.factors import factor_each, factor_steps
from magnusgen.runtime.paths.systems.steps import Chunk, FactoredStep, StepTables
from magnusgen.runtime.plan.intervals import plan_between_outputs
from magnusgen.runtime.plan.meshes import Mesh
from magnusgen.runtime.resources.memory import require_memory
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.verification import planned_transitions

ReportedChunk = tuple[Chunk, Report]

_CONSTANT_CHUNK = 2**22  # steps; there is no table to bound, but progress shows between chunks
_CHUNK_BITS = 20  # A chunk's steps times n² are about 2 to this power: some 40 MB of tables.
_SHORTEST_CHUNK = 64
_INDEFINITE = 1e-8  # What factoring may leave unexplained of a starting covariance.


def _chunk_length(model: Model) -> int:
    """Return the steps in a chunk of a stepwise run, which are a power of two."""
    if model.constant:
        return _CONSTANT_CHUNK
    return max(2**_CHUNK_BITS // 4 ** model.n.bit_length(), _SHORTEST_CHUNK)


def _start_factors(ensemble: Ensemble, values: Array) -> Array:
    """Return the factor of the starting covariance for each row of values, if there is one."""
    model = ensemble.model
    t = ensemble.schedule.edges[0]
    if ensemble.cov0 is None:
        return np.empty((0, 0, 0))
    start = FactoredStep.zeros(model.n, len(values), 1)
    start.F = start_covariances(model, values, ensemble.cov0, t)[:, None]
    if factor_each(start.values, np.full(len(values), ROUNDOFF_VARIANCE)) > _INDEFINITE:
        raise failure(INVALID_NOISE, t, model, model.vector(values[0]))
    return start.F[:, 0].copy()


def _between_outputs(
    ensemble: Ensemble, values: Array, z0: Array, stop: Array | None
) -> tuple[StepTables, Array]:
    """Return a linear model's steps from output to output, and each one's index among them."""
    model = ensemble.model
    plan = plan_between_outputs(model, ensemble.schedule)
    planned = planned_transitions(model, plan, values, stop)
    if planned.indefinite:
        raise IntegrationError(planned.indefinite)
    require_well_conditioned(planned, writable(z0[:1]))
    steps = FactoredStep(planned.transitions.values)
    if model.noise != "none":
        factor_steps(steps, planned.diagnostics["condition"])
    return StepTables(steps.values, np.empty((0, 0, 0, 0)), planned.report), plan.index


def prepare_chunks(
    ensemble: Ensemble, mesh: Mesh, values: Array, z0: Array, stop: Array | None
) -> Iterator[ReportedChunk]:
    """Yield the chunks of the run, for these rows of parameter values."""
    model = ensemble.model
    start_factors = _start_factors(ensemble, values)
    tabulate = partial(tabulate_steps, model, ensemble.schedule, stop)
    steps = max(mesh.steps, 1)  # A run of no steps still has its start as an output.
    length = _chunk_length(model) if model.stepwise else steps
    each_step_differs = model.stepwise and not model.constant and mesh.steps > 0
    if each_step_differs:
        index = np.empty(0, np.int64)
        if len(values) > 1:  # One row's chunk is small by its length.
            shape = len(values), min(length, steps), 8 * model.size, model.size
            require_memory(shape, "the steps", "take a longer dt, or fewer values")
    elif model.stepwise:
        lengths = np.diff(mesh.edges) / np.diff(mesh.steps_before)
        tables, index = tabulate(values, np.zeros_like(lengths), lengths)
    else:
        tables, index = _between_outputs(ensemble, values, z0, stop)
    for first in range(0, steps, length):
        last = min(first + length, mesh.steps)
        if each_step_differs:
            tables = interpolated_tables(model, tabulate, mesh, range(first, last), values)
        chunk = Chunk(
            *mesh,
            first=first,
            last=last,
            interval=int(mesh.interval_of(first)),
            table_index=index,
            values=values,
            steps=tables.steps,
            weights=tables.weights,
            start_factors=start_factors,
        )
        yield chunk, tables.report
