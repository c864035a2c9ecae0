"""Records, bounds, starts, dates, outputs and kicks, against closed forms and scipy."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import magnusgen as mg

t = mg.t
x, v, level, offset, size, when = sp.symbols("x v level offset size when", real=True)
rate = sp.Symbol("rate", positive=True)

# Three records, whose rows are mixed. The times are in order only within each.
rng = np.random.default_rng(0)
WHO = rng.permutation(["bo"] * 14 + ["ann"] * 9 + ["cy"])
TIMES, Y = np.empty(24), rng.normal(1, 1, 24)
for name in "ann", "bo", "cy":
    TIMES[name == WHO] = np.sort(rng.uniform(0.5, 6, sum(name == WHO)))


def relaxing(f=0):
    return mg.build(
        mg.System(-rate, f, Q=1, states=[x], outputs={"y": x}, R=0.1, params={rate: 0.7})
    )


def prior(times, t0, rate=0.7):
    """The mean and covariance of that model's x, from x = 2 at t0."""
    return 2 * np.exp(-rate * (times - t0)), (
        np.exp(-rate * abs(times[:, None] - times))
        - np.exp(-rate * (times[:, None] + times - 2 * t0))
    ) / (2 * rate)


def density(y, mean, cov, variance=0.1):
    return stats.multivariate_normal(mean, cov + variance * np.eye(len(y))).logpdf(y)


def line():
    """y = size (1 − exp(−t)) + offset, with errors of 0.2: a linear regression."""
    return mg.build(
        mg.System(
            -1, size, states=[x], outputs={"y": x + offset}, R=0.04, params={size: 1, offset: 0}
        )
    )


@pytest.mark.parametrize("t0", [None, 0.25])
def test_the_likelihood_of_records_is_the_sum_of_their_own(t0):
    rows = [name == WHO for name in ("ann", "bo", "cy")]
    want = sum(density(Y[own], *prior(TIMES[own], t0 or TIMES[own][0])) for own in rows)
    for order in np.arange(24), np.argsort(TIMES), np.argsort(WHO, kind="stable"):
        assert_allclose(
            relaxing().loglike([2], TIMES[order], Y[order], record=WHO[order], t0=t0),
            want,
            rtol=1e-8,
        )
    with pytest.raises(ValueError, match="record"):
        relaxing().loglike([2], TIMES, Y, record=WHO[:-1], t0=t0)


def test_results_keep_the_order_of_the_rows():
    filtered, smoothed = (
        call([2], TIMES, Y, record=list(WHO), t0=0)
        for call in (relaxing().filter, relaxing().smooth)
    )
    assert_allclose([filtered.t, smoothed.t], [TIMES, TIMES])
    for own in (name == WHO for name in ("ann", "bo", "cy")):
        mean, cov = prior(TIMES[own], 0)
        seen = cov + 0.1 * np.eye(len(cov))
        factor = np.linalg.cholesky(seen)
        residuals = np.linalg.solve(factor, Y[own] - mean)
        assert_allclose(filtered.residuals[own, 0], residuals, atol=1e-7)
        assert_allclose(
            filtered.mean[own, 0], Y[own] - 0.1 * residuals / np.diag(factor), atol=1e-7
        )
        assert_allclose(
            smoothed.mean[own, 0], mean + cov @ np.linalg.solve(seen, Y[own] - mean), atol=1e-7
        )
        assert_allclose(
            smoothed.cov[own, 0, 0], np.diag(cov - cov @ np.linalg.solve(seen, cov)), rtol=1e-7
        )


