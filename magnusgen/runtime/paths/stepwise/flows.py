"""The flow of one multiplicative noise, dz = g(z) dW, traced.

The module has it in closed form where `derive/flows.py` found one. These rules move the other
states. A state is an array of lanes, and g is 0 for the states that the noise does not move.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import or_

import numpy as np

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.operations import maximum, sqrt, where
from magnusgen.runtime.native.tracing.control import DoWhile, Variables
from magnusgen.runtime.native.tracing.matrices import each
from magnusgen.runtime.native.tracing.values import Number, as_lanes, llvm_function
from magnusgen.runtime.paths.stepwise.routines import PathRoutines

_Noise = Callable[[Array], Array]
_Jacobian = dict[tuple[int, int], Number]

_NEGLIGIBLE_TERM = 2.0**-55  # of a series, beside the sum of the earlier terms' sizes
_MOST_PIECES = 1e7  # of an exponential; a flow that needs more counts as blown up


def noise_of(routines: PathRoutines, name: str, t: Number, z: Array) -> Array:
    """Return g(z) for the noise of that name."""
    g = routines.entries(f"g_{name}", t, z)
    return np.array([g.get(i, 0) for i in range(len(z))], object)


def _platen(g: _Noise, z: Array, dw: Number, dt: Number) -> Array:
    """Take Platen's step of weak order 2 in Itô's sense. It keeps the mean, and needs no slope."""
    root = sqrt(dt)
    here = g(z)
    ahead = g(z + here * root)
    behind = g(z - here * root)
    bending = (ahead - behind) * ((dw * dw - dt) / (root * 4.0))
    return z + (ahead + behind + here * 2.0) * (dw * 0.25) + bending


def _runge_kutta(g: _Noise, z: Array, dw: Number) -> Array:
    """Follow dz/dW = g(z), which is Stratonovich's flow, by the classical rule of order 4."""
    k1 = g(z)
    k2 = g(z + k1 * (dw * 0.5))
    k3 = g(z + k2 * (dw * 0.5))
    k4 = g(z + k3 * dw)
    return z + (k1 + k4 + (k2 + k3) * 2.0) * (dw * (1 / 6))


def _fastest_rate(jacobian: _Jacobian) -> Number:
    """Estimate the largest eigenvalue's size, in a way that no choice of units changes."""
    diagonal = [abs(x) for (i, j), x in jacobian.items() if i == j]
    pairs = [abs(x * jacobian.get((j, i), 0)) for (i, j), x in jacobian.items() if i < j]
    return maximum(0.0, *diagonal, 0.0) + sqrt(sum(pairs))


def _summed(z: Array, first: Array, times_exponent: _Noise) -> Array:
    """Return z + Σ Kᵏ first / (k + 1)!. A lane stops on its own, so no other changes its bits."""
    term = Variables(first)
    total = Variables(z + first)
    sizes = Variables(abs(z) + abs(first))
    count = Variables([2.0])
    terms = DoWhile()
    (k,) = count.get()
    following = times_exponent(np.array(term.get())) * (1.0 / k)
    pairs = zip(following, sizes.get(), strict=True)
    matters = reduce(or_, [abs(x) > size * _NEGLIGIBLE_TERM for x, size in pairs])
    following = np.array([where(matters, x, 0.0) for x in following], object)
    term.set(following)
    total.set(np.array(total.get()) + following)
    sizes.set(np.array(sizes.get()) + abs(following))
    count.set([k + 1.0])
    terms.while_any(matters)
    return np.array(total.get())


def _series(g: _Noise, jacobian: _Jacobian, z: Array, dw: Number, dt: Number) -> Array:
    """Follow g = B z + q exactly, by exp K for K = B dW − ½ B² dt, in pieces where K is large."""

    def times_jacobian(x: Array) -> Array:
        product = np.zeros(len(x), object)
        for (i, j), entry in jacobian.items():
            product[i] += entry * x[j]
        return product

    rate = _fastest_rate(jacobian)
    size = as_lanes(rate * abs(dw) + rate * rate * dt * 0.5)
    is_finite = size < _MOST_PIECES
    pieces = where(is_finite, llvm_function("floor", size) + 1.0, 1.0)

    def change(slope: Array) -> Array:
        return (slope * dw - times_jacobian(slope) * (dt * 0.5)) * (1.0 / pieces)

    state = Variables(z)
    left = Variables([pieces])
    repeated = DoWhile()
    old = np.array(state.get())
    (count,) = left.get()
    new = _summed(old, change(g(old)), lambda x: change(times_jacobian(x)))
    state.set([where(count > 0.0, a, b) for a, b in zip(new, old, strict=True)])
    left.set([count - 1.0])
    repeated.while_any(count > 1.0)
    return np.array([where(is_finite, x, math.nan) for x in state.get()], object)


def follow_flow(
    routines: PathRoutines, name: str, rule: str, t: Number, z: Array, dw: Number, dt: Number
) -> Array:
    """Return the state after that noise's increment dw, whose variance is dt."""

    def g(state: Array) -> Array:
        return noise_of(routines, name, t, state)

    if rule == "closed":
        moved = z.copy()
    elif rule == "platen":
        moved = _platen(g, z, dw, dt)
    elif rule == "runge-kutta":
        moved = _runge_kutta(g, z, dw)
    else:
        jacobian = routines.entries(f"jacobian_{name}", t, z)
        moved = _series(g, jacobian, z, dw, dt if rule == "ito series" else 0)
    for i, x in routines.entries(f"flow_{name}", t, [*z, dw, dt]).items():
        moved[i] = x
    return each(as_lanes, moved)
