"""What the ensemble kernel is given: a run's steps, as tables."""

from typing import Annotated, NamedTuple

from magnusgen.runtime.native.arrays import Array, Array3D, Array4D, Integers, Matrix, Vector
from magnusgen.runtime.native.packed import Packed
from magnusgen.runtime.native.records import reference_to
from magnusgen.runtime.transitions.report import Report


class FactoredStep(Packed):
    """z ← S z + b + F ξ for standard normals ξ: a transition whose Σ is factored as F Fᵀ."""

    S: Matrix
    F: Matrix
    b: Vector


class StepWeights(Packed):
    """What a stepwise model needs beside its step. P₁ and P₂ have a column for each force."""

    P1: Matrix  # ∫ S(end, s) ds
    P2: Matrix  # ∫ S(end, s) (s − t)/h ds
    G: Matrix  # G Gᵀ = h Q Qᵀ, the noise of the Brownian bridge across the step
    damped: Vector  # the weight of a flow's squared increment in the error, as drift damps it


class StepTables(NamedTuple):
    """The values of both, for each row of parameter values and each distinct step."""

    steps: Array
    weights: Array
    report: Report


class Chunk(NamedTuple):
    """Some consecutive steps of a run. The first axis of the last four runs over rows of values."""

    edges: Vector  # These three are the whole run's `Mesh`.
    steps_before: Integers
    outputs: Integers
    first: int  # The chunk goes from this step, which is even,
    last: int  # up to this one,
    interval: int  # and starts in this interval.
    table_index: Integers  # of each interval in `steps`; empty if each step has its own
    values: Matrix
    steps: Array4D  # packed as `FactoredStep`
    weights: Array4D  # packed as `StepWeights`; empty unless the model is stepwise
    start_factors: Array3D  # of cov0; empty if there is none


ChunkRef = Annotated[Chunk, reference_to(Chunk)]
