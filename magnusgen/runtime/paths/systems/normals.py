"""The generator of `paths/random.py`, traced several vectors wide so that its stages overlap."""

from magnusgen.runtime.native.arrays import Array, Vector
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.native.operations import as_bits, as_float, sqrt
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import loop
from magnusgen.runtime.native.tracing.memory import Index, Memory, StridedRows
from magnusgen.runtime.native.tracing.trace import WIDTH, scalar_rounding
from magnusgen.runtime.native.workspace import flat, scratch
from magnusgen.runtime.paths.layout import BLOCK, ROW_STRIDE
from magnusgen.runtime.paths.random import (
    GENERATOR_WORDS,
    load_words,
    point_on_circle,
    squared_radius,
    store_words,
    xoshiro,
)

_WIDE = 2 * WIDTH


def _normals(alone: bool, generators: Memory, out: Memory, pairs: Index, width: Index) -> None:
    """Fill 2·pairs rows with normals: from the generators, or if alone from bits in those rows."""
    with scalar_rounding():
        for pair in loop(pairs):
            rows = out + pair * (2 * ROW_STRIDE)
            if not alone:
                for i in loop(width, _WIDE):
                    _next_bits(
                        StridedRows(generators + i, BLOCK), StridedRows(rows + i, ROW_STRIDE)
                    )
            for i in loop(width, _WIDE):
                both = StridedRows(rows + i, ROW_STRIDE)
                both[0] = squared_radius(as_bits(both[0]))
            for i in loop(width, _WIDE):
                both = StridedRows(rows + i, ROW_STRIDE)
                both[0], both[1] = point_on_circle(sqrt(both[0]), as_bits(both[1]))


def _next_bits(generators: StridedRows, out: StridedRows) -> None:
    """Put each generator's next two words in two rows."""
    state = [as_bits(generators[r]) for r in range(GENERATOR_WORDS)]
    for r in range(2):
        word, *state = xoshiro(*state)
        out[r] = as_float(word)
    for r, word in enumerate(state):
        generators[r] = as_float(word)


def normals_kernel(alone: bool) -> int:
    """Return the address that `draw_normals` needs, for a path alone or for many."""
    return traced(_normals, alone, (Vector, Vector, int, int), _WIDE)


@kernel
def draw_normals(address: int, generators: Array, xi: Array, count: int, width: int) -> None:
    """Put each column's next `count` normals in rows of xi. One column takes up to 2·BLOCK."""
    pairs = (count + 1) // 2
    out = flat(xi)
    rows = scratch(2 * ROW_STRIDE)
    if xi.shape[1] > 1:
        call_at(address, (generators, out, pairs, width))
        return
    a, b = load_words(generators, 0)
    c, d = load_words(generators, 2 * BLOCK)
    for i in range(pairs):
        first, a, b, c, d = xoshiro(a, b, c, d)
        second, a, b, c, d = xoshiro(a, b, c, d)
        rows[i] = as_float(first)
        rows[ROW_STRIDE + i] = as_float(second)
    store_words(generators, 0, (a, b))
    store_words(generators, 2 * BLOCK, (c, d))
    call_at(address, (generators, rows, 1, pairs))
    for i in range(pairs):
        out[2 * i] = rows[i]
        out[2 * i + 1] = rows[ROW_STRIDE + i]
