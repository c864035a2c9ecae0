"""Multiplicative noise for one path at a time: a module's `step`, and the noise of a bridge."""

import numpy as np

from magnusgen.runtime.module.job import JobRef
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, Matrix, Vector
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.memory import Gather, Memory, TracedTuple
from magnusgen.runtime.native.tracing.values import Number
from magnusgen.runtime.paths.stepwise.moves import LinearPart, bridge_factor, split_move
from magnusgen.runtime.paths.stepwise.routines import PathFacts, PathRoutines, times_inside
from magnusgen.runtime.paths.systems.steps import FactoredStep, StepWeights


def _whole(memory: Memory, shape: tuple[int, ...]) -> Array:
    return memory.array(np.ones(shape))


def _split_step(
    facts: PathFacts,
    job: TracedTuple,
    t: Number,
    h: Number,
    tables: Memory,
    z: Memory,
    xi: Memory,
    out: Memory,
) -> None:
    routines = PathRoutines(facts, job, Gather([job.p]))
    size = facts.n + facts.drivers
    step_rows = FactoredStep.shape(size)[0]
    halves = []
    for rows in _whole(tables, (2, step_rows + StepWeights.shape(size)[0], size)):
        half = LinearPart(FactoredStep(rows[:step_rows]), StepWeights(rows[step_rows:]))
        if facts.normals == len(facts.flows) and not facts.drivers:
            half.step.F[:] = 0
        half.weights.P1[:, facts.forces :] = half.weights.P2[:, facts.forces :] = 0
        halves.append(half)
    times = times_inside(t, t + h, facts.has_features)
    normals = list(_whole(xi, (facts.normals,)))
    out.write(split_move(routines, halves, times, h, _whole(z, (facts.n,)), normals).z)


def split_step_kernel(model: Model) -> int:
    """Return the address of (job, t, h, tables, z, xi, out).

    The rows of `tables` are each half's `FactoredStep` and `StepWeights`.
    """
    annotations = JobRef, float, float, Matrix, Vector, Vector, Vector
    return traced(_split_step, PathFacts.of(model), annotations, 1)


def _bridge_noise(
    facts: PathFacts,
    job: TracedTuple,
    t: Number,
    h: Number,
    first: Memory,
    second: Memory,
    z: Memory,
    out: Memory,
) -> None:
    routines = PathRoutines(facts, job, Gather([job.p]))
    additive = [_whole(x, (facts.n, facts.n)) for x in (first, second)]
    out.write(bridge_factor(routines, additive, t, h, _whole(z, (facts.n,))))


def bridge_noise_kernel(model: Model) -> int:
    """Return the address of (job, t, h, first half's G, second half's G, z, G)."""
    annotations = JobRef, float, float, Matrix, Matrix, Vector, Matrix
    return traced(_bridge_noise, PathFacts.of(model), annotations, 1)
