"""`advance` and `accumulate` for a small system, with no term that is always zero."""

from collections.abc import Sequence

import numpy as np

from magnusgen.runtime.model.abi import LANES
from magnusgen.runtime.model.model import UNROLLED, Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import argument_kinds
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.memory import Index, Memory
from magnusgen.runtime.native.tracing.values import WIDTH, Mask, Number, lane_numbers, where
from magnusgen.runtime.paths.systems import lanes
from magnusgen.runtime.paths.systems.lanes import Step


def advanced(step: Step, z: Sequence[Number], xi: Sequence[Number] | Array) -> list[Number]:
    return [sum([*(step.F[r] * xi), *(step.S[r] * z)], step.b[r]) for r in range(step.n)]


def _advance(nonzero: tuple, values: Memory, z: Memory, xi: Memory, width: Index) -> None:
    step = Step(values.array(nonzero))
    for i in loop(width, WIDTH):
        old, normals = ([(rows + i).load(r * LANES) for r in range(step.n)] for rows in (z, xi))
        for r, x in enumerate(advanced(step, old, normals)):
            (z + i).store(r * LANES, x)


def _accumulate(
    facts: tuple[int, int], z: Memory, shift: Memory, totals: Memory, products: Memory, width: Index
) -> None:
    n, stride = facts
    pairs = [(r, c) for r in range(n) for c in range(r + 1)]
    centre, sums = [shift[r] for r in range(n)], Variables([0] * (n + len(pairs)))

    def add(i: Index, used: Mask | bool) -> None:
        d = [where(used, (z + i).load(r * LANES) - centre[r], 0) for r in range(n)]
        terms = d + [d[r] * d[c] for r, c in pairs]
        sums.set([total + term for total, term in zip(sums.get(), terms, strict=True)])

    whole = width // stride * stride
    for i in loop(whole, stride):
        add(i, True)
    add(whole, whole.lanes() + lane_numbers() < width.lanes())
    places = [(totals, r) for r in range(n)] + [(products, r * n + c) for r, c in pairs]
    for (memory, at), total in zip(places, sums.get(), strict=True):
        memory.add(at, total.total())


def step_pattern(model: Model) -> tuple:
    """Where a `Step` can be nonzero."""
    n, pattern = model.n, model.pattern
    step = Step(np.empty(Step.shape(n), bool))
    step.S, step.b = pattern.S[:n, :n], pattern.b[:n]
    step.F = np.linalg.matrix_power(pattern.Sigma[:n, :n], n)  # Factoring fills each group in.
    return tuple(map(tuple, step.values.tolist()))


def link_advance(model: Model) -> None:
    if model.n > UNROLLED:
        return model.link(advance=lanes.advance)
    model.linked.advance = traced(_advance, step_pattern(model), argument_kinds(lanes.advance))


def link_accumulate(model: Model) -> None:
    if model.n > UNROLLED:
        return model.link(accumulate=lanes.accumulate)
    stride = WIDTH * (2 if model.n <= 2 else 1)  # so that few sums do not wait on each other
    model.linked.accumulate = traced(
        _accumulate, (model.n, stride), argument_kinds(lanes.accumulate), stride
    )
