"""The likelihood of a small constant system in one traced pass, with a row of values in each lane.

It takes the plain case only. Whatever is in any doubt, errors included, is left to `filtering.py`.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.arguments.measurements import Measurements
from magnusgen.runtime.laws.kalman.filtering import FilterProblem
from magnusgen.runtime.laws.starts import start_covariances, stationary_start
from magnusgen.runtime.module.in_lanes import RoutineCodes, scalar_calls
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, chunks, writable
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.operations import maximum, sqrt, where
from magnusgen.runtime.native.tracing import elementary
from magnusgen.runtime.native.tracing.compiling import run_traced
from magnusgen.runtime.native.tracing.control import Variables, if_any, loop
from magnusgen.runtime.native.tracing.matrices import are_finite, congruence, every
from magnusgen.runtime.native.tracing.memory import Gather, Index, Memory
from magnusgen.runtime.native.tracing.trace import WIDTH
from magnusgen.runtime.native.tracing.values import Number, Truth, as_lanes
from magnusgen.runtime.resources.limits import default_threads
from magnusgen.runtime.resources.parallel import TASKS_A_THREAD, on_threads
from magnusgen.runtime.transitions.kernels import fits_lanes
from magnusgen.runtime.transitions.magnus.coefficients import LaneModel, StepFacts
from magnusgen.runtime.transitions.magnus.lengths import MOST_BASE_STEPS, AnyLength, room_for_tables
from magnusgen.runtime.transitions.magnus.state import NonzeroEntries

_MOST_OUTPUTS = 8
_CHUNK_FLOATS = 2**18  # in a chunk's terms, so that they stay in the processor's cache
_SHORTEST_CHUNK = 2**10  # times, which pay for making the tables
_LONGEST_CHUNK = 2**15
_LEAST_WORK_A_TASK = 10_000  # times that a vector of rows passes: what a thread costs to start
_ALWAYS_ALLOWED_STEPS = 2.0**18  # base steps in an interval, whatever rtol is
# The least that an innovation's variance may be beside the largest so far. Less may be all
# round-off. A given cov0 may be very wide, and then the digits that it costs count.
_LEAST_SHARE = 1e-13
_LEAST_SHARE_OF_COV0 = 1e-7
_LEAST_VARIANCE = 1e-200
_LARGEST_PRODUCT = 1e100  # of variances, which are multiplied so that one logarithm serves many
_NO_RESTARTS = np.empty(0)


class ConstantTotals(NamedTuple):
    """What a whole pass gives, for each row of parameter values."""

    loglike: Array
    squares: Array  # the sum of those of the standardised innovations


class _FilterFacts(NamedTuple):
    """All that the traced pass may depend on."""

    step: StepFacts
    outputs: int
    routines: RoutineCodes
    has_records: bool = False


class _Settings(NamedTuple):
    """The numbers that a chunk is filtered with. Truths are 0 or 1."""

    before: Number  # the time at which the filter stands
    span: Number  # of the whole record
    spacing: Number  # of the times if it is even, and else 0
    starts_steady: Number
    most_base_steps: Number
    least_share: Number


# A row's state is these four numbers, and then the mean and the covariance.
_DEVIANCE = 0  # −2 × the log-likelihood, but for the squares; NaN once the row is in doubt
_SQUARES = 1
_PRODUCT = 2  # of the variances whose logarithm the deviance still lacks
_LARGEST = 3  # prior variance of an observation so far
_SUMS = 4


class _TracedFilter:
    """The filter's state in lanes."""

    def __init__(self, n: int, stored: Gather) -> None:
        self._n = n
        self._stored = stored
        self._lower = np.tril_indices(n)
        self.sums = Variables([stored[k] for k in range(_SUMS)])
        cov = (stored + (_SUMS + n)).array(np.tri(n))
        self._law = Variables([*(stored + _SUMS).array(np.ones(n)), *cov[self._lower]])

    def law(self) -> tuple[Array, Array]:
        """Return the mean and the covariance."""
        numbers = self._law.get()
        cov = np.zeros((self._n, self._n), object)
        cov[self._lower] = cov.T[self._lower] = numbers[self._n :]
        return np.array(numbers[: self._n]), cov

    def set_law(self, mean: Array, cov: Array) -> None:
        """Set them, from the covariance's lower triangle."""
        self._law.set([*mean, *cov[self._lower]])

    def require(self, holds: Truth) -> None:
        """Put in doubt the lanes where this does not hold."""
        sums = self.sums.get()
        sums[_DEVIANCE] = where(holds, sums[_DEVIANCE], math.nan)
        self.sums.set(sums)

    def predict(self, step: PackedTransition) -> None:
        """mean ← S mean + b and cov ← S cov Sᵀ + Σ."""
        mean, cov = self.law()
        self.set_law(step.S @ mean + step.b, congruence(step.S, cov, step.Sigma))

    def update(self, h: Array, y: Number, r: Number, least_share: Number) -> tuple[Number, Number]:
        """Condition on y = h·z + N(0, r), in Joseph's form. Returns the innovation and its F."""
        mean, cov = self.law()
        cross_cov = cov @ h
        innovation = y - h @ mean
        variance = as_lanes(h @ cross_cov + r)
        precision = 1.0 / variance
        gain = cross_cov * precision
        reduced = cov - np.outer(gain, cross_cov)
        self.set_law(mean + gain * innovation, reduced + np.outer(gain * r - reduced @ h, gain))

        deviance, squares, product, largest = self.sums.get()
        largest = maximum(largest, (h * h) @ cov.diagonal())
        squares = innovation * innovation * precision + squares
        self.sums.set([deviance + math.log(2 * math.pi), squares, product * variance, largest])
        self.require(variance > maximum(_LEAST_VARIANCE, largest * least_share))
        product = self.sums.get()[_PRODUCT]
        with if_any((product > _LARGEST_PRODUCT) | (product < 1 / _LARGEST_PRODUCT), likely=False):
            self.take_logarithm()
        return innovation, variance

    def take_logarithm(self) -> None:
        """Move the product of variances into the deviance."""
        deviance, squares, product, largest = self.sums.get()
        self.sums.set([deviance + elementary.log(product), squares, 1.0, largest])

    def store(self) -> None:
        """Write the state back."""
        self.take_logarithm()
        mean, cov = self.law()
        self.require(are_finite([*mean, *cov.flat]))
        for k, x in enumerate([*self.sums.get(), *mean, *cov.flat]):
            self._stored[k] = x


