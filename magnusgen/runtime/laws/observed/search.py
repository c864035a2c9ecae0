"""The search for the largest likelihood, and how sharp it is there."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError, ModelError
from magnusgen.runtime.laws.observed.likelihood import Likelihood, Local
from magnusgen.runtime.native.arrays import Array

_ROUNDS, _STEPS = 30, 12  # Each round scales the coordinates afresh.
_SETTLED, _NEAR = 1e-9, 1e-4  # the rise of the log-likelihood that is still in sight
_FLAT = 1e-9  # an eigenvalue of the information with its diagonal scaled to 1
_VANISHED = 1e-5  # the information on a logarithm, once its parameter no longer matters
_ASTRAY = 35.0  # the furthest that a logarithm may go from its start
_SCOUTS, _RETRIES = 64, 6  # other starts that are looked at, and that may be climbed from
_REFUSED = (IntegrationError, ModelError, FloatingPointError)


class Optimum(NamedTuple):
    point: Array
    loglike: float
    cov: Array  # in the user's own parameters
    converged: bool
    doubts: list[str]


class _Place(NamedTuple):
    point: Array
    local: Local
    scale: Array  # a move that is large for each coordinate
    steps: Array  # and one that suits a difference


def _place(likelihood: Likelihood, point: Array, steps: Array) -> _Place:
    """A difference spans a hundredth of a standard error, unless that is a large move."""
    local = likelihood.local(point, steps)
    for attempt in range(12):
        spread = 1 / np.sqrt(np.maximum(local.information.diagonal(), 1e-300))
        spread = np.minimum(spread, 1e8 * steps)
        scale = np.where(likelihood.signs, 1.0, np.maximum(np.abs(point), spread))
        wanted = np.clip(0.01 * spread, 1e-13 * np.abs(point), 1e-3 * scale)
        unused = (local.information.diagonal() == 0) & (attempt > 1)
        if (unused | (np.abs(np.log(wanted / steps)) < 3)).all():
            break
        try:
            wanted = np.where(unused, steps, wanted)
            local, steps = likelihood.local(point, wanted), wanted
        except _REFUSED:
            break
    return _Place(point, local, scale, steps)


def _axes(likelihood: Likelihood, place: _Place) -> tuple[Array, Array, Array]:
    """Moves of one standard error that the data tell apart; what is idle; and what is tied."""
    gradient, information = place.local[1:]
    weights = information.diagonal()
    vanished = (likelihood.signs != 0) & (weights < _VANISHED) & (np.abs(gradient) < _VANISHED)
    idle = vanished | (weights == 0)
    units = np.where(idle, 0, 1 / np.sqrt(np.where(idle, 1, weights)))
    sizes, directions = np.linalg.eigh(information * np.outer(units, units))
    kept = sizes >= _FLAT
    tied = ~idle & (np.linalg.norm(directions[:, ~kept], axis=1) > 1e-3)
    return (directions[:, kept] / np.sqrt(sizes[kept])).T * units, idle, tied


def _rise(likelihood: Likelihood, place: _Place) -> float:
    return float(np.sum((_axes(likelihood, place)[0] @ place.local.gradient) ** 2) / 2)


def _climb(likelihood: Likelihood, start: _Place, tick: Callable[[float], object]) -> _Place:
    """Fisher's scoring within a trust region. A point that the model refuses counts as worst."""
    from scipy.optimize import minimize

    count, best, scale = len(start.point), start, start.scale
    known = {np.zeros(count).tobytes(): start.local}

    def local(move: Array) -> Local:
        nonlocal best
        if move.tobytes() not in known:
            known[move.tobytes()] = Local(-1e300, np.zeros(count), np.diag(scale**-2.0))
            with suppress(*_REFUSED):
                point = start.point + scale * move
                if (np.abs(likelihood.signs * (point - likelihood.start)) > _ASTRAY).any():
                    raise FloatingPointError
                known[move.tobytes()] = found = likelihood.local(point, best.steps)
                if found.loglike > best.local.loglike:
                    best = best._replace(point=point, local=found)
            tick(1)
        return known[move.tobytes()]

    def check(intermediate_result: object) -> None:
        if _rise(likelihood, best) < _SETTLED:
            raise StopIteration

    def information(move: Array) -> Array:
        scaled = local(move).information * np.outer(scale, scale)
        return scaled + np.diag(_FLAT * scaled.diagonal() + 1e-12)

    minimize(
        lambda move: -local(move).loglike,
        np.zeros(count),
        method="trust-exact",
        jac=lambda move: -local(move).gradient * scale,
        hess=information,
        callback=check,
        options={
            "maxiter": _STEPS,
            "initial_trust_radius": 0.7,
            "max_trust_radius": 2,
            "gtol": 0,
        },
    )
    return best


