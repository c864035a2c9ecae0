"""The paths that one thread takes through a run together, a window of a few steps at a time.

A block has a column for each path. With many paths, lanes run across the columns and the window is
short. A path alone has one column and a long window, so that its normals can be drawn in lanes
along time. It has the same bits either way.
"""

from typing import Annotated, NamedTuple

import numpy as np

from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array3D, Integers, Matrix, Vector, aligned_zeros
from magnusgen.runtime.native.records import Record, record, reference_to
from magnusgen.runtime.paths.layout import BLOCK, ROW_STRIDE
from magnusgen.runtime.paths.random import GENERATOR_WORDS
from magnusgen.runtime.paths.systems.products import TILE

_HELD_ROWS = 64  # of states at the latest outputs, so that each path's are stored in one go
_WINDOW_WITH_BARRIERS = 8  # steps of a tiny system, which share each search for stopped paths

# A block's state has these groups of rows, each with a row for every state and path integral. The
# later ones estimate the error of a force, an integral or a flow; see `stepwise/error.py`.
VALUE = 0
CORRECTION = 1  # that of the latest step
SQUARED_CHANGES = 2  # the sum of the squares of the changes in that
SQUARED_MOVES = 3  # the sum of the squares of the steps' moves
CLIPPED_STEPS = 4  # in its first row, how many steps have ended with a negative number under a root


def row_groups(model: Model) -> int:
    """Return how many groups of rows the model's state has."""
    if model.radicands:
        return CLIPPED_STEPS + 1
    return SQUARED_MOVES + 1 if model.forced or model.integrands or model.flows else 1


@record
class Cursor(Record):
    """Which paths are in a block, and how far they have come."""

    seed: int
    first_path: int  # the batch's, in the whole ensemble
    paths: int  # in the batch
    mixed: int  # whether the columns may differ in their parameter values
    draw: int  # the addresses of the kernels for this kind of block
    advance: int
    observe: int
    width: int  # columns in use
    alive: int  # The columns that have not stopped come first.
    stopping: int  # how many of those stopped in this window
    step: int  # the window's first
    count: int  # of its steps
    interval: int  # of the mesh, in which the next window starts


class Block(NamedTuple):
    """The arrays of a block."""

    cursor: Cursor
    # For each column.
    paths: Integers  # its path, in the batch
    rows: Integers  # its row of parameter values
    generators: Vector
    hit_time: Vector
    frozen: Matrix  # the state in which it stopped
    observed: Matrix
    held: Matrix  # its states at the latest outputs
    # For each step of the window. Times and states have one more, for its start.
    times: Vector
    table_index: Integers  # of its transition, in the chunk's tables
    outputs: Integers  # the number of the output that it ends on, or −1
    xi: Matrix  # standard normals
    states: Array3D
    crossing_exponent: Matrix  # −ln of the chance of stopping, or less
    nearest_barrier: Matrix  # the one that this is for


BlockRef = Annotated[Block, reference_to(Block)]


def _window(model: Model, alone: bool) -> int:
    """Return the steps in a window. Normals come in pairs, so it takes an even number of them."""
    if alone:
        return BLOCK // max(model.n, model.normals) * 2
    if model.barriers and model.n <= 2:
        return _WINDOW_WITH_BARRIERS
    return 2 if model.stepwise or model.n % 2 else 1


def new_block(model: Model, cursor: Cursor, alone: bool) -> Block:
    """Return an empty block, for one path alone or for many."""
    n = model.n
    columns = 1 if alone else BLOCK
    stride = 1 if alone else ROW_STRIDE
    steps = _window(model, alone)
    rows = row_groups(model) * (n + model.integrands)
    if model.is_tiled:
        rows += TILE  # of padding
    held_outputs = 1 if model.stepwise else max(_HELD_ROWS // n, 1)
    watched_steps = steps if model.barriers else 0
    return Block(
        cursor=cursor,
        paths=np.zeros(columns, np.int64),
        rows=np.zeros(columns, np.int64),
        generators=aligned_zeros(GENERATOR_WORDS * BLOCK),
        hit_time=np.zeros(columns),
        frozen=np.zeros((rows if model.barriers else 0, columns)),
        observed=np.zeros((len(model.observables), stride)),
        held=np.empty((n * held_outputs, stride)),
        times=np.zeros(steps + 1),
        table_index=np.zeros(steps, np.int64),
        outputs=np.zeros(steps, np.int64),
        xi=aligned_zeros(steps * max(n, model.normals) + TILE, stride),
        states=aligned_zeros(steps + 1, rows, stride),
        crossing_exponent=np.zeros((watched_steps, stride)),
        nearest_barrier=np.zeros((watched_steps, stride)),
    )


class BatchState(NamedTuple):
    """A batch's paths while they are not in the block. The last three serve stepwise models."""

    rows: Integers  # of parameter values; empty if there is only one
    z0: Matrix
    states: Matrix
    generators: Matrix
    hit_time: Vector


def new_batch_state(model: Model, rows: Integers, z0: Matrix, block: Block) -> BatchState:
    """Return the state of a batch that has yet to start."""
    count = block.cursor.paths if model.stepwise else 0
    states = np.zeros((count, block.states.shape[1]))
    return BatchState(rows, z0, states, np.zeros((count, GENERATOR_WORDS)), np.zeros(count))
