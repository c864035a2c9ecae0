"""The search for the largest likelihood, and how sharp it is there.

The method is Fisher's scoring within a trust region, with Newton's step near the end.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError, ModelError
from magnusgen.runtime.laws.kalman.likelihood import Likelihood, Score
from magnusgen.runtime.native.arrays import Array

_ROUNDS = 30  # Each scales the coordinates afresh,
_STEPS = 12  # and takes up to this many steps.

# The rise of the log-likelihood that the next step predicts: when to stop, and what still counts
# as converged. Those are 5e-5 and 0.014 standard errors from the maximum.
_STOPPING_RISE = 1e-9
_CONVERGED_RISE = 1e-4

_FLAT = 1e-9  # an eigenvalue of the information, with its diagonal scaled to 1, that counts as 0
_TIED_SHARE = 1e-3  # of a coordinate in the flat directions, from which it counts as tied
_VANISHED = 1e-5  # the information on a logarithm, once its parameter no longer matters
_FURTHEST_LOG = 35.0  # that a logarithm may go from its start: a factor of 1e15

# A difference spans this share of a standard error, within these shares of the coordinate's value
# and of its scale. Steps that are within _STEP_E_FOLDS of that are kept.
_DIFFERENCE = 0.01
_LEAST_DIFFERENCE = 1e-13
_LARGEST_DIFFERENCE = 1e-3
_FIRST_DIFFERENCE = 1e-4
_STEP_E_FOLDS = 3
_STEP_ATTEMPTS = 12

# In units of a coordinate's scale: a factor of 2 in a logarithm at first, and of 7 at most.
_FIRST_RADIUS = 0.7
_LARGEST_RADIUS = 2.0
# The region shrinks if a step gains under the first share of its promise, and may grow past the
# second. A step this much longer than the radius counts as on it.
_POOR_GAIN = 0.25
_GOOD_GAIN = 0.75
_RADIUS_SLACK = 1.01

_OTHER_STARTS = 64  # that are looked at,
_RETRIES = 6  # and that may be climbed from
_DECADES = (1, 4, 10)  # by which those are off; the wider ones only while the fit is in doubt

_REFUSALS = (IntegrationError, ModelError, FloatingPointError)
_Tick = Callable[[float], object]


class Optimum(NamedTuple):
    """Where a search ended."""

    point: Array
    loglike: float
    cov: Array  # in the user's own parameters
    converged: bool
    warnings: list[str]


class _Iterate(NamedTuple):
    """A point on the way."""

    point: Array
    score: Score
    scale: Array  # a move that is large for each coordinate
    steps: Array  # a move that suits a difference


class _Directions(NamedTuple):
    """What the data can tell at a point."""

    axes: Array  # independent moves of one standard error
    idle: Array  # which coordinates do not matter
    tied: Array  # which coordinates matter only in combination


def _iterate_at(likelihood: Likelihood, point: Array, steps: Array) -> _Iterate:
    """Return the score at a point, after adjusting the steps of its differences."""
    return _rescaled(likelihood, point, likelihood.score(point, steps), steps)


def _rescaled(likelihood: Likelihood, point: Array, score: Score, steps: Array) -> _Iterate:
    """Return the iterate with scales and steps that suit its score, which may be found again."""
    for attempt in range(_STEP_ATTEMPTS):
        weights = score.information.diagonal()
        stderr = np.minimum(1 / np.sqrt(np.maximum(weights, 1e-300)), 1e8 * steps)
        scale = np.where(likelihood.signs, 1.0, np.maximum(np.abs(point), stderr))
        least = _LEAST_DIFFERENCE * np.abs(point)
        wanted = np.clip(_DIFFERENCE * stderr, least, _LARGEST_DIFFERENCE * scale)
        unused = (weights == 0) & (attempt > 1)
        if (unused | (np.abs(np.log(wanted / steps)) < _STEP_E_FOLDS)).all():
            break
        wanted = np.where(unused, steps, wanted)
        try:
            score = likelihood.score(point, wanted)
        except _REFUSALS:
            break
        steps = wanted
    return _Iterate(point, score, scale, steps)


def _directions(likelihood: Likelihood, iterate: _Iterate) -> _Directions:
    """Return the principal axes of the information, without its flat directions."""
    _, gradient, information = iterate.score
    weights = information.diagonal()
    vanished = (likelihood.signs != 0) & (weights < _VANISHED) & (np.abs(gradient) < _VANISHED)
    idle = vanished | (weights == 0)
    units = np.where(idle, 0, 1 / np.sqrt(np.where(idle, 1, weights)))
    sizes, vectors = np.linalg.eigh(information * np.outer(units, units))
    kept = sizes >= _FLAT
    tied = ~idle & (np.linalg.norm(vectors[:, ~kept], axis=1) > _TIED_SHARE)
    return _Directions((vectors[:, kept] / np.sqrt(sizes[kept])).T * units, idle, tied)


def _predicted_rise(likelihood: Likelihood, iterate: _Iterate) -> float:
    """Return ½ gᵀ I⁻¹ g, by which a step of scoring would raise the log-likelihood."""
    return float(np.sum((_directions(likelihood, iterate).axes @ iterate.score.gradient) ** 2) / 2)


def _trusted_move(gradient: Array, information: Array, radius: float) -> tuple[Array, float]:
    """Return the best move within the radius of a quadratic model, and the rise that it promises.

    That is (I + λ)⁻¹ g for the least λ that fits, which Newton's method on 1/|move| finds from
    below (Nocedal and Wright, *Numerical Optimization*, section 4.3).
    """
    sizes, axes = np.linalg.eigh(information + np.diag(_FLAT * information.diagonal()))
    sizes = np.maximum(sizes, 1e-12)
    slopes = gradient @ axes
    damping = 0.0
    move = slopes / sizes
    while (length := math.sqrt(move @ move)) > _RADIUS_SLACK * radius and length < math.inf:
        damping += (length / radius - 1) * length**2 / (move @ (move / (sizes + damping)))
        move = slopes / (sizes + damping)
    return axes @ move, move @ (slopes - sizes * move / 2)


def _scoring(likelihood: Likelihood, start: _Iterate, tick: _Tick) -> _Iterate:
    """Return the best point of one round. A point that the model refuses counts as worst."""
    scale = start.scale
    best = start
    radius = _FIRST_RADIUS
    for _ in range(_STEPS):
        loglike, gradient, information = best.score
        move, promise = _trusted_move(
            gradient * scale, information * scale * scale[:, None], radius
        )
        if not promise >= _STOPPING_RISE:
            break
        point = best.point + scale * move
        if (np.abs(likelihood.signs * (point - likelihood.start)) <= _FURTHEST_LOG).all():
            with suppress(*_REFUSALS):
                found = likelihood.score(point, best.steps)
                if found.loglike > loglike and np.isfinite(found.information).all():
                    best = best._replace(point=point, score=found)
        tick(1)
        gain = (best.score.loglike - loglike) / promise
        if gain < _POOR_GAIN:
            radius = math.sqrt(move @ move) / 4
        elif gain > _GOOD_GAIN:
            radius = min(max(radius, 2 * math.sqrt(move @ move)), _LARGEST_RADIUS)
    return best


def _covariance(likelihood: Likelihood, iterate: _Iterate) -> Array | None:
    """Return the inverse of the observed information, or None if this is no maximum."""
    axes = _directions(likelihood, iterate).axes
    if not len(axes):
        return np.zeros_like(iterate.score.information)
    largest_shares = np.abs(axes / iterate.scale).max(1, keepdims=True)
    moves = axes * np.minimum(2 * _DIFFERENCE, _DIFFERENCE / largest_shares)
    with suppress(np.linalg.LinAlgError, *_REFUSALS):
        factor = np.linalg.cholesky(likelihood.observed_information(iterate.point, moves))
        half = np.linalg.solve(factor, moves)
        return half.T @ half
    return None


def _better_of(likelihood: Likelihood, iterate: _Iterate, point: Array) -> _Iterate:
    """Return the iterate at `point`, with fresh steps, unless it is worse than the given one."""
    with suppress(*_REFUSALS):
        candidate = _iterate_at(likelihood, point, iterate.steps)
        if candidate.score.loglike >= iterate.score.loglike:
            return candidate
    return iterate


def _optimum(likelihood: Likelihood, iterate: _Iterate, cov: Array | None) -> Optimum:
    """Return the end of a search in the user's own parameters, with what is wrong with it."""
    _, idle, tied = _directions(likelihood, iterate)
    converged = cov is not None and _predicted_rise(likelihood, iterate) < _CONVERGED_RISE
    jacobian = np.where(likelihood.signs, likelihood.natural(iterate.point), 1)
    cov = np.outer(jacobian, jacobian) * (cov if converged and cov is not None else np.nan)
    undetermined = idle | tied
    cov[undetermined] = cov[:, undetermined] = np.nan
    cov[undetermined, undetermined] = np.inf

    def listed(chosen: Array) -> str:
        return ", ".join(repr(name) for name, x in zip(likelihood.names, chosen, strict=True) if x)

    messages = []
    if not converged:
        messages.append(
            "the fit did not converge: it stopped where the likelihood has no maximum, so there "
            "are no standard errors; start nearer, free less, or declare what must be positive so"
        )
    if tied.any():
        messages.append(
            f"the data cannot separate {listed(tied)}; fix one of them, or measure more, "
            "or if the search started orders of magnitude off, start it at the data's scale"
        )
    if idle.any():
        messages.append(
            f"the likelihood does not depend on {listed(idle)} here, as at a bound of 0 or ∞; "
            "leave that out of free=, or start at the data's scale"
        )
    return Optimum(iterate.point, iterate.score.loglike, cov, converged, messages)


