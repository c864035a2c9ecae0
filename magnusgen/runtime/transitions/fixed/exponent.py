"""Three ways to a step's exponent Ω, the truncated Magnus series. Each also gives Ω₁."""

from collections.abc import Callable

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Generator, JobRef
from magnusgen.runtime.model.generator import evaluate
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import as_matrix, scratch
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import addressed, kernel
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.records import local
from magnusgen.runtime.transitions.fixed import panels, scalars
from magnusgen.runtime.transitions.fixed.panels import NODES, RUNNING, WEIGHTS, Panel


def kernel_for(model: Model) -> Callable[..., int]:
    return _of_constants if model.constant else _of_basis if model.basis_size else _of_matrices


@addressed
def _of_constants(job: JobRef, t: float, h: float, omega1: Generator, omega: Generator) -> int:
    evaluate(job, t, omega)
    la.assign(omega1.values, h, omega.values)
    la.assign(omega.values, 1.0, omega1.values)
    return abi.DONE


@addressed
def _of_basis(job: JobRef, t: float, h: float, omega1: Generator, omega: Generator) -> int:
    model = job.model
    single, double = scratch(model.basis_size), scratch(model.basis_size, model.basis_size)
    status = scalars.integrals(job, t, h, single, double)
    la.clear(omega1.values)
    la.clear(omega.values)
    call(model.omega1, (single, job.p, omega1.L, omega1.D, omega1.f))
    if model.omega2:
        call(model.omega2, (double, job.p, omega.L, omega.D, omega.f))
    la.add(omega.values, 1.0, omega1.values)
    return status


@addressed
def _of_matrices(job: JobRef, t: float, h: float, omega1: Generator, omega: Generator) -> int:
    """Integrate Ω' = Σ (B_k / k!) ad_Ω^k G over the panels, term by term."""
    n, count, panel = omega.n, job.model.terms, local(Panel)
    terms, at_nodes = new(Generator, n, count), new(Generator, n, NODES)
    peaks = scratch(omega.values.size)
    la.clear(peaks)
    for k in range(count):
        la.clear(terms[k].values)
    while panels.advance(job, panel, t, h):
        for i in range(NODES):
            evaluate(job, panels.node(panel, i), at_nodes[i])
        if panels.accepted(job, panel, h, as_matrix(at_nodes.values, NODES, len(peaks)), peaks):
            if count > 1:
                _add_later_terms(terms, count, at_nodes, panel.length)
            _add_integral(terms[0], at_nodes, panel.length)
    la.assign(omega1.values, 1.0, terms[0].values)
    la.clear(omega.values)
    for k in range(count):
        la.add(omega.values, 1.0, terms[k].values)
    return panel.status


@kernel
def _add_bracket(out: Generator, factor: float, x: Generator, y: Generator) -> None:
    """out += factor·[x, y]."""
    product = scratch(out.n, out.n)
    for first, second, sign in ((x, y, factor), (y, x, -factor)):
        la.add_product(out.L, sign, first.L, second.L)
        la.multiply(product, first.L, second.D)
        la.add_symmetrised(out.D, sign, product)
        la.add_applied(out.f, sign, first.L, second.f)


@kernel
def _add_integral(term: Generator, slopes: Generator, length: float) -> None:
    for i in range(NODES):
        la.add(term.values, length * WEIGHTS[i], slopes[i].values)


@kernel
def _at_node(out: Generator, start: Generator, slopes: Generator, length: float, i: int) -> None:
    la.assign(out.values, 1.0, start.values)
    for j in range(NODES):
        la.add(out.values, length * RUNNING[i, j], slopes[j].values)


@kernel
def _add_later_terms(terms: Generator, count: int, g: Generator, length: float) -> None:
    """With u = [Ω₁, G] and v = [Ω₂, G], the slopes are these.

    Ω₂' = −u/2, Ω₃' = −v/2 + [Ω₁, u]/12, and Ω₄' = −[Ω₃, G]/2 + ([Ω₁, v] + [Ω₂, u])/12.
    """
    n, later = g.n, NODES if count == 4 else 0
    omega1, slope2 = new(Generator, n, NODES), new(Generator, n, NODES)
    slope3, slope4 = new(Generator, n, later), new(Generator, n, later)
    omega2, omega3, v = new(Generator, n, 1), new(Generator, n, 1), new(Generator, n, 1)
    for i in range(NODES):
        _at_node(omega1[i], terms[0], g, length, i)
        la.clear(slope2[i].values)
        _add_bracket(slope2[i], -0.5, omega1[i], g[i])
    for i in range(later):
        _at_node(omega2, terms[1], slope2, length, i)
        la.clear(v.values)
        _add_bracket(v, 1.0, omega2, g[i])
        la.assign(slope3[i].values, -0.5, v.values)
        _add_bracket(slope3[i], -1 / 6, omega1[i], slope2[i])
        la.clear(slope4[i].values)
        _add_bracket(slope4[i], 1 / 12, omega1[i], v)
        _add_bracket(slope4[i], -1 / 6, omega2, slope2[i])
    for i in range(later):
        _at_node(omega3, terms[2], slope3, length, i)
        _add_bracket(slope4[i], -0.5, omega3, g[i])
    _add_integral(terms[1], slope2, length)
    if later:
        _add_integral(terms[2], slope3, length)
        _add_integral(terms[3], slope4, length)
