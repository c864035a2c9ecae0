"""Fits, against closed forms, published estimates and their own coverage."""

import pickle
from functools import cache

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import signal, stats

import magnusgen as mg
import trap_calibration as trap
from magnusgen.runtime.laws.kalman import search
from reference import SIGMAS

t, (x, v, drift) = mg.t, sp.symbols("x v drift", real=True)
a, b, r = sp.symbols("a b r", positive=True)
# The Nile's yearly flow at Aswan from 1871 on: G. W. Cobb, Biometrika 65 (1978).
NILE = np.array([
    1120, 1160, 963, 1210, 1160, 1160, 813, 1230, 1370, 1140, 995, 935, 1110, 994, 1020, 960,
    1180, 799, 958, 1140, 1100, 1210, 1150, 1250, 1260, 1220, 1030, 1100, 774, 840, 874, 694,
    940, 833, 701, 916, 692, 1020, 1050, 969, 831, 726, 456, 824, 702, 1120, 1100, 832, 764,
    821, 768, 845, 864, 862, 698, 845, 744, 796, 1040, 759, 781, 865, 845, 944, 984, 897, 822,
    1010, 771, 676, 649, 846, 812, 742, 801, 1040, 860, 874, 848, 890, 744, 749, 838, 1050, 918,
    986, 797, 923, 975, 815, 1020, 906, 901, 1170, 912, 746, 919, 718, 714, 740,
], float)  # fmt: skip
YEARS = np.arange(1871, 1971)


@cache
def river():
    params = {a: 1000, b: 1, r: 10_000, drift: 0}
    return mg.build(
        mg.System(0, drift, QQT=a * b, states=[x], outputs={"y": x}, R=r, params=params)
    )


def test_the_nile_has_durbin_and_koopmans_estimates():
    fit = river().fit("diffuse", YEARS, NILE, free=[r, "a"])
    assert fit.converged and fit.free == ("r", "a")
    assert_allclose([fit.params["r"], fit.params["a"]], [15099, 1469.1], 1e-4)
    steps = np.diff(np.eye(100), axis=0)
    spread = fit.params["a"] * np.eye(99) + fit.params["r"] * steps @ steps.T
    differences = stats.multivariate_normal(cov=spread).logpdf(np.diff(NILE))
    assert_allclose(fit.loglike, differences - np.log(2 * np.pi) / 2, 1e-12)
    assert fit.aic == 4 - 2 * fit.loglike and "1469.1" in repr(fit)
    assert fit.to_xarray().stderr.sel(parameter="a") == fit.stderr["a"]
    assert pickle.loads(pickle.dumps(fit)).plot().get_title() == "system"


def test_the_nile_with_gaps_has_the_values_that_statsmodels_gives():
    y = NILE.copy()
    y[20:40] = y[60:80] = np.nan
    data, params = ("diffuse", YEARS, y), {r: 15099, a: 1469.1}
    filtered, smoothed = river().filter(*data, params=params), river().smooth(*data, params=params)
    found = [filtered.loglike, filtered.mean[45, 0], *smoothed.cov[[0, 30], 0, 0]]
    assert_allclose(found, [-381.506001, 833.819264, 4032.186797, 9715.005549], 1e-8)


@pytest.mark.parametrize("size", [1e-9, 1, 1e7])
def test_a_regression_has_its_textbook_errors(size):
    module = mg.build(
        mg.System(0, drift, states=[x], outputs={"y": x}, R=r, params={r: 1, drift: 0})
    )
    y, design = size * NILE, np.column_stack([np.ones(100), YEARS])
    fit = module.fit([0], YEARS, y, t0=0, free=[x, drift, r], params={r: size**2 * 1e5})
    best, (squares,), *_ = np.linalg.lstsq(design, y)
    assert_allclose([fit.params[name] for name in fit.free], [*best, squares / 100], 1e-4)
    assert_allclose(fit.cov[:2, :2], squares / 100 * np.linalg.inv(design.T @ design), 1e-3)
    assert_allclose(fit.stderr["r"], squares / 100 * np.sqrt(2 / 100), 1e-3)
    assert_allclose(module.loglike(0, YEARS, y, t0=0, params=fit.params), fit.loglike, 1e-10)


def test_parameters_that_cannot_be_separated_are_named_and_the_rest_keep_their_errors():
    with pytest.warns(mg.AccuracyWarning, match="cannot separate 'a', 'b'; fix"):
        fit = river().fit("diffuse", YEARS, NILE, free=[a, b, r])
    assert fit.stderr["a"] == fit.stderr["b"] == np.inf
    assert_allclose(
        fit.stderr["r"], river().fit("diffuse", YEARS, NILE, free=[a, r]).stderr["r"], 1e-3
    )


def test_an_estimate_on_its_bound_is_named():
    with pytest.warns(mg.AccuracyWarning, match="does not depend on 'r' here"):
        fit = river().fit("diffuse", YEARS, np.cumsum(np.cumsum(NILE - 900)), free=[a, r])
    assert fit.converged and fit.params["r"] < 1e-4 * fit.params["a"]
    assert_allclose(fit.params["a"], np.mean(np.cumsum(NILE - 900)[1:] ** 2), 1e-4)


