"""The functions that a module's `step` calls as `rt.…`.

Their `p` is the step's own, which is a `Job`. What they return lasts until the step does. They do
not raise: one that fails returns NaN, or notes a status that the step's caller turns into an error.
"""

import math
from collections.abc import Collection

from magnusgen.runtime.module.failures import OFF_CENTRE
from magnusgen.runtime.module.generator import check_generator, evaluate_generator
from magnusgen.runtime.module.job import Job, JobRef
from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.routines import SCALAR_ROUTINES
from magnusgen.runtime.module.status import DONE, NOT_COMPILED
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, Matrix, Vector
from magnusgen.runtime.native.cholesky import ROUNDOFF_VARIANCE, factor_in_place
from magnusgen.runtime.native.intrinsics import call_at, call_for_status
from magnusgen.runtime.native.jit import (
    addressed,
    by_symbol,
    define_symbol,
    expanded,
    inlined,
    kernel,
)
from magnusgen.runtime.native.operations import fma
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.spectral import fastest_rate
from magnusgen.runtime.native.workspace import scratch, zeros
from magnusgen.runtime.paths.stepwise.one_path import split_step_kernel
from magnusgen.runtime.paths.stepwise.routines import routine_on_rows, times_inside
from magnusgen.runtime.paths.systems.steps import FactoredStep, StepWeights
from magnusgen.runtime.plan.pieces import link_pieces
from magnusgen.runtime.step.general import call_linear_step, link_linear_step
from magnusgen.runtime.transitions.balance import balanced_step_noise, has_cancelled
from magnusgen.runtime.transitions.exponential import exponentiate
from magnusgen.runtime.transitions.fixed.exponent import exponent_kernel
from magnusgen.runtime.transitions.fixed.integrals import by_quadrature, complete_by_quadrature

_LARGEST_REST = 1e-11  # of a semidefinite Σ that its factor may leave unexplained


@inlined
def _note(p: Job, status: int) -> None:
    """Keep the step's first failure."""
    if not p.control.status:
        p.control.status = status


@expanded
def zero_generator(n: int) -> Generator:
    """Return n×n matrices L and D and a vector f, all zeros. They can be added and scaled."""
    out = new(Generator, n, 1)
    la.clear(out.values)
    return out


@addressed
def _find_exponential(omega: Generator, out: PackedTransition, excess: Matrix) -> int:
    diagonal = scratch(out.n)
    never_stop = zeros(1)
    exponentiate(never_stop, omega, out, diagonal)
    la.assign(excess, 1.0, out.S)
    for i in range(out.n):
        excess[i, i] = diagonal[i]
    return DONE


_call_exponential = by_symbol(_find_exponential)


@expanded
def exponential(omega: Generator) -> tuple[Array, Array, Array, Array]:
    """Return S = exp Ω, E = S − I free of cancellation, and the b and Σ that Ω's f and D give."""
    out = new(PackedTransition, omega.n, 1)
    excess = scratch(omega.n, omega.n)
    _call_exponential(omega, out, excess)
    return out.S, excess, out.b, out.Sigma


@addressed
def _find_balance(after: Matrix, before: Matrix, excess: Matrix, out: Matrix) -> int:
    sizes = scratch(len(out))
    varies = False
    for i in range(len(out)):
        varies |= after[i, i] != before[i, i]
    balanced_step_noise(out, sizes, excess, before, after, varies)
    if has_cancelled(out, sizes):
        out[0, 0] = math.nan
    return DONE


_call_balance = by_symbol(_find_balance)


@expanded
def balance(after: Array, before: Array, excess: Array) -> Array:
    """Return after − S before Sᵀ for S = I + excess, with a NaN if half of its digits cancel."""
    out = scratch(len(after), len(after))
    _call_balance(after, before, excess, out)
    return out


@addressed
def _find_factor(covariance: Matrix, out: Matrix) -> int:
    la.assign(out, 1.0, covariance)
    has_factor = factor_in_place(out, ROUNDOFF_VARIANCE) <= _LARGEST_REST
    for i in range(len(out)):
        has_factor &= covariance[i, i] >= 0.0
    if not (has_factor and la.all_finite(covariance)):
        out[0, 0] = math.nan
    return DONE


_call_factor = by_symbol(_find_factor)


@expanded
def factor(covariance: Array) -> Array:
    """Return F with F Fᵀ = covariance, by pivoted Cholesky; with a NaN if there is none."""
    out = scratch(len(covariance), len(covariance))
    _call_factor(covariance, out)
    return out