def _local_maximum(likelihood: Likelihood, point: Array, tick: _Tick) -> Optimum:
    """Climb from a point to the nearest maximum."""
    sizes = np.where((likelihood.signs != 0) | (point == 0), 1.0, np.abs(point))
    iterate = _iterate_at(likelihood, point, _FIRST_DIFFERENCE * sizes)
    for _ in range(_ROUNDS):
        before = iterate.score.loglike
        if _predicted_rise(likelihood, iterate) >= _STOPPING_RISE:
            point, score, _, steps = _scoring(likelihood, iterate, tick)
            iterate = _rescaled(likelihood, point, score, steps)
        rise = _predicted_rise(likelihood, iterate)
        cov = _covariance(likelihood, iterate) if rise < 1 else None
        if rise < _STOPPING_RISE:
            if cov is not None:  # A last step of Newton's is too short to need a new score.
                iterate = iterate._replace(point=iterate.point + cov @ iterate.score.gradient)
            break
        if cov is not None:  # Scoring is slow where the model fits badly, and Newton's step is not.
            iterate = _better_of(likelihood, iterate, iterate.point + cov @ iterate.score.gradient)
        if iterate.score.loglike - before < (_CONVERGED_RISE if cov is None else _STOPPING_RISE):
            break
    return _optimum(likelihood, iterate, cov)


