"""Likelihoods, filtering and smoothing, against one dense Gaussian of all states and data."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.interpolate import CubicSpline

import magnusgen as mg
from reference import SIGMAS, assert_sampled

t, (x, v, u) = mg.t, sp.symbols("x v u", real=True)
A, Q = (sp.Matrix(sp.symarray(name, (3, 3))) for name in "aq")
H, E = sp.Matrix(sp.symarray("h", (2, 3))), sp.Matrix(sp.symarray("e", (2, 2)))
PUSH, OFFSET = np.array([0.3, -1, 0.5]), np.array([2.0, -1])


@cache
def general():
    outputs = dict(zip("yw", H * sp.Matrix([x, v, u]) + sp.Matrix(OFFSET), strict=True))
    params = dict.fromkeys([*A, *Q, *H, *E], 1)
    return mg.build(
        mg.System(A, PUSH, Q=Q, states=[x, v, u], outputs=outputs, R=E * E.T, params=params)
    )


@cache
def walk():
    q = sp.Symbol("q", nonnegative=True)
    system = mg.System(
        [[0, 1], [0, 0]], QQT=sp.diag(0, q), states=[x, v], outputs={"y": x}, params={q: 1}
    )
    return mg.build(system)


def joint(a, q, z0, cov0, times):
    """The law of the states at all the times, which are in order, by Van Loan's exponentials."""
    means, cov, last, before = [], np.array(cov0), np.array(z0), times[0]
    for time in times:
        h, block = (
            time - before,
            linalg.expm(np.block([[-a, q @ q.T], [0 * a, a.T]]) * (time - before)),
        )
        s, shift = (
            block[3:, 3:].T,
            linalg.expm(np.block([[a, PUSH[:, None]], [np.zeros((1, 4))]]) * h),
        )
        last, link, before = s @ last + shift[:3, 3], s @ cov[-3:], time
        cov = np.block([[cov, link.T], [link, link[:, -3:] @ s.T + s @ block[:3, 3:]]])
        means.append(last)
    return np.concatenate(means), cov[3:, 3:]


def given_data(mean, cov, gain, errors, y):
    seen = ~np.isnan(y)
    gain, errors, y = gain[seen], errors[np.ix_(seen, seen)], y[seen]
    spread = gain @ cov @ gain.T + errors
    weights = np.linalg.solve(spread, gain @ cov).T
    loglike = stats.multivariate_normal(gain @ mean, spread).logpdf(y)
    return mean + weights @ (y - gain @ mean), cov - weights @ gain @ cov, loglike


def problem(seed, exact=False):
    random = np.random.default_rng(seed)
    a, q, root = random.normal(size=(3, 3, 3)) * 0.6
    h, e = random.normal(size=(2, 3)), random.normal(size=(2, 2)) * (not exact)
    times = np.cumsum(random.uniform(0.1, 0.5, 8))
    times[4] = times[4 if exact else 3]
    y, yerr = random.normal(size=(8, 2)), random.uniform(0, 1, (8, 2)) * (not exact)
    y[2], y[5, 0] = np.nan, np.nan
    params = dict(
        zip([*A, *Q, *H, *E], np.concatenate([m.ravel() for m in (a, q, h, e)]), strict=True)
    )
    prior = joint(a, q, np.ones(3), root @ root.T, times)
    seen = np.kron(np.eye(8), h), np.kron(np.eye(8), e @ e.T) + np.diag(yerr.ravel() ** 2)
    return (times, y), {"cov0": root @ root.T, "yerr": yerr, "params": params}, prior, seen


@pytest.mark.parametrize("exact", [False, True])
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_random_systems_with_correlated_errors_gaps_and_repeats(exact, seed):
    (times, y), options, prior, seen = problem(seed, exact)
    mean, cov, loglike = given_data(*prior, *seen, (y - OFFSET).ravel())
    smooth, filtered = (
        getattr(general(), x)(np.ones(3), times, y, **options) for x in ("smooth", "filter")
    )
    assert_allclose([smooth.loglike, filtered.loglike], loglike, 1e-6)
    assert_allclose(smooth.mean.ravel(), mean, 1e-5, 1e-6)
    assert_allclose(smooth.cov, cov.reshape(8, 3, 8, 3).diagonal(0, 0, 2).T, 1e-5, 1e-7)
    early = np.where(np.arange(8)[:, None] < 6, y - OFFSET, np.nan)
    assert_allclose(
        filtered.mean[5], given_data(*prior, *seen, early.ravel())[0][15:18], 1e-5, 1e-6
    )
    kept = ~np.isnan(y.ravel())
    spread = (seen[0] @ prior[1] @ seen[0].T + seen[1])[np.ix_(kept, kept)]
    white = np.linalg.solve(
        np.linalg.cholesky(spread), ((y - OFFSET).ravel() - seen[0] @ prior[0])[kept]
    )
    assert_allclose(filtered.residuals.ravel()[kept], white, 1e-5, 1e-6)


