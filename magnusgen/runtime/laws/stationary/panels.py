"""One period in panels so short that the propagator on each is a well-conditioned polynomial."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from magnusgen.errors import IntegrationError
from magnusgen.runtime.laws.stationary.cycles import Cycle
from magnusgen.runtime.laws.stationary.eigenvalues import eigenvalues_of
from magnusgen.runtime.module.failures import noise_at
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.piece_lists import all_pieces
from magnusgen.runtime.transitions.collocation import integration_matrix, radau_nodes

# Radau's nodes, as shares of a panel counted back from its end. The last is its start.
PERIOD_NODES = radau_nodes(16)
PERIOD_INTEGRALS = integration_matrix(PERIOD_NODES)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * PERIOD_NODES - 1, len(PERIOD_NODES) - 1))

_LONGEST_SCALED = 3.0  # a panel's length times the fastest rate, which 16 nodes resolve to 1e-13
_SHORTEST_SHARE = 1e-9  # of the period
_JUMP_WIDTH = 1e-14  # of the period: the rounding of the time of a jump
_MOST_FLOATS = 2**18  # panels times n²
_LOOSEST_RTOL = 1e-12  # of the transitions to the nodes, whose errors interpolation amplifies


class PeriodPanels(NamedTuple):
    """The panels of one period."""

    edges: Array
    whole: PackedTransition  # over each panel
    to_nodes: PackedTransition  # from each one's start
    D: Array  # at the nodes
    bursts: Array  # the covariance that a jump of C adds at each one's start
    C: Array | None  # at the nodes, if it may jump

    @property
    def lengths(self) -> Array:
        """The length of each panel."""
        return np.diff(self.edges)

    def interpolated(self, values: Array, which: Array, times: Array) -> Array:
        """Return matrices that are known at the nodes, at a row of times in each of some panels."""
        back = (self.edges[which + 1, None] - times) / self.lengths[which, None]
        weights = legendre.legvander(2 * back - 1, len(PERIOD_NODES) - 1) @ _TO_LEGENDRE
        entries = weights @ values[which].reshape(len(which), len(PERIOD_NODES), -1)
        return entries.reshape(*times.shape, *values.shape[2:])


def _subdivided(edges: Array, counts: Array) -> Array:
    """Return the edges with each panel cut into its count of equal ones."""
    positions = np.append(0, np.cumsum(counts))
    return np.interp(np.arange(positions[-1] + 1), positions, edges)


def _is_unresolved(values: Array, tolerance: float) -> Array:
    """Say for each panel whether some entry's last Legendre terms exceed the tolerance."""
    tail = np.abs(np.einsum("kj,pj...->pk...", _TO_LEGENDRE[-2:], values)).sum(1)
    return (tail > tolerance * np.abs(values).max((0, 1))).any((1, 2))


def _bursts(cycle: Cycle, edges: Array) -> Array:
    """Return the jump of C at the start of each panel. The first follows the last one's end."""
    model = cycle.model
    jumps = np.zeros((len(edges) - 1, model.n, model.n))
    p = model.vector(cycle.values[0])
    near = _JUMP_WIDTH * edges[-1]
    previous = -np.inf
    for k, t in enumerate(edges[:-1].tolist()):
        if t - previous > 2 * near and edges[-1] - t > 2 * near:  # Else it is the same jump.
            jumps[k] = noise_at(model, p, t + near) - noise_at(model, p, (t - near) % edges[-1])
            previous = t
    return jumps


def period_panels(cycle: Cycle, rtol: float, longest: float = np.inf) -> PeriodPanels:
    """Return panels no longer than `longest`, for a cycle with one row of parameter values."""
    assert cycle.periods is not None
    model = cycle.model
    period = float(cycle.periods[0])
    edges = np.append(0.0, all_pieces(model, model.vector(cycle.values[0]), 0.0, period)[0])
    while True:
        lengths = np.diff(edges)
        starts = edges[:-1, None]
        times = (edges[1:, None] - lengths[:, None] * PERIOD_NODES).clip(starts)
        past_any_jump = starts + 1e-13 * lengths[:, None] + 8 * np.spacing(times)
        inside = np.maximum(times, past_any_jump).ravel()
        generators = cycle.generators(inside)[0]
        drift = generators.L.reshape(*times.shape, model.n, model.n)
        noise = generators.D.reshape(drift.shape)
        rates = np.abs(eigenvalues_of(np.abs(drift).max(1))).max(1)
        counts = np.ceil(lengths * np.maximum(rates / _LONGEST_SCALED, 1 / longest)).clip(1)
        tolerance = 100 * cycle.rtol  # Integrals are far more accurate than the last terms.
        unresolved = _is_unresolved(drift, tolerance) | _is_unresolved(noise, tolerance)
        counts[unresolved & (counts < 2) & (lengths > _SHORTEST_SHARE * period)] = 2
        if counts.sum() * model.n**2 > _MOST_FLOATS:
            raise IntegrationError(
                f"a period spans {counts.sum() * _LONGEST_SCALED:.1g} times the fastest time "
                "scale, too many to average over; remove the fastest state, or move to a rotating "
                "frame"
            )
        if counts.max() == 1:
            break
        edges = _subdivided(edges, counts)
    ends = np.column_stack([times, edges[1:]])
    answer = cycle.between(edges[:-1].repeat(ends.shape[1]), ends.ravel(), min(rtol, _LOOSEST_RTOL))
    values = answer.transitions.values
    steps = PackedTransition(values.reshape(*ends.shape, *values.shape[2:]))
    bursts = np.zeros_like(noise[:, 0])
    kept = None
    if model.c_may_jump:
        bursts = _bursts(cycle, edges)
        p = model.vector(cycle.values[0])
        kept = np.reshape([noise_at(model, p, t) for t in inside], noise.shape)
    return PeriodPanels(edges, steps[:, -1], steps[:, :-1], noise, bursts, kept)
