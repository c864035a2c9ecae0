"""The pieces of an interval as arrays, for callers in Python."""

from collections.abc import Iterator

import numpy as np

from magnusgen.runtime.module.failures import failure, require_success
from magnusgen.runtime.module.job import Job
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import DONE, TOO_MANY_STEPS
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.plan.pieces import SMOOTH, check_piece, link_pieces, next_guess, next_piece

_CHUNK = 4096  # pieces, between which Python can notice Ctrl-C
MAX_PIECES = 10**7  # that are listed at once: 160 MB


@entry
def _list_pieces(
    job: Job, a: float, t0: float, t1: float, ends: Array, kinds: Array
) -> tuple[int, int]:
    """List the pieces of [t0, t1] from a on, as many as fit. Returns a status and their count."""
    job = by_reference(job)
    guess = t1 - t0
    for i in range(len(ends)):
        b, kind = next_piece(job, a, t1, guess, t1 - t0)
        ends[i] = b
        kinds[i] = kind
        status = check_piece(job, a, b, kind, t0, t1)
        if status or b == t1:
            return status, i + 1
        guess = next_guess(b - a, guess)
        a = b
    return DONE, len(ends)


def pieces_in_chunks(model: Model, p: Array, t0: float, t1: float) -> Iterator[tuple[Array, Array]]:
    """Yield the end and the kind of each piece from t0 to t1, a few thousand at a time."""
    if not model.features or t0 == t1:
        yield np.array([t1]), np.array([SMOOTH])
        return
    link_pieces(model)
    job = model.job(p)
    reached = t0
    while reached < t1:
        ends = np.empty(_CHUNK)
        kinds = np.empty(_CHUNK, np.int64)
        status, count = _list_pieces(job, reached, t0, t1, ends, kinds)
        require_success(status, model, job)
        yield ends[:count], kinds[:count]
        reached = ends[count - 1]


def all_pieces(model: Model, p: Array, t0: float, t1: float) -> tuple[Array, Array]:
    """Return the end and the kind of each piece from t0 to t1."""
    all_ends = []
    all_kinds = []
    for ends, kinds in pieces_in_chunks(model, p, t0, t1):
        all_ends.append(ends)
        all_kinds.append(kinds)
        if len(all_ends) * _CHUNK > MAX_PIECES:
            raise failure(TOO_MANY_STEPS, ends[-1], model, p)
    return np.concatenate(all_ends), np.concatenate(all_kinds)
