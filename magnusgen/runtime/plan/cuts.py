"""The pieces of an interval as arrays, for callers in Python."""

from collections.abc import Iterator

import numpy as np

from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.model.abi import Job
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.plan import pieces

_BATCH = 4096
MAX_PIECES = 10**7


@entry
def _list_pieces(
    job: Job, a: float, t0: float, t1: float, ends: Array, kinds: Array
) -> tuple[int, int]:
    job, guess = by_reference(job), t1 - t0
    for i in range(len(ends)):
        b, kind = pieces.next_piece(job, a, t1, guess, t1 - t0)
        ends[i], kinds[i] = b, kind
        status = pieces.check_piece(job, a, b, kind, t0, t1)
        if status or b == t1:
            return status, i + 1
        a, guess = b, max(4 * (b - a), 0.25 * guess)
    return abi.DONE, len(ends)


def batches(model: Model, p: Array, t0: float, t1: float) -> Iterator[tuple[Array, Array]]:
    """The end of each piece from t0 to t1, and its kind, a few thousand at a time."""
    if not model.features or t0 == t1:
        yield np.array([t1]), np.array([pieces.SMOOTH])
        return
    pieces.link(model)
    job, a = model.job(p), t0
    while a < t1:
        ends, kinds = np.empty(_BATCH), np.empty(_BATCH, np.int64)
        status, count = _list_pieces(job, a, t0, t1, ends, kinds)
        failures.require_success(status, model, job)
        yield ends[:count], kinds[:count]
        a = ends[count - 1]


def cut(model: Model, p: Array, t0: float, t1: float) -> tuple[Array, Array]:
    """All of those at once."""
    found = []
    for ends, kinds in batches(model, p, t0, t1):
        found.append((ends, kinds))
        if len(found) * _BATCH > MAX_PIECES:
            raise failures.failure(abi.TOO_MANY_STEPS, ends[-1], model, p)
    ends, kinds = map(np.concatenate, zip(*found, strict=True))
    return ends, kinds
