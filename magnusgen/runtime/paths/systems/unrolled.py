"""`accumulate` for a small system, with every sum in registers."""

from magnusgen.runtime.model.abi import PITCH
from magnusgen.runtime.model.model import UNROLLED, Model
from magnusgen.runtime.native.jit import argument_kinds
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.memory import Index, Memory
from magnusgen.runtime.native.tracing.values import WIDTH, Mask, lane_numbers, where
from magnusgen.runtime.paths.systems import lanes


def _accumulate(
    facts: tuple[int, int], z: Memory, shift: Memory, totals: Memory, products: Memory, width: Index
) -> None:
    n, stride = facts
    pairs = [(r, c) for r in range(n) for c in range(r + 1)]
    centre, sums = [shift[r] for r in range(n)], Variables([0] * (n + len(pairs)))

    def add(i: Index, used: Mask | bool) -> None:
        d = [where(used, (z + i).load(r * PITCH) - centre[r], 0) for r in range(n)]
        terms = d + [d[r] * d[c] for r, c in pairs]
        sums.set([total + term for total, term in zip(sums.get(), terms, strict=True)])

    whole = width // stride * stride
    for i in loop(whole, stride):
        add(i, True)
    add(whole, whole.lanes() + lane_numbers() < width.lanes())
    places = [(totals, r) for r in range(n)] + [(products, r * n + c) for r, c in pairs]
    for (memory, at), total in zip(places, sums.get(), strict=True):
        memory.add(at, total.total())


def link_accumulate(model: Model) -> None:
    if model.n > UNROLLED:
        return model.link(accumulate=lanes.accumulate)
    stride = WIDTH * (2 if model.n <= 2 else 1)  # so that few sums do not wait on each other
    model.linked.accumulate = traced(
        _accumulate, (model.n, stride), argument_kinds(lanes.accumulate), stride
    )
