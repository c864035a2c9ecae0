"""Filtering data a chunk at a time, while threads find the transitions of the next chunks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.arguments.measurements import Measurements
from magnusgen.runtime.arguments.starts import StartCovariance
from magnusgen.runtime.laws.kalman.augmented import AugmentedStart, start_kernels
from magnusgen.runtime.laws.kalman.observations import Observations, independent_observations
from magnusgen.runtime.laws.kalman.recursion import FilterOutput, kalman_recursion
from magnusgen.runtime.laws.kalman.states import (
    FilterState,
    fold_if_safe,
    has_hidden_mixture,
    judge_start,
)
from magnusgen.runtime.laws.starts import starting_law
from magnusgen.runtime.module.failures import overflow_error
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, chunks
from magnusgen.runtime.native.cholesky import SMALLEST_PIVOT
from magnusgen.runtime.plan.intervals import Intervals
from magnusgen.runtime.plan.periods import has_constant_drift
from magnusgen.runtime.resources.limits import default_threads
from magnusgen.runtime.resources.parallel import on_threads
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.request import Request
from magnusgen.runtime.transitions.verification import transitions_between, verified_transitions

_CHUNK_FLOATS = 2**17  # in a chunk's transitions, so that they stay in the processor's cache
_SHORTEST_CHUNK = 8  # times

# Data of more values than the first are worth compiling a recursion for their number of states, up
# to the second. The general one takes up the start, in chunks that grow from the third length.
LONG_DATA = 5000
LARGEST_SIZED = 6
_FIRST_CHUNK = 32

# Until the data span this share of the record, a later interval may be far longer than they are.
_SHARE_BEFORE_FOLDING = 0.01

# The error of a pivot of the start that gets a warning, and that of an entry of S if L is constant.
_WARNED_ERROR = 1e-3
_ROUNDING = 1e-15
_FAINTEST_START = 1e-90  # to which a diffuse state may decay before the first reading
_BARELY_DETERMINED = (
    "the data barely determine the diffuse start, so errors may be taken for information on it; "
    "move the origin of time near the data, drop a state that the outputs do not reveal, or give "
    "z0 and cov0"
)


@dataclass(frozen=True)
class FilterProblem:
    """A model, its data and its start."""

    model: Model
    data: Measurements
    values: Array  # of the parameters, a row for each member of a sweep
    z0: Array  # a row for each of those
    cov0: StartCovariance
    diffuse: tuple[int, ...]  # the states of whose start nothing is known
    rtol: float

    @property
    def starts_steady(self) -> bool:
        """Whether it starts in the stationary law."""
        return isinstance(self.cov0, str) and self.cov0 == "steady"

    @property
    def is_all_diffuse(self) -> bool:
        """Whether nothing is known of any state's start."""
        return len(self.diffuse) == self.model.n

    @cached_property
    def t0(self) -> float:
        """When the filter starts. If nothing is known, that still holds at the first reading."""
        return self.data.first_reading() if self.is_all_diffuse else self.data.start


class DataTransitions(NamedTuple):
    """The transitions from each time to the next."""

    transitions: PackedTransition  # for each row of parameter values
    which: Array  # of them each interval has, or −1 if it has no length
    kernels: frozenset[str]


def _diffuse_directions(problem: FilterProblem, t0: Array | float, first: Array | float) -> Array:
    """Return those at t0 that are, at the first reading, a unit of each diffuse state."""
    diffuse = list(problem.diffuse)
    directions = np.eye(problem.model.n)[diffuse]
    if np.all(t0 >= first):
        return directions
    starts, ends = (np.reshape(x, (-1, 1)) for x in np.broadcast_arrays(t0, first))
    model = problem.model.without_forcing
    s = transitions_between(model, problem.values, starts, ends, problem.rtol).transitions.S[:, 0]
    own = s[:, np.c_[diffuse], diffuse]
    sizes = np.abs(own).max(-1, keepdims=True)
    if not (
        sizes.min() > _FAINTEST_START and np.linalg.cond(own / sizes).max() < 1 / _ROUNDING**0.5
    ):
        raise IntegrationError(
            "a diffuse state decays too far between t0 and the first reading for floats to hold "
            "it; give a later t0, or start that state 'steady'"
        )
    return np.linalg.inv(own).mT @ directions