def _observed(likelihood: Likelihood, place: _Place) -> Array | None:
    """The inverse of the observed information, or None if this is no maximum."""
    axes = _axes(likelihood, place)[0]
    if not len(axes):
        return np.zeros_like(place.local.information)
    moves = axes * np.minimum(0.02, 0.01 / np.abs(axes / place.scale).max(1, keepdims=True))
    with suppress(np.linalg.LinAlgError, *_REFUSED):
        factor = np.linalg.cholesky(likelihood.curvature(place.point, moves))
        half = np.linalg.solve(factor, moves)
        return half.T @ half
    return None


def _improved(likelihood: Likelihood, place: _Place, point: Array) -> _Place:
    with suppress(*_REFUSED):
        if (new := _place(likelihood, point, place.steps)).local.loglike >= place.local.loglike:
            return new
    return place


def _judged(likelihood: Likelihood, place: _Place, inverse: Array | None) -> Optimum:
    _, idle, tied = _axes(likelihood, place)
    values, doubts = likelihood.natural(place.point), []
    converged = inverse is not None and _rise(likelihood, place) < _NEAR
    stretch = np.where(likelihood.signs, values, 1)
    cov = np.outer(stretch, stretch) * (inverse if converged and inverse is not None else np.nan)
    cov[idle | tied] = cov[:, idle | tied] = np.nan
    cov[idle | tied, idle | tied] = np.inf

    def listed(chosen: Array) -> str:
        return ", ".join(repr(name) for name, x in zip(likelihood.names, chosen, strict=True) if x)

    if not converged:
        doubts.append(
            "the fit did not converge: it stopped where the likelihood has no maximum, so there "
            "are no standard errors; start nearer, free less, or declare what must be positive so"
        )
    if tied.any():
        doubts.append(f"the data cannot separate {listed(tied)}; fix one of them, or measure more")
    if idle.any():
        doubts.append(
            f"the likelihood does not depend on {listed(idle)} here, as at a bound of 0 or ∞; "
            "leave that out of free=, or start elsewhere"
        )
    return Optimum(place.point, place.local.loglike, cov, converged, doubts)


def _nearest(likelihood: Likelihood, point: Array, tick: Callable[[float], object]) -> Optimum:
    place = _place(
        likelihood, point, 1e-4 * np.where(likelihood.signs, 1, np.abs(point) + (point == 0))
    )
    for _ in range(_ROUNDS):
        before = place.local.loglike
        if _rise(likelihood, place) >= _SETTLED:
            place = _climb(likelihood, place, tick)
            place = _improved(likelihood, place, place.point)
        inverse = _observed(likelihood, place) if _rise(likelihood, place) < 1 else None
        if inverse is not None and _rise(likelihood, place) >= _SETTLED:
            # Scoring is slow where the model fits badly, and Newton's step is not.
            place = _improved(likelihood, place, place.point + inverse @ place.local.gradient)
        elif _rise(likelihood, place) < _SETTLED:
            break
        if place.local.loglike - before < (_NEAR if inverse is None else _SETTLED):
            break
    return _judged(likelihood, place, inverse)


def _scouts(likelihood: Likelihood) -> tuple[Array, Array]:
    """Starts up to tenfold off in each parameter, and their promise, with the best first."""
    from scipy.stats import qmc

    start = likelihood.start
    factors = 10 ** (2 * qmc.Sobol(len(start), scramble=False).random(_SCOUTS) - 1)
    points = np.where(likelihood.signs, start + np.log(factors), start * factors)

    def judged(some: Array) -> Array:
        with suppress(*_REFUSED):
            return likelihood.promise(some)
        halves = np.array_split(some, 2)
        return np.array([-np.inf]) if len(some) == 1 else np.append(*map(judged, halves))

    order = np.argsort(-(promise := judged(points)))
    return points[order], promise[order]


@np.errstate(all="ignore")
def search(likelihood: Likelihood, tick: Callable[[float], object]) -> Optimum:
    """From the given start; and from others, if that ends in doubt or lower than they promise."""
    best = _nearest(likelihood, likelihood.start, tick)
    points, promise = _scouts(likelihood)
    for point, hope in zip(points[:_RETRIES], promise, strict=False):
        if not best.doubts and hope <= best.loglike + 1:
            break
        with suppress(*_REFUSED):
            other = _nearest(likelihood, point, tick)
            best = other if other.loglike > best.loglike + 10 * _NEAR else best
    return best
