"""Diffuse starts, against generalised least squares and against what must not change them."""

from functools import cache

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.interpolate import CubicSpline

import magnusgen as mg
from reference import assert_sampled

t, (x, v, a) = mg.t, sp.symbols("x v a", real=True)
A, Q = (sp.Matrix(sp.symarray(name, (3, 3))) for name in "aq")
H = sp.Matrix(sp.symarray("h", (1, 3)))
seeds = given(seed=st.integers(0, 2**32))


@cache
def general():
    outputs = {"y": (H * sp.Matrix([x, v, a]))[0]}
    params = dict.fromkeys([*A, *Q, *H], 1)
    return mg.build(mg.System(A, Q=Q, states=[x, v, a], outputs=outputs, params=params))


def run(call, drift, noise, gain, times, y, yerr=0.3, **options):
    values = np.concatenate([np.ravel(m) for m in (drift, noise, gain)])
    params = dict(zip([*A, *Q, *H], values, strict=True))
    return getattr(general(), call)("diffuse", times, y, yerr=yerr, params=params, **options)


def least_squares(y, design, cov):
    """Durbin and Koopman's log-likelihood of y = design b + N(0, cov)."""
    root = np.linalg.cholesky(cov if np.ndim(cov) else cov * np.eye(len(y)))
    q, r = np.linalg.qr(linalg.solve_triangular(root, design, lower=True))
    white = linalg.solve_triangular(root, y, lower=True)
    left = white - q @ (q.T @ white)
    volume = np.log(root.diagonal()).sum() + np.log(np.abs(r.diagonal())).sum()
    return -(len(y) * np.log(2 * np.pi) + left @ left) / 2 - volume


def dense_loglike(drift, noise, gain, times, y, yerr):
    """With a stationary covariance, which the unknown start absorbs."""
    stationary = linalg.solve_continuous_lyapunov(drift, -noise @ noise.T)
    design = np.array([gain @ linalg.expm(drift * (s - times[0])) for s in times])
    lags, index = np.unique(np.abs(times[:, None] - times), return_inverse=True)
    cov = (gain @ linalg.expm(drift * lags[:, None, None]) @ stationary @ gain)[index]
    return least_squares(y, design, cov + np.diag(np.broadcast_to(yerr, len(y)) ** 2))


def problem(seed):
    random = np.random.default_rng(seed)
    drift, noise = random.normal(size=(2, 3, 3))
    drift -= (np.linalg.eigvals(drift).real.max() + 0.2) * np.eye(3)
    times = np.cumsum(random.integers(1, 5, 20)) / 8
    return drift, noise, random.normal(size=3), times, random.normal(size=20)


@settings(max_examples=15)
@seeds
def test_the_likelihood_is_that_of_least_squares_with_some_readings_exact(seed):
    yerr = 0.3 * np.random.default_rng(seed).integers(0, 2, 20)
    assert_allclose(run("loglike", *problem(seed), yerr), dense_loglike(*problem(seed), yerr), 1e-7)


@settings(max_examples=15)
@seeds
def test_blank_rows_and_the_origin_of_time_change_nothing(seed):
    *model, times, y = problem(seed)
    plain = run("smooth", *model, times, y)
    blanks = np.r_[-3000, -1, times[3:6] + 1 / 16]
    order = np.argsort(np.r_[times, blanks], kind="stable")
    every, padded = np.r_[times, blanks][order] + 2**21, np.r_[y, np.nan * blanks][order]
    moved = run("smooth", *model, every, padded, t0=0)
    assert_allclose(moved.loglike, plain.loglike, 1e-9)
    assert_allclose(moved.mean[order < 20], plain.mean, 1e-6, 1e-8)
    assert_allclose(moved.std[order < 20], plain.std, 1e-6)
    assert np.isinf(moved.std[0]).all()


@settings(max_examples=15)
@seeds
def test_units_order_and_basis_change_only_the_start_s_volume(seed):
    drift, noise, gain, times, y = problem(seed)
    random = np.random.default_rng(seed + 1)
    units = np.diag(10.0 ** random.integers(-9, 9, 3))[random.permutation(3)]
    basis = units @ (np.eye(3) + 0.3 * random.uniform(-1, 1, (3, 3)))
    back = np.linalg.inv(basis)
    plain = run("smooth", drift, noise, gain, times, y)
    moved = run(
        "smooth", 1e6 * basis @ drift @ back, 1e3 * basis @ noise, gain @ back, times / 1e6, y
    )
    assert_allclose(moved.loglike, plain.loglike + np.linalg.slogdet(basis)[1], 0, 1e-6)
    assert_allclose(moved.residuals, plain.residuals, 0, 1e-6)
    assert (np.abs(moved.mean @ back.T - plain.mean) < 1e-6 * plain.std).all()


