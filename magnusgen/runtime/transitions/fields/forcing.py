"""Integrals of a field's forcing, such as the exact b = ∫ S(end, s) f̂(s) ds.

Clenshaw–Curtis panels run backward from the end, where a stiff mode has its boundary layer, and
lengthen as such modes die out. For a scalar the weight is a function K of r(s) = ∫ λ from s on.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import accumulate

import numpy as np
from numpy.polynomial import chebyshev

from magnusgen.runtime.arguments.scalars import TIGHTEST_RTOL
from magnusgen.runtime.module.status import OVERFLOW, POLE, TOO_MANY_STEPS
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.piece_lists import all_pieces
from magnusgen.runtime.plan.pieces import POLE_FAR, POLE_NEAR, SINGULAR
from magnusgen.runtime.transitions.collocation import integration_matrix
from magnusgen.runtime.transitions.fields.rates import ModeRates
from magnusgen.runtime.transitions.fields.sources import TRANSFORM_ROUNDING, FieldForcing
from magnusgen.runtime.transitions.fields.stacks import acted, adjoint, product
from magnusgen.runtime.transitions.fields.systems import ModeSystem

_Weight = Callable[[Array, Array], Array]  # K, of r and of the numbers of the modes that r is for

_CHEBYSHEV = chebyshev.chebpts2(17)
_NODES = (_CHEBYSHEV + 1) / 2
_WEIGHTS = integration_matrix(_NODES)[-1]
_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV, len(_NODES) - 1))[-2:]

_DECAYED = -40.0  # Below this Re r, exp r is under round-off.
_LARGEST_CHANGE = 30.0  # of r in a panel, until then; with more, the nodes could miss the layer
_SERIES_RTOL = 1e-11  # of a fixed step's integrals, far below that step's own error
_SHORTEST_PANEL = 1e-13  # of its piece
_STRUGGLING = 200  # panels, after which the integrand is suspected of being round-off
_MAX_PANELS = 10**6
_FIRST_CHANGE = 4.0  # the first panel of matrices, times the fastest rate
_ENGINE_MARGIN = 1000  # by which S is tighter than the integral, as its errors are not smooth
_DEAD = 1e-60  # An entry of S this small is nothing, in any units.
_POLE_RISE = 100  # of f from POLE_FAR to POLE_NEAR, which is that of |t|^(−2/3)


def _exponential(r: Array, modes: Array) -> Array:
    return np.exp(r)


def exact_forcing(rates: ModeRates, start: float, end: float, rtol: float) -> Array:
    """Return each mode's b over an interval."""
    return _ScalarQuadrature(rates, _exponential, rtol).over(start, end)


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

    return _ScalarQuadrature(rates, weight, _SERIES_RTOL).over(start, end)


def matrix_forcing(system: ModeSystem, start: float, end: float, rtol: float) -> Array:
    """Return b over an interval, of shape (states, modes), before any projection."""
    return _MatrixQuadrature(system, rtol, end).over(start, end)


class _Quadrature(ABC):
    """One adaptive integral, for all modes at once."""

    def __init__(self, source: FieldForcing, rtol: float, shape: tuple[int, ...]) -> None:
        self._source = source
        self._tolerance = 0.1 * rtol  # for each panel
        self._total = np.zeros(shape, complex)
        self._size = np.zeros(shape)  # the integral of the integrand's magnitude
        self._panels = 0
        self._first_panel = np.inf

    def over(self, start: float, end: float) -> Array:
        """Return the integral from `start` to `end`."""
        ends, kinds = all_pieces(self._source.model, self._source.p, start, end)
        starts = np.append(start, ends[:-1])
        proposal = min(end - start, self._first_panel)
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
                near, far = np.abs(self._source.forcing(times)).max(1)
                if near > _POLE_RISE * far:
                    raise self._source.failure(POLE, t)

    def _forcing(self, a: float, b: float, done: float, length: float) -> tuple[Array, Array]:
        """Return a panel's nodes, the latest first, and f̂ there."""
        self._panels += 1
        if self._panels > _MAX_PANELS:
            raise self._source.failure(TOO_MANY_STEPS, b - done)
        times = np.maximum(b - (done + length * _NODES), a)
        margin = min(2 * np.spacing(max(abs(a), abs(b), b - a)), (b - a) / 2)  # off any jump
        return times, self._source.forcing(times.clip(a + margin, b - margin))

    def _rounding(self, strongest: Array, a: float, b: float) -> Array:
        """Return the error of f̂. Where f is a difference of larger terms, that may be all."""
        if self._panels > _STRUGGLING:
            strongest = np.maximum(
                strongest, self._source.strongest_forcing.reshape(strongest.shape)
            )
        return TRANSFORM_ROUNDING * strongest * (1 + abs(b) / (b - a))

    def _added(
        self,
        modes: Array,
        values: Array,
        sizes: Array,
        rounding: Array,
        length: float,
        least: float,
    ) -> bool:
        """Add the panel for these modes, if it is accurate or no longer than `least`."""
        size = self._size[..., modes] + length * np.tensordot(_WEIGHTS, sizes, 1)
        error = length * (np.abs(np.tensordot(_LAST_TERMS, values, 1)).sum(0) - rounding)
        if (error > self._tolerance * size).any() and length > least:
            return False
        self._total[..., modes] += length * np.tensordot(_WEIGHTS, values, 1)
        self._size[..., modes] = size
        return True

    @abstractmethod
    def _try_panel(self, a: float, b: float, done: float, length: float) -> float | None:
        """Add the panel that ends `done` before b, or else return the factor to shorten it by."""