def _observation_equation(facts: _FilterFacts, parameters: list[Number]) -> tuple[Array, ...]:
    """Return H, the offset and R."""
    m = facts.outputs
    members = np.zeros((m, facts.step.size), object), np.zeros(m, object), np.zeros((m, m), object)
    facts.routines.in_lanes(None, None)["outputs"](as_lanes(0.0), parameters, *members)
    return members


def _time_before(facts: _FilterFacts, previous: Number, restarts: Memory, k: Index) -> Number:
    """Return when the interval that ends on row k begins."""
    return (
        where(restarts[k] == restarts[k], restarts[k], previous) if facts.has_records else previous
    )


def _longest_interval(
    facts: _FilterFacts, before: Number, times: Memory, restarts: Memory
) -> Number:
    found = Variables([0.0, before])
    for k in loop(times.shape[0]):
        longest, previous = found.get()
        found.set(
            [maximum(longest, times[k] - _time_before(facts, previous, restarts, k)), times[k]]
        )
    return found.get()[0]


def _filter_chunk(
    facts: _FilterFacts,
    numbers: Memory,
    values: Memory,
    states: Memory,
    times: Memory,
    restarts: Memory,
    y: Memory,
    variances: Memory,
    room: Memory,
    residuals: Memory,
    logs: Memory,
) -> None:
    """Take each row's state through the times. The last two arrays may have no columns.

    With records, `restarts` has the time of the start on each one's first row, and elsewhere NaN.
    """
    settings = _Settings(*(numbers[k] for k in range(len(_Settings._fields))))
    m = facts.outputs
    entries = NonzeroEntries(PackedTransition(np.array(facts.step.nonzero)))
    longest = _longest_interval(facts, settings.before, times, restarts)
    own_values = Memory.local(facts.step.parameters)
    for first in loop(states.shape[0], WIDTH):
        rows = [(first + lane).at_most(states.shape[0] - 1) for lane in range(WIDTH)]

        def own(stack: Memory, rows: list[Index] = rows) -> Gather:
            return Gather([stack + row * stack.shape[1] for row in rows])

        parameters = own(values).array(np.ones(facts.step.parameters))
        own_values.write(parameters)
        model = LaneModel(facts.step, None, own_values, None)
        generator = model.generator(settings.before)
        gains, offset, errors = _observation_equation(facts, list(parameters))
        transitions = AnyLength(generator, entries, settings.span, room)

        state = _TracedFilter(facts.step.size, own(states))
        sizes = model.diffusion_sizes(settings.before, generator)
        state.require(model.is_valid(settings.before, generator, sizes))
        state.require(transitions.has_converged)
        state.require(longest <= transitions.base_step * settings.most_base_steps)
        state.require(are_finite([*gains.flat, *offset, *errors.flat]))
        state.require(every(x >= 0 if i == j else x == 0 for (i, j), x in np.ndenumerate(errors)))
        with if_any(settings.starts_steady > 0.0):
            limit, has_settled = transitions.forever()
            state.require(has_settled)
            state.set_law(limit.b, limit.Sigma)

        starting_law = state.law()

        # The lanes share the base step, so if any is sound then every length fits the tables.
        with if_any(abs(state.sums.get()[_DEVIANCE]) < math.inf):
            transitions.tabulate(maximum(longest, settings.spacing))
            step = Variables(entries.pack(PackedTransition.identity(generator.n).values))
            latest = Variables([settings.before, 0.0])  # time, and the length that `step` is for
            for k in loop(times.shape[0]):
                previous, known_length = latest.get()
                previous = _time_before(facts, previous, restarts, k)
                if facts.has_records:
                    with if_any(restarts[k] == restarts[k], likely=False):
                        state.set_law(*starting_law)
                is_even = (settings.spacing > 0.0) & (k.lanes() > 0.0)
                length = where(is_even, settings.spacing, times[k] - previous)
                with if_any(length != known_length):
                    step.set(entries.pack(transitions.over(length).values))
                latest.set([times[k], length])
                state.predict(entries.unpack(step.get()))
                for j in range(m):
                    at = k * m + j
                    with if_any(y[at] == y[at]):
                        r = variances[k.at_most(variances.shape[0] - 1) * m + j] + errors[j, j]
                        found = state.update(gains[j], y[at] - offset[j], r, settings.least_share)
                        with if_any(residuals.shape[1].lanes() > 0.0):
                            (own(residuals) + at)[0] = found[0] / sqrt(found[1])
                            (own(logs) + at)[0] = elementary.log(found[1])
        state.store()


