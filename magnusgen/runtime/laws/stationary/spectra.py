"""The spectrum of the fluctuations in the stationary law.

A kick at time s has the transform H(s) = ∫ S(t, s) exp(−iω(t − s)) dt over all later t, and the
spectrum is the mean of H D H† over a period. No terms cancel in that, however far it has fallen.
H is periodic, so its integral over one period and a geometric series in the monodromy give it.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from magnusgen.runtime.laws.stationary.cycles import Cycle
from magnusgen.runtime.laws.stationary.law import stationary_law
from magnusgen.runtime.laws.stationary.panels import (
    PERIOD_INTEGRALS,
    PERIOD_NODES,
    PeriodPanels,
    period_panels,
)
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.transitions.report import Report

_RADIANS_A_PANEL = 6.0  # of ω, where panels must follow it
_FEWEST_PANELS = 8
_MOST_PANELS = 512  # that are made to follow ω; beyond, the ringing is too faint to matter
_CHUNK_ENTRIES = 2**14  # frequencies times n², whose arrays fit the processor's cache


def _of_constant_system(cycle: Cycle, omega: Array) -> Array:
    """Return H D H† for H = (iω − L)⁻¹, with one step of iterative refinement."""
    generator = cycle.generators(np.zeros(1))
    system = 1j * omega[:, None, None] * np.eye(generator.n) - generator.L
    response = np.linalg.inv(system)
    response += response @ (np.eye(generator.n) - system @ response)
    return response @ generator.D @ response.conj().mT


def _backward(panels: PeriodPanels, omega: Array, end: Array) -> Iterator[tuple[int, Array, Array]]:
    """From H at the period's end, yield each panel's number, K at its nodes, and its exp(−iωh).

    K = H S(s, start) obeys −K′ = S − iωK, which Radau's collocation solves at any ω.
    """
    nodes = len(PERIOD_NODES)

    @lru_cache(maxsize=2)
    def weights(h: float) -> tuple[Array, Array]:
        inverse = np.linalg.inv(np.eye(nodes) + 1j * h * omega[:, None, None] * PERIOD_INTEGRALS)
        return inverse.sum(2), (h * inverse @ PERIOD_INTEGRALS).reshape(-1, nodes)

    n = panels.whole.n
    h = 0.0
    for k, length in reversed(list(enumerate(panels.lengths.tolist()))):
        if abs(length - h) >= 2 * EPS * panels.edges[k + 1]:  # Else the last weights serve.
            h = length
        of_end, of_source = weights(h)
        values = (of_source @ panels.to_nodes.S[k].reshape(nodes, -1)).reshape(len(omega), -1, n, n)
        values += of_end[..., None, None] * (end @ panels.whole.S[k])[:, None]
        end = values[:, -1]
        yield k, values, of_end[:, -1]


def _period_average(panels: PeriodPanels, omega: Array) -> Array:
    """Return the mean of H D H†. One pass finds the periodic H at the end, and a second sums."""
    n = panels.whole.n
    count = len(omega)
    nodes = len(PERIOD_NODES)
    monodromy = np.eye(n)
    phase = np.ones(count, complex)
    total = np.zeros((count, n, n), complex)
    for k, values, panel_phase in _backward(panels, omega, total):
        monodromy = monodromy @ panels.whole.S[k]
        phase = phase * panel_phase
        one_period = values[:, -1]
    end = np.linalg.solve((np.eye(n) - phase[:, None, None] * monodromy).mT, one_period.mT).mT

    def side_by_side(at_nodes: Array) -> Array:
        return at_nodes.reshape(nodes, count, n, n).transpose(1, 2, 0, 3).reshape(count, n, -1)

    for k, values, _ in _backward(panels, omega, end):
        response = values.swapaxes(0, 1).reshape(nodes, -1, n) @ np.linalg.inv(panels.to_nodes.S[k])
        quadrature_weights = panels.lengths[k] * PERIOD_INTEGRALS[-1]
        weighted = response @ (panels.D[k] * quadrature_weights[:, None, None])
        total += side_by_side(weighted) @ side_by_side(response).conj().mT
        if panels.bursts[k].any():  # At the last node, which is the panel's start, K is H.
            total += values[:, -1] @ panels.bursts[k] @ values[:, -1].conj().mT
    return total / panels.edges[-1]


def _of_periodic_system(cycle: Cycle, omega: Array, rtol: float) -> Array:
    """Return the spectrum of one row. After a jump or a pulse, panels must follow H's ringing."""
    assert cycle.periods is not None
    n = cycle.model.n
    period = cycle.periods[0]
    rings = bool(cycle.model.features.keys() - {"phase"})
    most = _MOST_PANELS if rings else _FEWEST_PANELS
    levels = np.ceil(np.log2((omega * period / _RADIANS_A_PANEL).clip(_FEWEST_PANELS, most)))
    density = np.empty((len(omega), n, n), complex)
    for level in np.unique(levels):
        panels = period_panels(cycle, rtol, period / 2**level)
        alike = np.flatnonzero(levels == level)
        count = min(1 + len(alike) * n * n // _CHUNK_ENTRIES, len(alike))
        for chunk in np.array_split(alike, count):
            density[chunk] = _period_average(panels, omega[chunk])
    return density


def spectral_density(cycle: Cycle, f: Array) -> tuple[Array, Report]:
    """Return the one-sided density per cycle, with entry [i, j] for conj(Zᵢ) Zⱼ."""
    law = stationary_law(cycle)
    omega = 2 * np.pi * f
    if cycle.periods is None:
        two_sided = _of_constant_system(cycle, omega)
    else:
        rows = range(len(law.cov))
        two_sided = np.array([_of_periodic_system(cycle.take([i]), omega, law.rtol) for i in rows])
    return two_sided.conj() + two_sided.mT, law.report
