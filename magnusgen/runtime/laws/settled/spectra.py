"""The spectrum of the fluctuations in the settled law.

A kick at time s has the transform H(s) = ∫ S(t, s) exp(−iω(t − s)) dt over all later t, and the
spectrum is the mean of H D H† over a period. No terms cancel in that, however far it has fallen.
H is periodic, so its integral over one period and a geometric series in the monodromy give it.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from magnusgen.runtime.laws.settled.cycles import Cycle
from magnusgen.runtime.laws.settled.panels import INTEGRALS, NODES, Panels, panels
from magnusgen.runtime.laws.settled.steady import settled
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.transitions.report import Report

_TURN = 6.0  # radians of ω in a panel that follows them
_FINEST = 9  # At most 2 to this power of panels are made for that.


def _of_constants(cycle: Cycle, omega: Array) -> Array:
    generator = cycle.generators(np.zeros(1))
    system = 1j * omega[:, None, None] * np.eye(generator.n) - generator.L
    response = np.linalg.inv(system)
    response += response @ (np.eye(generator.n) - system @ response)
    return response @ generator.D @ response.conj().mT


def _backward(period: Panels, omega: Array, end: Array) -> Iterator[tuple[int, Array, Array]]:
    """From H at the period's end: each panel, H·S at its nodes, and its factor for exp(−iωh).

    K = H S(s, start) obeys −K' = S − iωK, which Radau's collocation solves at any ω.
    """

    @lru_cache(maxsize=2)
    def weights(h: float) -> tuple[Array, Array]:
        inverse = np.linalg.inv(np.eye(len(NODES)) + 1j * h * omega[:, None, None] * INTEGRALS)
        return inverse.sum(2), (h * inverse @ INTEGRALS).reshape(-1, len(NODES))

    n, h = period.whole.n, 0.0
    for k, length in reversed(list(enumerate(period.lengths.tolist()))):
        h = h if abs(length - h) < 4e-16 * period.edges[k + 1] else length
        carried, summed = weights(h)
        nodes = (summed @ period.to_nodes.S[k].reshape(len(NODES), -1)).reshape(
            len(omega), -1, n, n
        )
        nodes += carried[..., None, None] * (end @ period.whole.S[k])[:, None]
        end = nodes[:, -1]
        yield k, nodes, carried[:, -1]


def _averaged(period: Panels, omega: Array) -> Array:
    n, count = period.whole.n, len(omega)
    monodromy, factor, total = np.eye(n), np.ones(count, complex), np.zeros((count, n, n), complex)
    for k, nodes, turn in _backward(period, omega, total):
        monodromy, factor, first = monodromy @ period.whole.S[k], factor * turn, nodes[:, -1]
    end = np.linalg.solve((np.eye(n) - factor[:, None, None] * monodromy).mT, first.mT).mT
    for k, nodes, _ in _backward(period, omega, end):
        response = nodes.swapaxes(0, 1).reshape(len(NODES), -1, n) @ np.linalg.inv(
            period.to_nodes.S[k]
        )
        weighted = response @ (period.D[k] * (period.lengths[k] * INTEGRALS[-1])[:, None, None])
        left, right = (
            x.reshape(len(NODES), count, n, n).transpose(1, 2, 0, 3).reshape(count, n, -1)
            for x in (weighted, response)
        )
        total += left @ right.conj().mT
    return total / period.edges[-1]


def _of_row(cycle: Cycle, omega: Array, rtol: float) -> Array:
    """A jump or a pulse leaves H ringing at ω, so there the panels must follow that too."""
    assert cycle.periods is not None
    n, period = cycle.model.n, cycle.periods[0]
    found, rings = np.empty((len(omega), n, n), complex), cycle.model.features.keys() - {"phase"}
    levels = np.ceil(np.log2((omega * period / _TURN).clip(8, 2**_FINEST if rings else 8)))
    for level in np.unique(levels):
        mesh, chosen = panels(cycle, rtol, period / 2**level), np.flatnonzero(levels == level)
        for part in np.array_split(chosen, min(1 + len(chosen) * n * n // 2**14, len(chosen))):
            found[part] = _averaged(mesh, omega[part])
    return found


def density(cycle: Cycle, f: Array) -> tuple[Array, Report]:
    """One-sided and per cycle, with entry [i, j] for conj(Zᵢ) Zⱼ."""
    law, omega = settled(cycle), 2 * np.pi * f
    if cycle.periods is None:
        found = _of_constants(cycle, omega)
    else:
        found = np.array([_of_row(cycle.chosen([i]), omega, law.rtol) for i in range(len(law.cov))])
    return found.conj() + found.mT, law.report
