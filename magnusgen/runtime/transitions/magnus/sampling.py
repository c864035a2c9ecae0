"""What a step learns of the model: the generator as a Legendre series, and the features."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from magnusgen.runtime.model.abi import Generator
from magnusgen.runtime.model.traceable import Routines
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.elementary import rough_log, sqrt
from magnusgen.runtime.native.tracing.memory import Memory
from magnusgen.runtime.native.tracing.values import (
    WIDTH,
    Lanes,
    Number,
    Truth,
    llvm,
    maximum,
    minimum,
    where,
)
from magnusgen.runtime.plan.pieces import SAMPLES
from magnusgen.runtime.transitions.magnus.algebra import each, is_semidefinite, reach, symmetric

NODES = 7
_X, _W = legendre.leggauss(NODES)
_PAIRS = NODES // 2
# Row k gives the k-th coefficient from the nodes after the middle one, and their mirror images.
_PROJECTION = (legendre.legvander(_X, NODES - 1).T * _W * (np.arange(NODES)[:, None] + 0.5))[
    :, -_PAIRS:
]


class Series(NamedTuple):
    """h G(t) = Σ terms[k] P_k over a step. Each term is the values of a generator."""

    terms: list[Array]
    valid: Truth  # whether the noise can exist at every node

    @property
    def tail(self) -> Array:
        """What is left unresolved. An odd part adds nothing to the integral, and so counts less."""
        return abs(self.terms[-1]) + abs(self.terms[-2]) * (1 / 16)


def generator(routines: Routines, t: Number) -> Generator:
    """As `model.generator` has it."""
    model = routines.model
    n, out = model.size, Generator(np.zeros(Generator.shape(model.size), object))
    routines.run("coefficients", t, out.L, out.f)
    given = routines.matrix("noise", t)
    if model.noise != "C":
        out.D = symmetric(
            n, lambda i, j: given[i, j] if model.noise == "QQT" else sum(given[i] * given[j])
        )
        return out
    change, product = routines.matrix("noise_rate", t), out.L @ given

    def needed(i: int, j: int) -> Number:
        found = change[i, j] - (product[i, j] + product[j, i])
        size = abs(change[i, j]) + (abs(product[i, j]) + abs(product[j, i]))
        return where(abs(found) < size * (4 * EPS), 0.0, found)

    out.D = symmetric(n, needed)
    return out


def rounding(routines: Routines, t: Number, at_t: Generator) -> Array | int:
    """The size of the terms from which D's diagonal is formed, near t."""
    if routines.model.noise != "C":
        return 0
    c = abs(routines.matrix("noise", t))
    return (abs(at_t.L) * c.T).sum(1) + c.diagonal() * reach(at_t.L)


def can_exist(routines: Routines, noise: Array, sizes: Array | int) -> Truth:
    if routines.model.noise in ("none", "Q"):
        return True
    return is_semidefinite(noise, (abs(noise.diagonal()) + sizes) * (1e-13 * len(noise)))


def is_covariance(routines: Routines, t: Number) -> Truth:
    if routines.model.noise != "C":
        return True
    return can_exist(routines, routines.matrix("noise", t), 0)


def _key(x: Number) -> object:
    """Equal for numbers that the trace knows to be so."""
    return id(x.value) if isinstance(x, Lanes) else x


