"""Filtering data a stretch at a time, while threads find the transitions of the next ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.call import tasks
from magnusgen.runtime.call.checked import Spread
from magnusgen.runtime.call.measurements import Measurements, stretches
from magnusgen.runtime.laws.observed import outputs
from magnusgen.runtime.laws.observed.outputs import Readings
from magnusgen.runtime.laws.observed.recursion import Belief, Record, recursion
from magnusgen.runtime.laws.starts import start_covariances, steady_start
from magnusgen.runtime.model import failures
from magnusgen.runtime.model.abi import Transition
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.gaps import Gaps
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.request import Request
from magnusgen.runtime.transitions.trust import refined

_FLOATS = 2**17  # in a stretch's transitions, so that they stay in the cache
_FIRST, _LONG = 32, 5000  # times: the first stretch of data that are worth a kernel of their size
_SIZED = 6  # the most states for such a kernel


@dataclass(frozen=True)
class Problem:
    model: Model
    data: Measurements
    values: Array  # of the parameters, a row for each member of a sweep
    z0: Array  # likewise
    cov0: Spread
    diffuse: bool
    rtol: float


class Steps(NamedTuple):
    transitions: Transition  # for each row
    places: Array  # that of each gap, or −1 if it has no length
    kernels: frozenset[str]


def begin(problem: Problem, t0: float) -> tuple[Belief, Report]:
    model, rows, mean, report = problem.model, len(problem.values), problem.z0, Report()
    unseen, rank = np.zeros((rows, model.n, model.n)), np.zeros(rows, np.int64)
    cov = unseen.copy()
    if problem.diffuse:
        unseen[:], rank[:] = np.eye(model.n), model.n
    elif isinstance(problem.cov0, str) and problem.cov0 == "steady":
        mean, cov, report, _ = steady_start(model, problem.values, t0)
    elif isinstance(problem.cov0, str):
        cov = start_covariances(model, problem.values, problem.cov0, t0)
    elif problem.cov0 is not None:
        std = np.sqrt(problem.cov0.diagonal())
        sizes, axes = np.linalg.eigh(problem.cov0 / np.maximum(np.outer(std, std), 1e-300))
        factor = (axes * np.sqrt(np.abs(sizes)) * std[:, None]).T[sizes > 1e-14]
        unseen[:, : len(factor)], rank[:] = factor, len(factor)
    return Belief(mean.copy(), cov, unseen, rank, problem.diffuse, np.zeros(rows)), report


def across(problem: Problem, edges: Array, stop: Array | None = None) -> Steps:
    model, starts, ends = problem.model, edges[:-1], edges[1:]
    index, apart = np.arange(len(ends)), ends > starts
    if not apart.all():
        index, starts, ends = np.where(apart, apart.cumsum() - 1, -1), starts[apart], ends[apart]
    if model.constant and model.n > _SIZED:
        lengths, places = np.unique(ends - starts, return_inverse=True)
        index[apart], starts, ends = places, np.zeros(len(lengths)), lengths
    gaps = Gaps(starts, ends, np.zeros(len(ends), np.int64))
    span = max(problem.data.times.item(-1) - problem.data.start, edges.item(-1) - edges.item(0))
    found = refined(Request(model, problem.values, gaps, problem.rtol, span, stop))
    return Steps(found.steps, index, found.kernels)


def advance(belief: Belief, steps: Steps, seen: Readings, record: Record, sized: bool) -> int:
    n = belief.mean.shape[1] * (sized and not belief.rank.any())
    return recursion((0,) * n, belief, steps.transitions.values, steps.places, seen, record)


def blank(belief: Belief, m: int, readings: int, states: int) -> Record:
    """With room for so many times."""
    rows, n = belief.mean.shape
    shapes = (readings, m), (readings, m), (states, n), (states, n, n)
    return Record(*(np.empty((rows, *shape)) for shape in shapes))


def _impossible(problem: Problem, k: int, j: int) -> Exception:
    return IntegrationError(
        f"the model leaves no doubt of {problem.model.outputs[j]!r} at t = "
        f"{problem.data.times[k]:.9g}, yet the data have another value there, "
        f"{problem.data.columns[j][k]:.9g}; allow for errors with R or yerr, or for an uncertain "
        "start with cov0 or z0='diffuse'"
    )


def run(
    problem: Problem, take: Callable[[slice, Record], object] | None = None, states: bool = False
) -> tuple[Array, Report]:
    """The log-likelihoods. `take` is shown each stretch's innovations, and its states if asked."""
    model, data = problem.model, problem.data
    (belief, report), count, m = begin(problem, data.start), len(data.times), len(model.outputs)
    long = count * len(problem.values) > _LONG
    first = min(count, _FIRST) if long else count
    size = max(_FLOATS // (len(problem.values) * (2 * model.n + 1 + m) * model.n), 8)
    even = None
    if model.constant and data.spacing and first < count:
        even = across(problem, np.array([0.0, data.spacing]))

    def prepare(part: slice, stop: Array | None) -> tuple[slice, Steps, Readings]:
        edges = data.times[max(part.start - 1, 0) : part.stop]
        if even and part.start:
            steps = even._replace(places=np.zeros(part.stop - part.start, np.int64))
        else:
            steps = across(problem, edges if part.start else np.append(data.start, edges), stop)
        return part, steps, outputs.readings(model, problem.values, data, part)

    def follow(prepared: tuple[slice, Steps, Readings]) -> None:
        nonlocal report
        part, steps, seen = prepared
        record = blank(belief, m, len(steps.places) * bool(take), len(steps.places) * states)
        if (wrong := advance(belief, steps, seen, record, long and model.n <= _SIZED)) >= 0:
            raise _impossible(problem, part.start + wrong // m, wrong % m)
        if not all(np.isfinite(x).all() for x in (belief.mean, belief.cov, belief.loglike)):
            raise failures.overflow(data.times[part.stop - 1])
        report |= Report(steps.kernels)
        if take:
            take(part, record)

    follow(prepare(slice(0, first), None))
    if even or count - first <= size or tasks.default_threads() == 1:
        for part in stretches(count, size, first):
            follow(prepare(part, None))
    else:
        tasks.on_threads(prepare, stretches(count, size, first), tasks.default_threads(), follow)
    return belief.loglike, report
