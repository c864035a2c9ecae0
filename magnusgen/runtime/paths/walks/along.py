"""A model's routines along paths, traced: its force, integrands, observables and barriers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import CodeType

from magnusgen.runtime.model.abi import JobRef
from magnusgen.runtime.model.model import Condition, Model
from magnusgen.runtime.model.traceable import in_lanes, link_tables
from magnusgen.runtime.native.arrays import Array, Vector
from magnusgen.runtime.native.cache import code_digest
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import loop
from magnusgen.runtime.native.tracing.memory import Index, Lazy, Members, Memory, Source
from magnusgen.runtime.native.tracing.values import WIDTH, Number, Trace, maximum, minimum
from magnusgen.runtime.paths.systems.block import BlockRef
from magnusgen.runtime.paths.systems.course import CourseRef

_NAMES = ("force", "integrands", "observe", "barriers")
States = Sequence[Number] | Array | Lazy


@dataclass(frozen=True)
class Walk:
    """All that code traced along a model's paths may depend on."""

    n: int
    parameters: int
    integrands: int
    barriers: int
    until: Condition
    strict: tuple[int, ...]
    flat: bool
    cuts: bool
    digests: tuple[str, ...]
    codes: tuple[CodeType, ...] = field(repr=False, compare=False)

    @classmethod
    def of(cls, model: Model) -> "Walk":
        codes = tuple(each.code for each in model.routines if each.name in _NAMES)
        if codes:
            link_tables(model)
        return cls(
            model.n,
            len(model.parameters) if codes else 0,
            model.integrands,
            model.barriers,
            ("any", *range(model.barriers)) if model.until is None else model.until,
            tuple(model.strict),
            model.flat,
            bool(model.cuts),
            tuple(map(code_digest, codes)),
            codes,
        )

    def inside(self, t: Number, end: Number) -> tuple[Number, Number]:
        """Both ends of a step, taken from within it if something may jump there."""
        if not self.cuts:
            return t, end
        h = end - t
        early, late = (minimum(maximum(abs(x) * (2 * EPS), h * EPS), h * 0.5) for x in (t, end))
        return t + early, end - late


class Along:
    """The routines, for the parameter values in `values`."""

    def __init__(self, walk: Walk, job: Members, values: Source) -> None:
        self.walk, self._functions = walk, in_lanes(walk.codes, job.model, job.p)
        self._p = [values[k] for k in range(walk.parameters)]

    def has(self, name: str) -> bool:
        return name in self._functions

    def run(self, name: str, t: Number, z: States, out: object) -> None:
        # With cuts, round as the features do, so that both see a jump at the same time.
        Trace.current.fused = not self.walk.cuts
        self._functions[name](t, self._p, z, out)
        Trace.current.fused = True

    def __call__(self, name: str, t: Number, z: States) -> list[Number]:
        self.run(name, t, z, out := dict[int, Number]())
        return [out[r] for r in sorted(out)]


def by_row(stack: Memory, size: Index | int, block: Members, lane: Index | None) -> Source:
    """Each lane's own row of the stack from this lane on, or with None the block's one row."""
    lanes = [0] if lane is None else [lane + i for i in range(Trace.current.width)]
    return Source([stack + block.rows.index(at) * size for at in lanes])


@dataclass(frozen=True)
class Rows:
    """Rows of lanes, `pitch` apart."""

    start: Memory
    pitch: int

    def __getitem__(self, r: int) -> Number:
        return self.start.load(r * self.pitch)

    def __setitem__(self, r: int, x: Number) -> None:
        self.start.store(r * self.pitch, x)


def _on_rows(
    facts: tuple[Walk, str, int], job: Members, t: Number, z: Memory, out: Memory, width: Index
) -> None:
    walk, name, pitch = facts
    along = Along(walk, job, Source([job.p]))
    for i in loop(width, Trace.current.width):
        along.run(name, t, Lazy(Rows(z + i, pitch).__getitem__), Rows(out + i, pitch))


def on_rows(model: Model, name: str, pitch: int) -> int:
    """The address of the routine as (job, t, z, out, width)."""
    arguments = JobRef, float, Vector, Vector, int
    return traced(_on_rows, (Walk.of(model), name, pitch), arguments, min(pitch, WIDTH))


def _observe(
    facts: tuple[Walk, int, bool],
    job: Members,
    course: Members,
    block: Members,
    t: Number,
    z: Memory,
) -> None:
    walk, pitch, mixed = facts

    def past_states(lane: Index) -> Callable[[int], Number]:
        plane, hit_time = Rows(z + lane, pitch), (block.hit_time + lane).load(0)
        return lambda r: plane[r] if r < walk.n + walk.integrands else hit_time

    for i in loop(block.place.integer("width"), Trace.current.width):
        values = by_row(course.values, walk.parameters, block, i if mixed else None)
        out = Rows(block.observed + i, pitch)
        Along(walk, job, values).run("observe", t, Lazy(past_states(i)), out)


def observer(model: Model, pitch: int, mixed: bool) -> int:
    """The address of (job, course, block, t, z), which fills `block.observed`."""
    arguments = JobRef, CourseRef, BlockRef, float, Vector
    return traced(_observe, (Walk.of(model), pitch, mixed), arguments, min(pitch, WIDTH))