def test_draws_are_joint():
    data, options, prior, seen = problem(1)
    mean, cov, _ = given_data(*prior, *seen, (data[1] - OFFSET).ravel())
    z = general().smooth(np.ones(3), *data, paths=40_000, seed=0, **options).z
    assert_sampled(z.reshape(-1, 24), mean, cov)
    assert np.array_equal(general().smooth(np.ones(3), *data, paths=3, seed=0, **options).z, z[:3])


def test_a_diffuse_start_is_the_limit_of_a_wide_one_which_costs_no_digits():
    data, options, _, _ = problem(2)
    diffuse = general().smooth("diffuse", *data, **options | {"cov0": None})
    wide = general().smooth(0, *data, **options | {"cov0": 1e20 * np.eye(3)})
    assert_allclose(diffuse.loglike, wide.loglike + 1.5 * np.log(1e20), 1e-10)
    assert_allclose(diffuse.cov, wide.cov, 1e-8)
    first = general().filter("diffuse", *data, **options | {"cov0": None})
    assert np.isinf(first.std[0]).all() and np.isfinite(first.std[1:]).all()


def test_exact_values_of_an_integrated_walk_give_the_natural_spline():
    times, at = np.array([0, 0.4, 1, 1.001, 2.5, 3]), np.array([2.2, 0.1, 1.0005, 2.2])
    found = walk().smooth("diffuse", times, np.sin(3 * times), at=at)
    spline = CubicSpline(times, np.sin(3 * times), bc_type="natural")
    assert_allclose(found.mean, np.column_stack([spline(at), spline(at, 1)]), 1e-7)


def test_without_noise_a_diffuse_start_is_least_squares():
    rates = np.array([1.0, 12.0])
    mixing = np.array([[1, 1], [1, -2.0]])
    drift = -mixing * rates @ np.linalg.inv(mixing)
    module = mg.build(mg.System(drift, states=[x, v], outputs={"y": x}, R=0.01))
    times = np.linspace(0, 8, 81)
    y, modes = np.cos(times) * np.exp(-times), np.exp(-np.outer(times, rates))
    start = mixing @ np.linalg.lstsq(modes, y)[0]
    found = module.smooth("diffuse", times, y)
    assert_allclose(found.mean[0], start, 1e-7)
    assert_allclose(found.cov[0], 0.01 * mixing @ np.linalg.inv(modes.T @ modes) @ mixing.T, 1e-7)


def test_a_time_varying_model_between_and_beyond_its_data():
    module = mg.build(
        mg.System(-1 - sp.cos(t), C=2, states=[x], outputs={"y": (1 + t) * x + 3}, R=0.1)
    )
    random = np.random.default_rng(0)
    times, y, yerr = (
        np.sort(random.uniform(0, 6, 30)),
        random.normal(3, 4, 30),
        random.uniform(0.1, 1, 30),
    )
    decay = (every := np.r_[times, 2.5, 7.0]) + np.sin(every)
    prior, gain = 2 * np.exp(-abs(decay[:, None] - decay)), np.eye(30, 32) * (1 + every)
    mean, cov, loglike = given_data(0 * every, prior, gain, np.diag(0.1 + yerr**2), y - 3)
    found = module.smooth([0], times, y, at=[2.5, 7], cov0="C", yerr=yerr)
    assert_allclose(found.loglike, loglike, 1e-7)
    assert_allclose([found.mean[:, 0], found.cov[:, 0, 0]], [mean[30:], cov.diagonal()[30:]], 1e-6)
    assert found.to_xarray().sizes == {
        "t": 2,
        "data_t": 30,
        "state": 1,
        "other_state": 1,
        "output": 1,
    }


@cache
def relaxing():
    rate, size = sp.symbols("rate size", positive=True)
    return mg.build(
        mg.System(-rate, C=size, states=[x], outputs={"y": x}, params={rate: 1, size: 1})
    )


@pytest.mark.parametrize("even", [False, True])
def test_long_records_in_si_units_and_flat_memory(even):
    random = np.random.default_rng(3)
    times = np.cumsum(np.full(10**6, 2.0**-12) if even else random.uniform(1e-5, 1e-3, 10**6))
    y, rates = 1e-9 * random.normal(size=len(times)), np.array([900.0, 2000.0])
    kept = np.exp(-np.outer(rates, np.diff(times, prepend=-np.inf)))
    truth = stats.norm(kept * np.roll(y, 1), 1e-9 * np.sqrt(1 - kept**2)).logpdf(y).sum(1)
    call = {"params": {"rate": rates, "size": 1e-18}, "threads": 2}
    assert_allclose(relaxing().loglike("steady", times, y, **call), truth, 1e-9)
    tracemalloc.start()
    relaxing().loglike("steady", times, y, **call)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < times.nbytes * 2


