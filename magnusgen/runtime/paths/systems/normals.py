"""The generator of `paths.random`, traced several vectors wide so that its stages overlap."""

from functools import cache, partial
from types import FunctionType
from typing import Any

from magnusgen.runtime.model.abi import LANES, PITCH
from magnusgen.runtime.native import intrinsics
from magnusgen.runtime.native.arrays import Array, Vector, flat, scratch
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import loop
from magnusgen.runtime.native.tracing.elementary import sqrt
from magnusgen.runtime.native.tracing.memory import Index, Memory
from magnusgen.runtime.native.tracing.values import WIDTH, Trace, llvm, where
from magnusgen.runtime.native.tracing.words import as_bits, as_float
from magnusgen.runtime.paths import random

_WIDE = 2 * WIDTH


@cache
def _in_lanes() -> dict[str, Any]:
    own = {
        "as_bits": as_bits,
        "as_float": as_float,
        "where": where,
        "fma": partial(llvm, "fmuladd"),
    }
    names: dict[str, Any] = vars(random) | own
    for name in ("_rotate", "xoshiro", "_polynomial", "uniform", "squared_radius", "turn"):
        names[name] = FunctionType(names[name].py_func.__code__, names)
    return names


def _draw(fresh: bool, streams: Memory, out: Memory, pairs: Index, width: Index) -> None:
    """Fill 2·pairs rows with normals, from the streams, or else from the bits that they hold."""
    xoshiro, squared_radius, turn = map(
        _in_lanes().__getitem__, ("xoshiro", "squared_radius", "turn")
    )
    Trace.current.fused = False
    for pair in loop(pairs):
        rows = out + pair * (2 * PITCH)
        for i in loop(width, _WIDE) if fresh else ():
            state = [as_bits((streams + i).load(r * LANES)) for r in range(4)]
            for r in range(2):
                word, *state = xoshiro(*state)
                (rows + i).store(r * PITCH, as_float(word))
            for r, word in enumerate(state):
                (streams + i).store(r * LANES, as_float(word))
        for i in loop(width, _WIDE):
            (rows + i).store(0, squared_radius(as_bits((rows + i).load(0))))
        for i in loop(width, _WIDE):
            point = turn(sqrt((rows + i).load(0)), as_bits((rows + i).load(PITCH)))
            for r, x in enumerate(point):
                (rows + i).store(r * PITCH, x)


def drawer(alone: bool) -> int:
    """The address for `draw`."""
    return traced(_draw, not alone, (Vector, Vector, int, int), _WIDE)


@kernel
def draw(address: int, streams: Array, xi: Array, count: int, width: int) -> None:
    """Each lane's next normals, in as many rows of xi. With one column, it holds up to 2·LANES."""
    pairs, out, rows = (count + 1) // 2, flat(xi), scratch(2 * PITCH)
    if xi.shape[1] > 1:
        intrinsics.call(address, (streams, out, pairs, width))
        return
    a, b = random.load_words(streams, 0)
    c, d = random.load_words(streams, 2 * LANES)
    for i in range(pairs):
        first, a, b, c, d = random.xoshiro(a, b, c, d)
        second, a, b, c, d = random.xoshiro(a, b, c, d)
        rows[i], rows[PITCH + i] = intrinsics.as_float(first), intrinsics.as_float(second)
    random.store_words(streams, 0, (a, b))
    random.store_words(streams, 2 * LANES, (c, d))
    intrinsics.call(address, (streams, rows, 1, pairs))
    for i in range(pairs):
        out[2 * i], out[2 * i + 1] = rows[i], rows[PITCH + i]
