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
from magnusgen.runtime.laws.kalman.aliases import alias_warning
from magnusgen.runtime.laws.kalman.information import Axes, Information
from magnusgen.runtime.laws.kalman.likelihood import Likelihood, Score
from magnusgen.runtime.native.arrays import Array

_ROUNDS = 30  # Each scales the coordinates afresh,
_STEPS = 12  # and takes up to this many steps.

# The rise of the log-likelihood that the next step predicts: when to stop, and what still counts
# as converged. Those are 5e-5 and 0.014 standard errors from the maximum.
_STOPPING_RISE = 1e-9
_CONVERGED_RISE = 1e-4

_FLAT = 1e-9  # an eigenvalue of the information, with its diagonal scaled to 1, that counts as 0
_LEAST_INFORMATION = 1e-12  # that a step takes a coordinate to have, in units of its scale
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
    cov: Axes | None  # None unless the search has converged
    undetermined: Array  # which coordinates have no standard error
    limits: Array  # the bound that each has run to, or NaN
    warnings: list[str]  # of what leaves it in doubt


class _Iterate(NamedTuple):
    """A point on the way."""

    point: Array
    score: Score
    scale: Array  # a move that is large for each coordinate
    steps: Array  # a move that suits a difference


class _Directions(NamedTuple):
    """What the data can tell at a point."""

    axes: Axes
    idle: Array  # which coordinates do not matter
    tied: Array  # which coordinates matter only in combination


def _iterate_at(likelihood: Likelihood, point: Array, steps: Array) -> _Iterate:
    """Return the score at a point, after adjusting the steps of its differences."""
    return _rescaled(likelihood, point, likelihood.score(point, steps), steps)


def _rescaled(likelihood: Likelihood, point: Array, score: Score, steps: Array) -> _Iterate:
    """Return the iterate with scales and steps that suit its score, which may be found again."""
    is_limited = likelihood.coordinates.is_limited
    sizes = likelihood.coordinates.sizes(point)
    for attempt in range(_STEP_ATTEMPTS):
        weights = score.information.diagonal()
        stderr = np.minimum(1 / np.sqrt(np.maximum(weights, 1e-300)), 1e8 * steps)
        scale = np.minimum(np.maximum(sizes, stderr), np.where(is_limited, 1.0, np.inf))
        least = _LEAST_DIFFERENCE * sizes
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
    is_limited = likelihood.coordinates.is_limited
    idle = (is_limited & (weights < _VANISHED) & (np.abs(gradient) < _VANISHED)) | (weights == 0)
    units = np.where(idle, 0, 1 / np.sqrt(np.where(idle, 1, weights)))
    axes, flat = information.scaled(units).axes(_FLAT)
    tied = ~idle & (np.linalg.norm(flat.as_moves(), axis=0) > _TIED_SHARE)
    own_units = units[len(axes.shared) :].reshape(len(axes.own), 1, axes.own.shape[2])
    return _Directions(Axes(axes.shared * units, axes.own * own_units), idle, tied)


def _predicted_rise(likelihood: Likelihood, iterate: _Iterate) -> float:
    """Return ½ gᵀ I⁻¹ g, by which a step of scoring would raise the log-likelihood."""
    return _directions(likelihood, iterate).axes.rise(iterate.score.gradient)


def _trusted_move(gradient: Array, information: Information, radius: float) -> tuple[Array, float]:
    """Return the best move within the radius of a quadratic model, and the rise that it promises.

    That is (I + λ)⁻¹ g for the least λ that fits, which Newton's method on 1/|move| finds from
    below (Nocedal and Wright, *Numerical Optimization*, section 4.3).
    """
    floor = _FLAT * information.diagonal() + _LEAST_INFORMATION
    damping = 0.0
    while True:
        solve = information.solver(floor + damping)
        move = solve(gradient)
        length = math.sqrt(move @ move)
        if not _RADIUS_SLACK * radius < length < math.inf:
            return move, (gradient @ move + damping * length**2) / 2
        damping += (length / radius - 1) * length**2 / abs(move @ solve(move))


def _scoring(likelihood: Likelihood, start: _Iterate, tick: _Tick) -> _Iterate:
    """Return the best point of one round. A point that the model refuses counts as worst."""
    scale = start.scale
    best = start
    coordinates = likelihood.coordinates
    unit = math.sqrt(max(len(coordinates.labels), 1))  # so that each record may move as far as one
    radius = _FIRST_RADIUS * unit
    for _ in range(_STEPS):
        loglike, gradient, information = best.score
        move, promise = _trusted_move(gradient * scale, information.scaled(scale), radius)
        if not promise >= _STOPPING_RISE:
            break
        point = best.point + scale * move
        if (np.abs(point[coordinates.is_limited]) <= _FURTHEST_LOG).all():
            with suppress(*_REFUSALS):
                found = likelihood.score(point, best.steps)
                if found.loglike > loglike and found.information.is_finite():
                    best = best._replace(point=point, score=found)
        tick(1)
        gain = (best.score.loglike - loglike) / promise
        if gain < _POOR_GAIN:
            radius = math.sqrt(move @ move) / 4
        elif gain > _GOOD_GAIN:
            radius = min(max(radius, 2 * math.sqrt(move @ move)), _LARGEST_RADIUS * unit)
    return best