def test_each_record_has_its_own_parameters_and_signals():
    rates, pushes, want = {"cy": 3, "ann": 0.2, "bo": 1}, {"bo": -1, "cy": 0.5, "ann": 2}, 0
    for name, k in rates.items():
        times = TIMES[name == WHO]
        mean, cov = prior(times, 0, k)
        want += density(
            Y[name == WHO], mean + pushes[name] * (times / k + np.expm1(-k * times) / k**2), cov
        )
    module, ramps = (
        relaxing(mg.table(name="push")),
        {name: ([0, 10], [0, 10 * push]) for name, push in pushes.items()},
    )
    given = {"record": WHO, "t0": 0, "signals": {"push": ramps}}
    assert_allclose(module.loglike([2], TIMES, Y, params={"rate": rates}, **given), want, rtol=1e-7)
    with pytest.raises(ValueError, match=r"\bbo\b"):
        module.loglike([2], TIMES, Y, params={"rate": {"ann": 1, "cy": 1}}, **given)


def test_a_parameter_is_fitted_for_each_record_beside_a_shared_one():
    names = "ann", "bo", "cy"
    design = np.c_[(WHO[:, None] == names) * -np.expm1(-TIMES)[:, None], np.ones(24)]
    y = design @ [4, 6, -2, 1] + 0.2 * (Y - 1)
    want, errors = (
        np.linalg.lstsq(design, y)[0],
        0.2 * np.sqrt(np.diag(np.linalg.inv(design.T @ design))),
    )
    fit = line().fit(
        [0],
        TIMES,
        y,
        record=WHO,
        t0=0,
        params={"size": dict.fromkeys(names, 1)},
        free=["size", "offset"],
    )
    assert fit.converged
    assert_allclose(
        [*(fit.params["size"][name] for name in names), fit.params["offset"]], want, atol=1e-4
    )
    assert_allclose(
        [*(fit.stderr["size"][name] for name in names), fit.stderr["offset"]], errors, rtol=0.01
    )
    assert_allclose(fit.aic, 2 * 4 - 2 * stats.norm(design @ want, 0.2).logpdf(y).sum(), atol=1e-5)
    assert_allclose(
        line().loglike([0], TIMES, y, record=WHO, t0=0, params=fit.params), fit.loglike, rtol=1e-8
    )


def test_bounds_limit_the_search_and_an_estimate_on_one_is_named():
    times = np.sort(TIMES)
    shape = -np.expm1(-times)
    y = 4 * shape + 0.2 * Y
    with warnings.catch_warnings():
        warnings.simplefilter("error", mg.AccuracyWarning)
        inside = line().fit([0], times, y, t0=0, bounds={"size": (0.1, None), "offset": (-5, 5)})
    assert_allclose(
        [inside.params["size"], inside.params["offset"]], np.polyfit(shape, y, 1), atol=1e-4
    )
    assert_allclose(inside.stderr["size"], 0.2 / np.sqrt(24 * shape.var()), rtol=0.01)
    with pytest.warns(mg.AccuracyWarning, match=r"\bsize\b"):
        held = line().fit([0], times, y, t0=0, bounds={"size": (None, 3)})
    assert held.converged and held.params["size"] <= 3
    assert_allclose(
        [held.params["size"], held.params["offset"]], [3, np.mean(y - 3 * shape)], atol=1e-4
    )
    for bounds, words in ({"size": (2, 0)}, "size"), ({"sise": (0, 2)}, "sise"):
        with pytest.raises(ValueError, match=words):
            line().fit([0], times, y, t0=0, bounds=bounds)


@pytest.mark.parametrize("t0", [0, -7])
def test_a_start_that_is_part_diffuse_and_part_steady_is_a_regression(t0):
    k, start, times = 0.5, {"x": "steady", "level": "diffuse"}, np.arange(24.0)
    given = {
        "QQT": np.diag([0.05, 1.6 * k]),
        "states": [level, x],
        "outputs": {"y": level + x},
        "R": 0.9,
    }
    module = mg.build(mg.System(np.diag([0, -k]), **given))
    cycle = 0.8 * np.exp(-k * abs(times[:, None] - times))
    cov = 0.05 * np.minimum.outer(times, times) + cycle
    weights = np.linalg.inv(cov + 0.9 * np.eye(24))
    first = weights.sum(0) @ Y / weights.sum()
    want = density(Y, np.full(24, first), cov, 0.9) - np.log(weights.sum()) / 2
    assert_allclose(module.loglike(start, times, Y, t0=t0), want, rtol=1e-8)
    assert_allclose(
        module.smooth(start, times, Y, t0=t0).mean[:, 1], cycle @ weights @ (Y - first), atol=1e-7
    )
    with pytest.raises(ValueError, match="level"):
        mg.build(mg.System([[0, 0], [1, -k]], **given)).loglike(start, times, Y)


