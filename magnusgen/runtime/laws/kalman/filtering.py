"""Filtering data a chunk at a time, while threads find the transitions of the next chunks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.arguments.measurements import Measurements
from magnusgen.runtime.arguments.starts import StartCovariance
from magnusgen.runtime.laws.kalman.observations import Observations, independent_observations
from magnusgen.runtime.laws.kalman.recursion import FilterOutput, FilterState, kalman_recursion
from magnusgen.runtime.laws.starts import start_covariances, stationary_start
from magnusgen.runtime.module.failures import overflow_error
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, chunks
from magnusgen.runtime.native.cholesky import SMALLEST_PIVOT
from magnusgen.runtime.plan.intervals import Intervals
from magnusgen.runtime.resources.limits import default_threads
from magnusgen.runtime.resources.parallel import on_threads
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.request import Request
from magnusgen.runtime.transitions.verification import verified_transitions

_CHUNK_FLOATS = 2**17  # in a chunk's transitions, so that they stay in the processor's cache
_SHORTEST_CHUNK = 8  # times

# Data of more values than the first are worth compiling a recursion for their number of states, up
# to the second. A first chunk of the third length goes to the general one, to take up the start.
_LONG_DATA = 5000
_LARGEST_SIZED = 6
_FIRST_CHUNK = 32


@dataclass(frozen=True)
class FilterProblem:
    """A model, its data and its start."""

    model: Model
    data: Measurements
    values: Array  # of the parameters, a row for each member of a sweep
    z0: Array  # a row for each of those
    cov0: StartCovariance
    diffuse: bool
    rtol: float

    @property
    def starts_steady(self) -> bool:
        """Whether it starts in the stationary law."""
        return isinstance(self.cov0, str) and self.cov0 == "steady"


class DataTransitions(NamedTuple):
    """The transitions from each time to the next."""

    transitions: PackedTransition  # for each row of parameter values
    which: Array  # of them each interval has, or −1 if it has no length
    kernels: frozenset[str]


def initial_state(problem: FilterProblem, t0: float) -> tuple[FilterState, Report]:
    """Return the filter's state at t0, before any observation."""
    model = problem.model
    rows = len(problem.values)
    mean = problem.z0
    cov = np.zeros((rows, model.n, model.n))
    factor = np.empty((0, model.n))
    report = Report()
    if problem.diffuse:
        factor = np.eye(model.n)
    elif problem.starts_steady:
        mean, cov, report, _ = stationary_start(model, problem.values, t0)
    elif isinstance(problem.cov0, str):
        cov = start_covariances(model, problem.values, problem.cov0, t0)
    elif problem.cov0 is not None:
        std = np.sqrt(problem.cov0.diagonal())
        sizes, axes = np.linalg.eigh(problem.cov0 / np.maximum(np.outer(std, std), 1e-300))
        factor = (axes * np.sqrt(np.abs(sizes)) * std[:, None]).T[sizes > SMALLEST_PIVOT]
    factors = np.zeros((rows, model.n, model.n))
    factors[:, : len(factor)] = factor
    rank = np.full(rows, len(factor))
    return FilterState(mean.copy(), cov, factors, rank, problem.diffuse, np.zeros(rows)), report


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
    if model.constant and model.n > _LARGEST_SIZED:  # Sorting is then cheaper than an exponential.
        ends, index[nonempty] = np.unique(ends - starts, return_inverse=True)
        starts = np.zeros(len(ends))
    intervals = Intervals(starts, ends, np.zeros(len(ends), np.int64))
    horizon = max(problem.data.times.item(-1) - problem.data.start, edges.item(-1) - edges.item(0))
    request = Request(model, problem.values, intervals, problem.rtol, horizon, stop)
    answer = verified_transitions(request)
    return DataTransitions(answer.transitions, index, answer.kernels)


def advance_filter(
    state: FilterState,
    steps: DataTransitions,
    observations: Observations,
    output: FilterOutput,
    sized: bool,
) -> int:
    """Run `kalman_recursion`: if asked, and once the start is taken up, the one for this size."""
    n = state.mean.shape[1] if sized and not state.rank.any() else 0
    transitions = steps.transitions.values
    return kalman_recursion((0,) * n, state, transitions, steps.which, observations, output)


def empty_output(state: FilterState, m: int, innovations: int, states: int) -> FilterOutput:
    """Return room for the innovations of m outputs at so many times, and for so many states."""
    rows, n = state.mean.shape
    return FilterOutput(
        np.empty((rows, innovations, m)),
        np.empty((rows, innovations, m)),
        np.empty((rows, states, n)),
        np.empty((rows, states, n, n)),
    )


def _impossible_value(problem: FilterProblem, k: int, j: int) -> Exception:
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
) -> tuple[Array, Report]:
    """Return the log-likelihoods. `take` is shown each chunk's innovations, and states if asked."""
    model = problem.model
    data = problem.data
    count = len(data.times)
    m = len(model.outputs)
    state, report = initial_state(problem, data.start)
    is_long = count * len(problem.values) > _LONG_DATA
    first = min(count, _FIRST_CHUNK) if is_long else count
    floats_a_time = len(problem.values) * (2 * model.n + 1 + m) * model.n
    size = max(_CHUNK_FLOATS // floats_a_time, _SHORTEST_CHUNK)
    even_step = None
    if model.constant and data.spacing and first < count:
        even_step = transitions_along(problem, np.array([0.0, data.spacing]))

    def prepare(rows: slice, stop: Array | None) -> tuple[slice, DataTransitions, Observations]:
        if not rows.start:
            steps = transitions_along(problem, np.append(data.start, data.times[rows]), stop)
        elif even_step:
            steps = even_step._replace(which=np.zeros(rows.stop - rows.start, np.int64))
        else:
            steps = transitions_along(problem, data.times[rows.start - 1 : rows.stop], stop)
        return rows, steps, independent_observations(model, problem.values, data, rows)

    def filter_chunk(prepared: tuple[slice, DataTransitions, Observations]) -> None:
        nonlocal report
        rows, steps, observations = prepared
        times = len(steps.which)
        output = empty_output(state, m, times if take else 0, times if with_states else 0)
        sized = is_long and model.n <= _LARGEST_SIZED
        impossible = advance_filter(state, steps, observations, output, sized)
        if impossible >= 0:
            raise _impossible_value(problem, rows.start + impossible // m, impossible % m)
        if not all(np.isfinite(x).all() for x in (state.mean, state.cov, state.loglike)):
            raise overflow_error(data.times[rows.stop - 1])
        report |= Report(steps.kernels)
        if take:
            take(output)

    filter_chunk(prepare(slice(0, first), None))
    if even_step or count - first <= size or default_threads() == 1:
        for rows in chunks(count, size, first):
            filter_chunk(prepare(rows, None))
    else:
        on_threads(prepare, chunks(count, size, first), default_threads(), filter_chunk)
    return state.loglike, report
