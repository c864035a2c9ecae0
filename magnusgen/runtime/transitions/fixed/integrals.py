"""A step's integrals of the basis functions g_j.

single[j] = ∫ g_j, and for k < j, double[j, k] = ½ ∫∫_{r<s} (g_j(s) g_k(r) − g_k(s) g_j(r)).
"""

import math

from magnusgen.runtime.module.job import Job
from magnusgen.runtime.module.status import DONE
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.native.records import local
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.transitions.fixed.panels import (
    PANEL_INTEGRALS,
    PANEL_NODES,
    PANEL_WEIGHTS,
    Panel,
    accept_panel,
    next_panel,
    node_time,
)


@kernel
def _add_panel(values: Array, length: float, single: Array, double: Array) -> None:
    """Add a panel to the integrals. `values` has a row of the g_j for each node."""
    count = len(single)
    running = scratch(count)  # ∫ g_j from the step's start to a node
    for i in range(PANEL_NODES):
        for k in range(count):
            running[k] = single[k]
            for j in range(PANEL_NODES):
                running[k] += length * PANEL_INTEGRALS[i, j] * values[j, k]
        for j in range(count):
            for k in range(j):
                area = values[i, j] * running[k] - values[i, k] * running[j]
                double[j, k] += 0.5 * length * PANEL_WEIGHTS[i] * area
    for i in range(PANEL_NODES):
        for k in range(count):
            single[k] += length * PANEL_WEIGHTS[i] * values[i, k]


@kernel
def by_quadrature(job: Job, t: float, h: float, single: Array, double: Array) -> int:
    """Find all the integrals from t to t + h by quadrature."""
    panel = local(Panel)
    values = scratch(PANEL_NODES, len(single))
    peaks = scratch(len(single))
    la.clear(peaks)
    la.clear(single)
    la.clear(double)
    while next_panel(job, panel, t, h):
        for i in range(PANEL_NODES):
            call_at(job.model.basis, (node_time(panel, i), job.p, values[i]))
        if accept_panel(job, panel, h, values, peaks):
            _add_panel(values, panel.length, single, double)
    return panel.status


@kernel
def basis_integrals(job: Job, t: float, h: float, single: Array, double: Array) -> int:
    """Find the integrals from t to t + h by the closed forms, or quadrature where they give NaN."""
    if not job.model.integrals:
        return by_quadrature(job, t, h, single, double)
    la.clear(single)
    la.clear(double)
    call_at(job.model.integrals, (t, h, job.p, single, double))
    return complete_by_quadrature(job, t, h, single, double)


@kernel
def complete_by_quadrature(job: Job, t: float, h: float, single: Array, double: Array) -> int:
    """Replace each of the integrals from t to t + h that is NaN."""
    if la.all_finite(single) and la.all_finite(double):
        return DONE
    count = len(single)
    summed_single = scratch(count)
    summed_double = scratch(count, count)
    status = by_quadrature(job, t, h, summed_single, summed_double)
    for j in range(count):
        if not math.isfinite(single[j]):
            single[j] = summed_single[j]
        for k in range(j):
            if not math.isfinite(double[j, k]):
                double[j, k] = summed_double[j, k]
    return status
