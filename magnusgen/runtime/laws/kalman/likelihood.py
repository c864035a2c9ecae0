"""The likelihood as a function of what a fit is free to move, with its derivatives.

All the points that a difference needs are one sweep, and differences are taken of each innovation
before any sum. With the standardised innovations e = v/√F, the log-likelihood is
−½ Σ (e² + log F + log 2π). A quantity that each record has of its own is moved in all of them at
once, and each record's innovations then give the derivative in its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.laws.kalman.constant import ConstantTotals, filter_constant
from magnusgen.runtime.laws.kalman.coordinates import Coordinates
from magnusgen.runtime.laws.kalman.filtering import FilterProblem, FilterTotals, run_filter
from magnusgen.runtime.laws.kalman.information import Axes, Information
from magnusgen.runtime.laws.kalman.records import Group, RecordsProblem, run_records
from magnusgen.runtime.laws.kalman.recursion import FilterOutput
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.transitions.report import Report

Problem = FilterProblem | RecordsProblem
# It is given e and log F with the axes (…, points, readings), and returns sums over the readings.
_Summarise = Callable[[Array, Array], tuple[Array, ...]]


class Score(NamedTuple):
    """The log-likelihood at a point, and its derivatives."""

    loglike: float
    gradient: Array
    information: Information  # Fisher's, as the innovations' first derivatives give it


def shared_part(problem: Problem) -> FilterProblem:
    """Return the problem with all its data, and the first record's values."""
    return problem.shared if isinstance(problem, RecordsProblem) else problem


@dataclass(frozen=True)
class Likelihood:
    """A problem's likelihood in the coordinates of a search."""

    problem: Problem
    coordinates: Coordinates

    def with_values(self, values: Array) -> Problem:
        """Return the problem as a sweep over rows of what is free, in the user's own terms."""
        shared = shared_part(self.problem)
        columns = self.coordinates.columns
        k = self.coordinates.shared
        rows = np.concatenate([shared.values, shared.z0], 1).repeat(len(values), 0)
        rows[:, columns] = values[:, : len(columns)]
        count = shared.values.shape[1]
        swept = replace(shared, values=rows[:, :count].copy(), z0=rows[:, count:].copy())
        if not isinstance(self.problem, RecordsProblem):
            return swept
        own = {column: values[:, k + j :: len(columns) - k] for j, column in enumerate(columns[k:])}
        return replace(self.problem, shared=swept, own=self.problem.own | own)

    def at(self, points: Array) -> Problem:
        """Return the problem as a sweep over these points."""
        return self.with_values(self.coordinates.natural(points))

    def concentrated(self, points: Array) -> Array:
        """Return the log-likelihood with all variances scaled to fit, which rewards right rates."""
        problem = self.at(points)
        if found := _tabulated(problem):
            loglike, squares = found[0]
            columns = shared_part(problem).data.columns
            return _concentrated(
                loglike, squares, sum(int(np.count_nonzero(~np.isnan(x))) for x in columns)
            )
        squares = np.zeros(len(points))
        counts = np.zeros(len(points))

        def take(chosen: Array, output: FilterOutput) -> None:
            terms = (output.innovation**2 / output.variance).reshape(len(points), -1)
            squares[:] += np.nansum(terms, 1)
            counts[:] += np.isfinite(terms).sum(1)

        return _concentrated(_filtered(problem, take).loglike.sum(1), squares, counts)

    def one_at_a_time(self, steps: Array) -> Array:
        """Return a move for each free quantity, which takes these steps in its coordinates."""
        return steps * (
            self.coordinates.quantities == np.arange(len(self.coordinates.names))[:, None]
        )

    def _around(self, point: Array, moves: Array) -> Problem:
        """Return the sweep over the point, the point plus each move, and the point minus each."""
        return self.at(point + np.concatenate([0 * moves[:1], moves, -moves]))

    def score(self, point: Array, steps: Array) -> Score:
        """Return the derivatives at a point, by central differences of these steps."""

        def summarise(residuals: Array, logs: Array) -> tuple[Array, Array]:
            centre = residuals[..., :1, :]
            d_residuals = _central_differences(residuals)
            d_logs = _central_differences(logs)
            gradient = -((d_residuals @ centre.mT)[..., 0] + d_logs.sum(-1) / 2)
            d_innovations = d_residuals + d_logs * (centre / 2)  # over √F
            return gradient, d_innovations @ d_innovations.mT + d_logs @ d_logs.mT / 2

        k = self.coordinates.shared
        loglike, rest, (gradients, matrices) = _summed(
            self._around(point, self.one_at_a_time(steps)), summarise
        )
        gradients = gradients + _central_differences(rest[..., None])[..., 0]
        gradient = np.concatenate([gradients[:, :k].sum(0), gradients[:, k:].ravel()])
        return Score(
            loglike.item(0), gradient / steps, Information.summed(matrices, k).scaled(1 / steps)
        )

    def observed_information(self, point: Array, axes: Axes) -> Information:
        """Return minus the Hessian, in units of these moves."""
        moves = axes.as_moves()
        count = len(moves)
        first, second = np.triu_indices(count, 1)
        all_moves = np.vstack([moves, moves[first] + moves[second]])

        def summarise(residuals: Array, logs: Array) -> tuple[Array, Array]:
            centre = residuals[..., :1, :]
            d_residuals = _central_differences(residuals)[..., :count, :]
            changes = ((residuals - centre) @ centre.mT)[..., 0] + (logs - logs[..., :1, :]).sum(
                -1
            ) / 2
            return d_residuals @ d_residuals.mT, changes

        _, rest, (products, changes) = _summed(self._around(point, all_moves), summarise)
        changes = changes - (rest - rest[:, :1])
        second_differences = changes[:, 1:].reshape(len(changes), 2, -1).sum(1)
        along = second_differences[:, :count]
        mixed = np.zeros(products.shape)
        mixed[:, first, second] = (
            second_differences[:, count:] - along[:, first] - along[:, second]
        ) / 2
        matrices = products + along[..., None] * np.eye(count) + mixed + mixed.mT
        return Information.summed(matrices, len(axes.shared))


