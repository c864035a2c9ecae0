"""The likelihood as a function of what a fit is free to move, with its derivatives.

The coordinates are logarithms where a parameter keeps its sign. All the points that a difference
needs are one sweep, and differences are taken of each innovation before any sum. With the
standardised innovations e = v/√F, the log-likelihood is −½ Σ (e² + log F + log 2π).
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from magnusgen.labelled import name_of
from magnusgen.parameters import real_array, unknown_name
from magnusgen.runtime.laws.kalman.constant import filter_constant
from magnusgen.runtime.laws.kalman.filtering import FilterProblem, run_filter
from magnusgen.runtime.laws.kalman.recursion import FilterOutput
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.transitions.report import Report

_SIGNS = {"positive": 1, "nonnegative": 1, "negative": -1, "nonpositive": -1}


class Score(NamedTuple):
    """The log-likelihood at a point, and its derivatives."""

    loglike: float
    gradient: Array
    information: Array  # Fisher's, as the innovations' first derivatives give it


@dataclass(frozen=True)
class Likelihood:
    """A problem's likelihood in the coordinates of a search."""

    problem: FilterProblem
    names: list[str]  # of what is free
    columns: Array  # of those, among the parameters and then the states
    signs: Array  # ±1 where the coordinate is a logarithm, and else 0

    @classmethod
    def of(cls, problem: FilterProblem, free: object) -> "Likelihood":
        """Check `free`, which by default is every parameter that is not an integer."""
        parameters = problem.model.parameters
        known = [each.name for each in parameters] + list(problem.model.states)
        if free is None:
            names = [each.name for each in parameters if "integer" not in each.assumptions]
        else:
            names = _free_names(free, known)
            problem = _started_by(free, problem, known)
        if not names:
            raise ValueError("nothing is free to fit; name parameters or states in free=")
        columns = np.array([known.index(name) for name in names])
        signs = [_sign(problem, name, column) for name, column in zip(names, columns, strict=True)]
        return cls(problem, names, columns, np.array(signs, float))

    @cached_property
    def start(self) -> Array:
        """The point at which the user asked the search to begin."""
        given = np.append(self.problem.values, self.problem.z0)[self.columns]
        return np.log(self.signs * given, where=self.signs != 0, out=given)

    def natural(self, points: Array) -> Array:
        """Return the user's own parameters at these points."""
        return np.where(self.signs, self.signs * np.exp(points * np.abs(self.signs)), points)

    def at(self, points: Array) -> FilterProblem:
        """Return the problem as a sweep over these points."""
        rows = np.concatenate([self.problem.values, self.problem.z0], 1).repeat(len(points), 0)
        rows[:, self.columns] = self.natural(points)
        count = self.problem.values.shape[1]
        return replace(self.problem, values=rows[:, :count].copy(), z0=rows[:, count:].copy())

    def concentrated(self, points: Array) -> Array:
        """Return the log-likelihood with all variances scaled to fit, which rewards right rates."""
        problem = self.at(points)
        if found := filter_constant(problem):
            loglike, squares = found[0]
            count = sum(np.count_nonzero(~np.isnan(column)) for column in problem.data.columns)
            return _concentrated(loglike, squares, int(count))
        squares = np.zeros(len(points))
        counts = np.zeros(len(points))

        def take(output: FilterOutput) -> None:
            squares[:] += np.nansum(output.innovation**2 / output.variance, (1, 2))
            counts[:] += np.isfinite(output.innovation).sum((1, 2))

        return _concentrated(run_filter(problem, take).loglike, squares, counts)

    def _around(self, point: Array, moves: Array) -> FilterProblem:
        """Return the sweep over the point, the point plus each move, and the point minus each."""
        return self.at(point + np.concatenate([0 * moves[:1], moves, -moves]))

    def score(self, point: Array, steps: Array) -> Score:
        """Return the derivatives at a point, by central differences of these steps."""

        def summarise(residuals: Array, logs: Array) -> tuple[Array, Array]:
            d_residuals = _central_differences(residuals)
            d_logs = _central_differences(logs)
            gradient = -(d_residuals @ residuals[0] + d_logs.sum(1) / 2)
            d_innovations = d_residuals + d_logs * (residuals[0] / 2)  # over √F
            return gradient, d_innovations @ d_innovations.T + d_logs @ d_logs.T / 2

        loglike, rest, (gradient, information) = _summed(
            self._around(point, np.diag(steps)), summarise
        )
        gradient = gradient + _central_differences(rest)
        return Score(loglike.item(0), gradient / steps, information / np.outer(steps, steps))

    def observed_information(self, point: Array, moves: Array) -> Array:
        """Return minus the Hessian, in units of these moves."""
        count = len(moves)
        first, second = np.triu_indices(count, 1)
        all_moves = np.vstack([moves, moves[first] + moves[second]])

        def summarise(residuals: Array, logs: Array) -> tuple[Array, Array]:
            d_residuals = _central_differences(residuals)[:count]
            changes = (residuals - residuals[0]) @ residuals[0] + (logs - logs[0]).sum(1) / 2
            return d_residuals @ d_residuals.T, changes

        _, rest, (products, changes) = _summed(self._around(point, all_moves), summarise)
        changes = changes - (rest - rest[0])
        second_differences = changes[1:].reshape(2, -1).sum(0)
        along = second_differences[:count]
        mixed = np.zeros((count, count))
        mixed[first, second] = (second_differences[count:] - along[first] - along[second]) / 2
        return products + np.diag(along) + mixed + mixed.T


