"""A model's coefficients in lanes."""

import math
from collections.abc import Callable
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

_SAMPLED = ("coefficients", "noise", "noise_rate", "features")
_MAGNUS_TERMS = ("basis", "integrals", "omega1", "omega2")


@dataclass(frozen=True)
class StepFacts:
    """All that a traced step may depend on."""

    size: int
    parameters: int
    noise: str
    noise_columns: int
    terms: int
    basis_size: int
    features: tuple[tuple[str, int], ...]
    nonzero: tuple[tuple[bool, ...], ...]
    routines: RoutineCodes
    ignores_forcing: bool

    @classmethod
    def of(cls, model: Model) -> "StepFacts":
        """Collect them from a model."""
        traceable = [
            x.name for x in model.routines if x.name in _MAGNUS_TERMS and not x.has_branches
        ]
        return cls(
            model.size,
            len(model.parameters),
            model.noise,
            model.noise_columns,
            model.terms,
            model.basis_size,
            tuple(model.features.items()),
            model.pattern_key,
            RoutineCodes.of(model, [*_SAMPLED, *traceable]),
            model.ignores_forcing,
        )


class LaneModel:
    """A model's routines for each lane's own parameters. `values` has a vector for each."""

    def __init__(
        self, facts: StepFacts, record: TracedRecord | None, values: Memory, p: Memory | None
    ) -> None:
        self.facts = facts
        self._routines = facts.routines.in_lanes(record, p)
        self._parameters = [values.load(k * current_trace().width) for k in range(facts.parameters)]

    def has(self, name: str) -> bool:
        """Return whether the model has that routine."""
        return name in self._routines

    def bound(self, name: str) -> Callable[..., None]:
        """Return a routine that is handed this model in place of its p."""

        def run(*arguments: object) -> None:
            with scalar_rounding():
                self._routines[name](*(self._parameters if x is self else x for x in arguments))

        return run

    def evaluate(self, name: str, t: Number, *outputs: Array) -> None:
        """Run a routine, rounding as the scalar one does, so that both see a jump at one time."""
        if self.has(name):
            with scalar_rounding():
                self._routines[name](as_lanes(t), self._parameters, *outputs)

    def basis(self, t: Number) -> Array:
        """Return the functions g_j(t)."""
        out = np.zeros(self.facts.basis_size, object)
        self.evaluate("basis", t, out)
        return out

    def closed_forms(self, t: Number, h: Number) -> tuple[Array, Array]:
        """Return a step's single and double integrals of the g_j. Those that have none are NaN."""
        count = self.facts.basis_size
        if not self.has("integrals"):
            return np.full(count, math.nan, object), np.full((count, count), math.nan, object)
        single = np.zeros(count, object)
        double = np.zeros((count, count), object)
        with scalar_rounding():  # Then `coefficients` at the midpoint shares its sines.
            self._routines["integrals"](t, h, self._parameters, single, double)
        return single, double

    @property
    def may_lack_closed_forms(self) -> bool:
        """Whether `closed_forms` can give a NaN for finite parameters."""
        return not self.has("integrals") or "nan" in self._routines["integrals"].__code__.co_names

    def magnus_term(self, name: str, integrals: Array) -> Array:
        """Return the values of the generator that the routine `omega1` or `omega2` writes."""
        out = Generator(np.zeros(Generator.shape(self.facts.size), object))
        if self.has(name):
            self._routines[name](integrals, self._parameters, out.L, out.D, out.f)
        return out.values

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
        if self.facts.ignores_forcing:
            out.f[:] = 0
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
