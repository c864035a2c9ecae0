"""What can be told of `until` on a segment of a path, of which only the ends are known.

Between them the path is a Brownian bridge. Each barrier is a distance d(t, z) that is at most 0
where its inequality holds. Its slope and its bending are measured two standard deviations to each
side of the segment's middle. If the condition comes down to one barrier, and that is nearly flat
there, the bridge's law is known. Otherwise `stopping` halves the segment.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import and_, or_
from typing import NamedTuple

from magnusgen.runtime.model.abi import JobRef
from magnusgen.runtime.model.model import Condition, Model
from magnusgen.runtime.native.arrays import Matrix, Vector
from magnusgen.runtime.native.records import Record, record
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.memory import Fields, Index, Lazy, Members, Memory, Source
from magnusgen.runtime.native.tracing.values import Number, Truth, lanes, maximum, negated, where
from magnusgen.runtime.paths.walks.along import Along, States, Walk

FAR = 20.0  # A chance under exp(−FAR) is none.


@record
class Segment(Record):
    """The caller sets the first four. Truths are 0 or 1."""

    t: float
    end: float
    scale: float  # of the step's G
    chosen: float  # a barrier
    distance: float  # to that one, at the start
    odds: float  # −ln of the chance that the condition is met, or 0 if that is not known
    simple: float  # whether the next four say all
    barrier: float
    before: float
    after: float
    variance: float
    driven: float  # whether noise moves the distance by much more than it bends
    touches: float  # whether the condition holds if each barrier is taken at its nearer end
    defined: float  # whether all distances are numbers at both ends


class Spread(NamedTuple):
    """For each barrier."""

    variance: list[Number]
    bend: list[Number]


class Verdict(NamedTuple):
    possible: Truth
    undecided: Number  # how many barriers; the rest is about the last of them
    barrier: Number
    before: Number
    after: Number
    variance: Number
    driven: Number
    straight: Number  # whether the distance is linear along the segment, to round-off

    @property
    def simple(self) -> Truth:
        return (self.undecided < 1.0) | (
            (self.undecided < 2.0) & (self.driven + self.straight > 0.0)
        )

    @property
    def odds(self) -> Number:
        apart = self.simple & (self.before > 0.0) & (self.after > 0.0)
        known = where(apart, self.before * self.after * (2.0 / lanes(self.variance)), 0.0)
        return where(self.possible, maximum(0.0, known), math.inf)


def _distances(along: Along, t: Number, z: States) -> list[Number]:
    rows, walk = along("barriers", t, z), along.walk
    found = rows[:: len(rows) // walk.barriers]  # Format 1 has further rows for each.
    return [lanes(d) + 1e-300 if k in walk.strict else lanes(d) for k, d in enumerate(found)]


def spread(
    along: Along,
    t: Number,
    z: States,
    noise: Callable[[Index], Number],
    keep: Callable[[int, Index, Number], None] = lambda k, j, slope: None,
) -> Spread:
    """About the point z. `noise` reads an entry of G, and `keep` is given each slope along it."""
    n, centre = along.walk.n, _distances(along, t, z)
    variances, bends = Variables([0] * len(centre)), Variables([0] * len(centre))

    def moved(j: Index, by: float) -> list[Number]:
        return _distances(along, t, Lazy(lambda i: z[i] + noise(j + i * n) * by))

    for j in loop(n):
        ahead, behind = moved(j, 2.0), moved(j, -2.0)
        slopes = [(a - b) * 0.25 for a, b in zip(ahead, behind, strict=True)]
        variances.set([total + x * x for total, x in zip(variances.get(), slopes, strict=True)])
        sides = zip(bends.get(), ahead, behind, centre, strict=True)
        bends.set([total + abs(a + b - c * 2.0) for total, a, b, c in sides])
        for k, slope in enumerate(slopes):
            keep(k, j, slope)
    return Spread(variances.get(), [0] * len(centre) if along.walk.flat else bends.get())


def _of_barrier(k: int, before: Number, after: Number, variance: Number, margin: Number) -> Verdict:
    def stays(a: Number, b: Number, beyond: Callable[[Number], Truth]) -> Truth:
        return beyond(a) & beyond(b) & (a * b >= variance * (FAR / 2))

    never = stays(before - margin, after - margin, lambda d: d > 0.0)
    always = stays(before + margin, after + margin, lambda d: d <= 0.0)
    driven = where(margin * margin < variance * 0.09, 1.0, 0.0)
    straight = (
        1.0 if isinstance(margin, int) else where(margin <= abs(after - before) * 1e-7, 1.0, 0.0)
    )
    undecided = where(never | always, 0.0, 1.0)
    return Verdict(~never, undecided, k, before, after, variance, driven, straight)


def _joined(condition: Condition, verdicts: list[Verdict]) -> Verdict:
    if isinstance(condition, int):
        return verdicts[condition]
    first, *others = parts = [_joined(part, verdicts) for part in condition[1:]]
    if not others:
        return first
    possible = reduce(or_ if condition[0] == "any" else and_, [x.possible for x in parts])
    if condition[0] == "any":
        settled = reduce(or_, [x.possible & (x.undecided < 1.0) for x in parts])
    else:
        settled = negated(possible)
    details = list(first[2:])
    for part in others:
        details = [where(part.undecided > 0.0, *x) for x in zip(part[2:], details, strict=True)]
    details[1] = where(settled | (sum(x.undecided for x in parts) < 1.0), -1.0, details[1])
    return Verdict(possible, where(settled, 0.0, sum(x.undecided for x in parts)), *details)


def _holds(condition: Condition, truths: list[Truth]) -> Truth:
    if isinstance(condition, int):
        return truths[condition]
    return reduce(
        or_ if condition[0] == "any" else and_, [_holds(x, truths) for x in condition[1:]]
    )


Measure = Callable[[Number, States], Spread]


def judged(
    along: Along, times: tuple[Number, Number], old: States, new: States, measure: Measure
) -> Verdict:
    t, middle = (times[0] + times[1]) * 0.5, Lazy(lambda i: (old[i] + new[i]) * 0.5)
    befores, afters = _distances(along, times[0], old), _distances(along, times[1], new)
    variances, margins = measure(t, middle)
    if not along.walk.flat:
        sags = zip(befores, afters, _distances(along, t, middle), margins, strict=True)
        margins = [bend + abs(a + b - c * 2.0) for a, b, c, bend in sags]
    each = enumerate(zip(befores, afters, variances, margins, strict=True))
    return _joined(along.walk.until, [_of_barrier(k, *numbers) for k, numbers in each])


def _survey(
    walk: Walk,
    job: Members,
    segment: Fields,
    old: Memory,
    new: Memory,
    noise: Memory,
    slopes: Memory,
) -> None:
    along, times, scale = Along(walk, job, Source([job.p])), (segment.t, segment.end), segment.scale
    ends = Lazy(old.__getitem__), Lazy(new.__getitem__)

    def keep(k: int, j: Index, slope: Number) -> None:
        (slopes + j).store(k * walk.n, slope)

    def measure(t: Number, z: States) -> Spread:
        return spread(along, t, z, lambda at: noise[at] * scale, keep)

    verdict = judged(along, times, *ends, measure)
    for name in ("odds", "barrier", "before", "after", "variance", "driven"):
        setattr(segment, name, getattr(verdict, name))
    pairs = list(zip(*map(_distances, [along] * 2, times, ends), strict=True))
    segment.distance = sum(where(segment.chosen == k, a, 0) for k, (a, _) in enumerate(pairs))
    segment.simple = where(verdict.simple, 1.0, 0.0)
    segment.touches = where(
        _holds(walk.until, [(a <= 0.0) | (b <= 0.0) for a, b in pairs]), 1.0, 0.0
    )
    segment.defined = where(reduce(and_, [(a == a) & (b == b) for a, b in pairs]), 1.0, 0.0)


def surveyor(model: Model) -> int:
    """The address of (job, segment, old, new, G, slopes), which fills the second and the last."""
    return traced(_survey, Walk.of(model), (JobRef, Segment, Vector, Vector, Matrix, Matrix), 1)
