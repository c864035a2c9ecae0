"""Filtering many records, each an independent run from the start.

Short records of like lengths are filtered side by side, as the rows of one sweep, so that their
transitions are found in lanes. Such groups are shared among the threads.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.arguments.records import Records
from magnusgen.runtime.laws.kalman.filtering import (
    LARGEST_SIZED,
    LONG_DATA,
    DataTransitions,
    FilterProblem,
    FilterTotals,
    advance_filter,
    empty_output,
    initial_state,
    run_filter,
    with_diffuse_start,
)
from magnusgen.runtime.laws.kalman.observations import observations_of
from magnusgen.runtime.laws.kalman.recursion import FilterOutput
from magnusgen.runtime.laws.kalman.states import FilterState
from magnusgen.runtime.module.failures import overflow_error
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.resources.limits import Resources, default_threads, limited_to
from magnusgen.runtime.resources.parallel import on_threads
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.verification import transitions_between

_GROUP_FLOATS = 2**17  # in a group's transitions, so that they stay in the processor's cache
_SHORTEST_SHARE = 0.7  # of a group's longest record, that its others must have
_FEW_ROWS = 8  # Records this short are padded freely.


@dataclass(frozen=True)
class RecordsProblem:
    """A model, its records and their start."""

    shared: FilterProblem  # with all the data, and the first record's values
    records: Records
    models: list[Model]  # with their signals: one for all the records, or one for each
    # Each record's value, by its place among the parameters and then the states, for each member of
    # a sweep or for all.
    own: dict[int, Array]

    def side_by_side(self, chosen: Array) -> FilterProblem:
        """Return the problem that has a row for each member of the sweep and each chosen record."""
        shared = self.shared
        rows = np.hstack([shared.values, shared.z0])[:, None].repeat(len(chosen), 1)
        for column, values in self.own.items():
            rows[..., column] = values[..., chosen]
        values, z0 = np.split(rows.reshape(-1, rows.shape[-1]), [shared.values.shape[1]], 1)
        model = self.models[chosen[0] % len(self.models)]
        return replace(shared, model=model, values=values.copy(), z0=z0.copy())

    def one(self, k: int) -> FilterProblem:
        """Return the problem of record k alone."""
        return replace(self.side_by_side(np.array([k])), data=self.records.one(k))

    def joined(self) -> FilterProblem | None:
        """Return the problem with all the records end to end, if they have nothing of their own."""
        if self.own or len(self.models) > 1:
            return None
        return replace(self.shared, data=self.records.joined())


class Group(NamedTuple):
    """Some records, filtered. Their rows are those of `side_by_side`."""

    chosen: Array
    rows: Array  # of the data, for each record and time; −1 where it is padded
    problem: FilterProblem
    totals: FilterTotals
    output: FilterOutput | None


def _groups(problem: RecordsProblem) -> Iterator[Array]:
    """Yield the numbers of the records that are filtered together, the longest first."""
    model = problem.shared.model
    floats_a_time = len(problem.shared.values) * (2 * model.n + 1 + len(model.outputs)) * model.n
    order = np.argsort(-problem.records.lengths, kind="stable")
    lengths = problem.records.lengths[order]
    first = 0
    while first < len(order):
        longest = lengths[first]
        fitting = 1 if len(problem.models) > 1 else _GROUP_FLOATS // (floats_a_time * longest)
        alike = np.searchsorted(
            -lengths, -_SHORTEST_SHARE * longest * (longest > _FEW_ROWS), "right"
        )
        last = min(first + max(fitting, 1), alike)
        yield order[first:last]
        first = last


def _joined_outputs(outputs: list[FilterOutput]) -> FilterOutput:
    """Return the output of a whole record from those of its chunks."""
    *innovations, states = zip(*outputs, strict=True)
    members = (np.hstack(x) for x in zip(*states, strict=True))
    innovation, variance, is_early = map(np.hstack, innovations)
    return FilterOutput(innovation, variance, is_early, FilterState(*members))


def _alone(problem: RecordsProblem, chosen: Array, keeps: bool, with_states: bool) -> Group:
    """Filter one record, which may be of any length."""
    own = problem.one(chosen.item())
    outputs: list[FilterOutput] = []
    totals = run_filter(own, outputs.append if keeps else None, with_states)
    rows = np.r_[problem.records.rows(chosen.item())][None]
    return Group(chosen, rows, own, totals, _joined_outputs(outputs) if keeps else None)


def _together(
    problem: RecordsProblem, chosen: Array, keeps: bool, with_states: bool, stop: Array | None
) -> Group:
    """Filter some records as the rows of one sweep. A short one is padded with blank rows."""
    records = problem.records
    data = records.data
    own = problem.side_by_side(chosen)
    model = own.model
    m = len(model.outputs)
    lengths = records.lengths[chosen, None]
    count = lengths.max().item()
    is_padding = np.arange(count) >= lengths
    rows = records.firsts[chosen, None] + np.minimum(np.arange(count), lengths - 1)

    def for_each_row(x: Array) -> Array:
        return np.concatenate([x] * len(problem.shared.values))

    y = data.y(rows.ravel()).reshape(*rows.shape, m)
    y[is_padding] = np.nan
    y = for_each_row(y)
    times = for_each_row(data.times[rows])
    variances = data.variances(rows.ravel())
    if variances is not None:
        variances = for_each_row(variances.reshape(*rows.shape, m))
    t0 = for_each_row(records.starts[chosen])
    first_reading = None
    if own.diffuse:
        first_reading = times[np.arange(len(y)), np.isnan(y).all(2).argmin(1)]
        t0 = first_reading if own.is_all_diffuse else t0

    edges = np.maximum(np.column_stack([t0, times]), t0[:, None])
    skipped = int(np.array_equal(edges[:, 0], edges[:, 1]))
    answer = transitions_between(
        model, own.values, edges[:, skipped:-1], edges[:, skipped + 1 :], own.rtol, stop
    )
    steps = DataTransitions(answer.transitions, np.arange(count) - skipped, answer.kernels)
    state, report = initial_state(own, t0, first_reading)
    observations = observations_of(model, own.values, times, y, variances)
    output = empty_output(state, m, count * keeps, count * with_states)
    loglike = np.zeros(len(y))
    sized = len(data.times) > LONG_DATA and model.n <= LARGEST_SIZED
    is_possible = advance_filter(state, steps, observations, output, loglike, sized) < 0
    if not (is_possible and all(np.isfinite(x).all() for x in (state.mean, state.cov, loglike))):
        for k in chosen:  # One of them raises the error, and names its own row.
            _filtered(problem, np.array([k]), False, False)
        raise overflow_error(times.max())
    totals = with_diffuse_start(own, state, loglike, report | Report(steps.kernels), lengths.min())
    return Group(chosen, np.where(is_padding, -1, rows), own, totals, output if keeps else None)


def _filtered(
    problem: RecordsProblem,
    chosen: Array,
    keeps: bool,
    with_states: bool,
    stop: Array | None = None,
) -> Group:
    if len(chosen) > 1:
        return _together(problem, chosen, keeps, with_states, stop)
    with naming_record(problem.records.labels[chosen.item()]):
        return _alone(problem, chosen, keeps, with_states)


@contextmanager
def naming_record(label: object) -> Iterator[None]:
    """Say in an error which record it is about."""
    try:
        yield
    except (IntegrationError, ValueError) as error:
        raise type(error)(f"in the record {label!r}, {error}") from None


def run_records(
    problem: RecordsProblem,
    take: Callable[[Group], object] | None = None,
    with_states: bool = False,
) -> FilterTotals:
    """Filter all the records. The totals have a column for each, and `take` is shown each group."""
    loglike, of_start = np.zeros((2, len(problem.shared.values), len(problem.records.labels)))
    report = Report()
    handling = np.geterr()  # which a thread does not inherit

    def work(chosen: Array, stop: Array | None) -> Group:
        with np.errstate(**handling), limited_to(Resources(1, False, None), 0):
            return _filtered(problem, chosen, take is not None, with_states, stop)

    def finish(group: Group) -> None:
        nonlocal report
        loglike[:, group.chosen] = group.totals.loglike.reshape(len(loglike), -1)
        of_start[:, group.chosen] = group.totals.of_start.reshape(len(loglike), -1)
        report |= group.totals.report
        if take:
            take(group)

    first, *others = _groups(problem)
    # The caller's thread takes the first, and so compiles where Ctrl-C reaches.
    finish(_filtered(problem, first, take is not None, with_states))
    if len(problem.records.order) * len(loglike) > LONG_DATA and len(others) > 1:
        on_threads(work, others, default_threads(), finish)
    else:
        for chosen in others:
            finish(_filtered(problem, chosen, take is not None, with_states))
    return FilterTotals(loglike, of_start, report)
