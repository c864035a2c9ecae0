"""Crossing a gap forward by explicit steps. Whatever is stiff or odd is declined, for Radau."""

import math

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Generator, Job, JobRef, Notes, Transition, spend
from magnusgen.runtime.model.generator import check, evaluate, is_semidefinite, noise_matrix
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, scratch
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.records import Record, by_reference, local, record
from magnusgen.runtime.plan import pieces
from magnusgen.runtime.transitions.explicit.step import STAGES, March, error, take
from magnusgen.runtime.transitions.radau.balance import prefer_balance

_CRAWL = 200  # the most steps in a piece that are far shorter than L calls for


@record
class _Pace(Record):
    t0: float
    t1: float
    h: float  # the step to try next
    rate: float  # the fastest in L
    steps: float  # tried so far
    climb: float  # the logarithm of the growth that the probe has seen


@inlined
def _stiff(job: Job) -> float:
    """Past this rate times the gap, Radau is quicker than steps kept short to be stable."""
    return min(60.0 * (1 + job.model.band), 600.0) if job.model.band else 600.0


@kernel
def _survey(job: Job, pace: _Pace, generator: Generator, t: float, weights: Array) -> int:
    """Check the generator at t, and find its rate."""
    evaluate(job, t, generator)
    pace.rate, damping = la.balance(generator.L, weights), 0.0
    for i in range(generator.n):
        damping -= generator.L[i, i] / generator.n
    if check(job, t, generator, pace.rate) or damping * (pace.t1 - t) > _stiff(job):
        return abi.DECLINED
    return abi.DONE


@kernel
def _accept(march: March, pace: _Pace, weights: Array, notes: Notes) -> None:
    """The probe is stirred and measured in balanced units, to see a mode grow among others."""
    probe, moved = march.probes[0], march.probes[1]
    before = after = la.TINY
    la.assign(march.total.values, 1.0, march.trial.values)
    for i in range(len(probe)):
        before, after = before + (weights[i] * probe[i]) ** 2, after + (weights[i] * moved[i]) ** 2
        notes.growth = max(notes.growth, abs(march.total.S[i, i]))
    for i in range(len(probe)):
        probe[i] = moved[i] / after**0.5 + 0.01 * la.scrambled(int(pace.steps), i) / weights[i]
    pace.climb = max(0.0, pace.climb + 0.5 * math.log(after / before))
    notes.growth = max(notes.growth, math.exp(min(pace.climb, 100.0)))


@kernel
def _cross_piece(job: Job, march: March, pace: _Pace, t: float, end: float, notes: Notes) -> int:
    weights, crawled = scratch(march.total.n), 0
    while t < end:
        status = _survey(job, pace, march.generator, t + 0.5 * min(pace.h, end - t), weights)
        pace.h, pace.steps = min(pace.h, (6.0 if pace.steps else 0.5) / pace.rate), pace.steps + 1
        later = t + (end - t) / math.ceil(0.95 * (end - t) / pace.h) if pace.h < end - t else end
        h, crawled = later - t, crawled + ((later - t) * pace.rate < 0.02)
        stiff = h * pace.rate > 2.0 and (pace.t1 - t) * pace.rate > 2 * _stiff(job)
        if status or stiff or crawled > _CRAWL or not h > 1e4 * la.EPS * abs(t):
            return abi.DECLINED
        take(job, march, t, h)
        status = spend(job, pace.steps, (t - pace.t0) / (pace.t1 - pace.t0), t)
        if status:
            return status if status < abi.DECLINED else abi.DECLINED
        excess = error(march, h) / max(job.run.rtol / (1.0 + pace.steps / 20.0), 16 * la.EPS)
        factor = min(max(0.85 * (excess + 1e-30) ** -0.125, 0.2), 5.0)
        pace.h = max(h * factor, pace.h if later == end and excess <= 1.0 else 0.0)
        if excess <= 1.0:
            _accept(march, pace, weights, notes)
            t, notes.exposure = later, notes.exposure + h * pace.rate
    return abi.DONE


@kernel
def _cross(job: Job, t0: float, t1: float, out: Transition, noisy: bool, notes: Notes) -> int:
    n, pace, span, probes = out.n, local(_Pace), t1 - t0, scratch(2 + STAGES, out.n)
    trial, slopes, generator = (
        new(Transition, n, 1),
        new(Transition, n, STAGES),
        new(Generator, n, 1),
    )
    march = by_reference(March(out, trial, slopes, generator, probes, noisy))
    pace.t0, pace.t1, pace.h, a, guess = t0, t1, span, t0, span
    if _survey(job, pace, generator, t0 + pieces.nudge(t0, span), probes[0]):
        return abi.DECLINED
    la.set_identity(out.values)
    la.clear(probes)
    while a < t1:
        b, kind = pieces.next_piece(job, a, t1, guess, span)
        status = abi.DECLINED if kind > pieces.JUMP else _cross_piece(job, march, pace, a, b, notes)
        if status:
            return status
        a, guess = b, max(4 * (b - a), 0.25 * guess)
    return abi.DONE


@kernel
def _balance(job: Job, t0: float, t1: float, out: Transition) -> bool:
    """Set Σ = C(t1) − S C(t0) Sᵀ. Returns whether that leaves it its digits."""
    before, enough = scratch(out.n, out.n), True
    noise_matrix(job, t0, before)
    noise_matrix(job, t1, out.Sigma)
    la.add_congruence(out.Sigma, -1.0, out.S, before)
    for i in range(out.n):
        enough &= out.Sigma[i, i] >= 0.3 * before[i, i]
    return enough


@addressed
def explicit_gap(job: JobRef, t0: float, t1: float, out: Transition, notes: Notes) -> int:
    """With noise from C, S alone is tried first. That is half the work, at half the rate."""
    kind, variances = job.model.noise_kind, scratch(out.n)
    status = _cross(job, t0, t1, out, kind != abi.NO_NOISE and kind != abi.NOISE_C, notes)
    if not status and kind == abi.NOISE_C and not _balance(job, t0, t1, out):
        status = _cross(job, t0, t1, out, True, notes)
        prefer_balance(job, t0, t1, out)
    if status:
        return status
    for i in range(out.n):
        variances[i] = abs(out.Sigma[i, i])
    # Unlike Radau's sum of squares, this Σ may be indefinite by its error, and so have no factor.
    return abi.DONE if is_semidefinite(out.Sigma, variances) else abi.DECLINED