def _covariance(likelihood: Likelihood, iterate: _Iterate) -> Axes | None:
    """Return the inverse of the observed information, or None if this is no maximum."""
    axes = _directions(likelihood, iterate).axes
    own_scales = iterate.scale[len(axes.shared) :].reshape(len(axes.own), 1, axes.own.shape[2])

    def shortened(moves: Array, scales: Array) -> Array:
        largest_shares = np.abs(moves / scales).max(-1, keepdims=True, initial=0)
        return moves * np.minimum(2 * _DIFFERENCE, _DIFFERENCE / largest_shares)

    moves = Axes(
        shortened(axes.shared[axes.shared.any(1)], iterate.scale), shortened(axes.own, own_scales)
    )
    count = len(moves.shared) + np.count_nonzero(moves.own.any(2))
    if not count:
        return moves
    with suppress(np.linalg.LinAlgError, *_REFUSALS):
        found, _ = likelihood.observed_information(iterate.point, moves).axes(_LEAST_INFORMATION**2)
        found = found.through(moves)
        if np.count_nonzero(found.shared.any(1)) + np.count_nonzero(found.own.any(2)) == count:
            return found
    return None


def _better_of(likelihood: Likelihood, iterate: _Iterate, point: Array) -> _Iterate:
    """Return the iterate at `point`, with fresh steps, unless it is worse than the given one."""
    with suppress(*_REFUSALS):
        candidate = _iterate_at(likelihood, point, iterate.steps)
        if candidate.score.loglike >= iterate.score.loglike:
            return candidate
    return iterate


def _optimum(likelihood: Likelihood, iterate: _Iterate, cov: Axes | None) -> Optimum:
    """Return the end of a search, with what is wrong with it."""
    axes, idle, tied = _directions(likelihood, iterate)
    converged = cov is not None and axes.rise(iterate.score.gradient) < _CONVERGED_RISE
    undetermined = idle | tied
    listed = likelihood.coordinates.listed
    # A coordinate that has run to a bound matters no more, but it still has some information.
    has_run = idle & (iterate.score.information.diagonal() > 0)
    limits = np.where(has_run, likelihood.coordinates.nearest_limits(iterate.point), np.nan)
    idle = idle & np.isnan(limits)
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
    if alias := alias_warning(likelihood, iterate.point):
        messages.append(alias)
    cov = cov if converged else None
    return Optimum(iterate.point, iterate.score.loglike, cov, undetermined, limits, messages)


def _local_maximum(likelihood: Likelihood, point: Array, tick: _Tick) -> Optimum:
    """Climb from a point to the nearest maximum."""
    iterate = _iterate_at(
        likelihood, point, _FIRST_DIFFERENCE * likelihood.coordinates.first_sizes(point)
    )
    for _ in range(_ROUNDS):
        before = iterate.score.loglike
        if _predicted_rise(likelihood, iterate) >= _STOPPING_RISE:
            point, score, _, steps = _scoring(likelihood, iterate, tick)
            iterate = _rescaled(likelihood, point, score, steps)
        rise = _predicted_rise(likelihood, iterate)
        cov = _covariance(likelihood, iterate) if rise < 1 else None
        if rise < _STOPPING_RISE:
            if cov is not None:  # A last step of Newton's is too short to need a new score.
                iterate = iterate._replace(point=iterate.point + cov.step(iterate.score.gradient))
            break
        if cov is not None:  # Scoring is slow where the model fits badly, and Newton's step is not.
            iterate = _better_of(
                likelihood, iterate, iterate.point + cov.step(iterate.score.gradient)
            )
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
    coordinates = likelihood.coordinates
    factors = 10 ** (decades * _spread_points(len(coordinates.names)))
    points = coordinates.scaled_starts(factors[:, coordinates.quantities])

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
    best = _local_maximum(likelihood, likelihood.coordinates.start, tick)
    for decades in _DECADES:
        points, ratings = _other_starts(likelihood, decades)
        for point, rating in zip(points[:_RETRIES], ratings, strict=False):
            is_in_doubt = best.warnings or np.isfinite(best.limits).any()
            tries_anyway = is_in_doubt and decades == _DECADES[0]
            if rating <= best.loglike + 1 and not tries_anyway:
                break
            with suppress(*_REFUSALS):
                other = _local_maximum(likelihood, point, tick)
                if other.loglike > best.loglike + 10 * _CONVERGED_RISE:
                    best = other
        if not best.warnings:
            break
    return best
