"""The paths that one thread takes through a run together, a tile of a few steps at a time.

Many paths fill the lanes, and a tile is short. A path alone has one lane and a long tile, so that
its normals can be drawn in lanes along time. It has the same bits either way.
"""

from typing import Annotated, NamedTuple

import numpy as np

from magnusgen.runtime.model.abi import LANES, PITCH
from magnusgen.runtime.model.model import UNROLLED, Model
from magnusgen.runtime.native.arrays import Cube, Integers, Matrix, Vector, aligned
from magnusgen.runtime.native.records import Record, record, reference_to
from magnusgen.runtime.paths.systems.lanes import TILE

_HELD = 64  # rows

# The parts of a plane, each with a row for every state and path integral. The last three measure
# the error of a force or an integral: the latest correction, and the sums of the squares of the
# changes in that and of the moves.
VALUE, CORRECTION, STRAIN, MOVED = range(4)


def parts(model: Model) -> int:
    return 4 if model.forced or model.integrands else 1


@record
class Place(Record):
    """Which paths are in the lanes, and how far they have come."""

    seed: int
    path: int  # the batch's first, in the whole ensemble
    paths: int  # in the batch
    mixed: int  # whether the lanes may differ in their parameter values
    draw: int  # the addresses of the kernels for this kind of block
    take: int
    observe: int
    width: int
    alive: int  # The lanes that have not stopped come first.
    stopping: int  # how many of those stopped in this tile
    step: int  # the tile's first
    count: int  # of its steps
    stretch: int  # in which the next tile starts


class Block(NamedTuple):
    place: Place
    # For each lane.
    who: Integers  # its path, in the batch
    rows: Integers  # of parameter values
    streams: Vector
    hit_time: Vector
    frozen: Matrix  # the plane in which it stopped
    observed: Matrix
    held: Matrix  # states of the latest outputs, so that each path's are stored in one run
    # For each step of the tile. Times and planes have one more, for its start.
    times: Vector
    places: Integers  # in the course's tables
    slots: Integers  # the output that it ends on, or −1
    xi: Matrix
    planes: Cube
    odds: Matrix  # −ln of the chance of stopping, or less
    nearest: Matrix  # the barrier that this is for


BlockRef = Annotated[Block, reference_to(Block)]


def new_block(model: Model, place: Place, alone: bool) -> Block:
    n, (lanes, pitch) = model.n, (1, 1) if alone else (LANES, PITCH)
    steps = (
        LANES // n * 2
        if alone
        else 8
        if model.barriers and n <= 2
        else 2
        if model.walks or n % 2
        else 1
    )
    rows = parts(model) * (n + model.integrands) + TILE * (n > UNROLLED)
    watched = steps if model.barriers else 0
    return Block(
        place=place,
        who=np.zeros(lanes, np.int64),
        rows=np.zeros(lanes, np.int64),
        streams=aligned(4 * LANES),
        hit_time=np.zeros(lanes),
        frozen=np.zeros((rows if model.barriers else 0, lanes)),
        observed=np.zeros((len(model.observables), pitch)),
        held=np.empty((n * (1 if model.walks else max(_HELD // n, 1)), pitch)),
        times=np.zeros(steps + 1),
        places=np.zeros(steps, np.int64),
        slots=np.zeros(steps, np.int64),
        xi=aligned(steps * n + TILE, pitch),
        planes=aligned(steps + 1, rows, pitch),
        odds=np.zeros((watched, pitch)),
        nearest=np.zeros((watched, pitch)),
    )


class Walkers(NamedTuple):
    """A batch's paths between the legs of a walk. All but the first two are empty otherwise."""

    rows: Integers  # of parameter values; empty if there is only one
    z0: Matrix
    planes: Matrix
    streams: Matrix
    hit_time: Vector


def new_walkers(model: Model, rows: Integers, z0: Matrix, block: Block) -> Walkers:
    count = block.place.paths if model.walks else 0
    planes = np.zeros((count, block.planes.shape[1]))
    return Walkers(rows, z0, planes, np.zeros((count, 4)), np.zeros(count))
