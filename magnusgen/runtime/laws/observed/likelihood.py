"""The likelihood as a function of what a fit is free to move, with its derivatives.

The coordinates are logarithms where a parameter keeps its sign. All the points that a difference
needs are one sweep, and differences are taken of each innovation before any sum.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from magnusgen.labelled import name_of
from magnusgen.parameters import unknown_name
from magnusgen.runtime.laws.observed import filtering
from magnusgen.runtime.laws.observed.filtering import Problem
from magnusgen.runtime.laws.observed.recursion import Record
from magnusgen.runtime.native.arrays import Array

_SIGNS = {"positive": 1, "nonnegative": 1, "negative": -1, "nonpositive": -1}


class Local(NamedTuple):
    loglike: float
    gradient: Array
    information: Array  # Fisher's, as the innovations' first derivatives give it


@dataclass(frozen=True)
class Likelihood:
    problem: Problem
    names: list[str]
    places: Array  # among the parameters and then the states
    signs: Array  # ±1 where the coordinate is a logarithm, and else 0

    @classmethod
    def of(cls, problem: Problem, free: object) -> "Likelihood":
        parameters = problem.model.parameters
        known = [each.name for each in parameters] + list(problem.model.states)
        whole = [each.name for each in parameters if "integer" in each.assumptions]
        names = _chosen(free, known) if free is not None else known[: len(parameters)]
        names = names if free is not None else [x for x in names if x not in whole]
        if not names:
            raise ValueError("nothing is free to fit; name parameters or states in free=")
        places = np.array([known.index(name) for name in names])
        signs, given = np.zeros(len(names)), isinstance(problem.cov0, str) and problem.cov0
        for i, (name, place) in enumerate(zip(names, places, strict=True)):
            if name in whole:
                raise ValueError(f"{name!r} is declared integer; sweep it with loglike instead")
            if place < len(parameters):
                signs[i] = next(
                    (_SIGNS[x] for x in parameters[place].assumptions if x in _SIGNS), 0
                )
                if signs[i] and not problem.values[0, place]:
                    raise ValueError(
                        f"{name!r} starts on its bound, 0; start it off that in params"
                    )
            elif problem.diffuse or given == "steady":
                raise ValueError(f"the start of {name!r} is free, so z0 must give a guess at it")
        return cls(problem, names, places, signs)

    @property
    def start(self) -> Array:
        given = np.append(self.problem.values, self.problem.z0)[self.places]
        return np.log(self.signs * given, where=self.signs != 0, out=given)

    def natural(self, points: Array) -> Array:
        """The user's own parameters."""
        return np.where(self.signs, self.signs * np.exp(points * np.abs(self.signs)), points)

    def at(self, points: Array) -> Problem:
        rows = np.tile(np.append(self.problem.values, self.problem.z0), (len(points), 1))
        rows[:, self.places] = self.natural(points)
        values, z0 = np.hsplit(rows, [self.problem.values.shape[1]])
        return replace(self.problem, values=values.copy(), z0=z0.copy())

    def promise(self, points: Array) -> Array:
        """The log-likelihood if all variances were scaled to fit, which rewards the right rates."""
        squares, count = np.zeros(len(points)), np.zeros(len(points))

        def take(part: slice, record: Record) -> None:
            squares[:] += np.nansum(record.innovation**2 / record.variance, (1, 2))
            count[:] += np.isfinite(record.innovation).sum((1, 2))

        loglike, _ = filtering.run(self.at(points), take)
        return loglike + (squares - count - count * np.log(squares / count)) / 2

    def local(self, point: Array, steps: Array) -> Local:
        count, moves = len(point), np.diag(steps)
        gradient, information = np.zeros(count), np.zeros((count, count))

        def take(part: slice, record: Record) -> None:
            residuals, logs = _terms(record)
            moved, widened = (_slopes(x, count) for x in (residuals, logs))
            gradient[:] -= moved @ residuals[0] + widened.sum(1) / 2
            moved += widened * residuals[0] / 2
            information[:] += moved @ moved.T + widened @ widened.T / 2

        loglike, _ = filtering.run(self.at(point + np.vstack([0 * point, moves, -moves])), take)
        return Local(loglike.item(0), gradient / steps, information / np.outer(steps, steps))

    def curvature(self, point: Array, moves: Array) -> Array:
        """The observed information, in units of these moves."""
        count, (first, second) = len(moves), np.triu_indices(len(moves), 1)
        every = np.vstack([moves, moves[first] + moves[second]])
        products, bends = np.zeros((count, count)), np.zeros(len(every))

        def take(part: slice, record: Record) -> None:
            residuals, logs = _terms(record)
            moved = _slopes(residuals, len(every))[:count]
            products[:] += moved @ moved.T
            changes = (residuals - residuals[0]) @ residuals[0] + (logs - logs[0]).sum(1) / 2
            bends[:] += changes[1:].reshape(2, -1).sum(0)

        filtering.run(self.at(point + np.vstack([0 * point, every, -every])), take)
        mixed = np.zeros((count, count))
        mixed[first, second] = (bends[count:] - bends[first] - bends[second]) / 2
        return products + np.diag(bends[:count]) + mixed + mixed.T


def _terms(record: Record) -> tuple[Array, Array]:
    """For each point, the standardised innovations and the logarithms of their variances."""
    residuals = np.nan_to_num(record.innovation / np.sqrt(record.variance), copy=False)
    return residuals.reshape(len(residuals), -1), np.log(record.variance).reshape(
        len(residuals), -1
    )


def _slopes(terms: Array, count: int) -> Array:
    return (terms[1 : 1 + count] - terms[1 + count :]) / 2


def _chosen(free: object, known: Sequence[str]) -> list[str]:
    """A matrix of parameters stands for all its entries."""
    several = isinstance(free, Iterable) and not isinstance(free, str) and not hasattr(free, "name")
    names: list[str] = []
    for name in map(name_of, free if several and isinstance(free, Iterable) else [free]):
        entries = [x for x in known if x == name or x.startswith(f"{name}[")]
        if not entries:
            raise ValueError(f"free has an {unknown_name('parameter or state', name, known)}")
        names += entries
    return list(dict.fromkeys(names))
