"""A step's Magnus exponent of order 8, and its error; see `magnus/adaptive.py` for the method."""

from magnusgen.runtime.module.generator import check_generator, evaluate_generator
from magnusgen.runtime.module.job import Job
from magnusgen.runtime.module.matrices import Generator
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.spectral import fastest_rate
from magnusgen.runtime.native.workspace import flat
from magnusgen.runtime.transitions.brackets import add_bracket
from magnusgen.runtime.transitions.magnus.rules import quadrature_error
from magnusgen.runtime.transitions.magnus.sampling import NODE_SHARES, PROJECTION

_NODES = len(NODE_SHARES)
_MIDDLE = _NODES // 2


@kernel
def legendre_terms_of_generator(job: Job, start: float, h: float, terms: Generator) -> int:
    """Fill a stack with the Legendre terms of h·G over a step, and return G's check at its middle.

    The nodes are measured from the middle one, so an entry that does not vary has no later terms.
    """
    centre = new(Generator, terms.n, 1)
    sample = new(Generator, terms.n, 1)
    evaluate_generator(job, start + 0.5 * h, centre)
    for k in range(_NODES):
        la.assign(terms[k].values, 0.0 if k else h, centre.values)
    for node in range(_NODES):
        if node != _MIDDLE:
            evaluate_generator(job, start + NODE_SHARES[node] * h, sample)
            la.add(sample.values, -1.0, centre.values)
            for k in range(_NODES):
                la.add(terms[k].values, h * PROJECTION[k, node], sample.values)
    return check_generator(job, start + 0.5 * h, centre, fastest_rate(centre.L))


@kernel
def _sum_of_two(out: Generator, a: float, x: Generator, b: float, y: Generator) -> None:
    """out = a·x + b·y."""
    la.assign(out.values, a, x.values)
    la.add(out.values, b, y.values)


@kernel
def _bracket(out: Generator, factor: float, x: Generator, y: Generator) -> None:
    """out = factor·[x, y]."""
    la.clear(out.values)
    add_bracket(out, factor, x, y)


@kernel
def exponent_and_difference(terms: Generator, omega: Generator, difference: Generator) -> None:
    """Find Ω of order 8, and its difference from that of order 6, as `_exponents` does in lanes."""
    room = new(Generator, terms.n, 8)
    a1 = room[0]
    a2 = room[1]
    s1 = room[2]
    r1 = room[3]
    s2 = room[4]
    r2 = room[5]
    left = room[6]
    right = room[7]
    _sum_of_two(a1, 1.0, terms[0], -0.5, terms[2])
    _sum_of_two(a2, 2.0, terms[1], -3.0, terms[3])  # Also a₃ = 6 terms[2], and a₄ = 20 terms[3].

    _sum_of_two(left, 1.0, a1, 6 / 28, terms[2])
    _sum_of_two(right, 1.0, a2, 60 / 28, terms[3])
    _bracket(s1, -1 / 28, left, right)

    _sum_of_two(r2, 1.0, s1, -6 / 14, terms[2])
    _bracket(r1, 1 / 3, a1, r2)

    la.add(left.values, 1.0, s1.values)
    la.add(right.values, 1.0, r1.values)
    _bracket(s2, 1.0, left, right)

    _sum_of_two(left, 1.0, a1, 1.25, s1)
    _sum_of_two(right, 1.0, s2, 12.0, terms[2])
    add_bracket(right, 0.5, a2, s1)
    _bracket(r2, 1.0, left, right)

    _sum_of_two(left, 1.0, terms[0], -7 / 3, s1)
    la.add(left.values, -1 / 6, s2.values)
    _sum_of_two(right, 1.0, r2, -9.0, a2)
    la.add(right.values, -45.0, terms[3].values)
    la.add(right.values, 63.0, r1.values)
    _bracket(difference, 1 / 360, left, right)  # s₃/360

    _sum_of_two(omega, 1.0, difference, -7 / 120, s2)
    la.add(omega.values, 1.0, terms[0].values)
    la.add(difference.values, 7 / 120, s2.values)
    add_bracket(difference, -1 / 30, a1, a2)


@kernel
def to_error_sizes(difference: Generator, terms: Generator, share: float, rounding: float) -> None:
    """Replace each entry of the difference by the size of its error, the quadrature's included."""
    errors = flat(difference.values)
    slope = flat(terms[1].values)
    bend = flat(terms[2].values)
    last_odd = flat(terms[_NODES - 2].values)
    last_even = flat(terms[_NODES - 1].values)
    for i in range(len(errors)):
        tail = abs(last_even[i]) + abs(last_odd[i]) / 16
        noise = (abs(slope[i]) + abs(bend[i])) * rounding
        errors[i] = abs(errors[i]) * share + quadrature_error(tail, noise)