def _concentrated(loglike: Array, squares: Array, count: Array | int) -> Array:
    """Return the log-likelihood once so many innovations are scaled to a mean square of 1."""
    return loglike + (squares - count - count * np.log(squares / count)) / 2


def _summed(
    problem: FilterProblem, summarise: Callable[[Array, Array], tuple[Array, ...]]
) -> tuple[Array, Array, list[Array]]:
    """Filter the data, and add up summarise(e, log F) over their chunks.

    Returns the log-likelihood, the part of it that those terms leave out, and the sums.
    """
    rest = np.zeros(len(problem.values))
    summaries: list[tuple[Array, ...]] = []

    def take(output: FilterOutput) -> None:
        residuals, logs, of_early = _terms(output)
        summaries.append(summarise(residuals, logs))
        rest[:] += of_early

    if found := filter_constant(problem, summarise):
        (loglike, _), summaries = found
    else:
        loglike, of_start, _ = run_filter(problem, take)
        rest += of_start
    return loglike, rest, [sum(parts[1:], parts[0]) for parts in zip(*summaries, strict=True)]


def total_loglike(problem: FilterProblem) -> tuple[Array, Report]:
    """Return the log-likelihood for each row of parameter values."""
    if found := filter_constant(problem):
        return found[0].loglike, Report(frozenset({"tabulated"}))
    loglike, _, report = run_filter(problem)
    return loglike, report


def _sign(problem: FilterProblem, name: str, column: int) -> int:
    """Return the sign that a free quantity must keep, or 0. Refuses one that cannot be free."""
    parameters = problem.model.parameters
    if column >= len(parameters):
        if problem.diffuse or problem.starts_steady:
            raise ValueError(f"the start of {name!r} is free, so z0 must give a guess at it")
        return 0
    assumptions = parameters[column].assumptions
    if "integer" in assumptions:
        raise ValueError(f"{name!r} is declared integer; sweep it with loglike instead")
    sign = next((_SIGNS[each] for each in assumptions if each in _SIGNS), 0)
    if sign and not problem.values[0, column]:
        raise ValueError(f"{name!r} starts on its bound, 0; start it off that in params")
    return sign


def _terms(output: FilterOutput) -> tuple[Array, Array, Array]:
    """Return e and log F, with a row for each point.

    Observations at which any point's start is barely determined are left out of those, and their
    log-likelihood is returned third.
    """
    points = len(output.variance)
    residuals = np.nan_to_num(output.innovation / np.sqrt(output.variance), copy=False)
    residuals = residuals.reshape(points, -1)
    logs = np.log(output.variance).reshape(points, -1)
    early = np.flatnonzero(output.is_early.any(0))
    of_early = -(residuals[:, early] ** 2 + logs[:, early]).sum(1) / 2
    residuals[:, early] = 0
    logs[:, early] = 0
    return residuals, logs, of_early


def _started_by(free: Any, problem: FilterProblem, known: list[str]) -> FilterProblem:
    """Return the problem with any numbers that a dict for `free` gives as the search's start."""
    parameters = problem.model.parameters
    row = np.append(problem.values, problem.z0)
    for key, value in free.items() if isinstance(free, Mapping) else ():
        name = name_of(key)
        if name not in known or value is None or value is True:
            continue
        if value is False or np.ndim(value):
            raise ValueError(
                f"free gives {name!r} the value {value!r:.40}, and takes no bounds or switches; "
                "list what is free, and bound a parameter by declaring it positive, or by writing "
                "it as a bounded function of another"
            )
        column = known.index(name)
        is_state = column >= len(parameters)
        row[column] = real_array(value, name) if is_state else parameters[column].admit(value)
    return replace(problem, values=row[None, : len(parameters)], z0=row[None, len(parameters) :])


def _central_differences(terms: Array) -> Array:
    """Return half the difference across each move, for the rows of `Likelihood._around`."""
    moves = len(terms) // 2
    return (terms[1 : moves + 1] - terms[moves + 1 :]) / 2


def _free_names(free: Any, known: Sequence[str]) -> list[str]:
    """Return the names in `free`, where a matrix of parameters stands for all its entries."""
    is_one = isinstance(free, str) or hasattr(free, "name") or not isinstance(free, Iterable)
    names: list[str] = []
    for name in map(name_of, [free] if is_one else free):
        entries = [x for x in known if x == name or x.startswith(f"{name}[")]
        if not entries:
            raise ValueError(f"free has an {unknown_name('parameter or state', name, known)}")
        names += entries
    return list(dict.fromkeys(names))
