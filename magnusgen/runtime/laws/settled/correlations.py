"""Cov(z(t + τ), z(t)) = S(t + τ, t) P(t) in the settled law, whose covariance is P."""

import numpy as np
from numpy.polynomial import legendre

from magnusgen.runtime.laws.settled.cycles import Cycle
from magnusgen.runtime.laws.settled.panels import Panels, panels
from magnusgen.runtime.laws.settled.steady import settled, steady
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.transitions.report import Report

_X, _W = legendre.leggauss(14)


class _Average:
    """The integral over t in a period, cut wherever t or t + τ passes from one panel to another."""

    def __init__(self, period: Panels, cov: Array) -> None:
        self._period, whole, inner, starts = period, period.whole, period.to_nodes, []
        for s, sigma in zip(whole.S, whole.Sigma, strict=True):
            starts.append(cov)
            cov = s @ cov @ s.T + sigma
        # P(t), carried back to the start of its panel on the left.
        self._back = np.array(starts)[:, None] @ inner.S.mT + np.linalg.solve(inner.S, inner.Sigma)
        self._leaps = [whole.S]  # The k-th crosses 2ᵏ panels from each.

    def _across(self, first: Array, counts: Array) -> Array:
        total, size = np.tile(np.eye(self._period.whole.n), (len(first), 1, 1)), len(self._back)
        for k in range(int(counts.max()).bit_length()):
            if k == len(self._leaps):
                self._leaps.append(
                    np.roll(self._leaps[-1], -(2 ** (k - 1) % size), 0) @ self._leaps[-1]
                )
            used = counts >> k & 1 > 0
            total[used] = self._leaps[k][first[used]] @ total[used]
            first = (first + used * (2**k % size)) % size
        return total

    def __call__(self, lag: float) -> Array:
        period, edges, size = self._period, self._period.edges, len(self._back)
        turns, rest = divmod(lag, edges[-1])
        cuts = np.union1d(edges, (edges - rest) % edges[-1])
        middles, halves = (cuts[:-1] + cuts[1:]) / 2, np.diff(cuts)[:, None] / 2
        wraps, later = np.divmod(middles + rest, edges[-1])
        first, last = (
            np.searchsorted(edges, x, "right").clip(1, size) - 1 for x in (middles, later)
        )
        counts = ((min(turns, 2**62 // size) + wraps) * size).astype(np.int64) + last - first
        before = period.interpolated(self._back, first, middles[:, None] + halves * _X)
        after = period.interpolated(period.to_nodes.S, last, later[:, None] + halves * _X)
        values = after @ self._across(first, counts)[:, None] @ before
        return np.tensordot(halves * _W, values) / edges[-1]


def correlation(cycle: Cycle, lags: Array, t: float | None) -> tuple[Array, Report]:
    """Averaged over a period if t is None. A negative lag transposes that of the earlier time."""
    if t is None and cycle.periods is not None:
        law = settled(cycle)
        averages = (_Average(panels(cycle.chosen([i]), law.rtol), x) for i, x in enumerate(law.cov))
        found = np.array([[average(abs(lag)) for lag in lags.tolist()] for average in averages])
    else:
        starts = np.zeros(len(lags)) if cycle.periods is None else (t or 0.0) + np.minimum(lags, 0)
        law = steady(cycle, starts)
        found = cycle.between(starts, starts + np.abs(lags)).steps.S @ law.cov
    return np.where(lags[:, None, None] < 0, found.mT, found), law.report
