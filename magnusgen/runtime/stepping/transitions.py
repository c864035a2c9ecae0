"""A run's transitions, and the checks on whether they can be trusted."""

from dataclasses import dataclass, replace

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime import failures
from magnusgen.runtime.abi import Array
from magnusgen.runtime.model import Model
from magnusgen.runtime.stepping import linalg as la
from magnusgen.runtime.stepping.gaps import (
    EXPOSURE,
    GROWTH,
    INDEFINITE,
    INDEFINITE_TIME,
    REACH,
    REACH_TIME,
    Gaps,
    compute,
)
from magnusgen.runtime.stepping.moments import amplification, propagate

_SUSPECT = 100.0  # Past this amplification of errors, a result is computed again and compared.


@dataclass(frozen=True)
class Transitions:
    triples: Array  # (parameter values, distinct gaps, 2n + 1, n)
    index: Array  # each gap's place among the distinct ones
    exposure: Array  # by how much each triple may have amplified round-off
    doubt: str | None  # why a fixed step should not be trusted
    indefinite: str | None  # why it cannot be sampled


def _disagreement(found: Array, truth: Array) -> Array:
    """The relative difference between stacks of triples, in each state's own terms."""
    n = truth.shape[-1]
    s, sigma, b = np.abs(truth[..., :n, :]), truth[..., n:-1, :], np.abs(truth[..., -1, :])
    spread = np.sqrt(np.abs(np.diagonal(sigma, axis1=-2, axis2=-1)))
    spread = spread + 1e-12 * spread.max(-1, keepdims=True)
    size = b + spread + 1e-9 * b.max(-1, keepdims=True)
    # Once noise or forcing has taken over, what little is left of the start does not matter.
    rows = s.max(-1) + np.where(size > 0, 1e-6, 0.0)
    scale = np.concatenate(
        [
            np.broadcast_to(rows[..., None], s.shape),
            spread[..., :, None] * spread[..., None, :],
            size[..., None, :],
        ],
        axis=-2,
    )
    with np.errstate(over="ignore"):
        return (np.abs(found - truth) / (scale + 1e-250)).max((-2, -1))


def _limit(rtol: float) -> float:
    return max(1e-6, 10 * rtol)


def _stopped(stop: Array | None) -> bool:
    return stop is not None and bool(stop[0])


def _refine(
    model: Model,
    values: Array,
    gaps: Gaps,
    rtol: float,
    stop: Array | None,
    out: Array,
    notes: Array,
) -> None:
    """Repeat gaps that may amplify errors, more tightly and with L disturbed in its last bits."""
    if notes[..., : GROWTH + 1].max(initial=0.0) <= _SUSPECT:
        return
    growing = notes[..., GROWTH] > _SUSPECT
    exposed = (growing | (notes[..., EXPOSURE] > 2e-7 / la.EPS)) & (gaps.counts == 0)
    for tighter, jitter in ((1e-2, la.EPS), (1e-4, -la.EPS), (1e-6, la.EPS)):
        if not np.count_nonzero(exposed):
            return
        rows, chosen = np.flatnonzero(exposed.any(1)), np.flatnonzero(exposed.any(0))
        again, _ = compute(
            model, values[rows], gaps[chosen], max(rtol * tighter, 1e-14), stop, jitter
        )
        if _stopped(stop):
            return
        block, change = np.ix_(rows, chosen), np.zeros(exposed.shape)
        change[block] = _disagreement(again, out[block])
        # Without growth only rounding is in doubt, and the disturbance is several times as large.
        exposed &= change > np.where(growing, 0.5, 4.0) * _limit(rtol)
        if (exposed & ~growing).any():
            break
        out[block] = np.where(exposed[block][..., None, None], again, out[block])
    for row, gap in np.argwhere(exposed)[:1]:
        raise IntegrationError(
            f"between t = {gaps.starts[gap]:.9g} and {gaps.ends[gap]:.9g}, rounding L to floats "
            f"alone changes the result by {change[row, gap]:.1g}; use states in which unlike "
            "rates do not share entries of L, or shorten the run"
        )


@np.errstate(all="ignore")
def _require_stable(
    model: Model,
    values: Array,
    gaps: Gaps,
    rtol: float,
    stop: Array | None,
    found: Transitions,
    z0: Array,
) -> None:
    """Refuse a mean that is the small difference of growing terms, as on a saddle's stable side."""
    if amplification(found.triples, found.index, z0) <= _SUSPECT:
        return
    again, _ = compute(model, values, gaps, max(rtol / 1000, 1e-14), stop, la.EPS)
    again *= 1 + 2 * la.EPS * np.cos(np.arange(again[0, 0].size) ** 2).reshape(again.shape[2:])
    rows = max(len(values), len(z0))
    (mean, cov, overflow), (other, _, _) = (
        propagate(x, found.index, rows, z0, None) for x in (found.triples, again)
    )
    if overflow or _stopped(stop):
        return
    size = np.maximum.accumulate(np.abs(mean).max(-1, keepdims=True), 1)
    change = (np.abs(other - mean) / np.fmax(size, np.sqrt(cov.diagonal(0, -2, -1)))).max(-1)
    for row, edge in np.argwhere(change > _limit(rtol))[:1]:
        t = gaps.starts[0] + (gaps.ends - gaps.starts)[found.index[:edge]].sum()
        raise IntegrationError(
            f"by t = {t:.9g} an unstable mode has amplified tiny errors to {change[row, edge]:.1g} "
            "of the mean; shorten the run, lower rtol, or use states that set that mode apart"
        )


def _doubt(
    model: Model, values: Array, gaps: Gaps, stop: Array | None, out: Array, notes: Array
) -> str | None:
    """Check the gaps whose fixed step is outside its scheme's range against the accurate step."""
    reach = notes[..., REACH].max(0)
    chosen = np.flatnonzero(reach > failures.trusted_reach(model))
    if model.exact or not chosen.size:
        return None
    exact = Gaps(gaps.starts[chosen], gaps.ends[chosen], np.zeros(len(chosen), np.int64))
    try:
        error = _disagreement(out[:, chosen], compute(model, values, exact, 1e-6, stop)[0]).max(0)
    except IntegrationError:
        error = np.full(len(chosen), np.inf)
    worst = chosen[error.argmax()]
    return failures.out_of_range(notes[0, worst, REACH_TIME], reach[worst], error.max())


def transitions(
    model: Model,
    values: Array,
    gaps: Gaps,
    rtol: float,
    z0: Array | None,
    stop: Array | None = None,
) -> Transitions:
    """The transition over each gap, for each row of parameter values, fit to carry z0."""
    index = np.arange(len(gaps.starts))
    if model.constant and len(index):
        if not model.fixed_only:
            gaps = Gaps(gaps.starts, gaps.ends, np.zeros_like(gaps.counts))
        keys = gaps.ends - gaps.starts + 1j * gaps.counts
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(first)  # so that a failure is met at its earliest time
        gaps, index = gaps[first[order]], np.argsort(order)[index]
    out, notes = compute(model, values, gaps, rtol, stop)
    found = Transitions(out, index, notes[..., EXPOSURE], None, None)
    if _stopped(stop):
        return found
    _refine(model, values, gaps, rtol, stop, out, notes)
    if not gaps.any_fixed:
        if z0 is not None:
            _require_stable(model, values, gaps, rtol, stop, found, z0)
        return found
    failed = notes[notes[..., INDEFINITE] > 0, INDEFINITE_TIME]
    indefinite = failures.indefinite(failed.min(), model) if failed.size else None
    return replace(
        found, doubt=_doubt(model, values, gaps, stop, out, notes), indefinite=indefinite
    )