def test_times_may_be_dates():
    first, days, y = pd.Timestamp("2024-02-27 06:00"), np.array([0, 0.25, 1, 2.5, 3, 7]), Y[:6]
    module = relaxing(sp.cos(t) + mg.table(name="push"))  # The cosine tells where t = 0 lies.

    def dated(days):
        return first + pd.to_timedelta(days, unit="D")

    numbers = {"t0": -2, "signals": {"push": ([-3, 1, 12], [0, 2, 1])}}
    dates = {"t0": dated(-2), "signals": {"push": (dated([-3, 1, 12]), [0, 2, 1])}}
    for times in (
        dated(days),
        dated(days).to_numpy(),
        pd.Series(dated(days)),
        list(dated(days).to_pydatetime()),
    ):
        assert_allclose(
            module.loglike([2], times, y, time_unit="day", **dates),
            module.loglike([2], days, y, **numbers),
            rtol=1e-9,
        )
    found = module.smooth([2], dated(days), y, at=dated([2, 10]), time_unit="day", **dates)
    assert_allclose(found.t, [2, 10])
    assert_allclose(found.mean, module.smooth([2], days, y, at=[2, 10], **numbers).mean, rtol=1e-8)
    assert_allclose(
        relaxing().moments([2], dated(days), time_unit="week").mean[:, 0],
        2 * np.exp(-0.1 * days),
        rtol=1e-7,
    )
    with pytest.raises((ValueError, TypeError), match="time_unit"):
        relaxing().loglike([2], dated(days), y)


def test_outputs_have_moments_and_spectra_without_their_errors():
    L, gain = np.array([[0, 1], [-4, -0.5]]), np.array([2, -3])
    module = mg.build(
        mg.System(
            L, [0, 8], Q=[0, 1], states=[x, v], outputs={"y": 2 * x - 3 * v + 1, "speed": v}, R=100
        )
    )
    times, settled = np.array([0, 0.3, 2]), np.diag([0.25, 1])
    flows = linalg.expm(times[:, None, None] * L)
    found = module.moments([1, 0], times).outputs["y"]
    assert_allclose(found.mean, 5 + flows @ [-1, 0] @ gain, rtol=1e-7)
    assert_allclose(
        found.std**2,
        (settled - flows @ settled @ flows.transpose(0, 2, 1)) @ gain @ gain,
        rtol=1e-7,
        atol=1e-12,
    )
    assert_allclose(
        [module.steady().outputs["y"].mean, module.steady().outputs["y"].std],
        [[5], [np.sqrt(10)]],
        rtol=1e-7,
    )
    f = np.array([0.01, 0.3, 5])
    w, spectra = 2 * np.pi * f, module.psd(f).outputs
    position = 2 / ((4 - w**2) ** 2 + w**2 / 4)
    assert spectra["y"].shape == (3,) and np.isrealobj(spectra["y"])
    assert_allclose(
        [spectra["y"], spectra["speed"]], [(4 + 9 * w**2) * position, w**2 * position], rtol=1e-7
    )


