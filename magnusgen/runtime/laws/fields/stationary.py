"""The law that a linear field settles into, and the spectrum of its fluctuations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from magnusgen.runtime.arguments.scalars import TIGHTEST_RTOL
from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.laws.fields.cycles import mode_cycle
from magnusgen.runtime.laws.fields.moments import carry_covariances, carry_means
from magnusgen.runtime.laws.fields.unreached import with_unreached_damped
from magnusgen.runtime.laws.stationary.cycles import WHOLE_PERIOD, Cycle
from magnusgen.runtime.laws.stationary.law import constant_law, fixed_point
from magnusgen.runtime.laws.stationary.spectra import spectral_density
from magnusgen.runtime.module.failures import OFF_CENTRE
from magnusgen.runtime.module.matrices import Generator
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, chunks
from magnusgen.runtime.transitions.fields.stacks import acted, product, sandwich
from magnusgen.runtime.transitions.fields.steps import field_steps
from magnusgen.runtime.transitions.fields.systems import ModeSystem
from magnusgen.runtime.transitions.generators import generators_at
from magnusgen.runtime.transitions.report import Report

_TIGHTER = 100  # than rtol, as a period's errors add up for as long as the field remembers them
_CHUNK_FLOATS = 2**22  # of the matrices that are solved at once


def _by_mode(matrices: Array) -> Array:
    return np.moveaxis(matrices, -1, 0)


def _describer(model: Model) -> Callable[[int], str]:
    def describe(mode: int) -> str:
        k = model.modes.wavenumbers()[: len(model.grid), mode]
        return "" if model.coupled else f" at k = ({', '.join(f'{x:.4g}' for x in k)})"

    return describe


def _projected(system: ModeSystem, mean: Array, cov: Array) -> tuple[Array, Array]:
    projection = system.projection(np.zeros(1))
    if projection is None:
        return mean, cov
    return acted(projection[0], mean), sandwich(projection[0], cov)


def _of_constant_field(system: ModeSystem) -> tuple[Array, Array]:
    drift, noise = map(_by_mode, system.generators(0.0))
    origin = np.zeros(1)
    forcing = system.vectors(generators_at(system.system, system.rows, origin).f[:, 0])
    modes, rows = system.imaginary_rows()
    if len(modes):
        forcing = forcing.astype(complex)
        forcing[:, modes] += 1j * system.vectors(generators_at(system.system, rows, origin).f[:, 0])
    forcing = forcing.T
    drift = with_unreached_damped(drift, noise, forcing[..., None], None, _describer(system.model))
    laws = [
        constant_law(drift[some], noise[some], forcing[some])
        for some in chunks(len(drift), max(_CHUNK_FLOATS // system.m**4, 1))
    ]
    mean, cov = (np.moveaxis(np.concatenate(parts), 0, -1) for parts in zip(*laws, strict=True))
    return _projected(system, mean, cov)


def _at_origin(
    model: Model, values: Array, period: float, rtol: float
) -> tuple[Array, Array, Report]:
    """Return the periodic law at t = 0. A forcing that cancels in a period shows in a part."""
    edges = np.array([0, OFF_CENTRE, 1]) * period
    steps = field_steps(model, values, Schedule(edges, edges, None, rtol))
    first, second = steps.S[steps.index]
    pushes = carry_means(edges, steps, np.zeros((1, *first.shape[1:])))[0, 1:]
    noise = _by_mode(carry_covariances(edges, steps, None)[-1])
    monodromy = _by_mode(product(second, first))
    monodromy = with_unreached_damped(monodromy, noise, pushes.T, period, _describer(model))
    mean, cov = fixed_point(monodromy, noise, pushes[-1].T)
    return mean.T, np.moveaxis(cov, 0, -1), steps.report


def stationary_field(
    model: Model, values: Array, period: float | None, times: Array, rtol: float
) -> tuple[Array, Array, Report]:
    """Return the modes' means and covariances, with a first axis for the times."""
    if period is None:
        mean, cov = _of_constant_field(ModeSystem(model, values))
        return mean[None].repeat(len(times), 0), cov[None].repeat(len(times), 0), Report()
    rtol = max(rtol / _TIGHTER, TIGHTEST_RTOL)
    mean, cov, report = _at_origin(model, values, period, rtol)
    edges, index = np.unique(np.append(0, times % period), return_inverse=True)
    steps = field_steps(model, values, Schedule(edges, edges, None, rtol))
    means = carry_means(edges, steps, mean[None])[0]
    return means[index[1:]], carry_covariances(edges, steps, cov)[index[1:]], report | steps.report


def _constant_densities(system: ModeSystem, f: Array) -> tuple[Array, Array]:
    """Return 2 H D H† for H = (−iω − L)⁻¹, for the held modes and for their conjugates."""
    drift, noise = map(_by_mode, system.generators(0.0))
    drift = with_unreached_damped(drift, noise, noise[..., :0], None, _describer(system.model))
    projection = system.projection(np.zeros(1))
    identity = np.eye(system.m)

    def density(omega: float) -> Array:
        matrix = -1j * omega * identity - drift
        response = np.linalg.inv(matrix)
        response += response @ (identity - matrix @ response)
        response = np.moveaxis(response, 0, -1)
        response = response if projection is None else product(projection[0], response)
        return 2 * sandwich(response, np.moveaxis(noise, 0, -1))

    held = np.array([density(2 * np.pi * x) for x in f], complex)
    if not system.model.complex_modes:
        return held, held
    return held, np.array([density(-2 * np.pi * x) for x in f], complex).conj()


@dataclass(frozen=True)
class _ProjectedCycle(Cycle):
    """A cycle whose noise is projected, which is the same as projecting the response to it."""

    is_complex: bool = False

    def generators(self, times: Array) -> Generator:
        """Return the generators, with P D P for D."""
        found = super().generators(times)
        if "projection" in self.model.routine:
            projection = np.zeros_like(found.D)
            half = self.model.n // 2
            for (row, k), t in np.ndenumerate(np.broadcast_to(times, projection.shape[:2])):
                self.model.routine["projection"](
                    t, self.model.vector(self.values[row]), projection[row, k]
                )
            if self.is_complex:
                projection[..., half:, half:] = projection[..., :half, :half]
            found.D = projection @ found.D @ projection.mT
        return found


def _periodic_densities(
    system: ModeSystem, period: float, f: Array, rtol: float
) -> tuple[Array, Array]:
    """Return the same from the engine, one mode after another."""
    cycle = mode_cycle(system, period, rtol)
    steps = cycle.across(WHOLE_PERIOD).transitions[:, 0]
    with_unreached_damped(
        steps.S, steps.Sigma, steps.Sigma[..., :0], period, _describer(system.model)
    )
    noisy = np.flatnonzero(steps.Sigma.any((1, 2)))
    densities = np.zeros((len(system.rows), len(f), cycle.model.n, cycle.model.n), complex)
    if len(noisy):
        projected = _ProjectedCycle(
            **vars(cycle.take(noisy)), is_complex=system.model.complex_modes
        )
        densities[noisy] = spectral_density(projected, f)[0]
    return system.matrices(densities), system.matrices(densities.conj()).conj()


def dynamic_structure_factor(
    model: Model, values: Array, period: float | None, f: Array, rtol: float
) -> Array:
    """Return the density at each frequency, for each pair of states in every mode."""
    system = ModeSystem(model, values)
    if period is None:
        return model.modes.unfolded(*_constant_densities(system, f))
    return model.modes.unfolded(*_periodic_densities(system, period, f, rtol))