@lru_cache(maxsize=64)
def _facts_of(model: Model) -> _FilterFacts | None:
    """Return the facts of a model that the pass can take, and else None."""
    is_plain = model.constant and model.constant_outputs and not model.continuous
    is_small = fits_lanes(model) and len(model.outputs) <= _MOST_OUTPUTS
    if not (is_plain and is_small) or scalar_calls(model) or model.routine["outputs"].has_branches:
        return None
    routines = RoutineCodes.of(model, ["outputs"])
    return _FilterFacts(StepFacts.of(model), len(model.outputs), routines)


def _starting_states(problem: FilterProblem, solved: bool) -> Array:
    """Return each row's state. A stationary law is left to the pass, unless it is `solved`."""
    model = problem.model
    states = np.zeros((len(problem.values), _SUMS + model.n + model.n**2))
    states[:, _PRODUCT] = 1.0
    mean = problem.z0
    cov = None
    if problem.starts_steady and solved:
        mean, cov, _, _ = stationary_start(model, problem.values, problem.t0)
    elif problem.cov0 is not None and not problem.starts_steady:
        cov = start_covariances(model, problem.values, problem.cov0, problem.t0)
    states[:, _SUMS : _SUMS + model.n] = mean
    if cov is not None:
        states[:, _SUMS + model.n :] = cov.reshape(len(states), -1)
    return states


