"""The pieces of an interval as arrays, for callers in Python."""

import numpy as np

from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.model.abi import Job
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.plan import pieces

_BATCH = 4096
_MAX_PIECES = 10**7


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


def cut(model: Model, p: Array, t0: float, t1: float) -> tuple[Array, Array]:
    """The end of each piece from t0 to t1, and its kind."""
    if not model.features or t0 == t1:
        return np.array([t1]), np.array([pieces.SMOOTH])
    pieces.link(model)
    job, all_ends, all_kinds, a = model.job(p), [], [], t0
    while a < t1:
        ends, kinds = np.empty(_BATCH), np.empty(_BATCH, np.int64)
        status, count = _list_pieces(job, a, t0, t1, ends, kinds)
        failures.require_success(status, model, job)
        all_ends.append(ends[:count])
        all_kinds.append(kinds[:count])
        a = ends[count - 1]
        if len(all_ends) * _BATCH > _MAX_PIECES:
            raise failures.failure(abi.TOO_MANY_STEPS, a, model, p)
    return np.concatenate(all_ends), np.concatenate(all_kinds)
