"""Integrals of the forcing, ∫ K(r(s)) f̂(s) ds, where r(s) = ∫ λ from s to the interval's end.

With K = exp this is the exact b. Clenshaw–Curtis panels run backward from the end, where a stiff
mode has its boundary layer, and lengthen as such modes die out.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from magnusgen.runtime.model import abi
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan import pieces
from magnusgen.runtime.plan.cuts import cut
from magnusgen.runtime.transitions.collocation import integration_matrix
from magnusgen.runtime.transitions.fields.rates import Rates

Kernel = Callable[[Array, Array], Array]  # of r, and of the numbers of the modes that r is for

_X = chebyshev.chebpts2(17)
_POINTS = (_X + 1) / 2
_WEIGHTS = integration_matrix(_POINTS)[-1]
_TAIL = np.linalg.inv(chebyshev.chebvander(_X, len(_X) - 1))[-2:]
_FAINT = 1e-15  # A mode this much weaker than the strongest is the transform's rounding error.
# Until Re r is below the first, a panel changes r by at most the second.
_DEAD, _STRIDE = -40.0, 30.0
_MAX_PANELS = 10**6


def _exponential(r: Array, chosen: Array) -> Array:
    return np.exp(r)


def exact(rates: Rates, start: float, end: float, rtol: float) -> Array:
    return _Integral(rates, _exponential, rtol).over(start, end)


def magnus(rates: Rates, start: float, end: float, exponent: Array, terms: int) -> Array:
    """The forcing's entry in the Magnus series of [[λ, f], [0, 0]], whose other is `exponent`.

    The kernel is the series of exp(r)·Λ/(exp(Λ) − 1), in Bernoulli polynomials of r/Λ.
    """

    def kernel(r: Array, chosen: Array) -> Array:
        whole = exponent[chosen]
        centred = r - whole / 2
        if terms <= 2:
            return 1 + (terms - 1) * centred
        return 1 + centred + (centred**2 - whole**2 / 12) / 2 + r * centred * (r - whole) / 6

    return _Integral(rates, kernel, 1e-11).over(start, end)


class _Integral:
    def __init__(self, rates: Rates, kernel: Kernel, rtol: float) -> None:
        self._rates, self._kernel, self._tolerance = rates, kernel, 0.1 * rtol
        self._total = np.zeros(rates.modes.count, complex)
        self._size = np.zeros(rates.modes.count)  # the integral of the integrand's magnitude
        self._passed = np.zeros(rates.model.basis_size)  # ∫ g_j over the panels so far
        self._panels = 0

    def over(self, start: float, end: float) -> Array:
        ends, kinds = cut(self._rates.model, self._rates.p, start, end)
        length = end - start
        for a, b, kind in zip(
            np.append(start, ends[:-1])[::-1], ends[::-1], kinds[::-1], strict=True
        ):
            if kind == pieces.SINGULAR:
                self._require_no_pole(a, b - a, start, end)
                continue
            done, whole = 0.0, b - a
            while done < whole:
                last = length >= whole - done
                size = whole - done if last else length
                shrink = self._add_panel(a, b, done, size)
                if shrink:
                    length = size * shrink
                else:
                    done, length = whole if last else done + size, max(length, 2 * size)
        return self._total

    def _require_no_pole(self, t: float, length: float, start: float, end: float) -> None:
        for side in (-length, length):
            if start <= t + 2048 * side <= end:
                near, far = np.abs(self._rates.forcing(t + side * np.array([2, 2048]))).max(1)
                if near > 100 * far:
                    raise self._rates.failure(abi.POLE, t)

    def _add_panel(self, a: float, b: float, done: float, length: float) -> float:
        """Add the panel that ends `done` before b. Else return the factor to shorten it by."""
        rates, back = self._rates, length * _POINTS
        self._panels += 1
        if self._panels > _MAX_PANELS:
            raise rates.failure(abi.TOO_MANY_STEPS, b - done)
        times = np.maximum(b - (done + back), a)
        nudge = min(2 * np.spacing(max(abs(a), abs(b), b - a)), (b - a) / 2)  # off any jump
        forcing = rates.forcing(times.clip(a + nudge, b - nudge))
        peaks = np.abs(forcing).max(0)
        chosen = np.flatnonzero(peaks > _FAINT * peaks.max())
        scalars = self._passed + rates.integrals(times, back)
        r = rates.combined(scalars, chosen)
        if self._kernel is _exponential:
            stride = np.abs(r - r[0])[:, r.real.max(0) > _DEAD].max(initial=0.0)
            if stride > _STRIDE:
                return 0.2 * _STRIDE / stride
        weight = self._kernel(r, chosen)
        values = weight * forcing[:, chosen]
        if not np.isfinite(values).all():
            raise rates.failure(abi.OVERFLOW, b)
        size = self._size[chosen] + length * (_WEIGHTS @ np.abs(values))
        # Where f is the difference of larger terms, as in a pulse's tail, it is all rounding error.
        strongest = max(peaks.max(), rates.strongest_forcing if self._panels > 200 else 0.0)
        rounding = _FAINT * strongest * (1 + abs(b) / (b - a)) * np.abs(weight).max(0)
        error = length * (np.abs(_TAIL @ values).sum(0) - rounding)
        if (error > self._tolerance * size).any() and length > 1e-13 * (b - a):
            return 0.5
        self._total[chosen] += length * (_WEIGHTS @ values)
        self._size[chosen], self._passed = size, scalars[-1]
        return 0.0