def _run_chunk(
    facts: _FilterFacts, settings: _Settings, values: Array, states: Array, *arrays: Array
) -> None:
    """Run `_filter_chunk`, on threads if there are rows enough."""
    times, restarts, y, variances, residuals, logs = arrays

    def run(rows: slice, stop: Array | None = None) -> None:
        given = np.array(settings), values[rows], states[rows], times, restarts, y, variances
        room = room_for_tables(facts.step.size)
        run_traced(_filter_chunk, facts, WIDTH, *given, room, residuals[rows], logs[rows])

    vectors = math.ceil(len(states) / WIDTH)
    tasks = min(vectors, vectors * len(times) // _LEAST_WORK_A_TASK)
    if tasks < 2:
        run(slice(None))
        return
    tasks = min(tasks, TASKS_A_THREAD * default_threads())
    on_threads(run, chunks(len(states), math.ceil(vectors / tasks) * WIDTH), default_threads())


def _chunks(data: Measurements, size: int) -> Iterator[tuple[slice, Array]]:
    """Yield each chunk's rows and restarts. With records, it holds whole ones."""
    count = len(data.times)
    if data.firsts is None:
        yield from ((rows, _NO_RESTARTS) for rows in chunks(count, size))
        return
    restarts = np.full(count, np.nan)
    restarts[data.firsts] = data.starts
    cuts = data.firsts[np.diff(data.firsts // size, prepend=-1) > 0].tolist()
    for first, last in itertools.pairwise([*cuts, count]):
        yield slice(first, last), restarts[first:last]


def _run(
    facts: _FilterFacts,
    problem: FilterProblem,
    summarise: Callable[[Array, Array], object] | None,
    solved: bool,
) -> tuple[ConstantTotals, list] | None:
    data = problem.data
    states = _starting_states(problem, solved)
    values = writable(problem.values)
    is_given = isinstance(problem.cov0, np.ndarray)
    settings = _Settings(
        before=problem.t0,
        span=data.span,
        spacing=data.spacing or 0.0,
        starts_steady=problem.starts_steady and not solved,
        most_base_steps=min(max(problem.rtol / EPS, _ALWAYS_ALLOWED_STEPS), MOST_BASE_STEPS),
        least_share=_LEAST_SHARE_OF_COV0 if is_given else _LEAST_SHARE,
    )
    size = _LONGEST_CHUNK
    if summarise:
        size = min(max(_CHUNK_FLOATS // (len(states) * facts.outputs), _SHORTEST_CHUNK), size)
    summaries = []
    starting_laws = states[:, _SUMS:].copy()
    for rows, restarts in _chunks(data, size):
        times = writable(data.times[rows])
        y = data.y(rows)
        variances = data.variances(rows)
        if variances is None:
            variances = np.zeros((1, facts.outputs))
        residuals = np.zeros((len(states), y.size if summarise else 0))
        logs = np.zeros(residuals.shape)
        if facts.has_records:
            states[:, _SUMS:] = starting_laws
        elif rows.start:
            settings = settings._replace(before=data.times.item(rows.start - 1), starts_steady=0)
        _run_chunk(facts, settings, values, states, times, restarts, y, variances, residuals, logs)
        loglike = (states[:, _DEVIANCE] + states[:, _SQUARES]) * -0.5
        if np.count_nonzero(np.isfinite(loglike)) < len(loglike):
            return None
        if summarise:
            summaries.append(summarise(residuals, logs))
    return ConstantTotals(loglike, states[:, _SQUARES]), summaries


def filter_constant(
    problem: FilterProblem, summarise: Callable[[Array, Array], object] | None = None
) -> tuple[ConstantTotals, list] | None:
    """Return the totals and each chunk's summary, or None if the general filter is needed.

    `summarise` is shown the standardised innovations and the logarithms of their variances, with a
    row for each row of values, and zeros where a value is missing.
    """
    facts = _facts_of(problem.model)
    if facts is None or problem.diffuse or isinstance(problem.cov0, tuple) or not problem.data.span:
        return None
    if problem.data.firsts is not None:
        facts = facts._replace(has_records=True)
    found = _run(facts, problem, summarise, solved=False)
    if found is None and problem.starts_steady:  # Doubling does not reach a very slow mode's law.
        return _run(facts, problem, summarise, solved=True)
    return found
