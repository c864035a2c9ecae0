"""How one step moves the states, traced. `stepwise/__init__.py` has the formulas."""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import ROUNDOFF_VARIANCE, factor_in_lanes
from magnusgen.runtime.native.operations import sqrt, where
from magnusgen.runtime.native.tracing.matrices import each
from magnusgen.runtime.native.tracing.values import Number, as_lanes
from magnusgen.runtime.paths.stepwise.flows import follow_flow, noise_of
from magnusgen.runtime.paths.stepwise.routines import PathRoutines, TracedVector
from magnusgen.runtime.paths.systems.steps import FactoredStep, StepWeights


class LinearPart(NamedTuple):
    """The tables of one step of the linear system. Entries that are always zero are the int 0."""

    step: FactoredStep
    weights: StepWeights


class Move(NamedTuple):
    """The states after a step, and what `stepwise/error.py` judges it by."""

    z: Array
    correction: Array  # of the force
    noise_error: Array | int = 0  # squared


def _plus_product(start: Array, matrix: Array, vector: TracedVector) -> Array:
    """Return start + matrix·vector, summed in a fixed order on which a path's bits depend."""
    terms = [[x * vector[j] for j, x in enumerate(row) if not isinstance(x, int)] for row in matrix]
    return np.array([sum(row, x) for row, x in zip(terms, start, strict=True)], object)


def additive_move(
    routines: PathRoutines,
    part: LinearPart,
    times: tuple[Number, Number],
    old: Array,
    xi: TracedVector,
) -> Move:
    """Take the linear step, with ETD2RK's terms for any force."""
    step, weights = part
    z = _plus_product(_plus_product(step.b, step.F, xi), step.S, old)
    correction = np.zeros(len(z), object)
    if routines.has("force"):
        force = routines.evaluate("force", times[0], old)
        z = _plus_product(z, weights.P1, force)
        later_force = routines.evaluate("force", times[1], z)
        correction = _plus_product(correction, weights.P2, later_force - force)
        # All else is summed first, so that the next step waits the least for this force.
        z = _plus_product(_plus_product(z, weights.P2, -force), weights.P2, later_force)
    return Move(z, correction)


def _without_overshoot(routines: PathRoutines, t: Number, old: Array, move: Move) -> Move:
    """Put back at 0 a square-root state that only the error of an additive step took below it."""
    for i, drift in routines.entries("drift_at_zero", t, old).items():
        has_overshot = (move.z[i] < 0.0) & (old[i] >= 0.0) & (drift >= 0.0)
        move.z[i] = where(has_overshot, 0.0, move.z[i])
    return move._replace(z=each(as_lanes, move.z))


def _driven_move(
    routines: PathRoutines,
    halves: Sequence[LinearPart],
    t: Number,
    old: Array,
    xi: Sequence[Number],
) -> Move:
    """Take an exact step, whose linear system also gives the increment of each flow."""
    n = len(old)
    z = np.append(old, np.zeros(routines.facts.drivers, object))
    for k, half in enumerate(halves):
        z = additive_move(routines, half, (t, t), z, xi[k * len(z) :]).z
    increments = z[n:]
    z = z[:n]
    for (name, rule, _), dw in zip(routines.facts.flows, increments, strict=True):
        z = follow_flow(routines, name, rule, t, z, dw, 0)
    return Move(z, np.zeros(n, object))


def split_move(
    routines: PathRoutines,
    halves: Sequence[LinearPart],
    times: tuple[Number, Number],
    h: Number,
    old: Array,
    xi: Sequence[Number],
) -> Move:
    """Take the flows between two half steps. `xi` has their normals, and then the halves'."""
    facts = routines.facts
    middle = (times[0] + times[1]) * 0.5
    if facts.drivers:
        return _driven_move(routines, halves, middle, old, xi)
    additive = xi[len(facts.flows) :]
    first = additive_move(routines, halves[0], (times[0], middle), old, additive)
    first = _without_overshoot(routines, times[0], old, first)
    z = first.z
    euler_increment = np.zeros(len(z), object)
    for (name, rule, share), normal in zip(facts.flows, xi, strict=False):
        dw = sqrt(h * share) * normal
        z = follow_flow(routines, name, rule, middle, z, dw, h * share)
        euler_increment = euler_increment + noise_of(routines, name, times[0], old) * dw
    second = additive_move(routines, halves[1], (middle, times[1]), z, additive[len(z) :])
    second = _without_overshoot(routines, middle, z, second)
    if facts.exact_paths:
        return second
    increment = z - first.z
    beyond_euler = _plus_product(
        np.zeros(len(z), object), halves[1].step.S, increment - euler_increment
    )
    noise_error = beyond_euler * beyond_euler + increment * increment * halves[1].weights.damped
    return Move(second.z, first.correction + second.correction, noise_error)


def is_under_a_root(routines: PathRoutines, t: Number, z: Array) -> Number:
    """Return 1 where something that stands under a root is negative, and else 0."""
    radicands = routines.entries("radicands", t, z).values()
    return where(reduce(or_, [x < 0.0 for x in radicands]), 1.0, 0.0)


def bridge_factor(
    routines: PathRoutines, additive: Sequence[Array], t: Number, h: Number, z: Array
) -> Array:
    """Return G for which G Gᵀ = h Q Qᵀ at z, given each half step's G for the additive noise."""
    covariance = sum(factor @ factor.T for factor in additive)
    for name in dict.fromkeys(name for name, *_ in routines.facts.flows):
        g = noise_of(routines, name, t, z)
        covariance = covariance + np.outer(g, g) * h
    return factor_in_lanes(each(as_lanes, covariance), ROUNDOFF_VARIANCE)
