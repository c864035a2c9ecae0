"""One step of Dormand and Prince's pair of order 8, which needs nothing but products with L.

It solves S' = L S, b' = L b + f and, unless Σ follows from C, Σ' = L Σ + Σ Lᵀ + D.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Generator, Job, Transition
from magnusgen.runtime.model.generator import disturb, evaluate_diffusion, evaluate_drift
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, flat, scratch
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.plan.pieces import nudge

STAGES = DOP853.n_stages
_NODES, _TABLEAU = DOP853.C, np.vstack([DOP853.A, DOP853.B])
_FIRST = (_TABLEAU[:, 1:] != 0).argmax(1) + 1  # Later rows skip early stages.
_FIFTH, _THIRD = DOP853.E5[:STAGES].copy(), DOP853.E3[:STAGES].copy()  # the errors of those orders
_FAINT = 1e-6  # of the largest: the least size that counts, in a state that nothing drives


class March(NamedTuple):
    total: Transition  # from the gap's start
    trial: Transition  # the same, after the step
    slopes: Transition  # at the stages
    generator: Generator
    probes: Array  # a vector that follows S; it after the step; and its slopes
    noisy: bool  # whether Σ is integrated


@kernel
def _add_slopes(march: March, out: Transition, h: float, weights: Array, first: int) -> None:
    """out += h Σ weights[k] slopes[first + k], leaving out a Σ that is not integrated."""
    slope, pitch = march.slopes[first], out.values.size
    la.add_combination(flat(out.S), h, weights, slope.S, pitch)
    la.add_combination(out.b, h, weights, slope.b, pitch)
    if march.noisy:
        la.add_combination(flat(out.Sigma), h, weights, slope.Sigma, pitch)


@kernel
def _stage(march: March, h: float, stage: int) -> None:
    """Set `trial` to the values at a stage, or past the last one to the step's result."""
    first, trial, probe = min(_FIRST[stage], stage), march.trial, march.probes[1]
    la.assign(trial.S, 1.0, march.total.S)
    la.assign(trial.b, 1.0, march.total.b)
    la.assign(probe, 1.0, march.probes[0])
    if march.noisy or not stage:
        la.assign(trial.Sigma, 1.0, march.total.Sigma)
    if stage:
        _add_slopes(march, trial, h, _TABLEAU[stage, :1], 0)
        _add_slopes(march, trial, h, _TABLEAU[stage, first:stage], first)
        la.add_combination(probe, h, _TABLEAU[stage, :stage], march.probes[2], len(probe))


@kernel
def _slope(job: Job, march: March, t: float, stage: int) -> None:
    at, slope, generator = march.trial, march.slopes[stage], march.generator
    product, probe = scratch(at.n, at.n), march.probes[2 + stage]
    evaluate_drift(job, t, generator)
    if march.noisy and (job.model.noise_varies or job.model.noise_kind == abi.NOISE_C):
        evaluate_diffusion(job, t, generator)
    disturb(job, t, generator)
    la.multiply(slope.S, generator.L, at.S)
    la.assign(slope.b, 1.0, generator.f)
    la.add_applied(slope.b, 1.0, generator.L, at.b)
    la.clear(probe)
    la.add_applied(probe, 1.0, generator.L, march.probes[1])
    if march.noisy:
        la.multiply(product, generator.L, at.Sigma)
        la.assign(slope.Sigma, 1.0, generator.D)
        la.add_symmetrised(slope.Sigma, 1.0, product)


@kernel
def take(job: Job, march: March, t: float, h: float) -> None:
    """Fill `trial`. The ends are evaluated just inside the step, as a jump may lie there."""
    for stage in range(STAGES):
        _stage(march, h, stage)
        inside = min(max(t + _NODES[stage] * h, t + nudge(t, h)), t + h - nudge(t + h, h))
        _slope(job, march, inside, stage)
        if job.stop[0]:
            return
    _stage(march, h, STAGES)


@kernel
def _measure(march: March, sizes: Transition) -> None:
    """What each entry's error is held against: S by its row and column, and Σ by its spreads."""
    old, now, generator, n = march.total, march.trial, march.generator, sizes.n
    rows, columns, spread = scratch(n), scratch(n), scratch(n)
    widest = furthest = 0.0
    la.clear(columns)
    for i in range(n):
        largest = 0.0
        for j in range(n):
            size = max(abs(old.S[i, j]), abs(now.S[i, j]))
            largest, columns[j] = max(largest, size), max(columns[j], size)
        rows[i], spread[i] = largest, math.sqrt(max(abs(old.Sigma[i, i]), abs(now.Sigma[i, i])))
        sizes.b[i] = max(abs(old.b[i]), abs(now.b[i]))
        widest, furthest = max(widest, spread[i]), max(furthest, sizes.b[i])
    for i in range(n):
        spread[i] = spread[i] if generator.D[i, i] else max(spread[i], _FAINT * widest)
        sizes.b[i] = sizes.b[i] if generator.f[i] else max(sizes.b[i], _FAINT * furthest)
    for i in range(n):
        for j in range(n):
            sizes.S[i, j], sizes.Sigma[i, j] = min(rows[i], columns[j]), spread[i] * spread[j]


@kernel
def _largest_share(march: March, weights: Array, sizes: Transition) -> float:
    total, worst = new(Transition, sizes.n, 1), 0.0
    estimate, scale = flat(total.values), flat(sizes.values)
    la.clear(estimate)
    _add_slopes(march, total, 1.0, weights[:1], 0)
    _add_slopes(march, total, 1.0, weights[_FIRST[STAGES] :], _FIRST[STAGES])
    for i in range(scale.size):
        if abs(estimate[i]) > worst * (scale[i] + la.TINY):
            worst = abs(estimate[i]) / (scale[i] + la.TINY)
    return worst


@kernel
def error(march: March, h: float) -> float:
    """The step's relative error, from the two embedded formulas as Hairer and Wanner join them."""
    sizes = new(Transition, march.total.n, 1)
    if not la.all_finite(march.trial.values):
        return math.inf
    _measure(march, sizes)
    fifth, third = _largest_share(march, _FIFTH, sizes), _largest_share(march, _THIRD, sizes)
    return h * fifth * (fifth / (math.hypot(fifth, 0.1 * third) + la.TINY))