def test_a_fit_that_does_not_converge_says_so(monkeypatch, capsys):
    monkeypatch.setattr(search, "_ROUNDS", 1)
    monkeypatch.setattr(search, "_STEPS", 1)
    monkeypatch.setattr(search, "_RETRIES", 0)
    with pytest.warns(mg.AccuracyWarning, match="did not converge"):
        fit = river().fit("diffuse", YEARS, NILE, free=[a, r], params={a: 1, r: 1}, progress=True)
    assert not fit.converged and np.isnan(fit.stderr["a"]) and "NOT CONVERGED" in repr(fit)
    assert "step" in capsys.readouterr().err


def test_intervals_cover_the_truth_from_starts_ten_times_off():
    module, random, count = mg.build(trap.model), np.random.default_rng(0), 100
    times = np.sort(random.choice(trap.times[:1500], 1500))  # Many repeat.
    run = module.simulate("steady", times, params=trap.TRUTH, paths=count, seed=0)
    scores = []
    for y in run.outputs["position"]:
        y[random.random(len(y)) < 0.1] = np.nan
        start = {name: x * 10.0 ** random.choice([-1, 1]) for name, x in trap.TRUTH.items()}
        fit = module.fit("steady", times, y, params=start)
        scores.append([(fit.params[name] - x) / fit.stderr[name] for name, x in trap.TRUTH.items()])
    assert np.abs(np.mean(np.abs(scores) < 1.96, 0) - 0.95).max() < 4 * np.sqrt(0.95 * 0.05 / count)
    assert np.abs(np.std(scores, 0) - 1).max() < SIGMAS / np.sqrt(2 * count)


@pytest.mark.parametrize("off", [(10, 10, 10), (0.1, 0.1, 0.1), (10, 0.1, 10), (0.1, 10, 0.1)])
def test_a_modulated_oscillator_seen_exactly_and_driven_by_a_signal(off):
    rates = [[0, 1], [-a * (1 + sp.sin(t) / 2), -b]]
    truth, push = {a: 4, b: 0.5, r: 0.7}, [0, mg.table(name="push")]
    module = mg.build(
        mg.System(rates, push, Q=[0, r], states=[x, v], outputs={"y": x}, params=truth)
    )
    random = np.random.default_rng(1)
    times = np.cumsum(random.uniform(0.05, 0.4, 600))
    signals = {"push": (times, random.normal(size=600))}
    y = module.simulate([1, 0], times, seed=0, signals=signals).outputs["y"][0]
    start = {name: value * factor for (name, value), factor in zip(truth.items(), off, strict=True)}
    fit = module.fit("diffuse", times, y, signals=signals, params=start)
    assert all(
        abs(fit.params[s.name] - value) < SIGMAS * fit.stderr[s.name] for s, value in truth.items()
    )
    assert fit.stderr["a"] < 0.2


def test_a_resonator_that_is_first_taken_for_white_noise_is_found():
    truth, times = {a: 6e5, b: 6e3, r: 3e-2}, np.arange(2000) * 1e-6
    seen = {"states": [x, v], "outputs": {"y": x}, "R": drift**2, "params": truth | {drift: 1e-10}}
    module = mg.build(mg.System([[0, 1], [-(a**2), -b]], Q=[0, r], **seen))
    y = module.simulate("steady", times, seed=1).outputs["y"][0]
    fit = module.fit("steady", times, y, params={a: 6e4, b: 6e2, r: 3e-3, drift: 1e-9})
    assert abs(fit.params["a"] - 6e5) < SIGMAS * fit.stderr["a"] < 1e4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"free": ["rr"]}, "did you mean 'r'"),
        ({"free": []}, "nothing is free"),
        ({"free": "x"}, "the start of 'x' is free"),
        ({"params": {"a": [1, 2]}}, "fit takes one value a parameter"),
    ],
)
def test_bad_requests_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        river().fit("diffuse", YEARS, NILE, **change)


@cache
def relaxing():
    return mg.build(mg.System(-a, Q=b, states=[x], outputs={"y": x}, params={a: 0.5, b: 1}))


def autoregression(count):
    """Exact readings at unit times, and the rate and the noise of their regression."""
    y = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=count))
    kept = y[1:] @ y[:-1] / (y[:-1] @ y[:-1])
    rate = -np.log(kept)
    return y, rate, np.sqrt(np.mean((y[1:] - kept * y[:-1]) ** 2) * 2 * rate / (1 - kept**2))


@pytest.mark.parametrize("unit", [1, 86400, 1e-6])
def test_blank_leading_rows_and_the_unit_of_time_change_no_estimate(unit):
    y, rate, noise = autoregression(400)
    fit = relaxing().fit("diffuse", unit * np.arange(-6.0, 400), np.r_[np.full(6, np.nan), y])
    assert_allclose([fit.params["a"] * unit, fit.params["b"] * unit**0.5], [rate, noise], 1e-4)


def test_a_dict_for_free_gives_starts_and_no_bounds():
    y, rate, _ = autoregression(100)
    data = "diffuse", np.arange(100.0), y
    assert_allclose(relaxing().fit(*data, free={"a": 2, b: 3}).params["a"], rate, 1e-4)
    with pytest.raises(ValueError, match="takes no bounds"):
        relaxing().fit(*data, free={"a": (0.1, 1)})
    with pytest.raises(ValueError, match="declared positive"):
        relaxing().fit(*data, free={"a": -1})


def test_a_fit_smooths_the_data_that_it_was_given():
    y, _, _ = autoregression(30)
    times, reused = np.arange(30.0), y.copy()
    fit = relaxing().fit("steady", times, reused)
    times[:] = reused[:] = 0
    assert_allclose([fit.smoothed.t, fit.smoothed.mean[:, 0]], [np.arange(30), y], atol=1e-12)