def series(routines: Routines, start: Number, h: Number) -> Series:
    """Nodes are measured from the middle one, so what does not vary has no later terms at all."""
    middle = start + h * 0.5
    centre = generator(routines, middle)
    sizes = rounding(routines, middle, centre)
    valid = can_exist(routines, centre.D, sizes) & is_covariance(routines, middle)
    keys, slots = [_key(x) for x in centre.values.flat], dict[object, int]()
    stored = Memory.local(2 * _PAIRS * len(keys))
    places = Memory.local(2 * _PAIRS)
    validity = Variables([where(valid, 1.0, 0.0)])
    for i, x in enumerate([*_X[-_PAIRS:], *-_X[-_PAIRS:]]):
        places.store(i * WIDTH, middle + h * (x / 2))
    for node in loop(2 * _PAIRS * WIDTH, WIDTH):
        there = generator(routines, (places + node).load(0))
        validity.set([where(can_exist(routines, there.D, sizes), validity.get()[0], 0.0)])
        for key, x, at_centre in zip(keys, there.values.flat, centre.values.flat, strict=True):
            if _key(x) != key and key not in slots:
                slots[key] = len(slots) * 2 * _PAIRS * WIDTH
                (stored + node).store(slots[key], (x - at_centre) * h)
    found = {key: _projected(stored + slot) for key, slot in slots.items()}
    terms = np.array([found.get(key, [0] * NODES) for key in keys], object).T.reshape(
        NODES, *centre.values.shape
    )
    terms[0] += centre.values * h
    return Series(list(terms), validity.get()[0] > 0.0)


def _projected(rows: Memory) -> list[Number]:
    pairs = [(rows.load(i * WIDTH), rows.load((_PAIRS + i) * WIDTH)) for i in range(_PAIRS)]
    even, odd = [a + b for a, b in pairs], [a - b for a, b in pairs]
    return [
        sum(x * float(w) for x, w in zip(odd if k % 2 else even, row, strict=True))
        for k, row in enumerate(_PROJECTION)
    ]


class Scan(NamedTuple):
    variation: Number  # as in `plan.pieces`: a step may have up to 1
    near_jump: Truth


def _warp(kind: str, x: Number) -> Number:
    if kind == "phase":
        return x * (1 / 3)
    if kind == "denominator":
        return rough_log(abs(x)) * (1 / 1.5)
    size = abs(x) + sqrt(minimum(x * x, 1e300) + 1.0)
    warped = llvm("copysign", rough_log(size), x) * 0.5
    return warped + minimum(maximum(x, 0.0), 750.0) * (1 / 8) if kind == "exponent" else warped


def _may_cross(kind: str, samples: Array) -> Truth:
    """Whether it leaves its cell at a sample, or bends so much that it may between two."""
    low, high = minimum(*samples), maximum(*samples)
    bend = maximum(*abs(samples[:-2] - samples[1:-1] * 2.0 + samples[2:]))
    cell = llvm("floor", low)
    if kind == "stair":
        crosses, margin = high >= cell + 1.0, minimum(low - cell, cell + 1.0 - high)
    else:
        crosses, margin = (low <= 0.0) & (high >= 0.0) & (high > low), maximum(low, -high)
    return crosses | (margin < bend * 4.0) | ~(abs(sum(samples)) < math.inf)


def scan(routines: Routines, start: Number, end: Number) -> Scan:
    kinds = [kind for kind, count in routines.model.features for _ in range(count)]
    if not kinds:
        return Scan(0.0, False)
    h, stored, near_jump, variation = end - start, Memory.local(SAMPLES * len(kinds)), False, 0.0
    nudge = minimum(maximum(maximum(abs(start), abs(end)) * (2 * EPS), h * EPS), h * 0.5)
    first, last = start + nudge, end - nudge
    for i in loop(SAMPLES):
        t = minimum(first + i.lanes() * (h * (1 / (SAMPLES - 1))), last)
        routines.run("features", t, out := np.zeros(len(kinds), object))
        for k, (kind, x) in enumerate(zip(kinds, out, strict=True)):
            (stored + i * WIDTH).store(
                k * SAMPLES * WIDTH, x if kind in ("switch", "stair") else _warp(kind, x)
            )
    for k, kind in enumerate(kinds):
        samples = np.array([stored.load((k * SAMPLES + i) * WIDTH) for i in range(SAMPLES)])
        if kind in ("switch", "stair"):
            near_jump = _may_cross(kind, samples) | near_jump
        else:
            moves = each(lambda x: where(x < math.inf, x, 0.0), abs(np.diff(samples)))
            variation = maximum(variation, sum(moves))
    return Scan(variation, near_jump)
