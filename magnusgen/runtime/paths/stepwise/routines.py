"""A model's routines along paths, traced: its force, integrands, observables and barriers."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from magnusgen.runtime.module.in_lanes import RoutineCodes, link_scalar_calls
from magnusgen.runtime.module.job import JobRef
from magnusgen.runtime.module.model import Condition, Model
from magnusgen.runtime.native.arrays import Array, Vector
from magnusgen.runtime.native.jit import shared
from magnusgen.runtime.native.operations import where
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import loop
from magnusgen.runtime.native.tracing.memory import (
    Gather,
    Index,
    LazyVector,
    Memory,
    StridedRows,
    TracedTuple,
)
from magnusgen.runtime.native.tracing.trace import WIDTH, current_trace, scalar_rounding
from magnusgen.runtime.native.tracing.values import Number
from magnusgen.runtime.paths.systems.block import BlockRef
from magnusgen.runtime.paths.systems.steps import ChunkRef
from magnusgen.runtime.plan.features import nudge

_NAMES = ("force", "integrands", "observe", "barriers", "radicands", "drift_at_zero")
_OF_EACH_FLOW = ("g", "flow", "jacobian")
TracedVector = Sequence[Number] | Array | LazyVector


@dataclass(frozen=True)
class PathFacts:
    """All that code traced along a model's paths may depend on."""

    n: int
    parameters: int
    forces: int
    integrands: int
    barriers: int
    until: Condition
    strict_barriers: tuple[int, ...]
    flat_barriers: bool
    has_features: bool  # whether these routines may jump in time
    routines: RoutineCodes
    flows: tuple[tuple[str, str, float], ...]
    drivers: int
    normals: int
    exact_paths: bool

    @classmethod
    def of(cls, model: Model) -> "PathFacts":
        """Collect them from a model, and compile the scalar functions that its routines call."""
        of_flows = [f"{kind}_{name}" for name, *_ in model.flows for kind in _OF_EACH_FLOW]
        routines = RoutineCodes.of(model, {*_NAMES, *of_flows})
        if routines.codes:
            link_scalar_calls(model)
        return cls(
            model.n,
            len(model.parameters) if routines.codes else 0,
            len(model.forced),
            model.integrands,
            model.barriers,
            ("any", *range(model.barriers)) if model.until is None else model.until,
            tuple(model.strict_barriers),
            model.flat_barriers,
            bool(model.steps_per_piece),
            routines,
            tuple(model.flows),
            model.drivers,
            model.normals if model.flows else model.n,
            model.exact_paths,
        )


@shared
def times_inside(t: float, end: float, may_jump: bool) -> tuple[float, float]:
    """Return both ends of a step, taken from just within it if something may jump there."""
    early = where(may_jump, t + nudge(t, end - t), t)
    return early, where(may_jump, end - nudge(end, end - t), end)


class PathRoutines:
    """The routines, for the parameter values that `values` reads."""

    def __init__(self, facts: PathFacts, job: TracedTuple, values: Gather) -> None:
        self.facts = facts
        self._routines = facts.routines.in_lanes(job.model, job.p)
        self._parameters = [values[k] for k in range(facts.parameters)]

    def has(self, name: str) -> bool:
        """Return whether the model has that routine."""
        return name in self._routines

    def run(self, name: str, t: Number, z: TracedVector, out: object) -> None:
        """Run a routine. One that may jump rounds as the features do, so that both agree when."""
        with scalar_rounding() if self.facts.has_features else nullcontext():
            self._routines[name](t, self._parameters, z, out)

    def entries(self, name: str, t: Number, z: TracedVector) -> dict[Any, Number]:
        """Return what a routine writes, by index; or nothing if the model lacks it."""
        out: dict[Any, Number] = {}
        if self.has(name):
            self.run(name, t, z, out)
        return out

    def evaluate(self, name: str, t: Number, z: TracedVector) -> Array:
        """Return the vector that a routine writes."""
        out = self.entries(name, t, z)
        return np.array([out[r] for r in sorted(out)], object)


def row_of(stack: Memory, size: Index | int, block: TracedTuple, column: Index | None) -> Gather:
    """Return each path's own row of a stack, from `column` on; or with None the block's one row."""
    if column is None:
        return Gather([stack + block.rows.index(0) * size])
    lanes = range(current_trace().width)
    return Gather([stack + block.rows.index(column + lane) * size for lane in lanes])


def _on_rows(
    facts: tuple[PathFacts, str, int],
    job: TracedTuple,
    t: Number,
    z: Memory,
    out: Memory,
    width: Index,
) -> None:
    path, name, stride = facts
    routines = PathRoutines(path, job, Gather([job.p]))
    for i in loop(width, current_trace().width):
        states = LazyVector(StridedRows(z + i, stride).__getitem__)
        routines.run(name, t, states, StridedRows(out + i, stride))


def routine_on_rows(model: Model, name: str, stride: int) -> int:
    """Return the address of a routine as (job, t, z, out, width), for rows that far apart."""
    annotations = JobRef, float, Vector, Vector, int
    return traced(_on_rows, (PathFacts.of(model), name, stride), annotations, min(stride, WIDTH))


def _observe(
    facts: tuple[PathFacts, int, bool],
    job: TracedTuple,
    chunk: TracedTuple,
    block: TracedTuple,
    t: Number,
    state: Memory,
) -> None:
    path, stride, mixed = facts

    def inputs(column: Index) -> LazyVector:
        """Return the states, the integrals and the stopping time."""
        rows = StridedRows(state + column, stride)
        hit_time = (block.hit_time + column).load(0)
        return LazyVector(lambda r: rows[r] if r < path.n + path.integrands else hit_time)

    for i in loop(block.cursor.integer("width"), current_trace().width):
        values = row_of(chunk.values, path.parameters, block, i if mixed else None)
        out = StridedRows(block.observed + i, stride)
        PathRoutines(path, job, values).run("observe", t, inputs(i), out)


def observables_kernel(model: Model, stride: int, mixed: bool) -> int:
    """Return the address of (job, chunk, block, t, state), which fills `block.observed`."""
    annotations = JobRef, ChunkRef, BlockRef, float, Vector
    return traced(_observe, (PathFacts.of(model), stride, mixed), annotations, min(stride, WIDTH))
