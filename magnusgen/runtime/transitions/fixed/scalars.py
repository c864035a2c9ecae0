"""A step's integrals of the basis functions g_j.

single[j] = ∫ g_j, and for k < j, double[j, k] = ½ ∫∫_{r<s} (g_j(s) g_k(r) − g_k(s) g_j(r)).
"""

import math

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Job
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, scratch
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.native.records import local
from magnusgen.runtime.transitions.fixed import panels
from magnusgen.runtime.transitions.fixed.panels import NODES, RUNNING, WEIGHTS, Panel


@kernel
def _add_panel(values: Array, length: float, single: Array, double: Array) -> None:
    count = len(single)
    running = scratch(count)
    for i in range(NODES):
        for k in range(count):
            running[k] = single[k]
            for j in range(NODES):
                running[k] += length * RUNNING[i, j] * values[j, k]
        for j in range(count):
            for k in range(j):
                swept = values[i, j] * running[k] - values[i, k] * running[j]
                double[j, k] += 0.5 * length * WEIGHTS[i] * swept
    for i in range(NODES):
        for k in range(count):
            single[k] += length * WEIGHTS[i] * values[i, k]


@kernel
def _by_quadrature(job: Job, t: float, h: float, single: Array, double: Array) -> int:
    panel, values, peaks = local(Panel), scratch(NODES, len(single)), scratch(len(single))
    la.clear(peaks)
    la.clear(single)
    la.clear(double)
    while panels.advance(job, panel, t, h):
        for i in range(NODES):
            call(job.model.basis, (panels.node(panel, i), job.p, values[i]))
        if panels.accepted(job, panel, h, values, peaks):
            _add_panel(values, panel.length, single, double)
    return panel.status


@kernel
def integrals(job: Job, t: float, h: float, single: Array, double: Array) -> int:
    """By the closed forms, and by quadrature where they leave a NaN."""
    if not job.model.integrals:
        return _by_quadrature(job, t, h, single, double)
    la.clear(single)
    la.clear(double)
    call(job.model.integrals, (t, h, job.p, single, double))
    if la.all_finite(single) and la.all_finite(double):
        return abi.DONE
    count = len(single)
    summed_single, summed_double = scratch(count), scratch(count, count)
    status = _by_quadrature(job, t, h, summed_single, summed_double)
    for j in range(count):
        if not math.isfinite(single[j]):
            single[j] = summed_single[j]
        for k in range(j):
            if not math.isfinite(double[j, k]):
                double[j, k] = summed_double[j, k]
    return status
