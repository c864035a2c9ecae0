"""A model's coefficients in lanes."""

from dataclasses import dataclass

import numpy as np

from magnusgen.runtime.module.generator import dissipation_sizes, subtract_dissipation
from magnusgen.runtime.module.in_lanes import RoutineCodes
from magnusgen.runtime.module.matrices import Generator
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import ROUNDOFF_VARIANCE, is_semidefinite_in_lanes
from magnusgen.runtime.native.spectral import fastest_rate_in_lanes
from magnusgen.runtime.native.tracing.matrices import symmetric
from magnusgen.runtime.native.tracing.memory import Memory, TracedRecord
from magnusgen.runtime.native.tracing.trace import current_trace, scalar_rounding
from magnusgen.runtime.native.tracing.values import Number, Truth, as_lanes

_ROUTINES = ("coefficients", "noise", "noise_rate", "features")


@dataclass(frozen=True)
class StepFacts:
    """All that a traced step may depend on."""

    size: int
    parameters: int
    noise: str
    noise_columns: int
    terms: int
    features: tuple[tuple[str, int], ...]
    nonzero: tuple[tuple[bool, ...], ...]
    routines: RoutineCodes

    @classmethod
    def of(cls, model: Model) -> "StepFacts":
        """Collect them from a model."""
        return cls(
            model.size,
            len(model.parameters),
            model.noise,
            model.noise_columns,
            model.terms,
            tuple(model.features.items()),
            model.pattern_key,
            RoutineCodes.of(model, _ROUTINES),
        )


class LaneModel:
    """A model's routines for each lane's own parameters. `values` has a vector for each."""

    def __init__(self, facts: StepFacts, record: TracedRecord, values: Memory, p: Memory) -> None:
        self.facts = facts
        self._routines = facts.routines.in_lanes(record, p)
        self._parameters = [values.load(k * current_trace().width) for k in range(facts.parameters)]

    def has(self, name: str) -> bool:
        """Return whether the model has that routine."""
        return name in self._routines

    def evaluate(self, name: str, t: Number, *outputs: Array) -> None:
        """Run a routine, rounding as the scalar one does, so that both see a jump at one time."""
        if self.has(name):
            with scalar_rounding():
                self._routines[name](as_lanes(t), self._parameters, *outputs)

    def noise(self, t: Number, routine: str = "noise") -> Array:
        """Return the matrix that the routine `noise`, or `noise_rate`, writes."""
        out = np.zeros((self.facts.size, self.facts.noise_columns), object)
        self.evaluate(routine, t, out)
        return out

    def generator(self, t: Number) -> Generator:
        """Return L, D and f at time t."""
        n = self.facts.size
        out = Generator(np.zeros(Generator.shape(n), object))
        self.evaluate("coefficients", t, out.L, out.f)
        given = self.noise(t)
        if self.facts.noise == "C":
            out.D = self.noise(t, "noise_rate")
            subtract_dissipation(out.D, out.L, given)
        elif self.facts.noise == "QQT":
            out.D = symmetric(n, lambda i, j: given[i, j])
        else:
            out.D = symmetric(n, lambda i, j: sum(given[i] * given[j]))
        return out

    def diffusion_sizes(self, t: Number, generator: Generator) -> Array:
        """Return the size of the terms from which D's diagonal is formed, near time t."""
        sizes = np.zeros(generator.n, object)
        if self.facts.noise == "C":
            dissipation_sizes(sizes, generator.L, self.noise(t), fastest_rate_in_lanes(generator.L))
        return sizes

    def is_valid_noise(self, matrix: Array, sizes: Array | int = 0) -> Truth:
        """Return whether D, or C, is semidefinite up to round-off in terms as large as `sizes`."""
        if self.facts.noise in ("none", "Q"):
            return True
        slack = (abs(matrix.diagonal()) + sizes) * (ROUNDOFF_VARIANCE * len(matrix))
        return is_semidefinite_in_lanes(matrix, slack)

    def is_valid(self, t: Number, generator: Generator, sizes: Array) -> Truth:
        """Return whether the noise of the generator at time t can exist."""
        valid = self.is_valid_noise(generator.D, sizes)
        return valid & self.is_valid_noise(self.noise(t)) if self.facts.noise == "C" else valid