def test_a_kick_at_the_start_acts_and_an_output_at_a_kick_comes_before_it():
    f = 7 * sp.DiracDelta(t) + 2 * sp.DiracDelta(t - 1) + size * sp.DiracDelta(t - when)
    module, times = (
        mg.build(mg.System(-1, f, Q=1, params={size: 3, when: 1.5})),
        np.array([0, 1, 1.001, 2, 3]),
    )

    def response(time):
        return (times > time) * np.exp(time - times)

    found, fixed = module.moments([0], times), 7 * response(0) + 2 * response(1)
    assert_allclose(found.mean[:, 0], fixed + 3 * response(1.5), atol=1e-7)
    assert_allclose(found.cov[:, 0, 0], -np.expm1(-2 * times) / 2, atol=1e-8)
    assert_allclose(module.moments([0], times, t0=-1).mean, found.mean, atol=1e-7)
    assert_allclose(
        module.moments([0], [1, 1, 1.25]).mean[:, 0], [0, 0, 2 * np.exp(-0.25)], atol=1e-7
    )
    assert_allclose(
        [module.transition(0.5, 1).b[0], module.transition(1, 1.25).b[0]],
        [0, 2 * np.exp(-0.25)],
        atol=1e-7,
    )
    swept = module.moments([0], times, params={when: [-1, 0.2, 1, 3]}).mean[..., 0]
    assert_allclose(
        swept, [fixed, *(fixed + 3 * response(time) for time in (0.2, 1, 3))], atol=1e-7
    )
    assert_allclose(
        module.simulate([0], times, paths=100_000, seed=0).z.mean(0), found.mean, atol=0.01
    )


@pytest.mark.parametrize("T", [2, 0.1, 0.7])
def test_a_train_of_kicks_settles_into_a_sawtooth(T):
    period = sp.Symbol("T", positive=True)
    module = mg.build(
        mg.System(-0.3, 5 * sp.DiracDelta(sp.Mod(t, period)), Q=1, params={period: T})
    )
    trough, found = 5 / np.expm1(0.3 * T), module.steady([0, T / 4, 0.999 * T, T])
    assert_allclose(
        found.mean[:, 0], trough * np.exp(0.3 * T * np.array([0, 0.75, 0.001, 0])), rtol=1e-7
    )
    assert_allclose(found.cov, 1 / 0.6, rtol=1e-7)
    counts = np.array([0, 1, 3, 7, 10**6])  # 2.1 is the time of a kick, though 3 * 0.7 < 2.1.
    assert_allclose(
        module.moments([0], np.round(counts * T, 6)).mean[:, 0],
        -trough * np.expm1(-0.3 * T * counts),
        rtol=1e-7,
        atol=1e-12,
    )


def test_doses_from_a_table_reach_two_compartments_in_several_subjects():
    blood, tissue = sp.Function("blood")(t), sp.Function("tissue")(t)
    out, there, back = sp.symbols("out there back", positive=True)
    doses = {
        "ann": ([0, 2, 4], [100, 50, 50]),
        "bo": ([1], [200]),
        "cy": ([0, 0.25, 30], [80, 80, 500]),
    }

    def model(table):
        laws = [
            sp.Eq(blood.diff(t), table - (out + there) * blood + back * tissue),
            sp.Eq(tissue.diff(t), there * blood - back * tissue),
        ]
        return mg.build(
            mg.equations(
                laws, outputs={"level": blood / 10}, R=0.01, params={out: 0.3, there: 1, back: 0.5}
            )
        )

    def curve(rates, who=WHO, times=TIMES):
        L = np.array([[-rates[0] - rates[1], rates[2]], [rates[1], -rates[2]]])
        return np.array(
            [
                sum(
                    a * linalg.expm(L * (time - s))[0, 0] / 10
                    for s, a in zip(*doses[name], strict=True)
                    if s < time
                )
                for name, time in zip(who, times, strict=True)
            ]
        )

    hours = [0, 1, 2, 3, 10]  # The run may go beyond the table.
    found = model(mg.table(*doses["ann"], kind="impulse")).moments([0, 0], hours)
    assert_allclose(found.mean[:, 0] / 10, curve([0.3, 1, 0.5], ["ann"] * 5, hours), atol=1e-6)
    y = curve([0.4, 0.8, 0.3]) + 0.1 * (Y - 1)
    best = optimize.least_squares(
        lambda rates: curve(rates) - y, [0.4, 0.8, 0.3], xtol=1e-12, ftol=1e-12
    )
    fit = model(mg.table(name="dose", kind="impulse")).fit(
        [0, 0], TIMES, y, record=WHO, t0=0, signals={"dose": doses}
    )
    assert_allclose([fit.params[name] for name in ("out", "there", "back")], best.x, rtol=1e-3)
    assert_allclose(fit.loglike, stats.norm(scale=0.1).logpdf(best.fun).sum(), atol=1e-4)