@cache
def _spread_points(dimensions: int) -> Array:
    """Return Sobol's points, between −1 and 1."""
    from scipy.stats import qmc

    return 2 * qmc.Sobol(dimensions, scramble=False).random(_OTHER_STARTS) - 1


def _other_starts(likelihood: Likelihood, decades: int) -> tuple[Array, Array]:
    """Return starts up to that far off, and their concentrated log-likelihoods, the best first."""
    start = likelihood.start
    factors = 10 ** (decades * _spread_points(len(start)))
    points = np.where(likelihood.signs, start + np.log(factors), start * factors)

    def rated(some: Array) -> Array:
        with suppress(*_REFUSALS):
            return likelihood.concentrated(some)
        if len(some) == 1:
            return np.array([-np.inf])
        return np.concatenate([rated(half) for half in np.array_split(some, 2)])

    ratings = rated(points)
    order = np.argsort(-ratings)
    return points[order], ratings[order]


@np.errstate(all="ignore")
def maximise(likelihood: Likelihood, tick: _Tick) -> Optimum:
    """Climb from the given start; and from others, if that ends in doubt or below their rating."""
    best = _local_maximum(likelihood, likelihood.start, tick)
    for decades in _DECADES:
        points, ratings = _other_starts(likelihood, decades)
        for point, rating in zip(points[:_RETRIES], ratings, strict=False):
            tries_anyway = best.warnings and decades == _DECADES[0]
            if rating <= best.loglike + 1 and not tries_anyway:
                break
            with suppress(*_REFUSALS):
                other = _local_maximum(likelihood, point, tick)
                if other.loglike > best.loglike + 10 * _CONVERGED_RISE:
                    best = other
        if not best.warnings:
            break
    return best
