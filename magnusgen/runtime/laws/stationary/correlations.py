"""Cov(z(t + τ), z(t)) = S(t + τ, t) P(t) in the stationary law, whose covariance is P."""

import numpy as np
from numpy.polynomial import legendre

from magnusgen.runtime.laws.stationary.cycles import Cycle
from magnusgen.runtime.laws.stationary.law import stationary_law, stationary_law_at
from magnusgen.runtime.laws.stationary.panels import PeriodPanels, period_panels
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.transitions.report import Report

_ROOTS, _WEIGHTS = legendre.leggauss(14)  # enough for the product of two panels' polynomials


class _PeriodAverage:
    """The mean over t in a period, cut wherever t or t + τ passes from one panel to another."""

    def __init__(self, panels: PeriodPanels, cov: Array) -> None:
        self._panels = panels
        at_starts = []
        for s, sigma in zip(panels.whole.S, panels.whole.Sigma, strict=True):
            at_starts.append(cov)
            cov = s @ cov @ s.T + sigma
        # S(t, start)⁻¹ P(t) at each node, where `start` is that of its panel.
        inner = panels.to_nodes
        carried = np.array(at_starts)[:, None] @ inner.S.mT
        self._pulled_back = carried + np.linalg.solve(inner.S, inner.Sigma)
        if panels.C is not None:  # It is the covariance, and is taken on the right side of a jump.
            self._pulled_back = np.linalg.solve(inner.S, panels.C)
        self._powers = [panels.whole.S]  # The k-th crosses 2ᵏ panels from each.

    def _across(self, first: Array, counts: Array) -> Array:
        """Return the propagators across `counts` panels from the start of each `first` one."""
        size = len(self._pulled_back)
        total = np.tile(np.eye(self._panels.whole.n), (len(first), 1, 1))
        for k in range(int(counts.max()).bit_length()):
            if k == len(self._powers):
                half = self._powers[-1]
                self._powers.append(np.roll(half, -(2 ** (k - 1) % size), 0) @ half)
            has_bit = (counts >> k) & 1 > 0
            total[has_bit] = self._powers[k][first[has_bit]] @ total[has_bit]
            first = (first + has_bit * (2**k % size)) % size
        return total

    def __call__(self, lag: float) -> Array:
        panels = self._panels
        edges = panels.edges
        period = edges[-1]
        size = len(self._pulled_back)
        whole_periods, rest = divmod(lag, period)
        cuts = np.union1d(edges, (edges - rest) % period)
        middles = (cuts[:-1] + cuts[1:]) / 2
        halves = np.diff(cuts)[:, None] / 2
        wraps, later = np.divmod(middles + rest, period)
        first = np.searchsorted(edges, middles, "right").clip(1, size) - 1
        last = np.searchsorted(edges, later, "right").clip(1, size) - 1
        periods = min(whole_periods, 2**62 // size) + wraps  # so that the counts fit an integer
        counts = (periods * size).astype(np.int64) + last - first
        before = panels.interpolated(self._pulled_back, first, middles[:, None] + halves * _ROOTS)
        after = panels.interpolated(panels.to_nodes.S, last, later[:, None] + halves * _ROOTS)
        values = after @ self._across(first, counts)[:, None] @ before
        return np.tensordot(halves * _WEIGHTS, values) / period


def lagged_covariances(cycle: Cycle, lags: Array, t: float | None) -> tuple[Array, Report]:
    """Return the covariance at each lag, averaged over a period if t is None.

    A negative lag gives the transpose of the positive one from the earlier time.
    """
    if t is None and cycle.periods is not None:
        law = stationary_law(cycle)
        rows = []
        for row, cov in enumerate(law.cov):
            average = _PeriodAverage(period_panels(cycle.take([row]), law.rtol), cov)
            rows.append([average(abs(lag)) for lag in lags.tolist()])
        covariances = np.array(rows)
    else:
        starts = np.zeros(len(lags)) if cycle.periods is None else (t or 0.0) + np.minimum(lags, 0)
        law = stationary_law_at(cycle, starts)
        covariances = cycle.between(starts, starts + np.abs(lags)).transitions.S @ law.cov
    return np.where(lags[:, None, None] < 0, covariances.mT, covariances), law.report