class _ScalarQuadrature(_Quadrature):
    """The integral of K(r) f̂."""

    def __init__(self, rates: ModeRates, weight: _Weight, rtol: float) -> None:
        super().__init__(rates, rtol, (rates.modes.count,))
        self._rates = rates
        self._weight = weight
        self._passed = np.zeros(rates.model.basis_size)  # ∫ g_j over the panels so far

    def _try_panel(self, a: float, b: float, done: float, length: float) -> float | None:
        rates = self._rates
        times, forcing = self._forcing(a, b, done, length)
        peaks = np.abs(forcing).max(0)
        forced = np.flatnonzero(peaks > TRANSFORM_ROUNDING * peaks.max())
        basis_integrals = self._passed + rates.basis_integrals(times, length * _NODES)
        r = rates.combined(basis_integrals, forced)
        if self._weight is _exponential:
            change = np.abs(r - r[0])[:, r.real.max(0) > _DECAYED].max(initial=0.0)
            if change > _LARGEST_CHANGE:
                return 0.2 * _LARGEST_CHANGE / change
        weight = self._weight(r, forced)
        values = weight * forcing[:, forced]
        if not np.isfinite(values).all():
            raise rates.failure(OVERFLOW, b)
        rounding = self._rounding(peaks.max(keepdims=True), a, b) * np.abs(weight).max(0)
        least = _SHORTEST_PANEL * (b - a)
        if not self._added(forced, values, np.abs(values), rounding, length, least):
            return 0.5
        self._passed = basis_integrals[-1]
        return None


class _MatrixQuadrature(_Quadrature):
    """The integral of S f̂, with S from the engine."""

    def __init__(self, system: ModeSystem, rtol: float, end: float) -> None:
        m = system.m
        count = system.modes.count
        super().__init__(system, max(rtol, _ENGINE_MARGIN * TIGHTEST_RTOL), (m, count))
        self._system = system
        self._rtol = max(rtol / _ENGINE_MARGIN, TIGHTEST_RTOL)
        self._end = end
        # S from the panels so far to the end. A mode that feels no forcing is not kept up to date.
        self._passed = np.repeat(np.eye(m, dtype=complex)[..., None], count, 2)
        self._is_current = np.ones(count, bool)
        drift = np.abs(system.generators(system.watched_times[-1])[0])
        self._first_panel = _FIRST_CHANGE / np.sqrt((drift * adjoint(drift)).max())

    def _to_end(self, modes: Array, times: Array, length: float) -> Array:
        """Return S from each node to the end."""
        system = self._system
        stale = modes[~self._is_current[modes]]
        if len(stale):
            ends = np.array([self._end])
            self._passed[..., stale] = system.propagators(stale, times[:1], ends, self._rtol)[0]
            self._is_current[stale] = True
        starts, ends = times[1:], times[:-1]
        if system.system.constant:  # Lengths have more digits than late times.
            starts, ends = 0 * starts, length * np.diff(_NODES)
        steps = system.propagators(modes, starts, ends, self._rtol)
        return np.array([*accumulate(steps, product, initial=self._passed[..., modes])])

    def _try_panel(self, a: float, b: float, done: float, length: float) -> float | None:
        is_alive = (np.abs(self._passed) > _DEAD).any((0, 1))
        if not is_alive.any():
            return None
        times, forcing = self._forcing(a, b, done, length)
        forcing = forcing.reshape(len(times), *self._total.shape)
        peaks = np.abs(forcing).max(0)
        strongest = peaks.max(1, keepdims=True)
        is_felt = (peaks > TRANSFORM_ROUNDING * strongest).any(0) & is_alive
        modes = np.flatnonzero(is_felt)
        if len(modes):
            weight = self._to_end(modes, times, length)
            values = acted(weight, forcing[..., modes])
            if not np.isfinite(values).all():
                raise self._system.failure(OVERFLOW, b)
            sizes = acted(np.abs(weight), np.abs(forcing[..., modes]))
            rounding = (np.abs(weight).max(0) * self._rounding(strongest, a, b)).sum(1)
            if not self._added(modes, values, sizes, rounding, length, _SHORTEST_PANEL * (b - a)):
                return 0.5
            self._passed[..., modes] = weight[-1]
        self._is_current = is_felt
        return None