def initial_state(
    problem: FilterProblem, t0: Array | float, first_reading: Array | None = None
) -> tuple[FilterState, Report]:
    """Return the filter's state at t0, before any observation. Each row may have its own times."""
    model = problem.model
    state = FilterState.empty(model.n, len(problem.values))
    start = AugmentedStart(state.start)
    state.mean[:] = problem.z0
    report = Report()
    if problem.diffuse:
        first = problem.data.first_reading() if first_reading is None else first_reading
        start.A[:, list(problem.diffuse)] = _diffuse_directions(problem, t0, first)
    if isinstance(problem.cov0, str | tuple):
        state.mean[:], state.cov[:], report = starting_law(
            model, problem.values, problem.z0, problem.cov0, t0
        )
    elif problem.cov0 is not None:
        std = np.sqrt(problem.cov0.diagonal())
        sizes, axes = np.linalg.eigh(problem.cov0 / np.maximum(np.outer(std, std), 1e-300))
        is_uncertain = sizes > SMALLEST_PIVOT
        start.A = (axes * np.sqrt(np.abs(sizes) * is_uncertain) * std[:, None]).T
        start.R = np.diag(is_uncertain)
        start.E = start.R
    state.status["is_augmented"] = start.A.any()
    state.status["delay"] = model.n
    return state, report


def transitions_along(
    problem: FilterProblem, edges: Array, stop: Array | None = None
) -> DataTransitions:
    """Return the transitions between these times, which are in order and may repeat."""
    model = problem.model
    starts = edges[:-1]
    ends = edges[1:]
    index = np.arange(len(ends))
    nonempty = ends > starts
    if not nonempty.all():
        index = np.where(nonempty, nonempty.cumsum() - 1, -1)
        starts = starts[nonempty]
        ends = ends[nonempty]
    if model.constant and model.n > LARGEST_SIZED:  # Sorting is then cheaper than an exponential.
        ends, index[nonempty] = np.unique(ends - starts, return_inverse=True)
        starts = np.zeros(len(ends))
    intervals = Intervals(starts, ends, np.zeros(len(ends), np.int64))
    horizon = max(problem.data.times.item(-1) - problem.t0, edges.item(-1) - edges.item(0))
    request = Request(model, problem.values, intervals, problem.rtol, horizon, stop)
    answer = verified_transitions(request)
    return DataTransitions(answer.transitions, index, answer.kernels)


def advance_filter(
    state: FilterState,
    steps: DataTransitions,
    observations: Observations,
    output: FilterOutput,
    loglike: Array,
    sized: bool = False,
) -> int:
    """Run `kalman_recursion`: if asked, and once the start is taken up, the one for this size."""
    is_augmented = state.is_augmented.any()
    if is_augmented:
        state.status["predict"], state.status["update"] = start_kernels()
    n = state.mean.shape[1] if sized and not is_augmented else 0
    transitions = steps.transitions.values
    return kalman_recursion(
        (0,) * n, state, transitions, steps.which, observations, output, loglike
    )


def empty_output(state: FilterState, m: int, innovations: int, states: int) -> FilterOutput:
    """Return room for the innovations of m outputs at so many times, and for so many states."""
    rows, n = state.mean.shape
    innovation, variance, is_early = np.empty((3, rows, innovations, m))
    return FilterOutput(innovation, variance, is_early, FilterState.empty(n, rows, states))


def _start_warning(
    problem: FilterProblem, state: FilterState, cancellation: float, count: int
) -> str | None:
    """Return the warning for a diffuse start whose pivots, or their absence, may be errors.

    A direction that is hidden at all times is ordinary in a constant model. In another, it is more
    likely lost to rounding, as when t is large.
    """
    model = problem.model
    is_constant = has_constant_drift(model)
    error = _ROUNDING if is_constant else problem.rtol / 100
    may_be_lost = count > model.n and not (is_constant and model.constant_outputs)
    if cancellation * error > _WARNED_ERROR or (may_be_lost and has_hidden_mixture(state)):
        return _BARELY_DETERMINED
    return None


