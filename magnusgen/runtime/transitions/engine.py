"""The one transition engine: every interval, for every row of parameter values."""

import math

import numpy as np

from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.plan.continuity import require_continuity
from magnusgen.runtime.resources.limits import bounded_blas
from magnusgen.runtime.resources.memory import require_matrices
from magnusgen.runtime.transitions.kernels import kernels_for
from magnusgen.runtime.transitions.kicked import with_kicks
from magnusgen.runtime.transitions.request import Answer, Diagnostics, Request
from magnusgen.runtime.transitions.scalar import WORK_MATRICES
from magnusgen.runtime.transitions.squaring import across_periods


def compute_transitions(request: Request) -> Answer:
    """Answer a request: by squaring where intervals span many periods, and else by the kernels."""
    if request.model.kicks:
        return with_kicks(request, compute_transitions)
    with bounded_blas(request.model.size):
        return across_periods(request, run_kernels) or run_kernels(request)


def _require_continuity(request: Request) -> None:
    """Check each row of values over the span of its intervals."""
    model = request.model
    starts, ends, _ = request.intervals.by_row()
    for row, values in enumerate(request.values):
        own = min(row, len(starts) - 1)
        require_continuity(model, model.vector(values), starts[own].min(), ends[own].max())


def run_kernels(request: Request) -> Answer:
    """Offer the items to each kernel that suits the model, in turn, until none is left.

    A kernel is compiled only if some item reaches it.
    """
    model = request.model
    count = math.prod(request.shape)
    require_matrices(2 * count + WORK_MATRICES, model.size, "the transitions")
    if model.continuous and count:
        _require_continuity(request)
    answer = Answer(
        PackedTransition.zeros(model.size, *request.shape),
        np.zeros(request.shape, Diagnostics.dtype),
    )
    items = np.arange(count)
    used = set()
    for candidate in kernels_for(model, request.intervals.has_fixed_steps):
        if not len(items) or request.stopped:
            break
        declined = candidate.run(request, items, answer)
        if len(declined) < len(items):
            used.add(candidate.name)
        items = declined
    return answer._replace(kernels=frozenset(used))
