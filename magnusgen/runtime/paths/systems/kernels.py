"""Which kernels take a block of a system's paths. docs/architecture.md is tested against this."""

from typing import NamedTuple

import numpy as np

from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.paths.layout import BLOCK, ROW_STRIDE
from magnusgen.runtime.paths.stepwise.routines import observables_kernel
from magnusgen.runtime.paths.stepwise.stopping import link_stopping
from magnusgen.runtime.paths.systems.block import Cursor
from magnusgen.runtime.paths.systems.normals import normals_kernel
from magnusgen.runtime.paths.systems.products import accumulate
from magnusgen.runtime.paths.systems.tiled import tiled_kernel
from magnusgen.runtime.paths.systems.unrolled import unrolled_accumulate, unrolled_kernel

FEWEST_TOGETHER = 8  # paths, from which lanes across them are quicker than lanes along time

# With fewer paths than this to a row of values, gathering each lane's tables beats short blocks.
_FEWEST_A_ROW = 32

_MOST_SUMS_UNROLLED = 4  # states; with more, the sums of their products overflow the registers


class BlockKind(NamedTuple):
    """One way to take paths through their steps."""

    name: str
    takes: str  # for the manual
    alone: bool = False  # whether a block holds one path
    mixed: bool = False  # whether its paths may differ in their parameter values


TILED = BlockKind(
    "tiled", "more than 8 states and additive noise: products in tiles of 4 rows, stage by stage"
)
ALONE = BlockKind("alone", "fewer than 8 paths that are kept: lanes run along time", alone=True)
MIXED = BlockKind("mixed", "a sweep with under 32 paths a value: each lane has its own", mixed=True)
UNROLLED = BlockKind("unrolled", "all others: one traced step for 256 paths")
BLOCK_KINDS = (TILED, ALONE, MIXED, UNROLLED)


def block_kind(model: Model, paths: int, are_summed: bool, rows: Array) -> BlockKind:
    """Return the kind for so many paths. `rows` holds each one's row of values, in a sweep."""
    if model.is_tiled:
        return TILED
    if paths < FEWEST_TOGETHER and not are_summed and max(model.n, model.normals) <= BLOCK:
        return ALONE
    if _FEWEST_A_ROW * np.count_nonzero(np.diff(rows)) > len(rows):
        return MIXED
    return UNROLLED


def link_block(model: Model, kind: BlockKind, are_summed: bool, cursor: Cursor) -> None:
    """Compile the kernels for a block of that kind, and give the cursor their addresses."""
    stride = 1 if kind.alone else ROW_STRIDE
    cursor.mixed = kind.mixed
    cursor.draw = normals_kernel(kind.alone)
    if kind is TILED:
        cursor.advance = tiled_kernel(model)
    else:
        cursor.advance = unrolled_kernel(model, stride, kind.mixed)
    if model.observables:
        cursor.observe = observables_kernel(model, stride, kind.mixed)
    link_stopping(model)
    if are_summed and model.n > _MOST_SUMS_UNROLLED:
        model.link(accumulate=accumulate)
    elif are_summed and not model.record.accumulate:
        model.record.accumulate = unrolled_accumulate(model.n)