def _concentrated(loglike: Array, squares: Array, count: Array | int) -> Array:
    """Return the log-likelihood once so many innovations are scaled to a mean square of 1."""
    return loglike + (squares - count - count * np.log(squares / count)) / 2


def _tabulated(
    problem: Problem, summarise: _Summarise | None = None
) -> tuple[ConstantTotals, list] | None:
    """Return what the pass for constant systems finds, or None if it does not serve."""
    joined = problem.joined() if isinstance(problem, RecordsProblem) else problem
    return filter_constant(joined, summarise) if joined else None


def _filtered(problem: Problem, take: Callable[[Array, FilterOutput], object]) -> FilterTotals:
    """Return totals with a column for each record. `take` sees some records and their output."""
    if isinstance(problem, RecordsProblem):

        def take_group(group: Group) -> None:
            assert group.output is not None
            take(group.chosen, group.output)

        return run_records(problem, take_group)
    loglike, of_start, report = run_filter(problem, lambda output: take(np.zeros(1, int), output))
    return FilterTotals(loglike[:, None], of_start[:, None], report)


def _summed(problem: Problem, summarise: _Summarise) -> tuple[Array, Array, list[Array]]:
    """Filter the data, and add up summarise(e, log F) over each record.

    Returns the log-likelihood, the part of it that those terms leave out, and the sums. The last
    two have a first axis for the records, or of length 1 if they share everything.
    """
    points = len(shared_part(problem).values)
    if found := _tabulated(problem, summarise):
        (loglike, _), summaries = found
        return (
            loglike,
            np.zeros((1, points)),
            [sum(x[1:], x[0])[None] for x in zip(*summaries, strict=True)],
        )
    records = len(problem.records.labels) if isinstance(problem, RecordsProblem) else 1
    rest = np.zeros((records, points))
    sums: list[Array] = []

    def take(chosen: Array, output: FilterOutput) -> None:
        residuals, logs, of_early = _terms(output, points)
        parts = summarise(residuals, logs)
        sums[:] = sums or [np.zeros((records, *part.shape[1:])) for part in parts]
        for total, part in zip([rest, *sums], [of_early, *parts], strict=True):
            total[chosen] += part

    loglike, of_start, _ = _filtered(problem, take)
    return loglike.sum(1), rest + of_start.T, sums


def total_loglike(problem: Problem) -> tuple[Array, Report]:
    """Return the log-likelihood for each row of parameter values."""
    if found := _tabulated(problem):
        return found[0].loglike, Report(frozenset({"tabulated"}))
    if isinstance(problem, RecordsProblem):
        loglike, _, report = run_records(problem)
        return loglike.sum(1), report
    loglike, _, report = run_filter(problem)
    return loglike, report


def _terms(output: FilterOutput, points: int) -> tuple[Array, Array, Array]:
    """Return e and log F, with the axes (records, points, readings).

    Observations at which any point's start is barely determined are left out of those, and their
    log-likelihood is returned third.
    """

    def by_record(x: Array) -> Array:
        return x.reshape(points, len(x) // points, -1).swapaxes(0, 1)

    residuals = by_record(np.nan_to_num(output.innovation / np.sqrt(output.variance), copy=False))
    logs = by_record(np.log(output.variance))
    is_early = by_record(output.is_early).any(1, keepdims=True)
    if not is_early.any():
        return residuals, logs, np.zeros(residuals.shape[:2])
    of_early = -np.where(is_early, residuals**2 + logs, 0).sum(2) / 2
    return np.where(is_early, 0, residuals), np.where(is_early, 0, logs), of_early


def _central_differences(terms: Array) -> Array:
    """Return half the difference across each move, for the points of `Likelihood._around`."""
    moves = terms.shape[-2] // 2
    return (terms[..., 1 : moves + 1, :] - terms[..., moves + 1 :, :]) / 2