@pytest.mark.parametrize("hidden_rate", [-2, -0.01, 0])
@pytest.mark.parametrize("yerr", [0, 0.3])
@settings(max_examples=4)
@seeds
def test_a_mode_that_is_never_observed_adds_nothing(hidden_rate, yerr, seed):
    random = np.random.default_rng(seed)
    turn = np.linalg.qr(random.normal(size=(3, 3)))[0]
    seen = np.array([[-0.3, 1], [-1, -0.5]])
    times, y = np.cumsum(random.integers(1, 5, 200)) / 8, random.normal(size=200)
    drift = turn @ linalg.block_diag(seen, hidden_rate) @ turn.T
    found = run("filter", drift, turn, turn[:, 0], times, y, yerr)
    assert_allclose(
        found.loglike, dense_loglike(seen, np.eye(2), np.eye(2)[0], times, y, yerr), 1e-8
    )
    assert np.isinf(found.std[5]).all() and np.isfinite(found.residuals[2:]).all()
    with pytest.raises(mg.IntegrationError, match="do not determine"):
        run("smooth", drift, turn, turn[:, 0], times, y, yerr)


def test_close_rates():
    rates = np.array([1, 1.001, 1.002])
    times, y = np.arange(80) / 10, np.random.default_rng(0).normal(size=80)
    found = run("loglike", -np.diag(rates), np.zeros((3, 3)), np.ones(3), times, y)
    assert_allclose(found, least_squares(y, np.exp(-np.outer(times, rates)), 0.09), 0, 1e-5)


@pytest.mark.parametrize("days", [2, 1, 0.125])
def test_a_trend_with_yearly_harmonics(days):
    frequencies, states = 2 * np.pi / 365.25 * np.array([1, 2]), sp.symbols("s:6", real=True)
    drift = linalg.block_diag([[0, 1], [0, 0]], *[[[0, w], [-w, 0]] for w in frequencies])
    error = sp.Symbol("error", positive=True)
    outputs = {"y": sum(states[::2])}
    module = mg.build(
        mg.System(drift, states=states, outputs=outputs, R=error**2, params={error: 1})
    )
    times = np.arange(0.0, 730, days)
    waves = [f(w * times) for w in frequencies for f in (np.cos, np.sin)]
    design = np.column_stack([times**0, times, *waves])
    y = design @ [10, 0, 2, 0, 0, 1] + np.random.default_rng(2).normal(size=len(times))
    _, (squares,), _, _ = np.linalg.lstsq(design, y)
    volume = np.linalg.slogdet(np.linalg.qr(design, "r"))[1]
    expected = -(len(y) * np.log(2 * np.pi) + squares) / 2 - volume
    assert_allclose(module.loglike("diffuse", times, y), expected, 0, 1e-6)
    fit = module.fit("diffuse", times, y, params={error: 3})
    assert_allclose(fit.params["error"] ** 2, squares / (len(y) - 6), 1e-5)


def test_a_parabola_in_calendar_years():
    outputs = {"y": x + v * t + a * t**2}
    module = mg.build(mg.System(np.zeros((3, 3)), states=[x, v, a], outputs=outputs, R=0.01))
    times = 2000 + np.arange(30) / 3
    y = np.polyval([-0.1, 0.5, 3], times - 2000) + 0.1 * np.random.default_rng(3).normal(size=30)
    expected = np.polynomial.Polynomial.fit(times, y, 2).convert().coef
    assert_allclose(module.filter("diffuse", times, y).mean[-1], expected, 1e-6)
    assert_allclose(module.smooth("diffuse", times, y).mean[3], expected, 1e-6)
    with pytest.warns(mg.AccuracyWarning, match="barely determine.*origin of time"):
        module.loglike("diffuse", times + 4e7, y)


@pytest.mark.parametrize("burst", [2 / 8766, 1e-7])
def test_three_integrators_whose_first_readings_are_close(burst):
    times = np.r_[np.arange(3) * burst, 1:21]
    y = np.polyval([-0.1, 0.5, 3], times) + 0.1 * np.random.default_rng(3).normal(size=23)
    found = run("filter", np.eye(3, k=1), np.zeros((3, 3)), [1, 0, 0], times, y)
    assert_allclose(found.mean[-1], np.polyfit(times - times[-1], y, 2)[::-1] * [1, 1, 2], 1e-6)


@pytest.mark.parametrize("days", [0.01, 0.1])
@pytest.mark.parametrize("wander", [0, 0.2])
def test_a_line_in_julian_days(days, wander):
    options = {"states": [x, v], "outputs": {"y": x + v * t}, "R": 0.01}
    module = mg.build(mg.System(np.zeros((2, 2)), Q=[[wander], [0]], **options))
    times = 2.45e6 + days * np.arange(60)
    since = times - times[0]
    cov = wander**2 * np.minimum.outer(since, since) + 0.01 * np.eye(60)
    y = 3 + since + np.linalg.cholesky(cov) @ np.random.default_rng(4).normal(size=60)
    expected = least_squares(y, np.c_[since**0, since], cov)  # The shift keeps volumes.
    assert_allclose(module.loglike("diffuse", times, y, t0=0), expected, 0, 1e-4)


