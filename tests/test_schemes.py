"""The fixed-step schemes: their orders, the paper's figures, and the balance of noise."""

from functools import cache

import numba
import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm
from scipy.optimize import brentq

import magnusgen as mg
import oscillator
import rotating_langevin
from reference import fitted_order, function_of_time, solved

t = mg.t
EXAMPLES = {"oscillator": oscillator, "langevin": rotating_langevin}
quiet = pytest.mark.filterwarnings("ignore::magnusgen.AccuracyWarning")


@cache
def truth(name):
    example = EXAMPLES[name]
    return solved(example.model, example.z0, example.times[[0, -1]])[0]


def error(name, steps, **options):
    example, end = EXAMPLES[name], EXAMPLES[name].times[-1]
    found = mg.build(example.model, **options).moments(example.z0, [0, end], dt=end / steps)
    return np.linalg.norm(found.mean[-1] - truth(name)) / np.linalg.norm(truth(name))


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize(
    ("options", "order", "counts"),
    [
        ({"method": "euler"}, 1, [256, 512, 1024]),
        ({"order": 2}, 2, [64, 128, 256]),
        ({"order": 4}, 4, [64, 128, 256]),
        ({"order": 4, "integrals": "quadrature"}, 4, [64, 128, 256]),
        ({"order": 6}, 6, [32, 48, 64]),
        ({"exponential": (1, 1)}, 2, [128, 256, 512]),
        ({"exponential": (2, 2)}, 4, [128, 256, 512]),
    ],
)
@quiet
def test_fitted_order(name, options, order, counts):
    errors = [error(name, count, **options) for count in counts]
    assert fitted_order(counts, errors) == pytest.approx(order, abs=0.15)


def test_midpoint_forcing_is_of_second_order():
    errors = [error("oscillator", count, forcing="midpoint") for count in (128, 256, 512)]
    assert fitted_order([128, 256, 512], errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("order", [2, 4, 6])
def test_noise_from_q_has_the_order_of_the_scheme(order):
    system = mg.System([[-1, 2 + sp.sin(t)], [-3, -t]], Q=[[sp.cos(t), 0], [1, t]])
    cov, counts = solved(system, [0, 0], [0, 2])[1], [16, 24, 32]
    module = mg.build(system, order=order)
    errors = [np.abs(module.transition(0, 2, dt=2 / n).cov - cov).max() for n in counts]
    assert fitted_order(counts, errors) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("name", "steps", "expected"),
    [
        ("oscillator", 128, [1.44e-2, 3.53e-5, 3.80e-7]),
        ("oscillator", 256, [7.19e-3, 8.73e-6, 2.37e-8]),
        ("langevin", 128, [0.331, 7.24e-4, 1.02e-7]),
        ("langevin", 256, [0.167, 1.81e-4, 6.40e-9]),
    ],
)
def test_errors_match_independent_figures(name, steps, expected):
    found = [error(name, steps, **x) for x in ({"method": "euler"}, {"order": 2}, {"order": 4})]
    assert found == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(("name", "limit"), [("oscillator", 0.2), ("langevin", 0.534)])
@quiet
def test_eulers_stability_limit(name, limit):
    example = EXAMPLES[name]
    module = mg.build(example.model, method="euler")

    def growth(h):
        steps = [module.transition(start, start + h, dt=h).S for start in example.times]
        return np.abs(np.linalg.eigvals(steps)).max() - 1

    assert brentq(growth, 0.05, 1, xtol=1e-5) == pytest.approx(limit, abs=1e-3)


def drift_from_c(name, dt, **options):
    model = EXAMPLES[name].model
    module = mg.build(mg.System(model.L, C=model.C, params=model.params), **options)
    found = module.moments(np.zeros(model.n), np.arange(5.0), cov0="C", dt=dt)
    kept = np.array([function_of_time(model.C, model.params)(time) for time in found.t])
    return np.abs(found.cov - kept).max() / kept.max()


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize("dt", [0.003, 0.05, 0.125])
@pytest.mark.parametrize(
    "options",
    [
        {"order": 2},
        {"order": 4},
        {"order": 6},
        {"exponential": (1, 1)},
        {"method": "euler-balanced"},
    ],
)
@quiet
def test_a_run_started_at_c_stays_there(name, dt, options):
    assert drift_from_c(name, dt, **options) < 1e-12


@pytest.mark.parametrize("name", EXAMPLES)
def test_plain_euler_leaves_c(name):
    assert drift_from_c(name, 0.05, method="euler") > 0.01


def test_an_indefinite_step_is_refused_by_sampling_and_doubted_by_moments():
    module = mg.build(rotating_langevin.model, method="euler-balanced")
    with pytest.raises(mg.IntegrationError, match="t = 0 is indefinite.*magnus"):
        module.simulate(rotating_langevin.z0, [0, 1], dt=0.01)
    with pytest.warns(mg.AccuracyWarning, match="indefinite"):
        module.moments(rotating_langevin.z0, [0, 1], dt=0.01)


@pytest.mark.parametrize(("end", "dt", "count"), [(0.07, 0.01, 7), (0.071, 0.01, 8), (0.3, 1, 1)])
def test_a_gap_takes_the_fewest_equal_steps(end, dt, count):
    found = mg.build(mg.System(-1), method="euler").transition(0, end, dt=dt)
    assert found.S[0, 0] == pytest.approx((1 - end / count) ** count, rel=1e-13)


def test_pade_step_is_the_rational_function():
    drift = np.array([[-1.0, 2.0], [-0.5, -3.0]])
    found = mg.build(mg.System(drift, [1, 2]), exponential=(0, 1)).transition(0, 0.25, dt=0.25)
    backward = np.linalg.inv(np.eye(2) - 0.25 * drift)
    np.testing.assert_allclose(found.S, backward, rtol=1e-13)
    np.testing.assert_allclose(found.b, backward @ [0.25, 0.5], rtol=1e-13)


@pytest.mark.parametrize(
    "options", [{"method": "euler"}, {"exponential": (1, 1)}, {"forcing": "midpoint"}]
)
def test_fixed_step_schemes_need_a_step(options):
    with pytest.raises(ValueError, match="dt="):
        mg.build(oscillator.model, **options).moments([1, 1], [0, 1])


def test_step_runs_in_a_users_jitted_loop():
    drift, c = np.array([[-1.0, 1.0], [-1.0, -2.0]]), np.eye(2) / 4
    module = mg.build(mg.System(sp.Symbol("a") * sp.Matrix(drift), C=c, params={"a": 1}))
    step = module.step

    @numba.njit
    def loop(z, kicks, p):
        for k in range(len(kicks)):
            z = step(z, 0.1 * k, 0.1, kicks[k], p)
        return z

    p, s = module.parameters(a=2), expm(0.2 * drift)
    np.testing.assert_allclose(loop(np.ones(2), np.zeros((10, 2)), p), expm(2 * drift) @ [1, 1])
    factor = np.array([loop(np.zeros(2), kick[None], p) for kick in np.eye(2)]).T
    np.testing.assert_allclose(factor @ factor.T, c - s @ c @ s.T, atol=1e-15)
    with pytest.raises(ValueError, match="length 2"):
        loop(np.ones(3), np.zeros((1, 2)), p)


def test_step_is_the_scheme_of_the_module():
    module, z = mg.build(oscillator.model), np.ones(2)
    for k in range(128):
        z = module.step(z, k * 5 / 128, 5 / 128, np.zeros(2), module.parameters())
    off = np.linalg.norm(z - truth("oscillator")) / np.linalg.norm(z)
    assert off == pytest.approx(3.80e-7, rel=0.005)