def test_the_command_line_takes_records_a_start_errors_and_bounds(tmp_path):
    (tmp_path / "rise.py").write_text(
        "import sympy as sp, magnusgen as mg\n"
        "x, size, offset = sp.symbols('x size offset', real=True)\n"
        "model = mg.System(-1, size, Q=0.5, states=[x], outputs={'y': x + offset},\n"
        "                  params={size: 1, offset: 0})\n"
    )
    shape, errors = -np.expm1(0.25 - TIMES), np.linspace(0.1, 0.5, 24)
    y = 4 * shape + errors * Y
    pd.DataFrame({"subject": WHO, "time": TIMES, "y": y, "sd": errors})[::-1].to_csv(
        tmp_path / "rise.csv", index=False
    )
    flags = "--z0 0 --record subject --t0 0.25 --error y=sd --out fit.npz"
    flags += " --bounds size=:3 --bounds offset=-9:9"
    done = subprocess.run(
        [Path(sys.executable).with_name("magnusgen"), "fit", "rise.py", "rise.csv", *flags.split()],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "size" in done.stderr, done.stderr
    cov = (WHO[:, None] == WHO) * prior(TIMES, 0.25, 1)[1] / 4 + np.diag(errors**2)
    weights = np.linalg.solve(cov, np.ones(24))
    want = weights @ (y - 3 * shape) / weights.sum()
    saved = np.load(tmp_path / "fit.npz")
    found = dict(zip(saved["free"], saved["estimates"], strict=True))
    assert_allclose([found["size"], found["offset"]], [3, want], atol=1e-4)
    assert_allclose(saved["loglike"], density(y, 3 * shape + want, cov, 0), atol=1e-3)


def test_dates_with_zones():
    module, days = relaxing(), np.array([0, 1, 2.5])
    utc = pd.Timestamp("2024-03-30", tz="UTC") + pd.to_timedelta(days, unit="D")
    berlin = utc.tz_convert("Europe/Berlin")  # whose clocks change on the second day
    for times in berlin, pd.Series(berlin), list(berlin.to_pydatetime()), list(berlin):
        assert_allclose(module.moments([2], times, t0=utc[0], time_unit="day").t, days)
    assert_allclose(module.transition(utc[0], berlin[1], time_unit="hours").S, np.exp(-0.7 * 24))
    assert_allclose(module.simulate([2], berlin - berlin[0], time_unit="day").t, days)
    for times, t0 in (
        (berlin, pd.Timestamp("2024-03-01")),
        ([berlin[0], pd.Timestamp("2025")], None),
    ):
        with pytest.raises(ValueError, match="zone"):
            module.moments([2], times, t0=t0, time_unit="day")
    with pytest.raises(ValueError, match=r"times\[1\]"):
        module.moments([2], pd.to_datetime(["2024-01-01", None]), time_unit="day")


def test_an_output_whose_gain_varies_has_moments_and_no_spectrum():
    outputs = {"steady": 2 * x + t, "varying": x * sp.cos(t)}
    module = mg.build(mg.System(-rate, C=1, states=[x], outputs=outputs, params={rate: 1}))
    found = module.moments([1], [0, 2, 2], params={rate: [1, 3]}).outputs["varying"]
    assert_allclose(found.mean[:, 2], np.exp([-2, -6]) * np.cos(2), rtol=1e-7)
    assert_allclose(module.psd([0], params={rate: [1, 2]}).outputs["steady"], [[16], [8]])
    with pytest.raises(KeyError, match="depend on time"):
        module.psd([0]).outputs["varying"]
