"""`advance` and `accumulate` for a small system, with no term that is always zero."""

import numpy as np
from scipy.sparse import csgraph

from magnusgen.runtime.model.abi import LANES
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.jit import argument_kinds
from magnusgen.runtime.native.traced import traced
from magnusgen.runtime.native.tracing import (
    WIDTH,
    Index,
    Mask,
    Memory,
    Variables,
    lane_numbers,
    loop,
    where,
)
from magnusgen.runtime.paths.systems import lanes
from magnusgen.runtime.paths.systems.lanes import Step

UNROLLED = 8  # states at most


def _advance(nonzero: tuple, values: Memory, z: Memory, xi: Memory, width: Index) -> None:
    entries = [values[k] if kept else 0 for k, kept in enumerate(np.ravel(nonzero))]
    step = Step(np.array(entries, object).reshape(np.shape(nonzero)))
    for i in loop(width, WIDTH):
        old, normals = ([(rows + i).load(r * LANES) for r in range(step.n)] for rows in (z, xi))
        for r in range(step.n):
            (z + i).store(r * LANES, sum([*(step.S[r] * old), *(step.F[r] * normals)], step.b[r]))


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


def link_advance(model: Model) -> None:
    n, pattern = model.n, model.pattern
    if n > UNROLLED:
        return model.link(advance=lanes.advance)
    step, noisy = Step(np.empty(Step.shape(n), bool)), pattern.Sigma.diagonal()[:n]
    _, group = csgraph.connected_components(pattern.Sigma[:n, :n])  # Factoring fills each in.
    step.S, step.b = pattern.S[:n, :n], pattern.b[:n]
    step.F = np.equal.outer(group, group) & np.outer(noisy, noisy)
    nonzero, arguments = tuple(map(tuple, step.values.tolist())), argument_kinds(lanes.advance)
    model.linked.advance = traced(_advance, nonzero, arguments)


def link_accumulate(model: Model) -> None:
    if model.n > UNROLLED:
        return model.link(accumulate=lanes.accumulate)
    stride = WIDTH * (2 if model.n <= 2 else 1)  # so that few sums do not wait on each other
    model.linked.accumulate = traced(
        _accumulate, (model.n, stride), argument_kinds(lanes.accumulate), stride
    )
