"""What can be told of `until` between two points of a path.

Between them the path is a Brownian bridge. Each barrier is a distance d(t, z) that is at most 0
where its inequality holds. If the condition comes down to one barrier, and that is nearly flat
there, the bridge is *simple*: it crosses with the chance exp(−2 d₀ d₁ / variance). See Glasserman,
*Monte Carlo Methods in Financial Engineering*, section 6.4. Otherwise `crossing.py` bisects it.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import and_, or_
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.module.job import JobRef
from magnusgen.runtime.module.model import Condition, Model
from magnusgen.runtime.native.arrays import Array, Matrix, Vector
from magnusgen.runtime.native.operations import maximum, where
from magnusgen.runtime.native.records import Record, record
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.matrices import each, every
from magnusgen.runtime.native.tracing.memory import (
    Gather,
    Index,
    LazyVector,
    Memory,
    TracedRecord,
    TracedTuple,
)
from magnusgen.runtime.native.tracing.values import Number, Truth, as_lanes, negated
from magnusgen.runtime.paths.stepwise.routines import PathFacts, PathRoutines, TracedVector

NEGLIGIBLE_EXPONENT = 20.0  # A chance under exp(−20), or 2e-9, counts as none.

_PROBE = 2.0  # standard deviations to each side, at which slope and bending are measured
_NEARLY_FLAT = 0.09  # the squared bending beside the variance: under 0.3 standard deviations
_STRAIGHT = 1e-7  # the bending beside the change in distance, which is then round-off


@record
class Bridge(Record):
    """A bridge and what is known of it. The caller sets the first four. Truths are 0 or 1."""

    t: float
    end: float
    scale: float  # of the step's G
    measured_barrier: float
    distance: float  # to that barrier, at the start
    crossing_exponent: float  # −ln of the chance that the condition is met, or 0 if not known
    simple: float  # whether the next four say all
    barrier: float
    before: float
    after: float
    variance: float
    driven: float  # whether noise moves the distance by much more than it bends
    touches: float  # whether the condition holds if each barrier is taken at its nearer end
    defined: float  # whether all distances are numbers at both ends


class BarrierShape(NamedTuple):
    """For each barrier: its distance's variance over the step, and how far that is from linear."""

    variance: list[Number]
    bending: list[Number]


class Verdict(NamedTuple):
    """What is known of a condition on a bridge."""

    possible: Truth
    undecided: Number  # how many barriers are; the rest is about the last of them
    barrier: Number
    before: Number
    after: Number
    variance: Number
    driven: Number
    straight: Number  # whether the distance is linear along the bridge, to round-off

    @property
    def simple(self) -> Truth:
        """Whether the condition is decided, or rests on one barrier that is nearly flat."""
        is_flat = self.driven + self.straight > 0.0
        return (self.undecided < 1.0) | ((self.undecided < 2.0) & is_flat)

    @property
    def crossing_exponent(self) -> Number:
        """−ln of the chance that the condition is met, or 0 if that is not known."""
        is_outside = self.simple & (self.before > 0.0) & (self.after > 0.0)
        known = where(is_outside, self.before * self.after * (2.0 / as_lanes(self.variance)), 0.0)
        return where(self.possible, maximum(0.0, known), math.inf)


