"""The filter's state, and the law that it stands for once the start is allowed for."""

from typing import Any, NamedTuple

import numpy as np

from magnusgen.runtime.laws.kalman.augmented import AugmentedStart, StartStatus, fold, is_determined
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.packed import view

# What is left of a direction's effect on a state, below this share of its terms, is their errors.
_CANCELLED = 1e-12
_WELL_CONDITIONED = 1e-4  # the least eigenvalue of a correlation matrix that P can hold safely


class FilterState(NamedTuple):
    """The filter so far; see `augmented.py`. The first axis runs over rows of parameter values."""

    mean: Array
    cov: Array
    start: Array  # the values of an `AugmentedStart`
    status: Array  # of `StartStatus`

    @classmethod
    def empty(cls, n: int, *stack: int) -> "FilterState":
        """Return a stack of states that are zero and certain."""
        return cls(
            np.zeros((*stack, n)),
            np.zeros((*stack, n, n)),
            AugmentedStart.zeros(n, *stack).values,
            np.zeros(stack, StartStatus.dtype),
        )

    def take(self, index: Any) -> "FilterState":
        """Return a copy of some of the states."""
        return FilterState(*(x[index].copy() for x in self))

    def flattened(self) -> "FilterState":
        """View the states of each row at each time as so many rows."""
        return FilterState(*(x.reshape(-1, *x.shape[2:]) for x in self))

    @property
    def is_augmented(self) -> Array:
        """Which rows still hold their start apart."""
        return self.status["is_augmented"] > 0


@entry
def _fold_determined(state: FilterState) -> None:
    for row in range(len(state.mean)):
        start = view(AugmentedStart, state.start)[row]
        if state.status[row].is_augmented and is_determined(start):
            fold(start, state.status[row], state.mean[row], state.cov[row])


class _Regression(NamedTuple):
    """What a triangle says of β. Directions are columns, and unused ones are zero."""

    start: AugmentedStart
    inverse: Array  # of R, with 1 in place of each pivot that is 0
    has_pivot: Array

    @classmethod
    def of(cls, values: Array) -> "_Regression":
        start = AugmentedStart(values)
        has_pivot = start.R.diagonal(0, 1, 2) > 0
        inverse = np.linalg.inv(start.R + np.eye(start.n) * ~has_pivot[:, None])
        return cls(start, inverse, has_pivot)

    @property
    def undetermined(self) -> Array:
        """The directions of β that no data tell of."""
        return self.inverse * ~self.has_pivot[:, None]

    def orthonormalising(self) -> Array:
        """Return the triangle T for which undetermined·T⁻¹ is orthonormal."""
        padding = np.eye(self.start.n) * self.has_pivot[:, None]
        return np.asarray(np.linalg.qr(np.concatenate([self.undetermined, padding], 1), "r"))


def _add_undetermined_start(state: FilterState, rows: Array) -> None:
    """Allow for the start in these rows, as the limit of β ∼ N(0, κI) for infinite κ."""
    regression = _Regression.of(state.start[rows])
    start, inverse, has_pivot = regression
    free = regression.undetermined
    effect = start.A.mT @ free
    terms = np.abs(start.A.mT) @ (np.abs(free) + np.abs(inverse) @ start.E @ np.abs(free))
    effect[np.abs(effect) <= _CANCELLED * terms] = 0
    normalising = np.linalg.inv(regression.orthonormalising())
    effect = effect @ normalising

    # The prior takes out of the estimate whatever lies along the undetermined directions.
    known = inverse * has_pivot[:, None]
    factor = start.A.mT @ known - effect @ (free @ normalising).mT @ known
    state.mean[rows] += (factor @ start.y[..., None])[..., 0]
    effect /= np.abs(effect).max(2, keepdims=True).clip(1e-300)
    diffuse = effect @ effect.mT
    is_infinite = np.abs(diffuse) > _CANCELLED * (np.abs(effect) @ np.abs(effect).mT)
    finite = state.cov[rows] + factor @ factor.mT
    state.cov[rows] = np.where(is_infinite, np.copysign(np.inf, diffuse), finite)


def law_of(state: FilterState) -> tuple[Array, Array]:
    """Return each row's mean and covariance, which is infinite where the data leave it open.

    This uses up the state.
    """
    if state.is_augmented.any():
        _fold_determined(state)
    if state.is_augmented.any():
        _add_undetermined_start(state, np.flatnonzero(state.is_augmented))
    return state.mean, state.cov


def fold_if_safe(state: FilterState) -> None:
    """Fold the starts, if all are determined and P can hold them without losing digits."""
    trial = state.take(slice(None))
    _fold_determined(trial)
    if trial.is_augmented.any() or not np.isfinite(trial.cov).all():
        return
    std = np.sqrt(trial.cov.diagonal(0, 1, 2).clip(0))
    is_certain = std == 0
    std[is_certain] = 1
    correlation = trial.cov / std[:, None] / std[..., None]
    correlation += np.eye(std.shape[1]) * is_certain[:, None]
    if np.linalg.eigvalsh(correlation).min() > _WELL_CONDITIONED:
        for member, folded in zip(state, trial, strict=True):
            member[...] = folded


def undetermined_state(state: FilterState) -> int | None:
    """Return a state whose start the data leave open, if any. This uses up the filter's state."""
    _, cov = law_of(state)
    if not state.is_augmented.any():
        return None
    is_infinite = np.isinf(cov).any((0, 1))
    lacks_pivot = AugmentedStart(state.start[state.is_augmented]).R.diagonal(0, 1, 2) == 0
    return int((is_infinite if is_infinite.any() else lacks_pivot.any(0)).argmax())


def has_hidden_mixture(state: FilterState) -> bool:
    """Return whether some β_j matters to the data, but only as the others do."""
    triangle = AugmentedStart(state.start).R
    return bool((triangle.any(1) & (triangle.diagonal(0, 1, 2) == 0)).any())


def judge_start(state: FilterState) -> tuple[Array, float]:
    """Return what undetermined directions add to each row's −2 log L, and the worst cancellation.

    The pivots give a volume along the axes of β, and the likelihood needs the one across those
    directions. The cancellation is the factor by which errors in the rows grow in a pivot.
    """
    deviance = np.zeros(len(state.mean))
    worst = state.status["cancellation"].max()
    rows = state.is_augmented
    if rows.any():
        regression = _Regression.of(state.start[rows])
        volumes = np.abs(regression.orthonormalising().diagonal(0, 1, 2))
        deviance[rows] = 2 * np.log(volumes).sum(1)
        worst = max(worst, (regression.start.E * np.abs(regression.inverse.mT)).sum(2).max())
    return deviance, float(worst)
