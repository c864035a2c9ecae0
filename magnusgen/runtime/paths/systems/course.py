"""What the ensemble kernel is given: a run's steps, as tables."""

from typing import Annotated, NamedTuple

from magnusgen.runtime.native.arrays import Cube, Integers, Matrix, Stacks, Vector
from magnusgen.runtime.native.packed import Packed
from magnusgen.runtime.native.records import reference_to


class Step(Packed):
    """z ← S z + b + F ξ for standard normals ξ: a transition whose Σ is factored as F Fᵀ."""

    S: Matrix
    F: Matrix
    b: Vector


class Weights(Packed):
    """What a walk needs beside its step. P₁ and P₂ have a column for each state with a force."""

    P1: Matrix  # ∫ S(end, s) ds
    P2: Matrix  # ∫ S(end, s) (s − t)/h ds
    G: Matrix  # G Gᵀ = h Q Qᵀ, the noise of the Brownian bridge across the step


class Course(NamedTuple):
    """One leg of a run. The first axis of the last four runs over rows of parameter values."""

    edges: Vector  # These three are the `Grid`.
    taken: Integers
    slots: Integers
    first: int  # The leg goes from this step, which is even,
    last: int  # up to this one,
    stretch: int  # and starts in this stretch.
    places: Integers  # in `steps`, of each stretch; empty if each step of the leg has its own
    values: Matrix
    steps: Stacks  # packed as `Step`
    weights: Stacks  # packed as `Weights`; empty unless the model walks
    spreads: Cube  # the factor of cov0; empty if there is none


CourseRef = Annotated[Course, reference_to(Course)]