def _distances(routines: PathRoutines, t: Number, z: TracedVector) -> Array:
    """Return the distance to each barrier. On a strict one's edge it is just above 0."""
    facts = routines.facts
    rows = routines.evaluate("barriers", t, z)
    distances = each(as_lanes, rows[:: len(rows) // facts.barriers])  # Format 1 has more rows.
    for k in facts.strict_barriers:
        distances[k] += 1e-300
    return distances


def barrier_shape(
    routines: PathRoutines,
    t: Number,
    z: TracedVector,
    noise: Callable[[Index], Number],
    keep_slope: Callable[[int, Index, Number], None] = lambda k, j, slope: None,
) -> BarrierShape:
    """Measure the barriers about z, by central differences along each column j of G.

    `noise` reads an entry of the flat G, and `keep_slope` is given the slope of each barrier k.
    """
    n = routines.facts.n
    centre = _distances(routines, t, z)
    variances = Variables([0] * len(centre))
    bendings = Variables([0] * len(centre))

    def moved(j: Index, by: float) -> Array:
        return _distances(routines, t, LazyVector(lambda i: z[i] + noise(j + i * n) * by))

    for j in loop(n):
        ahead = moved(j, _PROBE)
        behind = moved(j, -_PROBE)
        slopes = (ahead - behind) * (0.5 / _PROBE)
        variances.set(np.array(variances.get()) + slopes * slopes)
        bendings.set(np.array(bendings.get()) + abs(ahead + behind - centre * 2.0))
        for k, slope in enumerate(slopes):
            keep_slope(k, j, slope)
    is_flat = routines.facts.flat_barriers
    return BarrierShape(variances.get(), [0] * len(centre) if is_flat else bendings.get())


def _of_barrier(k: int, before: Number, after: Number, variance: Number, margin: Number) -> Verdict:
    """Judge barrier k, whose distance may be off a straight line by `margin`."""

    def stays(a: Number, b: Number, on_its_side: Callable[[Number], Truth]) -> Truth:
        return on_its_side(a) & on_its_side(b) & (a * b >= variance * (NEGLIGIBLE_EXPONENT / 2))

    never = stays(before - margin, after - margin, lambda d: d > 0.0)
    always = stays(before + margin, after + margin, lambda d: d <= 0.0)
    driven = where(margin * margin < variance * _NEARLY_FLAT, 1.0, 0.0)
    straight = 1.0
    if not isinstance(margin, int):  # A flat barrier's is the integer 0.
        straight = where(margin <= abs(after - before) * _STRAIGHT, 1.0, 0.0)
    undecided = where(never | always, 0.0, 1.0)
    return Verdict(~never, undecided, k, before, after, variance, driven, straight)


def _joined(condition: Condition, verdicts: list[Verdict]) -> Verdict:
    """Judge a condition from the verdicts on its barriers."""
    if isinstance(condition, int):
        return verdicts[condition]
    terms = [_joined(term, verdicts) for term in condition[1:]]
    if len(terms) == 1:
        return terms[0]
    if condition[0] == "any":
        possible = reduce(or_, [x.possible for x in terms])
        is_decided = reduce(or_, [x.possible & (x.undecided < 1.0) for x in terms])
    else:
        possible = reduce(and_, [x.possible for x in terms])
        is_decided = negated(possible)
    last = terms[0]
    for term in terms[1:]:
        details = zip(term[2:], last[2:], strict=True)
        last = Verdict(False, 0, *[where(term.undecided > 0.0, a, b) for a, b in details])
    undecided = sum(x.undecided for x in terms)
    return last._replace(
        possible=possible,
        undecided=where(is_decided, 0.0, undecided),
        before=where(is_decided | (undecided < 1.0), -1.0, last.before),  # It holds from the start.
    )


def _holds(condition: Condition, truths: list[Truth]) -> Truth:
    """Return whether a condition holds, given whether each barrier's inequality does."""
    if isinstance(condition, int):
        return truths[condition]
    join = or_ if condition[0] == "any" else and_
    return reduce(join, [_holds(term, truths) for term in condition[1:]])


def judge_bridge(
    routines: PathRoutines,
    times: tuple[Number, Number],
    old: TracedVector,
    z: TracedVector,
    shape_at: Callable[[Number, TracedVector], BarrierShape],
) -> Verdict:
    """Judge `until` on the bridge from `old` to z, with the barriers' shape at its middle."""
    t = (times[0] + times[1]) * 0.5
    middle = LazyVector(lambda i: (old[i] + z[i]) * 0.5)
    befores = _distances(routines, times[0], old)
    afters = _distances(routines, times[1], z)
    variances, margins = shape_at(t, middle)
    if not routines.facts.flat_barriers:
        sags = abs(befores + afters - _distances(routines, t, middle) * 2.0)
        margins = list(np.array(margins) + sags)
    by_barrier = enumerate(zip(befores, afters, variances, margins, strict=True))
    return _joined(routines.facts.until, [_of_barrier(k, *numbers) for k, numbers in by_barrier])


def _examine(
    facts: PathFacts,
    job: TracedTuple,
    bridge: TracedRecord,
    old: Memory,
    z: Memory,
    noise: Memory,
    slopes: Memory,
) -> None:
    routines = PathRoutines(facts, job, Gather([job.p]))
    times = bridge.t, bridge.end
    scale = bridge.scale
    start = LazyVector(old.__getitem__)
    end = LazyVector(z.__getitem__)

    def keep_slope(k: int, j: Index, slope: Number) -> None:
        (slopes + j).store(k * facts.n, slope)

    def shape_at(t: Number, middle: TracedVector) -> BarrierShape:
        return barrier_shape(routines, t, middle, lambda at: noise[at] * scale, keep_slope)

    verdict = judge_bridge(routines, times, start, end, shape_at)
    for name in ("crossing_exponent", "barrier", "before", "after", "variance", "driven"):
        setattr(bridge, name, getattr(verdict, name))
    bridge.simple = where(verdict.simple, 1.0, 0.0)
    befores = _distances(routines, times[0], start)
    pairs = list(zip(befores, _distances(routines, times[1], end), strict=True))
    bridge.distance = sum(where(bridge.measured_barrier == k, d, 0) for k, d in enumerate(befores))
    touches = _holds(facts.until, [(a <= 0.0) | (b <= 0.0) for a, b in pairs])
    bridge.touches = where(touches, 1.0, 0.0)
    bridge.defined = where(every((a == a) & (b == b) for a, b in pairs), 1.0, 0.0)


def bridge_kernel(model: Model) -> int:
    """Return the address of (job, bridge, old, z, G, slopes), which fills `bridge` and `slopes`."""
    annotations = JobRef, Bridge, Vector, Vector, Matrix, Matrix
    return traced(_examine, PathFacts.of(model), annotations, 1)