@pytest.mark.parametrize("count", [15, 100])
def test_a_noiseless_saddle(count):
    module = mg.build(mg.System([[0, 1], [4, 0]], states=[x, v], outputs={"y": x}, R=0.01))
    times, y = 1.5 * np.arange(count), np.random.default_rng(0).normal(size=count)
    design = np.exp(np.column_stack([2 * (times - times[-1]), -2 * times]))  # the two modes
    hat = design @ np.linalg.pinv(design)
    found = module.smooth("diffuse", times, y)
    ends = [0, 1, 2, -3, -2, -1]
    assert_allclose(found.std[ends, 0], np.sqrt(0.01 * hat.diagonal()[ends]), 1e-6)
    assert_allclose(found.mean[:, 0], hat @ y, 0, 1e-8)
    expected = least_squares(y, design, 0.01) - 2 * times[-1] + np.log(4)
    assert_allclose(found.loglike, expected, 1e-8)
    with pytest.raises(mg.IntegrationError, match="rounding would spoil joint draws"):
        module.smooth("diffuse", times, y, paths=2)


@pytest.mark.parametrize("close", [0, 2, 4])
def test_exact_data_that_nearly_coincide(close):
    model = mg.System([[0, 1], [0, 0]], Q=[0, 1], states=[x, v], outputs={"y": x})
    times = np.insert(np.arange(5.0), close + 1, close + 1e-6)
    at = np.linspace(0, 4, 17)
    found = mg.build(model).smooth("diffuse", times, np.sin(times), at=at)
    spline = CubicSpline(times, np.sin(times), bc_type="natural")
    assert_allclose(found.mean, np.column_stack([spline(at), spline(at, 1)]), 0, 1e-7)


def test_before_the_first_reading_the_start_runs_backward():
    module = mg.build(mg.System(-1, Q=1, states=[x], outputs={"y": x}, R=0.1))
    found = module.smooth("diffuse", [2000], [5], t0=0, at=[1999, 2000], paths=20_000, seed=0)
    e = np.e
    cov = np.array([[0.1 * e**2 + (e**2 - 1) / 2, 0.1 * e], [0.1 * e, 0.1]])
    assert_allclose([found.mean[:, 0], found.std[:, 0] ** 2], [[5 * e, 5], cov.diagonal()])
    assert_sampled(found.z[..., 0], np.array([5 * e, 5]), cov)


def test_a_long_record_is_the_same_in_chunks():
    *model, _, _ = problem(0)
    random = np.random.default_rng(0)
    times, y = np.arange(30_000) / 4, random.normal(size=30_000)
    y[:100] = np.nan
    first = run("filter", *model, times[:4000], y[:4000])
    whole = run("filter", *model, times, y)
    assert_allclose(whole.residuals[:4000], first.residuals, 0, 1e-9)
    assert_allclose(whole.std[:4000], first.std, 1e-9)


@pytest.mark.parametrize("place", ["output", "coupling"])
def test_an_amplitude_on_a_diffuse_state_is_named(place):
    gain = sp.Symbol("gain", positive=True)
    drift = [[-1, gain if place == "coupling" else 1], [0, -0.3]]
    outputs = {"y": x if place == "coupling" else gain * x}
    module = mg.build(
        mg.System(drift, Q=[0, 1], states=[x, v], outputs=outputs, R=0.1, params={gain: 1})
    )
    times = np.arange(60.0)
    y = module.simulate("steady", times, seed=0).outputs["y"][0]
    with pytest.warns(mg.AccuracyWarning, match="'gain' scales a state whose start is diffuse"):
        module.fit("diffuse", times, y)


def test_a_forced_mode_that_grows_past_any_float():
    module = mg.build(mg.System(1, 1, states=[x], outputs={"y": x}, R=0.01))
    times, errors = np.arange(1000.0), 0.1 * np.random.default_rng(0).normal(size=1000)
    design = np.exp(times - times[-1])
    found = module.smooth("diffuse", times, errors - 1)
    assert_allclose(found.loglike, least_squares(errors, design[:, None], 0.01) - times[-1], 1e-8)
    assert_allclose(found.mean[:, 0] + 1, design * (design @ errors) / (design @ design), 0, 1e-9)
    assert_allclose(found.std[-3:, 0], 0.1 * design[-3:] / np.linalg.norm(design), 1e-7)


def test_an_output_that_starts_very_late_is_still_diffuse():
    outputs = {"y": x, "w": v}
    module = mg.build(
        mg.System(np.diag([-1, -2]), Q=np.eye(2), states=[x, v], outputs=outputs, R=0.1)
    )
    y = np.ones((1000, 2))
    y[:900, 1] = np.nan
    found = module.filter("diffuse", np.arange(1000), y)
    assert np.isinf(found.std[899, 1])
    assert_allclose([found.mean[900, 1], found.cov[900, 1, 1]], [1, 0.1])
