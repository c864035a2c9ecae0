"""What a step learns of the model: the generator as a Legendre series, and the features."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.operations import floor, maximum, minimum, where
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.matrices import each, sum_of_products
from magnusgen.runtime.native.tracing.memory import Memory, StridedRows
from magnusgen.runtime.native.tracing.trace import current_trace
from magnusgen.runtime.native.tracing.values import Lanes, Number, Truth
from magnusgen.runtime.plan.features import OVERSHOOT, SAMPLES, nudge, scaled_feature_in_lanes
from magnusgen.runtime.transitions.magnus.coefficients import LaneModel

_NODES = 7  # Gauss's: the middle, and three pairs about it
_PAIRS = _NODES // 2
_ROOTS, _WEIGHTS = legendre.leggauss(_NODES)
NODE_SHARES = (_ROOTS + 1) / 2  # of a step
_OFFSETS = [*_ROOTS[-_PAIRS:], *-_ROOTS[-_PAIRS:]]
# Row k gives the k-th Legendre coefficient from the values at the nodes.
PROJECTION = (
    legendre.legvander(_ROOTS, _NODES - 1).T * _WEIGHTS * (np.arange(_NODES) + 0.5)[:, None]
)


class LegendreSeries(NamedTuple):
    """h G(t) = Σ terms[k] P_k over a step, where G is an array of functions."""

    terms: list[Array]
    valid: Truth = True  # whether the noise can exist at every node, if G is the generator

    @property
    def tail(self) -> Array:
        """What is left unresolved. An odd term adds nothing to the integral, and so counts less."""
        return abs(self.terms[-1]) + abs(self.terms[-2]) * (1 / 16)


def _identity_of(x: Number) -> object:
    """Return a key that is equal for numbers that the trace knows to be so."""
    return id(x.value) if isinstance(x, Lanes) else x


def legendre_terms(
    function: Callable[[Number], Array], middle: Number, centre: Array, h: Number
) -> list[Array]:
    """Return the Legendre terms of h·function over the step about `middle`, where it is `centre`.

    The nodes are measured from the middle one, so an entry that does not vary has no later terms
    at all. Entries that are equal are projected once.
    """
    keys = [_identity_of(x) for x in centre.flat]
    width = current_trace().width
    times = Memory.local(len(_OFFSETS))
    times.write(np.array([middle + h * (x / 2) for x in _OFFSETS]))
    samples = Memory.local(len(_OFFSETS) * len(keys))
    offsets: dict[object, int] = {}  # in `samples`, of each entry that varies
    for node in loop(len(_OFFSETS) * width, width):
        there = function((times + node).load(0))
        for key, x, at_centre in zip(keys, there.flat, centre.flat, strict=True):
            if _identity_of(x) != key and key not in offsets:
                offsets[key] = len(offsets) * len(_OFFSETS) * width
                (samples + node).store(offsets[key], (x - at_centre) * h)
    projected = {key: _projected(StridedRows(samples + at, width)) for key, at in offsets.items()}
    by_entry = np.array([projected.get(key, [0] * _NODES) for key in keys], object)
    terms = by_entry.T.reshape(_NODES, *centre.shape)
    terms[0] += centre * h
    return list(terms)


def legendre_series(model: LaneModel, start: Number, h: Number) -> LegendreSeries:
    """Sample the generator over a step, and check its noise at each node."""
    middle = start + h * 0.5
    centre = model.generator(middle)
    sizes = model.diffusion_sizes(middle, centre)
    validity = Variables([where(model.is_valid(middle, centre, sizes), 1.0, 0.0)])

    def checked_generator(t: Number) -> Array:
        generator = model.generator(t)
        validity.set([where(model.is_valid_noise(generator.D, sizes), validity.get()[0], 0.0)])
        return generator.values

    terms = legendre_terms(checked_generator, middle, centre.values, h)
    return LegendreSeries(terms, validity.get()[0] > 0.0)


def _projected(samples: StridedRows) -> list[Number]:
    """Return the Legendre coefficients of a function that is 0 at the middle node."""
    pairs = [(samples[i], samples[_PAIRS + i]) for i in range(_PAIRS)]
    even = [a + b for a, b in pairs]
    odd = [a - b for a, b in pairs]
    return [
        sum_of_products(odd if k % 2 else even, row[-_PAIRS:].tolist())
        for k, row in enumerate(PROJECTION)
    ]


class FeatureScan(NamedTuple):
    """What the features do within a step; see `plan/features.py`."""

    variation: Number  # the furthest that any moves on its scale, which may be up to 1
    near_jump: Truth


def _may_jump(kind: str, samples: Array) -> Truth:
    """Return whether a switch or a stair leaves its level at a sample, or may between two."""
    low = minimum(*samples)
    high = maximum(*samples)
    bend = maximum(*abs(samples[:-2] - samples[1:-1] * 2.0 + samples[2:]))
    if kind == "stair":
        level = floor(low)
        crosses = high >= level + 1.0
        margin = minimum(low - level, level + 1.0 - high)
    else:
        crosses = (low <= 0.0) & (high >= 0.0) & (high > low)
        margin = maximum(low, -high)
    return crosses | (margin < bend * OVERSHOOT) | ~(abs(sum(samples)) < math.inf)


def scan_features(model: LaneModel, start: Number, end: Number) -> FeatureScan:
    """Sample the features evenly over a step."""
    kinds = [kind for kind, count in model.facts.features for _ in range(count)]
    if not kinds:
        return FeatureScan(0.0, False)
    width = current_trace().width
    h = end - start
    margin = nudge(maximum(abs(start), abs(end)), h)
    first = start + margin
    last = end - margin
    stored = Memory.local(SAMPLES * len(kinds))
    for i in loop(SAMPLES):
        values = np.zeros(len(kinds), object)
        model.evaluate(
            "features", minimum(first + i.lanes() * (h * (1 / (SAMPLES - 1))), last), values
        )
        for k, (kind, x) in enumerate(zip(kinds, values, strict=True)):
            scaled = x if kind in ("switch", "stair") else scaled_feature_in_lanes(kind, x)
            (stored + i * width).store(k * SAMPLES * width, scaled)
    near_jump = False
    variation = 0.0
    for k, kind in enumerate(kinds):
        samples = np.array([stored.load((k * SAMPLES + i) * width) for i in range(SAMPLES)])
        if kind in ("switch", "stair"):
            near_jump = _may_jump(kind, samples) | near_jump
        else:
            moves = each(lambda x: where(x < math.inf, x, 0.0), abs(np.diff(samples)))
            variation = maximum(variation, sum(moves))
    return FeatureScan(variation, near_jump)