def test_exact_data_may_repeat_but_not_disagree():
    once = relaxing().loglike("steady", [0, 1], [0.5, 0.7])
    assert relaxing().loglike("steady", [0, 1, 1], [0.5, 0.7, 0.7]) == pytest.approx(once, 1e-14)
    assert_allclose(relaxing().loglike([0.5], [0, 1], [0.5, 0.7]), once - stats.norm.logpdf(0.5))
    with pytest.raises(mg.IntegrationError, match="no doubt of 'y' at t = 1.*R or yerr"):
        relaxing().loglike("steady", [0, 1, 1], [0.5, 0.7, 0.8])


def test_data_are_read_by_name():
    (times, y), options, _, _ = problem(4)
    frame = pd.DataFrame({"note": "a", "w": y[:, 1], "y": pd.array(y[:, 0], "Float64")})
    expected = general().loglike(0, times, y, **options)
    masked = np.ma.masked_equal(np.nan_to_num(y, nan=-999), -999)
    for named in (frame, dict(frame), masked, list(masked), [list(row) for row in masked]):
        assert general().loglike(0, pd.Series(times), named, **options) == expected


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"times": [0, 2, 1]}, r"times\[2\] = 1.0 follows 2.0; sort"),
        ({"times": np.array([0, np.nan, 1])}, r"times\[1\] is nan"),
        ({"y": [1, 2]}, r"y has shape \(2,\); expected \(3, 1\)"),
        ({"y": [1, np.inf, 3]}, "y of 'y' is inf in row 1"),
        ({"y": {"x": [1, 2, 3]}}, "names the output 'y' 0 times"),
        ({"y": ["1", "2", "3"]}, "y must hold real numbers"),
        ({"yerr": [1, -1, 1]}, "yerr of 'y' is -1 in row 1"),
        ({"times": [0, np.ma.masked, 2]}, "masked entries"),
        ({"t0": 0.5}, "t0 = 0.5 is after"),
        ({"z0": "stationary"}, "'steady' or 'diffuse'"),
        ({"cov0": [[1]]}, "leave out cov0"),
        ({"signals": {"heat": ([0, 1], [0, 1])}}, "unknown signal 'heat'"),
    ],
)
def test_bad_data_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        relaxing().loglike(**{"z0": "steady", "times": [0, 1, 2], "y": [1, 2, 3]} | change)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"outputs": {"y": x**2}}, "'y' = x\\*\\*2 is not linear in the state 'x'"),
        ({"outputs": {"y": sp.floor(x)}}, "not linear"),
        ({"R": x}, "R.* holds the state 'x'"),
        ({"R": -1}, "R must be positive semidefinite"),
        ({"R": [1, 2]}, r"R has shape \(2, 1\)"),
        ({"outputs": None}, "give the System outputs="),
        ({"force": -(x**3)}, "loglike is for linear models, and this one has a force"),
        ({"until": x > 1}, "`until`"),
    ],
)
def test_models_that_have_no_likelihood_are_refused(given, words):
    with pytest.raises(mg.ModelError, match=words):
        mg.build(mg.System(-1, Q=1, states=[x], **{"outputs": {"y": x}} | given)).loglike(
            0, [1], [1]
        )


def test_simulated_outputs_have_their_errors():
    (times, _), options, prior, seen = problem(5)
    run = general().simulate(
        np.ones(3), times, paths=40_000, seed=0, cov0=options["cov0"], params=options["params"]
    )
    y = np.stack([run.outputs["y"], run.outputs["w"]], -1).reshape(-1, 16)
    errors = seen[1] - np.diag(options["yerr"].ravel() ** 2)
    assert_sampled(
        y, seen[0] @ prior[0] + np.tile(OFFSET, 8), seen[0] @ prior[1] @ seen[0].T + errors
    )


def test_signals_come_with_any_call():
    power = mg.table(name="power")
    total = sp.Integral(mg.table(name="gate", kind="step"), (t, 0, t))
    module = mg.build(mg.System(0, power + total, Q=1, states=[x], outputs={"y": x + power}, R=1))
    for end in (2.0, 5.0):
        signals = {"power": ([0, 1, end], [0, 2, 2]), "gate": pd.Series([3, 3], [0, end])}
        mean = 2 * end - 1 + 1.5 * end**2
        assert_allclose(module.moments(0, [0, end], signals=signals).mean[-1], mean, 1e-9)
        assert_allclose(module.transition(0, end, dt=0.5, signals=signals).b, mean, 1e-9)
        sampled = module.statistics(0, [0, end], paths=1000, seed=0, signals=signals)
        assert abs(sampled.mean[-1] - mean) < SIGMAS * sampled.stderr[-1]
        loglike = stats.norm(mean + 2, (end + 1) ** 0.5).logpdf(7)
        assert_allclose(module.loglike(0, [end], [7], t0=0, signals=signals), loglike, 1e-9)
    with pytest.raises(ValueError, match=r"table '\w+' covers only \[0, 5\]"):
        module.moments(0, [0, 6], signals=signals)
    with pytest.raises(ValueError, match="needs the signal 'gate'"):
        module.moments(0, [0, 1], signals={"power": signals["power"]})