class FilterTotals(NamedTuple):
    """What a whole pass gives, for each row of parameter values."""

    loglike: Array
    of_start: Array  # the part of it that belongs to no single observation
    report: Report


def impossible_value(problem: FilterProblem, k: int, j: int) -> Exception:
    return IntegrationError(
        f"the model leaves no doubt of {problem.model.outputs[j]!r} at t = "
        f"{problem.data.times[k]:.9g}, yet the data have another value there, "
        f"{problem.data.columns[j][k]:.9g}; allow for errors with R or yerr, or for an uncertain "
        "start with cov0 or z0='diffuse'"
    )


def run_filter(
    problem: FilterProblem,
    take: Callable[[FilterOutput], object] | None = None,
    with_states: bool = False,
) -> FilterTotals:
    """Filter all the data. `take` is shown each chunk's innovations, and states if asked."""
    model = problem.model
    data = problem.data
    t0 = problem.t0
    count = len(data.times)
    m = len(model.outputs)
    state, report = initial_state(problem, t0)
    loglike = np.zeros(len(problem.values))
    is_long = count * len(problem.values) > LONG_DATA
    floats_a_time = len(problem.values) * (2 * model.n + 1 + m) * model.n
    size = max(_CHUNK_FLOATS // floats_a_time, _SHORTEST_CHUNK)
    even_step = None
    if model.constant and data.spacing and is_long:
        even_step = transitions_along(problem, np.array([0.0, data.spacing]))

    def prepare(rows: slice, stop: Array | None) -> tuple[slice, DataTransitions, Observations]:
        before = data.times.item(rows.start - 1) if rows.start else -np.inf
        if even_step and before >= t0:
            steps = even_step._replace(which=np.zeros(rows.stop - rows.start, np.int64))
        else:
            edges = np.concatenate([[before], data.times[rows]])
            steps = transitions_along(problem, np.maximum(edges, t0, out=edges), stop)
        return rows, steps, independent_observations(model, problem.values, data, rows)

    def filter_chunk(prepared: tuple[slice, DataTransitions, Observations]) -> None:
        nonlocal report
        rows, steps, observations = prepared
        times = len(steps.which)
        output = empty_output(state, m, times if take else 0, times if with_states else 0)
        sized = is_long and model.n <= LARGEST_SIZED
        impossible = advance_filter(state, steps, observations, output, loglike, sized)
        if impossible >= 0:
            raise impossible_value(problem, rows.start + impossible // m, impossible % m)
        reached = data.times.item(rows.stop - 1)
        if not all(np.isfinite(x).all() for x in (state.mean, state.cov, state.start, loglike)):
            raise overflow_error(reached)
        is_under_way = reached - t0 >= _SHARE_BEFORE_FOLDING * (data.times.item(-1) - t0)
        if rows.stop < count and is_under_way and state.is_augmented.any():
            fold_if_safe(state)
        report |= Report(steps.kernels)
        if take:
            take(output)

    done = 0
    length = _FIRST_CHUNK if is_long else count
    while done < count and (not done or (state.is_augmented.any() and length < size)):
        filter_chunk(prepare(slice(done, min(done + length, count)), None))
        done += length
        length *= 4
    if even_step or count - done <= size or default_threads() == 1:
        for rows in chunks(count, size, done):
            filter_chunk(prepare(rows, None))
    else:
        on_threads(prepare, chunks(count, size, done), default_threads(), filter_chunk)
    return with_diffuse_start(problem, state, loglike, report, count)


def with_diffuse_start(
    problem: FilterProblem, state: FilterState, loglike: Array, report: Report, count: int
) -> FilterTotals:
    """Return the totals of a pass over so many times, with what a diffuse start adds."""
    if not problem.diffuse:
        return FilterTotals(loglike, 0 * loglike, report)
    deviance, cancellation = judge_start(state)
    report |= Report(warning=_start_warning(problem, state, cancellation, count))
    return FilterTotals(loglike - deviance / 2, -deviance / 2, report)
