"""Many records, bounds and intervals, against the joint Gaussian law and least squares."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import optimize, stats

import magnusgen as mg
from test_measurements import TIMES, WHO, Y, density, line, prior, relaxing

t = mg.t
x, v, level, size = sp.symbols("x v level size", real=True)
rate = sp.Symbol("rate", positive=True)
quiet = pytest.mark.filterwarnings("error::magnusgen.AccuracyWarning")


def ragged(count=300, longest=40):
    random = np.random.default_rng(1)
    lengths = random.integers(1, longest, count)
    times = np.concatenate([np.sort(random.uniform(0, 9, k)) for k in lengths])
    y = random.normal(size=len(times))
    y[random.random(len(y)) < 0.1] = np.nan
    return np.repeat(np.arange(count), lengths), times, y, random.uniform(0, 0.5, len(y))


@pytest.mark.parametrize("start", ["number", "cov0", "steady", "diffuse"])
@pytest.mark.parametrize("drive", [0, 1])
def test_ragged_records_with_blanks_and_errors(start, drive):
    who, times, y, errors = ragged()
    rates, want = np.array([0.7, 0.2]), np.zeros(2)
    for label in np.unique(who):
        own = (who == label) & ~np.isnan(y)
        for i, k in enumerate(rates if own.any() else ()):
            s, first = times[own], times[own if start == "diffuse" else who == label][0]
            decay, cov = prior(s, first, k)
            decay, cov = decay / 2, cov + np.diag(errors[own] ** 2)
            cycle = drive * (k * np.cos([*s, first]) + np.sin([*s, first])) / (1 + k**2)
            mean = cycle[:-1] + (start != "steady") * (2 - cycle[-1]) * decay
            cov += {"cov0": 3, "steady": 0.5 / k}.get(start, 0) * np.outer(decay, decay)
            if start == "diffuse":
                weights = np.linalg.solve(cov + 0.1 * np.eye(len(s)), decay)
                mean = mean + decay * (weights @ (y[own] - mean)) / (weights @ decay)
                want[i] -= np.log(weights @ decay) / 2
            want[i] += density(y[own], mean, cov)
    given = {
        "z0": {"number": [2], "cov0": [2]}.get(start, start),
        "cov0": 3 if start == "cov0" else None,
    }
    given |= {"times": times, "y": y, "yerr": errors, "record": who, "params": {rate: rates}}
    module = relaxing(drive * sp.cos(t))
    assert_allclose(module.loglike(**given), want, rtol=1e-8)
    assert_allclose(module.filter(**given).loglike, want, rtol=1e-8)


@quiet
def test_each_of_many_records_has_its_own_start_and_size():
    count, each = 400, 6
    random = np.random.default_rng(0)
    who = np.tile(np.arange(count), each)
    times = np.sort(random.uniform(0, 4, len(who)))
    curves = np.c_[-np.expm1(-times), np.exp(-times)]
    design = (curves[:, None] * (who[:, None] == np.arange(count))[..., None]).reshape(len(who), -1)
    y = design @ random.normal(size=2 * count) + 0.2 * random.normal(size=len(who))
    guesses = dict.fromkeys(range(count), 0)
    fit = line().fit(
        {"x": guesses}, times, y, t0=0, record=who, params={"size": guesses}, free=["size", "x"]
    )
    assert_allclose(
        np.c_[[*fit.params["size"].values()], [*fit.params["x"].values()]].ravel(),
        np.linalg.lstsq(design, y)[0],
        atol=1e-5,
    )
    assert_allclose(fit.cov, 0.04 * np.linalg.inv(design.T @ design), atol=1e-5)
    assert fit.free[:2] == ("size[0]", "x[0]") and fit.aic == pytest.approx(1600 - 2 * fit.loglike)


@quiet
def test_own_rates_beside_a_shared_offset_have_the_errors_of_the_full_hessian():
    names = ["bo", "ann", "cy"]
    who, times = np.repeat(names, 30), np.tile(np.linspace(0.1, 3, 30), 3)

    def residuals(p):
        return (2 * np.exp(-np.repeat(p[1:], 30) * times) + p[0] - y) / 0.1

    y = 0
    y = 0.1 * residuals([1, 0.5, 2, 4]) + 0.1 * np.random.default_rng(0).normal(size=90)
    model = mg.System(
        -rate, states=[x], outputs={"y": x + level}, R=0.01, params={rate: 1, level: 0}
    )
    module = mg.build(model)
    fit = module.fit([2], times, y, record=who, t0=0, params={rate: dict.fromkeys(names, 1)})
    best = optimize.least_squares(residuals, [1, 0.5, 2, 4], xtol=1e-14).x

    def gradient(p):
        return optimize.approx_fprime(p, lambda q: np.sum(residuals(q) ** 2) / 2, 1e-5)

    assert_allclose([fit.params["level"], *fit.params["rate"].values()], best, rtol=1e-5)
    assert_allclose(fit.cov, np.linalg.inv(optimize.approx_fprime(best, gradient, 1e-5)), rtol=0.01)
    for copy in fit, pickle.loads(pickle.dumps(fit)):
        assert "rate[ann]" in repr(copy) and copy.to_xarray().sizes["parameter"] == 4
        assert len(copy.plot().get_legend().get_texts()) == 3
        assert list(copy.smoothed.to_xarray()["record"]) == list(who)
    fit.plot(residuals=True), fit.plot(states="x"), plt.close("all")
    assert_allclose(
        module.moments([2], [0, 1], params=fit.params).mean[:, 1, 0],
        2 * np.exp(-best[1:]),
        rtol=1e-4,
    )
    with pytest.raises(ValueError, match="record="):
        module.loglike([2], [0, 1], [1, 1], params=fit.params)


def test_a_fitted_start_goes_back_into_any_call():
    module = relaxing()
    fit = module.fit([0], np.sort(TIMES), Y, free=["x", "rate"])
    k = fit.params["rate"]
    assert_allclose(module.steady(params=fit.params).cov, 0.5 / k)
    assert_allclose(module.floquet(params=fit.params).exponents, -k)
    assert_allclose(module.transition(0, 1, params=fit.params).S, np.exp(-k))
    assert_allclose(module.parameters(**fit.params), [k])


def test_smoothing_records_at_other_times_with_draws():
    found = relaxing().smooth([2], TIMES, Y, record=WHO, t0=0, at=[7, 0], paths=20_000, seed=0)
    for name in "ann", "bo", "cy":
        own, rows = np.equal(WHO, name), np.flatnonzero(found.record == name)
        mean, cov = prior(np.append(TIMES[own], 7), 0)
        seen = cov[:-1, :-1] + 0.1 * np.eye(own.sum())
        want = mean[-1] + cov[-1, :-1] @ np.linalg.solve(seen, Y[own] - mean[:-1])
        assert_allclose(found.mean[rows, 0], [want, 2], rtol=1e-7)
        assert abs(found.z[:, rows[0], 0].mean() - want) < 4 * stats.sem(found.z[:, rows[0], 0])
    assert abs(np.corrcoef(found.z[:, 0, 0], found.z[:, 2, 0])[0, 1]) < 4 / np.sqrt(20_000)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"record": ["a", None, "a"]}, "record is None in row 1"),
        ({"record": [1, 2, np.nan]}, "record is nan in row 2"),
        ({"record": pd.array(["a", "b", None], "string")}, "row 2"),
        ({"times": [3, 1, 2]}, r"in 'a', times\[2\] = 2.0 follows 3"),
        ({"t0": 1.5}, "t0.*'a'"),
        ({"t0": {"a": 0}}, "t0 lacks the record 'b'"),
        ({"params": {"rate": {"a": 1, "b": -1}}}, "'rate' is -1"),
    ],
)
def test_faults_in_records_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        relaxing().loglike(
            **{"z0": [0], "times": [1, 2, 3], "y": [0, 0, 0], "record": list("aba")} | changes
        )


def test_an_impossible_value_names_its_record():
    exact = mg.build(mg.System(-1, Q=1, states=[x], outputs={"y": x}))
    with pytest.raises(mg.IntegrationError, match="record 'b'.*no doubt"):
        exact.loglike([0], [0, 1, 0, 1], [0, 1, 5, 1], record=list("aabb"))


@quiet
@pytest.mark.parametrize("limits", [(-1e9, 1e9), (None, 1e12), (2, 9), (1, None), (0, 4.5)])
def test_bounds_that_are_not_met_change_nothing(limits):
    times = np.sort(TIMES)
    shape = -np.expm1(-times)
    y = 4 * shape + 0.2 * Y
    fit = line().fit([0], times, y, t0=0, bounds={"size": limits})
    assert_allclose([fit.params["size"], fit.params["offset"]], np.polyfit(shape, y, 1), atol=1e-4)
    assert_allclose(fit.stderr["size"], 0.2 / np.sqrt(24 * shape.var()), rtol=0.01)
    low, high = fit.interval["size"]
    assert (limits[0] or 0) < low < fit.params["size"] < high < (limits[1] or np.inf)


def test_an_interval_keeps_a_parameter_positive():
    model = mg.System(
        -1, states=[x], outputs={"y": x + rate + level}, R=1, params={rate: 1, level: 0}
    )
    free, positive = (
        mg.build(model).fit([0], [0], [0.5 + k], free=name) for k, name in [(1, level), (0, rate)]
    )
    assert_allclose(free.interval["level"], stats.norm(0.5).interval(0.95), rtol=1e-4)
    assert_allclose(
        positive.interval["rate"], stats.lognorm(2, scale=0.5).interval(0.95), rtol=1e-3
    )


def test_a_bound_on_the_edge_of_the_model_is_never_crossed():
    model = mg.System(-1, states=[x], outputs={"y": x + sp.sqrt(size)}, R=1, params={size: 1})
    with pytest.warns(mg.AccuracyWarning, match="'size' is on its bound"):
        fit = mg.build(model).fit([0], [0, 1], [-1, -2], bounds={size: (0, 5)})
    assert fit.converged and fit.params["size"] == 0 and np.isnan(fit.stderr["size"])


def test_a_fit_finds_the_frequency_or_says_that_it_has_an_alias():
    params = {rate: 2, size: 1}
    model = mg.System(
        [[0, 1], [-(rate**2), -0.2]],
        Q=[0, size * rate],
        states=[x, v],
        outputs={"y": x},
        R=0.01,
        params=params,
    )
    module, times = mg.build(model), np.arange(400) / 2
    y = module.simulate("steady", times, seed=0).outputs["y"][0]
    for start in 1.5, 4 * np.pi - 2, 4 * np.pi + 2, 8 * np.pi + 2:
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = module.fit("steady", times, y, params={rate: start})
        is_found = abs(fit.params["rate"] - 2) < 4 * fit.stderr["rate"]
        assert is_found != any("alias" in str(x.message) for x in caught)


def test_some_states_start_steady_in_a_run():
    module = mg.build(mg.System([[-1, 0], [1, 0]], [3 + sp.cos(t), 0], Q=[2, 0], states=[x, level]))
    found = module.moments({"x": "steady", "level": 5}, [0, 1])
    assert_allclose(found.mean[0], [3.5, 5], rtol=1e-7)
    assert_allclose(found.cov[1].diagonal(), [2, 4 / np.e], rtol=1e-7)
