"""One step of Dormand and Prince's pair of order 8, which needs nothing but products with L.

It solves S′ = L S, b′ = L b + f and, unless Σ follows from C, Σ′ = L Σ + Σ Lᵀ + D. See Hairer,
Nørsett and Wanner, *Solving Ordinary Differential Equations I*, section II.10.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853

from magnusgen.runtime.module.generator import evaluate_diffusion, evaluate_drift, perturb
from magnusgen.runtime.module.job import NOISE_C, Job
from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.native.linalg import TINY
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.workspace import flat, scratch
from magnusgen.runtime.plan.features import nudge
from magnusgen.runtime.transitions.step_control import FAINT

EXPLICIT_STAGES = DOP853.n_stages
_NODES = DOP853.C
_TABLEAU = np.vstack([DOP853.A, DOP853.B])
_FIRST_USED = (_TABLEAU[:, 1:] != 0).argmax(1) + 1  # After stage 0, a row skips up to this one.

# The weights of the two error estimates, of those orders.
_FIFTH = DOP853.E5[:EXPLICIT_STAGES].copy()
_THIRD = DOP853.E3[:EXPLICIT_STAGES].copy()


class ExplicitWork(NamedTuple):
    """The arrays of a step."""

    total: PackedTransition  # from the interval's start
    trial: PackedTransition  # the same, after the step
    slopes: PackedTransition  # at the stages
    generator: Generator
    probes: Array  # a vector that S carries; the same after the step; and its slopes
    with_noise: bool  # whether Σ is integrated


@kernel
def _add_slopes(
    work: ExplicitWork, out: PackedTransition, h: float, weights: Array, first: int
) -> None:
    """out += h Σ weights[k] slopes[first + k], leaving out a Σ that is not integrated."""
    slope = work.slopes[first]
    stride = out.values.size
    la.add_combination(flat(out.S), h, weights, slope.S, stride)
    la.add_combination(out.b, h, weights, slope.b, stride)
    if work.with_noise:
        la.add_combination(flat(out.Sigma), h, weights, slope.Sigma, stride)


@kernel
def _stage_values(work: ExplicitWork, h: float, stage: int) -> None:
    """Set `trial` to the values at a stage, or past the last one to the step's result."""
    trial = work.trial
    probe = work.probes[1]
    la.assign(trial.S, 1.0, work.total.S)
    la.assign(trial.b, 1.0, work.total.b)
    la.assign(probe, 1.0, work.probes[0])
    if work.with_noise or not stage:
        la.assign(trial.Sigma, 1.0, work.total.Sigma)
    if stage:
        first = min(_FIRST_USED[stage], stage)
        _add_slopes(work, trial, h, _TABLEAU[stage, :1], 0)
        _add_slopes(work, trial, h, _TABLEAU[stage, first:stage], first)
        la.add_combination(probe, h, _TABLEAU[stage, :stage], work.probes[2], len(probe))


@kernel
def _stage_slope(job: Job, work: ExplicitWork, t: float, stage: int) -> None:
    """Find the slopes at a stage, whose values are in `trial`."""
    values = work.trial
    slope = work.slopes[stage]
    generator = work.generator
    product = scratch(values.n, values.n)
    evaluate_drift(job, t, generator)
    if work.with_noise and (job.model.noise_varies or job.model.noise_kind == NOISE_C):
        evaluate_diffusion(job, t, generator)
    perturb(job, t, generator)
    la.multiply(slope.S, generator.L, values.S)
    la.assign(slope.b, 1.0, generator.f)
    la.add_matvec(slope.b, 1.0, generator.L, values.b)
    la.clear(work.probes[2 + stage])
    la.add_matvec(work.probes[2 + stage], 1.0, generator.L, work.probes[1])
    if work.with_noise:
        la.multiply(product, generator.L, values.Sigma)
        la.assign(slope.Sigma, 1.0, generator.D)
        la.add_symmetrised(slope.Sigma, 1.0, product)


@kernel
def explicit_step(job: Job, work: ExplicitWork, t: float, h: float) -> None:
    """Fill `trial`. The ends are evaluated just inside the step, as a jump may lie there."""
    earliest = t + nudge(t, h)
    latest = t + h - nudge(t + h, h)
    for stage in range(EXPLICIT_STAGES):
        _stage_values(work, h, stage)
        _stage_slope(job, work, min(max(t + _NODES[stage] * h, earliest), latest), stage)
        if job.stop[0]:
            return
    _stage_values(work, h, EXPLICIT_STAGES)


@kernel
def _error_scales(work: ExplicitWork, scales: PackedTransition) -> None:
    """Find what each error is held against: in S its row and column, in Σ the two deviations."""
    n = scales.n
    old = work.total
    now = work.trial
    rows = scratch(n)
    columns = scratch(n)
    std = scratch(n)
    largest_std = 0.0
    largest_b = 0.0
    la.clear(columns)
    for i in range(n):
        largest = 0.0
        for j in range(n):
            size = max(abs(old.S[i, j]), abs(now.S[i, j]))
            largest = max(largest, size)
            columns[j] = max(columns[j], size)
        rows[i] = largest
        std[i] = math.sqrt(max(abs(old.Sigma[i, i]), abs(now.Sigma[i, i])))
        scales.b[i] = max(abs(old.b[i]), abs(now.b[i]))
        largest_std = max(largest_std, std[i])
        largest_b = max(largest_b, scales.b[i])
    for i in range(n):
        if not work.generator.D[i, i]:
            std[i] = max(std[i], FAINT * largest_std)
        if not work.generator.f[i]:
            scales.b[i] = max(scales.b[i], FAINT * largest_b)
    for i in range(n):
        for j in range(n):
            scales.S[i, j] = min(rows[i], columns[j])
            scales.Sigma[i, j] = std[i] * std[j]


@kernel
def _embedded_error(work: ExplicitWork, weights: Array, scales: PackedTransition) -> float:
    """Return the largest entry of Σ weights[k] slopes[k], relative to its scale."""
    total = new(PackedTransition, scales.n, 1)
    estimate = flat(total.values)
    scale = flat(scales.values)
    first = _FIRST_USED[EXPLICIT_STAGES]
    la.clear(estimate)
    _add_slopes(work, total, 1.0, weights[:1], 0)
    _add_slopes(work, total, 1.0, weights[first:], first)
    worst = 0.0
    for i in range(scale.size):
        if abs(estimate[i]) > worst * (scale[i] + TINY):
            worst = abs(estimate[i]) / (scale[i] + TINY)
    return worst


@kernel
def explicit_error(work: ExplicitWork, h: float) -> float:
    """Return the step's relative error, h e₅²/√(e₅² + 0.01 e₃²), from the two embedded ones."""
    scales = new(PackedTransition, work.total.n, 1)
    if not la.all_finite(work.trial.values):
        return math.inf
    _error_scales(work, scales)
    fifth = _embedded_error(work, _FIFTH, scales)
    third = _embedded_error(work, _THIRD, scales)
    return h * fifth * (fifth / (math.hypot(fifth, 0.1 * third) + TINY))
