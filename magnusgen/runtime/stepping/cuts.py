"""The pieces of an interval as arrays, for callers in Python."""

import numpy as np

from magnusgen.runtime import abi, failures, tasks
from magnusgen.runtime.abi import Array
from magnusgen.runtime.model import Model
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.references import by_reference
from magnusgen.runtime.stepping import pieces
from magnusgen.runtime.stepping.adaptive import check_piece
from magnusgen.runtime.stepping.workspace import Workspace, allocate

_BATCH = 4096
_MAX_PIECES = 10**7


@entry
def _list_pieces(
    models: Array,
    p: Array,
    work: Workspace,
    a: float,
    t0: float,
    t1: float,
    ends: Array,
    kinds: Array,
) -> tuple[int, int]:
    work, guess = by_reference(work), t1 - t0
    for i in range(len(ends)):
        b, kind = pieces.next_piece(models[0], p, work.samples, a, t1, guess, t1 - t0)
        ends[i], kinds[i] = b, kind
        status = check_piece(models[0], p, work, a, b, kind, t0, t1)
        if status or b == t1:
            return status, i + 1
        a, guess = b, max(4 * (b - a), 0.25 * guess)
    return abi.DONE, len(ends)


def cut(model: Model, p: Array, t0: float, t1: float) -> tuple[Array, Array]:
    """The end of each piece from t0 to t1, and its kind."""
    if not model.features or t0 == t1:
        return np.array([t1]), np.array([pieces.SMOOTH])
    model.link("coefficients", "noise", "noise_rate", "basis")
    pieces.link(model)
    work = allocate(model.record[0], tasks.stop_flag(), False)
    all_ends, all_kinds, a = [], [], t0
    while a < t1:
        ends, kinds = np.empty(_BATCH), np.empty(_BATCH, np.int64)
        status, count = _list_pieces(model.record, p, work, a, t0, t1, ends, kinds)
        if status:
            raise failures.failure(status, work.state[0]["time"], model, p)
        all_ends.append(ends[:count])
        all_kinds.append(kinds[:count])
        a = ends[count - 1]
        if len(all_ends) * _BATCH > _MAX_PIECES:
            raise failures.failure(abi.TOO_MANY_STEPS, a, model, p)
    return np.concatenate(all_ends), np.concatenate(all_kinds)
