"""The paths that one thread takes through a run together, and what it writes on the way."""

from typing import Annotated, NamedTuple

import numpy as np

from magnusgen.runtime.model.abi import LANES
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Matrix, Vector, aligned
from magnusgen.runtime.native.records import Record, record, reference_to
from magnusgen.runtime.paths.systems.lanes import TILE

_HELD = 64  # rows


@record
class Place(Record):
    """Which paths are in the lanes, and how far they have come."""

    seed: int
    path: int  # that of the first lane, in the whole ensemble
    first: int  # and in the batch
    count: int  # of paths in the batch
    width: int
    row: int  # of the parameter values
    edge: int
    t: float  # when the latest step began
    end: float


class Block(NamedTuple):
    place: Place
    streams: Vector
    xi: Matrix
    z: Matrix  # the states and then the path integrals. Routines read on into `hit_time`.
    states: Matrix
    integrals: Matrix
    hit_time: Vector
    observed: Matrix
    held: Matrix  # states of the latest outputs, so that each path's are stored in one run
    old: Matrix  # z before the latest step
    undone: Vector  # the first lane's tally of how much of each predictor its corrector undoes
    moved: Vector  # and of the predictors


BlockRef = Annotated[Block, reference_to(Block)]


def new_block(model: Model, seed: int, path: int, count: int) -> Block:
    n, rows = model.n, model.n + model.integrands
    lanes = aligned(rows + 1 + TILE, LANES)
    return Block(
        place=Place(seed=seed, path=path, count=count),
        streams=aligned(4 * LANES),
        xi=aligned(2 * n + TILE, LANES),
        z=lanes[:rows],
        states=lanes[:n],
        integrals=lanes[n:rows],
        hit_time=lanes[rows],
        observed=aligned(len(model.observables), LANES),
        held=np.empty((max(_HELD // n, 1) * n, LANES + 8)),  # so that rows differ in cache set
        old=aligned(rows if model.walks else 0, LANES),
        undone=np.zeros(n),
        moved=np.zeros(n),
    )
