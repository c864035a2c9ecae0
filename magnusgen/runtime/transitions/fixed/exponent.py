"""Three ways to a step's exponent Ω, the truncated Magnus series. Each also gives Ω₁.

See Blanes, Casas, Oteo and Ros, *The Magnus expansion and some of its applications*, 2009.
"""

from collections.abc import Callable

from magnusgen.runtime.module.generator import evaluate_generator
from magnusgen.runtime.module.job import JobRef
from magnusgen.runtime.module.matrices import Generator
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import DONE
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import addressed, kernel
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.records import local
from magnusgen.runtime.native.workspace import as_matrix, scratch
from magnusgen.runtime.transitions.brackets import add_bracket
from magnusgen.runtime.transitions.fixed.integrals import basis_integrals
from magnusgen.runtime.transitions.fixed.panels import (
    PANEL_INTEGRALS,
    PANEL_NODES,
    PANEL_WEIGHTS,
    Panel,
    accept_panel,
    next_panel,
    node_time,
)


def exponent_kernel(model: Model) -> Callable[..., int]:
    """Return the kernel (job, t, h, omega1, omega) for the model's step from t to t + h."""
    if model.constant:
        return _of_constants
    return _of_basis if model.basis_size else _of_matrices


@addressed
def _of_constants(job: JobRef, t: float, h: float, omega1: Generator, omega: Generator) -> int:
    """Ω = Ω₁ = h G."""
    evaluate_generator(job, t, omega)
    la.assign(omega1.values, h, omega.values)
    la.assign(omega.values, 1.0, omega1.values)
    return DONE


@addressed
def _of_basis(job: JobRef, t: float, h: float, omega1: Generator, omega: Generator) -> int:
    """Ω = Ω₁ + Ω₂, by the module's own routines."""
    model = job.model
    single = scratch(model.basis_size)
    double = scratch(model.basis_size, model.basis_size)
    status = basis_integrals(job, t, h, single, double)
    la.clear(omega1.values)
    la.clear(omega.values)
    call_at(model.omega1, (single, job.p, omega1.L, omega1.D, omega1.f))
    if model.omega2:
        call_at(model.omega2, (double, job.p, omega.L, omega.D, omega.f))
    la.add(omega.values, 1.0, omega1.values)
    return status


@addressed
def _of_matrices(job: JobRef, t: float, h: float, omega1: Generator, omega: Generator) -> int:
    """Integrate Ω′ = Σ (B_k / k!) ad_Ω^k G term by term, by quadrature of whole matrices."""
    count = job.model.terms
    panel = local(Panel)
    terms = new(Generator, omega.n, count)
    at_nodes = new(Generator, omega.n, PANEL_NODES)
    peaks = scratch(omega.values.size)
    la.clear(peaks)
    for k in range(count):
        la.clear(terms[k].values)
    while next_panel(job, panel, t, h):
        for i in range(PANEL_NODES):
            evaluate_generator(job, node_time(panel, i), at_nodes[i])
        if accept_panel(job, panel, h, as_matrix(at_nodes.values, PANEL_NODES, len(peaks)), peaks):
            if count > 1:
                _add_later_terms(terms, count, at_nodes, panel.length)
            _add_integral(terms[0], at_nodes, panel.length)
    la.assign(omega1.values, 1.0, terms[0].values)
    la.clear(omega.values)
    for k in range(count):
        la.add(omega.values, 1.0, terms[k].values)
    return panel.status


@kernel
def _add_integral(term: Generator, slopes: Generator, length: float) -> None:
    """Add the integral over a panel of the slopes at its nodes."""
    for i in range(PANEL_NODES):
        la.add(term.values, length * PANEL_WEIGHTS[i], slopes[i].values)


@kernel
def _at_node(out: Generator, start: Generator, slopes: Generator, length: float, i: int) -> None:
    """out = start + the integral of the slopes from the panel's start to node i."""
    la.assign(out.values, 1.0, start.values)
    for j in range(PANEL_NODES):
        la.add(out.values, length * PANEL_INTEGRALS[i, j], slopes[j].values)


@kernel
def _add_later_terms(terms: Generator, count: int, g: Generator, length: float) -> None:
    """Add a panel to Ω₂, and if `count` is 4 to Ω₃ and Ω₄. `g` holds G at the nodes.

    With u = [Ω₁, G] and v = [Ω₂, G], the slopes are
    Ω₂′ = −u/2, Ω₃′ = −v/2 + [Ω₁, u]/12, and Ω₄′ = −[Ω₃, G]/2 + ([Ω₁, v] + [Ω₂, u])/12.
    """
    omega1 = new(Generator, g.n, PANEL_NODES)
    slope2 = new(Generator, g.n, PANEL_NODES)
    for i in range(PANEL_NODES):
        _at_node(omega1[i], terms[0], g, length, i)
        la.clear(slope2[i].values)
        add_bracket(slope2[i], -0.5, omega1[i], g[i])
    if count == 4:
        _add_third_and_fourth(terms, g, omega1, slope2, length)
    _add_integral(terms[1], slope2, length)


@kernel
def _add_third_and_fourth(
    terms: Generator, g: Generator, omega1: Generator, slope2: Generator, length: float
) -> None:
    """Add a panel to Ω₃ and Ω₄, given Ω₁ and Ω₂′ at its nodes."""
    slope3 = new(Generator, g.n, PANEL_NODES)
    slope4 = new(Generator, g.n, PANEL_NODES)
    omega2 = new(Generator, g.n, 1)
    omega3 = new(Generator, g.n, 1)
    v = new(Generator, g.n, 1)
    for i in range(PANEL_NODES):
        _at_node(omega2, terms[1], slope2, length, i)
        la.clear(v.values)
        add_bracket(v, 1.0, omega2, g[i])
        la.assign(slope3[i].values, -0.5, v.values)
        add_bracket(slope3[i], -1 / 6, omega1[i], slope2[i])
        la.clear(slope4[i].values)
        add_bracket(slope4[i], 1 / 12, omega1[i], v)
        add_bracket(slope4[i], -1 / 6, omega2, slope2[i])
    for i in range(PANEL_NODES):
        _at_node(omega3, terms[2], slope3, length, i)
        add_bracket(slope4[i], -0.5, omega3, g[i])
    _add_integral(terms[2], slope3, length)
    _add_integral(terms[3], slope4, length)
