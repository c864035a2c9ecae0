"""The likelihood of small constant systems, against a filter of scipy's exponentials."""

from functools import cache

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import magnusgen as mg

x, v = sp.symbols("x v", real=True)
spring, friction, kick, push, gain = sp.symbols("spring friction kick push gain", real=True)
DEFAULTS = {spring: 4, friction: 0.5, kick: 1, push: 0.3, gain: 1}


@cache
def oscillator():
    drift = [[0, 1], [-spring, -friction]]
    outputs = {"y": gain * x + 2, "w": v}
    return mg.build(
        mg.System(drift, [0, push], Q=[0, kick], states=[x, v], outputs=outputs, params=DEFAULTS)
    )


def expected(times, y, error, spring=4, friction=0.5, kick=1, push=0.3, gain=1):
    """From the stationary law, about which the state only decays."""
    drift = np.array([[0, 1], [-spring, -friction]], float)
    centre = np.array([push / spring, 0])
    settled = np.diag([1 / spring, 1]) * kick**2 / (2 * friction)
    mean, cov, total = centre, settled, 0.0
    for h, values in zip(np.diff(times, prepend=times[0]), y, strict=True):
        s = linalg.expm(drift * h)
        mean, cov = centre + s @ (mean - centre), settled + s @ (cov - settled) @ s.T
        for row, value in zip(np.diag([gain, 1.0]), values - [2, 0], strict=True):
            if not np.isnan(value):
                variance = row @ cov @ row + error**2
                total += stats.norm.logpdf(value, row @ mean, variance**0.5)
                weight = cov @ row / variance
                mean, cov = mean + weight * (value - row @ mean), cov - np.outer(weight, row @ cov)
    return total


def data(count, spacing, seed=0):
    random = np.random.default_rng(seed)
    y = random.normal([2, 0], 1, (count, 2))
    y[random.random(y.shape) < 0.2] = np.nan
    return np.cumsum(random.exponential(spacing, count) * (random.random(count) > 0.1)), y


@settings(max_examples=40)
@given(
    st.sampled_from([1e-4, 0.1, 3.0, 300.0, 1e4, 1e7]),
    st.sampled_from([1e-6, 1e-3, 0.5, 4.0, 300.0]),  # 4 is critical, where L is defective.
    st.sampled_from([0.0, -50.0, 2.45e6]),
)
def test_any_spacing_damping_and_origin(spacing, damping, origin):
    times, y = data(40, spacing)
    found = oscillator().loglike("steady", origin + times, y, yerr=0.3, params={friction: damping})
    assert_allclose(found, expected(origin + times, y, 0.3, friction=damping), rtol=2e-7)


def test_a_sweep_in_lanes_and_on_threads_matches_each_value():
    times, y = data(4000, 0.1)
    springs = np.geomspace(0.1, 1e4, 27)
    found = oscillator().loglike("steady", times, y, yerr=0.3, params={spring: springs})
    for i in (0, 13, 26):
        assert_allclose(found[i], expected(times, y, 0.3, spring=springs[i]), rtol=1e-9)


def test_long_even_data_cross_chunks():
    times = 0.25 * np.arange(70_000)
    y = np.full((len(times), 2), np.nan)
    kept = np.r_[0:9, 32_760:32_780, 69_990:70_000]
    y[kept] = data(len(kept), 1)[1]
    found = oscillator().loglike("steady", times, y, yerr=0.3)
    assert_allclose(found, expected(times[kept], y[kept], 0.3), rtol=1e-10)


def test_units_change_only_the_jacobian():
    times, y = data(60, 0.3)
    second, metre = 1e-6, 1e-9
    scaled = {
        "spring": 4 / second**2,
        "friction": 0.5 / second,
        "kick": metre / second**1.5,
        "push": 0.3 * metre / second**2,
        "gain": 1 / metre,
    }
    units = np.array([1, metre / second])
    found = oscillator().loglike(
        "steady", times * second, y * units, yerr=0.3 * units, params=scaled
    )
    jacobian = np.count_nonzero(~np.isnan(y[:, 1])) * np.log(units[1])
    assert_allclose(found + jacobian, expected(times, y, 0.3), rtol=1e-10)


def test_what_has_no_likelihood_is_still_refused():
    times, y = data(20, 0.3)
    with pytest.raises(mg.IntegrationError, match="does not decay"):
        oscillator().loglike("steady", times, y, yerr=0.3, params={friction: 0})
    with pytest.raises(mg.IntegrationError, match="no doubt"):
        oscillator().loglike([0, 0], [0, 1, 2], y[3:6] + 9, cov0=np.eye(2), params={kick: 0})
