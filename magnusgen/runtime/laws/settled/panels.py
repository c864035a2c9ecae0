"""One period in panels so short that the propagator on each is a well-conditioned polynomial."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from magnusgen.errors import IntegrationError
from magnusgen.runtime.laws.settled.cycles import Cycle
from magnusgen.runtime.laws.settled.floquet import eigenvalues
from magnusgen.runtime.model.abi import Transition
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.cuts import cut
from magnusgen.runtime.transitions.collocation import integration_matrix, radau_nodes

NODES = radau_nodes(16)  # as shares of a panel, counted back from its end; the last is its start
INTEGRALS = integration_matrix(NODES)
_SERIES = np.linalg.inv(legendre.legvander(2 * NODES - 1, len(NODES) - 1))
_REACH = 3.0  # a panel's length times the fastest rate
_MOST = 2**18  # panels, for one state


class Panels(NamedTuple):
    edges: Array
    whole: Transition  # over each
    to_nodes: Transition  # from each one's start
    D: Array  # at the nodes

    @property
    def lengths(self) -> Array:
        return np.diff(self.edges)

    def interpolated(self, values: Array, which: Array, times: Array) -> Array:
        """Matrices that are known at the nodes, at a row of times in each of these panels."""
        back = (self.edges[which + 1, None] - times) / self.lengths[which, None]
        weights = legendre.legvander(2 * back - 1, len(NODES) - 1) @ _SERIES
        found = weights @ values[which].reshape(len(which), len(NODES), -1)
        return found.reshape(*times.shape, *values.shape[2:])


def _divided(edges: Array, counts: Array) -> Array:
    places = np.append(0, np.cumsum(counts))
    return np.interp(np.arange(places[-1] + 1), places, edges)


def _is_rough(values: Array, tolerance: float) -> Array:
    tail = np.abs(np.einsum("kj,pj...->pk...", _SERIES[-2:], values)).sum(1)
    return (tail > tolerance * np.abs(values).max((0, 1))).any((1, 2))


def panels(cycle: Cycle, rtol: float, longest: float = np.inf) -> Panels:
    """For one row of parameter values. None is longer than `longest`."""
    assert cycle.periods is not None
    model, period = cycle.model, float(cycle.periods[0])
    edges = np.append(0.0, cut(model, model.vector(cycle.values[0]), 0.0, period)[0])
    while True:
        lengths = np.diff(edges)[:, None]
        times = (edges[1:, None] - lengths * NODES).clip(edges[:-1, None])
        inside = np.maximum(times, edges[:-1, None] + 1e-13 * lengths + 8 * np.spacing(times))
        generators = cycle.generators(inside.ravel())[0]
        drift, noise = (
            x.reshape(*times.shape, model.n, model.n) for x in (generators.L, generators.D)
        )
        rates = np.abs(eigenvalues(np.abs(drift).max(1))).max(1)
        counts = np.ceil(lengths[:, 0] * np.maximum(rates / _REACH, 1 / longest)).clip(1)
        rough = _is_rough(drift, 100 * cycle.rtol) | _is_rough(noise, 100 * cycle.rtol)
        counts[rough & (counts < 2) & (lengths[:, 0] > 1e-9 * period)] = 2
        if counts.sum() * model.n**2 > _MOST:
            raise IntegrationError(
                f"a period spans {counts.sum() * _REACH:.1g} times the fastest time scale, too "
                "many to average over; remove the fastest state, or move to a rotating frame"
            )
        if counts.max() == 1:
            break
        edges = _divided(edges, counts)
    ends = np.column_stack([times, edges[1:]])
    found = cycle.between(edges[:-1].repeat(ends.shape[1]), ends.ravel(), min(rtol, 1e-12)).steps
    steps = Transition(found.values.reshape(*ends.shape, *found.values.shape[2:]))
    return Panels(edges, steps[:, -1], steps[:, :-1], noise)
