"""The flow of one multiplicative noise: where dz = g(z) dW alone takes the state.

It is in closed form where sympy can find one. For other states the runtime has a rule, in
`paths/stepwise/flows.py`. The states that a noise does not move are constants of its flow.
"""

from dataclasses import dataclass, field

import sympy as sp

from magnusgen.model.calculus import slope
from magnusgen.model.multiplicative import MultiplicativeNoise, VectorField, multiplied_out
from magnusgen.model.symbols import Own

DW = Own("dW", real=True)  # the noise's increment
DT = Own("dt", positive=True)  # and its variance
_WEAK_ROOT = 1e-16  # Under this relative variance, the change in a root's state is mostly rounding.

Jacobian = dict[tuple[int, int], sp.Expr]


class Clipped(sp.Function):
    """Clipped(x) is x, or 0 where that is negative."""


class RootStep(sp.Function):
    """RootStep(v, c, dW, dt) is v after a step of dv = c √v dW; see `module/square_root.py`."""


@dataclass(frozen=True)
class Flow:
    """One noise's flow. `rule` moves the states that `closed` has no formula for."""

    name: str
    g: VectorField
    rule: str = "closed"
    closed: VectorField = field(default_factory=dict)
    jacobian: Jacobian = field(default_factory=dict)  # of g, if the rule is a series


def roots_in(expr: sp.Expr, states: tuple[sp.Symbol, ...]) -> list[sp.Pow]:
    """Return the fractional powers whose base depends on the states, and could be negative."""
    unsigned = {x: sp.Dummy(real=True) for x in states}
    return [
        x
        for x in sp.ordered(expr.atoms(sp.Pow))
        if x.base.has(*states)
        and not (x.exp.is_integer or x.base.xreplace(unsigned).is_nonnegative)
    ]


def clipped(expr: sp.Expr, roots: list[sp.Pow]) -> sp.Expr:
    """Return the expression in which a negative number under these roots counts as 0."""
    return expr.replace(lambda x: x in roots, lambda x: Clipped(x.base) ** x.exp) if roots else expr


def _all_clipped(g: VectorField, noise: MultiplicativeNoise) -> VectorField:
    """Clip every root. That comes before any algebra, which would take (√v)² for v."""
    return {i: clipped(x, roots_in(x, noise.states)) for i, x in g.items()}


def _over_root(x: sp.Expr, v: sp.Symbol) -> sp.Expr | None:
    """Return c if x = c √v, and c does not depend on v."""
    c = x.xreplace({v: sp.S.One})
    return None if multiplied_out(x**2 - c**2 * v, [v]) else c


def own_roots(g: VectorField, noise: MultiplicativeNoise) -> VectorField:
    """Return c for each state whose noise is c √state, where this noise leaves c as it is."""
    found = {i: _over_root(x, noise.states[i]) for i, x in g.items()}
    return {i: c for i, c in found.items() if c is not None and noise.read_by({i: c}).isdisjoint(g)}


def _jacobian(g: VectorField, noise: MultiplicativeNoise) -> Jacobian | None:
    """Return the slopes of g in the states that it moves, or None if it is not affine in them."""
    moved = [noise.states[j] for j in g]
    if any(multiplied_out(x, moved).keys() - {1, *moved} for x in g.values()):
        return None
    slopes = {(i, j): slope(x, noise.states[j]) for i, x in g.items() for j in g}
    return {at: x for at, x in slopes.items() if x != 0}


def _affine_flow(
    g: VectorField, noise: MultiplicativeNoise, increment: sp.Expr, variance: sp.Expr
) -> VectorField | None:
    """Return exp(B ΔW − ½ B² variance) z for g = B z + q, if it comes apart state by state.

    Stratonovich's flow is that with no variance.
    """
    jacobian = _jacobian(g, noise)
    if jacobian is None:
        return None
    constant = {i for i in g if not any(row == i for row, _ in jacobian)}
    found = {}
    for i, x in g.items():
        z = noise.states[i]
        read = {j for row, j in jacobian if row == i}
        rate = jacobian.get((i, i), sp.S.Zero)
        if read == {i} and not multiplied_out(x - rate * z, [z]):
            found[i] = z * sp.exp(rate * increment - rate**2 * variance / 2, evaluate=False)
        elif read <= constant:
            bending = sp.Add(*[jacobian[i, j] * g[j] for j in read])
            found[i] = z + x * increment + bending * (increment**2 - variance) / 2
        else:
            return None
    return found


def _sharing_a_root(
    g: VectorField, noise: MultiplicativeNoise, i: int, c: sp.Expr
) -> VectorField | None:
    """Return the flow of the other states, if each one's noise is √v times an affine function.

    They then follow the martingale M = ∫ √v dW = Δv / c, whose variance is ∫ v dt. This is how a
    price follows its variance in Heston's model, and a product its reactant.
    """
    v = noise.states[i]
    others = {j: _over_root(x, v) for j, x in g.items() if j != i}
    if None in others.values():
        return None
    root = sp.sqrt(Clipped(v))
    after = RootStep(v, c, DW, DT)
    is_resolved = c**2 * DT > _WEAK_ROOT * Clipped(v)
    increment = sp.Piecewise(((after - v) / c, is_resolved), (root * DW, True))
    return _affine_flow(
        _all_clipped(others, noise), noise, increment, DT * (Clipped(v) + Clipped(after)) / 2
    )


def flow_of(name: str, g: VectorField, noise: MultiplicativeNoise, sense: str) -> Flow:
    """Return the flow of dz = g dW in that sense, which must be Itô's if g has `own_roots`."""
    safe = _all_clipped(g, noise)
    if factors := _all_clipped(own_roots(g, noise), noise):
        closed = {i: RootStep(noise.states[i], c, DW, DT) for i, c in factors.items()}
        if len(factors) == 1:
            closed |= _sharing_a_root(g, noise, *factors.popitem()) or {}
        return Flow(name, safe, "closed" if len(closed) == len(g) else "platen", closed)
    if solved := _affine_flow(safe, noise, DW, DT if sense == "ito" else sp.S.Zero):
        return Flow(name, safe, "closed", solved)
    if jacobian := _jacobian(safe, noise):
        return Flow(name, safe, f"{sense} series", jacobian=jacobian)
    return Flow(name, safe, "platen" if sense == "ito" else "runge-kutta")
