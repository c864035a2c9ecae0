"""The vector forms of the elementary functions, against 40 digits and against the C library."""

import mpmath
import numpy as np
import pytest

from magnusgen.runtime.native.tracing import elementary
from magnusgen.runtime.native.tracing.compiling import run_traced
from magnusgen.runtime.native.tracing.control import loop
from magnusgen.runtime.native.tracing.trace import WIDTH

NAMES = ["sin", "cos", "exp", "log", "tanh"]


def apply(name, x, out):
    for i in loop(x.shape[0], WIDTH):
        (out + i).store(0, getattr(elementary, name)((x + i).load(0)))


def in_lanes(name, values):
    x = np.resize(np.array(values, float), -(-len(values) // WIDTH) * WIDTH)
    run_traced(apply, name, WIDTH, x, out := np.empty_like(x))
    return out[: len(values)]


@pytest.mark.parametrize("name", NAMES)
def test_they_are_good_to_a_few_ulp(name):
    random = np.random.default_rng(0)
    top = {"exp": 2.8, "log": 300}.get(name, 14)
    x = np.append(10 ** random.uniform(-top, top, 1500), random.uniform(0, 4, 1500))
    x *= random.choice([-1, 1], len(x)) if name != "log" else 1
    x = np.append(x, np.pi / 2 * np.arange(1, 400))
    with mpmath.workdps(40):
        exact = [getattr(mpmath, name)(value) for value in x.tolist()]
        errors = [
            float(abs(y - true)) for y, true in zip(in_lanes(name, x).tolist(), exact, strict=True)
        ]
    assert (errors / np.spacing(np.abs(np.array(exact, float)))).max() <= 2.5


@pytest.mark.parametrize("name", NAMES)
def test_rare_arguments(name):
    x = [0.0, 5e-324, 1e-310, -1.0, 709.7, 710, -720, -800, 1e22, -1e300, np.inf, -np.inf, np.nan]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(in_lanes(name, x), getattr(np, name)(x), rtol=1e-15)
