"""The Floquet exponents of each mode, which make a field's dispersion relation."""

import itertools

import numpy as np
from numpy.polynomial import legendre

from magnusgen.runtime.laws.fields.cycles import mode_cycle
from magnusgen.runtime.laws.stationary.floquet import Stability, stability
from magnusgen.runtime.laws.stationary.margins import ENTRY_ERROR
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import TINY
from magnusgen.runtime.plan.piece_lists import all_pieces
from magnusgen.runtime.transitions.fields.stacks import product
from magnusgen.runtime.transitions.fields.systems import ModeSystem
from magnusgen.runtime.transitions.report import Report

_ROOTS, _WEIGHTS = legendre.leggauss(16)  # for a piece, in which no coefficient turns half a cycle


def _mean_traces(system: ModeSystem, period: float | None, t0: float) -> tuple[Array, Array]:
    """Return the means over a period of tr L, and of the part of it that a pressure removes."""
    times, weights = np.zeros(1), np.ones(1)
    if period is not None and not system.system.constant:
        generic = system.system.vector(system.rows[len(system.rows) // 3])
        own, _ = all_pieces(system.system, generic, t0, t0 + period)
        ends = np.union1d(all_pieces(system.model, system.p, t0, t0 + period)[0], own)
        halves = np.diff(ends, prepend=t0)[:, None] / 2
        times = (ends[:, None] - halves * (1 + _ROOTS)).ravel()
        weights = (halves * _WEIGHTS).ravel() / period
    whole = np.zeros(len(system.rows), complex)
    removed = whole.copy()
    for t, weight in zip(times.tolist(), weights.tolist(), strict=True):
        drift, _ = system.generators(t)
        whole += weight * np.trace(drift)
        if (projection := system.projection(np.array([t]))) is not None:
            removed += weight * (np.trace(drift) - np.einsum("abk,bak->k", projection[0], drift))
    return whole, removed


def _wrapped(angle: Array) -> Array:
    return np.angle(np.exp(1j * angle))


def _own_half(exponents: Array, monodromy: Array, trace: Array, period: float) -> Array:
    """Return a complex system's exponents from its real form's, which include their conjugates.

    The signs of their phases are those that give the monodromy its trace and its determinant.
    """
    order = np.lexsort((np.abs(exponents.imag), -exponents.real))
    halves = np.take_along_axis(exponents, order, 1)[:, ::2]
    signs = np.array(list(itertools.product((1, -1), repeat=halves.shape[1])))[:, None]
    candidates = halves.real + 1j * signs * halves.imag
    multipliers = np.exp(candidates.real * period + 1j * (candidates.imag * period))
    misfit = np.abs(multipliers.sum(2) - np.trace(monodromy)) / (np.abs(multipliers).sum(2) + TINY)
    misfit += np.abs(_wrapped((candidates.imag.sum(2) - trace.imag) * period))
    return candidates[misfit.argmin(0), np.arange(len(halves))]


def _without_removed(exponents: Array, rates: Array, counts: Array, period: float | None) -> Array:
    """Put −∞ for the directions that a pressure removes: so many a mode, of about that exponent."""
    gaps = exponents - rates[:, None]
    if period is not None:
        gaps = gaps.real + 1j * _wrapped(gaps.imag * period) / period
    ranks = np.abs(gaps).argsort(1).argsort(1)
    return np.where(ranks < counts[:, None], -np.inf, exponents)


@np.errstate(divide="ignore", invalid="ignore")
def dispersion(
    model: Model, values: Array, period: float | None, t0: float, rtol: float
) -> Stability:
    """Return the monodromy and the exponents, with the modes last, and whether all stay bounded."""
    system = ModeSystem(model, values)
    cycle = mode_cycle(system, period, rtol)
    needs_traces = system.m == 1 or model.constraint or (model.complex_modes and period)
    trace, removed = _mean_traces(system, period, t0) if needs_traces else (np.zeros(0),) * 2
    if system.m == 1:  # The mean rate is all there is, however stiff.
        exponents = trace.real + 1j * (
            trace.imag if period is None else _wrapped(trace.imag * period) / period
        )
        sizes = np.abs(system.generators(t0)[0][0, 0]) + np.abs(trace)
        monodromy = None if period is None else np.exp(trace * period)[None, None]
        stable = (trace.real <= ENTRY_ERROR * sizes).all(keepdims=True)
        return Stability(monodromy, exponents[None], stable, Report())
    found = stability(cycle, t0)
    exponents = found.exponents
    monodromy = None if found.monodromy is None else system.matrices(found.monodromy)
    if model.complex_modes and (period is None or monodromy is None):
        exponents = np.linalg.eigvals(np.moveaxis(system.generators(0.0)[0], -1, 0))
    elif model.complex_modes and period is not None and monodromy is not None:
        exponents = _own_half(exponents, monodromy, trace, period)
    if (projection := system.projection(np.array([t0]))) is not None:
        counts = np.round(system.m - np.trace(projection[0]))
        exponents = _without_removed(exponents, removed / counts.clip(1), counts, period)
        monodromy = None if monodromy is None else product(projection[0], monodromy)
    stable = (found.stable | (exponents.real < 0).all(1) & bool(model.constraint)).all(
        keepdims=True
    )
    return Stability(monodromy, -np.sort(-exponents).T, stable, found.report)
