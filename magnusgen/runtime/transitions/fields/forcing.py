"""Integrals of the forcing, ∫ K(r(s)) f̂(s) ds, where r(s) = ∫ λ from s to the interval's end.

With the weight K = exp this is the exact b. Clenshaw–Curtis panels run backward from the end,
where a stiff mode has its boundary layer, and lengthen as such modes die out.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from magnusgen.runtime.module.status import OVERFLOW, POLE, TOO_MANY_STEPS
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.piece_lists import all_pieces
from magnusgen.runtime.plan.pieces import POLE_FAR, POLE_NEAR, SINGULAR
from magnusgen.runtime.transitions.collocation import integration_matrix
from magnusgen.runtime.transitions.fields.rates import ModeRates

_Weight = Callable[[Array, Array], Array]  # K, of r and of the numbers of the modes that r is for

_CHEBYSHEV = chebyshev.chebpts2(17)
_NODES = (_CHEBYSHEV + 1) / 2
_WEIGHTS = integration_matrix(_NODES)[-1]
_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV, len(_NODES) - 1))[-2:]

_TRANSFORM_ROUNDING = 1e-15  # A mode this much weaker than the strongest is the FFT's own error.
_DECAYED = -40.0  # Below this Re r, exp r is under round-off.
_LARGEST_CHANGE = 30.0  # of r in a panel, until then; with more, the nodes could miss the layer
_SERIES_RTOL = 1e-11  # of a fixed step's integrals, far below that step's own error
_SHORTEST_PANEL = 1e-13  # of its piece
_STRUGGLING = 200  # panels, after which the integrand is suspected of being round-off
_MAX_PANELS = 10**6
_POLE_RISE = 100  # of f from POLE_FAR to POLE_NEAR, which is that of |t|^(−2/3)


def _exponential(r: Array, modes: Array) -> Array:
    return np.exp(r)


def exact_forcing(rates: ModeRates, start: float, end: float, rtol: float) -> Array:
    """Return each mode's b over an interval."""
    return _Quadrature(rates, _exponential, rtol).over(start, end)


def magnus_forcing(
    rates: ModeRates, start: float, end: float, exponent: Array, terms: int
) -> Array:
    """Return the forcing's entry in the Magnus series of [[λ, f], [0, 0]]. `exponent` is Λ = ∫ λ.

    The weight is the series of exp(r)·Λ/(exp(Λ) − 1), in Bernoulli polynomials of r/Λ.
    """

    def weight(r: Array, modes: Array) -> Array:
        whole = exponent[modes]
        centred = r - whole / 2
        if terms <= 2:
            return 1 + (terms - 1) * centred
        return 1 + centred + (centred**2 - whole**2 / 12) / 2 + r * centred * (r - whole) / 6

    return _Quadrature(rates, weight, _SERIES_RTOL).over(start, end)


class _Quadrature:
    """One adaptive integral, for all modes at once."""

    def __init__(self, rates: ModeRates, weight: _Weight, rtol: float) -> None:
        self._rates = rates
        self._weight = weight
        self._tolerance = 0.1 * rtol  # for each panel
        self._total = np.zeros(rates.modes.count, complex)
        self._size = np.zeros(rates.modes.count)  # the integral of the integrand's magnitude
        self._passed = np.zeros(rates.model.basis_size)  # ∫ g_j over the panels so far
        self._panels = 0

    def over(self, start: float, end: float) -> Array:
        """Return the integral from `start` to `end`."""
        ends, kinds = all_pieces(self._rates.model, self._rates.p, start, end)
        starts = np.append(start, ends[:-1])
        proposal = end - start
        for a, b, kind in zip(starts[::-1], ends[::-1], kinds[::-1], strict=True):
            if kind == SINGULAR:
                self._require_no_pole(a, b - a, start, end)
            else:
                proposal = self._add_piece(a, b, proposal)
        return self._total

    def _add_piece(self, a: float, b: float, proposal: float) -> float:
        """Add the piece [a, b], starting with panels of that length. Returns the next length."""
        done = 0.0
        while done < b - a:
            is_last = proposal >= b - a - done
            length = b - a - done if is_last else proposal
            shrinking = self._try_panel(a, b, done, length)
            if shrinking:
                proposal = length * shrinking
            else:
                done = b - a if is_last else done + length
                proposal = max(proposal, 2 * length)
        return proposal

    def _require_no_pole(self, t: float, length: float, start: float, end: float) -> None:
        for side in (-length, length):
            if start <= t + POLE_FAR * side <= end:
                times = t + side * np.array([POLE_NEAR, POLE_FAR])
                near, far = np.abs(self._rates.forcing(times)).max(1)
                if near > _POLE_RISE * far:
                    raise self._rates.failure(POLE, t)

    def _try_panel(self, a: float, b: float, done: float, length: float) -> float | None:
        """Add the panel that ends `done` before b, or else return the factor to shorten it by."""
        rates = self._rates
        self._panels += 1
        if self._panels > _MAX_PANELS:
            raise rates.failure(TOO_MANY_STEPS, b - done)
        back = length * _NODES
        times = np.maximum(b - (done + back), a)
        margin = min(2 * np.spacing(max(abs(a), abs(b), b - a)), (b - a) / 2)  # off any jump
        forcing = rates.forcing(times.clip(a + margin, b - margin))
        peaks = np.abs(forcing).max(0)
        forced = np.flatnonzero(peaks > _TRANSFORM_ROUNDING * peaks.max())
        basis_integrals = self._passed + rates.basis_integrals(times, back)
        r = rates.combined(basis_integrals, forced)
        if self._weight is _exponential:
            change = np.abs(r - r[0])[:, r.real.max(0) > _DECAYED].max(initial=0.0)
            if change > _LARGEST_CHANGE:
                return 0.2 * _LARGEST_CHANGE / change
        weight = self._weight(r, forced)
        values = weight * forcing[:, forced]
        if not np.isfinite(values).all():
            raise rates.failure(OVERFLOW, b)
        size = self._size[forced] + length * (_WEIGHTS @ np.abs(values))
        # Where f is the difference of larger terms, as in a pulse's tail, it is all rounding error.
        strongest = peaks.max()
        if self._panels > _STRUGGLING:
            strongest = max(strongest, rates.strongest_forcing)
        rounding = _TRANSFORM_ROUNDING * strongest * (1 + abs(b) / (b - a)) * np.abs(weight).max(0)
        error = length * (np.abs(_LAST_TERMS @ values).sum(0) - rounding)
        if (error > self._tolerance * size).any() and length > _SHORTEST_PANEL * (b - a):
            return 0.5
        self._total[forced] += length * (_WEIGHTS @ values)
        self._size[forced] = size
        self._passed = basis_integrals[-1]
        return None
