"""The Magnus kernel in lanes, and its hand-over to Radau."""

from functools import cache

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import magnusgen as mg
import oscillator
from magnusgen.runtime.transitions.magnus import intervals
from reference import assert_moments, run_python, solved

t = mg.t
A, B, Q = (sp.Matrix(sp.symarray(name, (3, 3))) for name in "abq")
F = sp.Matrix(sp.symarray("f", 3))
omega, switch = sp.symbols("omega switch", real=True)
SYMBOLS = [*A, *B, *Q, *F, omega, switch]
GENERAL = mg.System(
    A + B * (sp.sin(omega * t) + sp.Heaviside(t - switch)),
    F * sp.cos(t),
    Q=Q,
    params=dict.fromkeys(SYMBOLS, 1),
)
LANES, RADAU = ("magnus lanes",), ("radau",)


@cache
def general():
    return mg.build(GENERAL)


def drawn(kind, seed):
    """Parameter values, and the states' units."""
    random = np.random.default_rng(seed)
    a, b, q = random.normal(size=(3, 3, 3))
    a, f, units, wave = 0.5 * a - np.eye(3), random.normal(size=3), np.ones(3), 1.0
    if kind == "non-normal":
        a, b = np.triu(random.normal(size=(3, 3)), 1) * 100 - np.diag([1, 2, 3]), np.triu(b)
    if kind == "badly scaled":
        units = 10 ** random.uniform(-12, 12, 3)
    if kind == "fast waves":
        wave = 10 ** random.uniform(1, 2.3)
    if kind in ("mildly stiff", "stiff"):
        a[0, 0] = -(10 ** (random.uniform(1, 1.5) if kind != "stiff" else random.uniform(4, 6)))
    return a, 0.5 * b, q, f, wave, random.uniform(0.1, 1.4), units


def named(*values):
    return dict(zip(SYMBOLS, np.hstack([np.ravel(x) for x in values]), strict=True))


@pytest.mark.parametrize(
    ("kind", "kernels"),
    [
        ("plain", LANES),
        ("non-normal", LANES),
        ("badly scaled", LANES),
        ("fast waves", LANES),
        ("mildly stiff", LANES),
        ("stiff", RADAU),
    ],
)
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32))
def test_random_systems_with_a_jump(kind, kernels, seed):
    a, b, q, f, wave, jump, units = drawn(kind, seed)
    method, z0 = "LSODA" if kind == "stiff" else "DOP853", np.array([1, -1, 0.5])
    mean, cov = solved(GENERAL, z0, [0, jump, 1.5], None, method, named(a, b, q, f, wave, jump))
    ratios = np.outer(units, 1 / units)
    params = named(a * ratios, b * ratios, q * units[:, None], f * units, wave, jump)
    found = general().moments(z0 * units, [0, 1.5], params=params)
    assert found.kernels == kernels
    assert_moments(found, mean * units, cov * np.outer(units, units), 3e-8)


def test_a_result_does_not_depend_on_its_sweep_or_on_threads(monkeypatch):
    base, times = named(*drawn("plain", 0)[:-1]), [0, 0.3, 2, 400]
    rates = -np.geomspace(1, 1e6, 41)
    swept = general().moments([1, 0, 0], times, params=base | {A[0]: rates})
    assert swept.kernels == (*LANES, *RADAU, "squaring")
    monkeypatch.setattr(intervals, "default_threads", lambda: 1)
    for chosen in ([3], [40], [17, 0, 30]):
        part = general().moments([1, 0, 0], times, params=base | {A[0]: rates[chosen]})
        assert np.array_equal(part.cov.reshape(-1), swept.cov[chosen].reshape(-1))
        assert np.array_equal(part.mean.reshape(-1), swept.mean[chosen].reshape(-1))


def test_a_long_gap_that_is_cut_into_parts():
    phase = t + t**2 / 1000
    turning = mg.System(phase.diff(t) * sp.Matrix([[0, 1], [-1, 0]]), Q=sp.eye(2))
    found = mg.build(turning).moments([0, 1], [0, 3000])
    assert found.kernels == LANES
    assert_moments(found, np.array([np.sin(12000), np.cos(12000)]), 3000 * np.eye(2), 1e-8)


def test_a_path_is_the_same_alone_and_in_a_block():
    module, times = mg.build(oscillator.model), np.cumsum(np.linspace(0.01, 0.1, 700))
    few, many = (module.simulate([1, 1], times, paths=n, seed=3, cov0="C") for n in (3, 300))
    assert np.array_equal(few.z, many.z[:3])


@pytest.mark.parametrize("order", [2, 4])
def test_fixed_steps_in_lanes_follow_the_derived_terms(order):
    from scipy.linalg import expm

    terms = mg.derive(oscillator.model, order).omega
    exponent = sp.lambdify(t, sum(terms[1:], terms[0]).subs({**oscillator.model.params, mg.h: 0.1}))
    expected = np.linalg.multi_dot([expm(exponent(0.1 * k)) for k in range(9, -1, -1)])
    found = mg.build(oscillator.model, order=order).transition(0, 1, dt=0.1)
    assert found.kernels == ("fixed lanes",)
    assert np.allclose(found.S, expected, rtol=1e-11, atol=0)


def test_code_from_the_cache_needs_no_compiler_and_radau_waits_until_needed():
    code = """
        import magnusgen as mg, oscillator
        from magnusgen.runtime.transitions.magnus.march import march
        from magnusgen.runtime.transitions.radau.interval import radau_interval
        module = mg.build(oscillator.model)
        module.moments([1, 1], [0, 1])
        march._compile_for_args = None
        module.moments([1, 1], [0, 2])
        print(len(radau_interval.overloads))
    """
    assert [run_python(code).strip() for _ in range(2)] == ["0", "0"]