@inlined
def is_nan(matrix: Array) -> bool:
    """Return whether `factor` has failed."""
    return math.isnan(matrix[0, 0])


@kernel
def dot(row: Array, x: Array) -> float:
    """Return Σ row[j] x[j], over the length of x."""
    total = 0.0
    for j in range(len(x)):
        total = fma(row[j], x[j], total)
    return total


@addressed
def _find_integrals(job: JobRef, t: float, h: float, single: Vector, double: Matrix) -> int:
    if job.model.integrals:
        return complete_by_quadrature(job, t, h, single, double)
    return by_quadrature(job, t, h, single, double)


_call_integrals = by_symbol(_find_integrals)


@inlined
def quadrature(t: float, h: float, p: Job, single: Array, double: Array) -> None:
    """Find by Gauss–Legendre each integral of `basis` that has no closed form."""
    _note(p, _call_integrals(p, t, h, single, double))


@expanded
def magnus_exponent(t: float, h: float, p: Job) -> Generator:
    """Return Ω by Gauss–Legendre quadrature of `coefficients`."""
    omega1 = new(Generator, p.model.n, 1)
    omega = new(Generator, p.model.n, 1)
    _note(p, call_for_status(p.model.magnus_exponent, (p, t, h, omega1, omega)))
    return omega


@expanded
def linear_step(t: float, h: float, p: Job) -> tuple[Array, Array, Array, Array, Array]:
    """Return S, b, the factor F of Σ, and the weights P₁ and P₂ of a force."""
    step = new(FactoredStep, p.model.n, 1)
    weights = new(StepWeights, p.model.n, 1)
    _note(p, call_linear_step(p, t, h, step, weights))
    return step.S, step.b, step.F, weights.P1, weights.P2


@expanded
def split_step(z: Array, t: float, h: float, xi: Array, p: Job) -> Array:
    """Return the next state under multiplicative noise: the flows, between two half steps."""
    size = p.model.size - 2 * p.model.force_count
    step = new(FactoredStep, size, 1)
    weights = new(StepWeights, size, 1)
    height = len(step.values) + len(weights.values)
    tables = zeros(2 * height, size)
    for half in range(2):
        _note(p, call_linear_step(p, t + half * 0.5 * h, 0.5 * h, step, weights))
        first = half * height
        middle = first + len(step.values)
        la.assign(tables[first:middle], 1.0, step.values)
        la.assign(tables[middle : first + height], 1.0, weights.values)
    out = scratch(len(z))
    call_at(p.model.split_step, (p, t, h, tables, z, xi, out))
    return out


@inlined
def just_inside(t: float, end: float) -> tuple[float, float]:
    """Return the ends of a step, each moved inside it past any jump that lies on it."""
    return times_inside(t, end, True)


@expanded
def general_step(z: Array, t: float, h: float, xi: Array, p: Job) -> Array:
    """Return the next state in any case, by a kernel that is compiled when it is first needed."""
    out = scratch(len(z))
    if p.model.general_step:
        _note(p, call_for_status(p.model.general_step, (p, z, t, h, xi, out)))
    else:
        _note(p, NOT_COMPILED)
    return out


@addressed
def _check_noise(job: JobRef, t: float) -> int:
    generator = new(Generator, job.model.size, 1)
    evaluate_generator(job, t, generator)
    return check_generator(job, t, generator, fastest_rate(generator.L))


_call_check = by_symbol(_check_noise)


@inlined
def check_noise(t: float, h: float, p: Job) -> None:
    """Refuse the step if Q Qᵀ, as it is given or as C implies it, is not semidefinite in it."""
    _note(p, _call_check(p, t + OFF_CENTRE * h))


def link_helpers(model: Model, names: Collection[str]) -> None:
    """Compile what the helpers and routines of those names call."""
    model.link(*(name for name in names if name in SCALAR_ROUTINES))
    kernels = {
        "exponential": _find_exponential,
        "balance": _find_balance,
        "factor": _find_factor,
        "quadrature": _find_integrals,
        "check_noise": _check_noise,
    }
    for name in kernels.keys() & names:
        define_symbol(kernels[name])
    if "check_noise" in names or "magnus_exponent" in names:
        model.link_generator()
    if "quadrature" in names:
        link_pieces(model)
        model.link("basis")
    if "magnus_exponent" in names:
        link_pieces(model)
        model.link(magnus_exponent=exponent_kernel(model))
    if "split_step" in names:
        model.record.split_step = split_step_kernel(model)
    if "linear_step" in names or "split_step" in names:
        link_linear_step(model)
    if "force" in names:
        model.record.force_of_one_path = routine_on_rows(model, "force", 1)
