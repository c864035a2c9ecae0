"""Stiff, rough and badly scaled systems under error control."""

import contextlib
import warnings

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.linalg import expm, solve_continuous_lyapunov

import magnusgen as mg
from reference import assert_moments, solved

t = mg.t
k, a, w = sp.symbols("k a w", real=True)
TURN = sp.Matrix([[sp.cos(t), -sp.sin(t)], [sp.sin(t), sp.cos(t)]])
TURNING = TURN * sp.diag(-1, -k) * TURN.T


def turning_moments(stiffness, diffusion, forcing):
    """In the turning frame nothing depends on time, and the eigenvalues are known."""
    drift = np.array([[-1, 1], [-1, -stiffness]])
    fast = -(1 + stiffness + np.sqrt((stiffness - 1) ** 2 - 4)) / 2
    slow = (stiffness + 1) / fast
    projector = np.array([[-1 - fast, 1], [-1, slow + 1]]) / (slow - fast)
    s = np.exp(2 * slow) * projector + np.exp(2 * fast) * (np.eye(2) - projector)
    rest, steady = -np.linalg.solve(drift, forcing), solve_continuous_lyapunov(drift, -diffusion)
    back = np.array(TURN.subs(t, 2), float)
    return back @ (rest + s @ (1 - rest)), back @ (steady - s @ steady @ s.T) @ back.T


@pytest.mark.parametrize("stiffness", [1e2, 1e4, 1e6, 3e7, 1e8, 2e8])
@pytest.mark.parametrize("noise", ["C", "Q"])
def test_stiff_and_not_commuting(stiffness, noise):
    given = {"C": sp.eye(2)} if noise == "C" else {"Q": TURN * sp.diag(1, sp.sqrt(k))}
    module = mg.build(mg.System(TURNING, TURN * sp.Matrix([1, k]), **given, params={k: 1}))
    diffusion = np.diag([1, stiffness]) * (2 if noise == "C" else 1)
    expected = turning_moments(stiffness, diffusion, [1, stiffness])
    assert_moments(module.moments([1, 1], [0, 2], params={k: stiffness}), *expected)


def test_stiffness_that_comes_and_goes():
    system = mg.System(TURNING.subs(k, 2 + 1e4 * sp.exp(-20 * (t - 1) ** 2)), [1, t], Q=[1, 0.5])
    expected = solved(system, [1, 1], [0, 1, 2.5], method="LSODA")
    assert_moments(mg.build(system).moments([1, 1], [0, 2.5]), *expected)


def test_a_fixed_step_warns_once_where_the_series_fails():
    module = mg.build(mg.System(TURNING, C=sp.eye(2), params={k: 1e4}))
    with pytest.warns(mg.AccuracyWarning, match="dt=None") as caught:
        module.moments([1, 1], np.linspace(0, 2, 11), dt=0.002)
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize("drift", [[[-1, 1], [-1, -1e8]], sp.diag(-1, -1e8 * (2 + sp.sin(t)))])
def test_a_fixed_step_is_silent_where_it_is_exact(drift):
    module = mg.build(mg.System(drift, C=sp.eye(2)))
    with warnings.catch_warnings(action="error"):
        assert module.moments([1, 1], [0, 1], dt=0.1).mean[-1, 0] == pytest.approx(np.exp(-1))


u = (t - a) / w
PULSES = {
    "gaussian": (sp.exp(-(u**2)), np.sqrt(np.pi)),
    "super-gaussian": (sp.exp(-(u**8)), 2 * float(sp.gamma(9 / 8))),
    "lorentzian": (1 / (1 + u**2) ** 2, np.pi / 2),
    "sech": (sp.sech(u) ** 2, 2),
    "cosh": (1 / sp.cosh(u), np.pi),
    "logistic": (sp.exp(u) / (1 + sp.exp(u)) ** 2, 1),
    "tanh": (sp.tanh(u + 1) - sp.tanh(u - 1), 4),
    "erf": (sp.erf(u + 1) - sp.erf(u - 1), 4),
    "cusp": (sp.exp(-sp.Abs(u)), 2),
    "triangle": (sp.Max(0, 1 - sp.Abs(u)), 1),
    "parabola": (sp.Max(0, 1 - u**2), 4 / 3),
    "box": (sp.Heaviside(u + 1) - sp.Heaviside(u - 1), 2),
    "gate": (sp.Heaviside(1 - u**2), 2),
    "hann": (sp.Piecewise((sp.cos(sp.pi * u / 2) ** 2, sp.Abs(u) < 1), (0, True)), 1),
    "alpha": (u * sp.exp(-u) * sp.Heaviside(u), 1),
}


@pytest.mark.parametrize("shape", PULSES)
@pytest.mark.parametrize("dt", [None, 5.0])
def test_narrow_pulses_are_found(shape, dt):
    pulse, area = PULSES[shape]
    module = mg.build(mg.System(-pulse / w, params={a: 1, w: 1}))
    for place, width in [(6.3, 1e-3), (0.77, 1e-5), (5.0, 1e-4)]:
        found = module.moments([1], [0, 10], params={a: place, w: width}, dt=dt)
        assert found.mean[-1, 0] == pytest.approx(np.exp(-area), rel=1e-6)


@pytest.mark.parametrize(
    ("rough", "jumps"),
    [
        (sp.floor(3 * t), np.arange(7) / 3),
        (sp.Mod(t, 0.4), np.arange(6) * 0.4),
        (sp.sign(sp.cos(5 * t)), [0, *(np.arange(3) + 0.5) * np.pi / 5, 2]),
        (sp.Min(1, t**2, 2.5 - t), [0, 1, 1.5, 2]),
        (sp.Piecewise((1, t < 0.3), (sp.log(t), t < 1.1), (-2, True)), [0, 0.3, 1.1, 2]),
        (sp.Heaviside(sp.sin(t) - 0.99999), [0, np.arcsin(0.99999), np.pi - np.arcsin(0.99999), 2]),
        (sp.sqrt(t * (2 - t)), [0, 1, 2]),
        (sp.cos(200 * t), [0, 2]),
        (sp.sin(30 * t**2), [0, 2]),
    ],
    ids=str,
)
def test_rough_coefficients(rough, jumps):
    system = mg.System([[-1, rough], [-1, -0.5]], [rough, 0], Q=[rough, 1])
    assert_moments(mg.build(system).moments([1, 0], [0, 2]), *solved(system, [1, 0], jumps))


def test_a_frequency_set_at_run_time_is_not_aliased():
    module = mg.build(mg.System(-1 - sp.cos(w * t), C=1, params={w: 1}))
    for cycles in (0, 64, 10_000):
        found = module.transition(0, 1, params={w: 2 * np.pi * cycles}).S[0, 0]
        assert found == pytest.approx(np.exp(-1 if cycles else -2), rel=1e-6)


def test_a_jump_of_c_is_a_burst_of_noise():
    module = mg.build(mg.System(-1, C=1 + a * sp.Heaviside(t - 1), params={a: 2}))
    assert module.moments([0], [0, 2]).cov[-1, 0, 0] == pytest.approx(3 - np.exp(-4))
    with pytest.raises(mg.ModelError, match="t = 1"):
        module.moments([0], [0, 2], params={a: -0.5})


@pytest.mark.parametrize("h", [1e-12, 1e-6])
@pytest.mark.parametrize("fixed", [False, True])
def test_tiny_steps_keep_every_entry_of_the_noise(h, fixed):
    module = mg.build(mg.System([[0, 1], [-1, -1 - t**2]], C=sp.eye(2)))
    found = module.transition(0, h, dt=h if fixed else None).cov
    np.testing.assert_allclose(found, [[2 * h**3 / 3, h**2], [h**2, 2 * h]], rtol=1e-5)


def test_a_huge_step_reaches_the_steady_state():
    drift = np.array([[-3, 1.2], [0.5, -4]])
    found = mg.build(mg.System(drift, [1, 2], Q=np.eye(2))).moments([1, 1], [0, 1e15])
    steady = -np.linalg.solve(drift, [1, 2]), solve_continuous_lyapunov(drift, -np.eye(2))
    assert_moments(found, *steady, 1e-12)


def test_units_do_not_matter():
    plain = mg.System([[-1, 2 + sp.sin(t)], [-3, -0.2]], [1, t], Q=[[1, 0], [0.3, 2]])
    units = np.array([1e-21, 1e9])
    scaled = mg.build(plain.transform(np.diag(units)))
    mean, cov = solved(plain, [1, 1], [0, 3])
    assert_moments(scaled.moments(units, [0, 3]), mean * units, cov * np.outer(units, units))


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_conserved_sum_is_kept_on_every_path(dt):
    rate = 2 + sp.sin(t)
    drift = sp.Matrix([[-rate, 1, 0], [rate, -3, t], [0, 2, -t]])
    module = mg.build(mg.System(drift, Q=[[1, 0], [-1, t], [0, -t]]))
    run = module.simulate([1, 2, 3], np.linspace(0, 5, 21), paths=500, seed=0, dt=dt)
    assert np.abs(run.z.sum(-1) - 6).max() < 1e-11 and run.z[:, -1].std(0).min() > 0.1


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_rtol_is_met(rtol):
    system = mg.System([[0, 1], [-4 - sp.sin(t), -0.1]], [0, sp.cos(3 * t)], Q=[0, 1])
    found = mg.build(system).moments([1, 0], [0, 30], rtol=rtol)
    assert_moments(found, *solved(system, [1, 0], [0, 30]), rtol)


def test_an_integrable_singularity_is_crossed():
    found = mg.build(mg.System(-1, [-sp.log(t)])).moments([0], [0, 1]).mean[-1, 0]
    assert found == pytest.approx(quad(lambda s: -np.log(s) * np.exp(s - 1), 0, 1)[0], rel=1e-7)


@pytest.mark.parametrize("dt", [None, 0.3])
@pytest.mark.parametrize(
    ("parts", "when"),
    [
        ({"L": -1 / (t - 0.7) ** 2}, r"t = 0\.(7|699)"),
        ({"L": -1, "f": 1 / (t - 0.7)}, r"t = 0\.(7|699)"),
        ({"L": -sp.tan(t)}, r"t = 1\.57"),
        ({"L": -1, "Q": sp.sqrt(1 - t)}, r"not a finite real number at t = [12]"),
        ({"L": 500 + t}, r"overflows by t = [12]"),
    ],
    ids=str,
)
def test_poles_and_overflows_raise_with_the_time(parts, when, dt):
    module = mg.build(mg.System(**parts))
    for call in (module.moments, module.simulate):
        with pytest.raises(mg.IntegrationError, match=when):
            call([1], [0, 2], dt=dt)


def test_a_long_chain():
    n, rate = 200, 1 + sp.sin(t) / 2
    chain = np.diag(np.full(n, -2.0)) + np.eye(n, k=1) + np.eye(n, k=-1)
    module = mg.build(mg.System(sp.SparseMatrix(chain) * rate, C=np.eye(n)))
    s, z0 = expm(chain * (1.5 - np.cos(1) / 2)), np.cos(np.arange(n))
    assert_moments(module.moments(z0, [0, 1]), s @ z0, np.eye(n) - s @ s.T)


WAVES = [
    sp.S.One,
    sp.sin(2 * t),
    sp.cos(5 * t + 1),
    t,
    sp.exp(-t),
    1 / (1 + t**2),
    sp.tanh(3 * t - 2),
]


@settings(max_examples=20)
@given(st.integers(1, 6), st.integers(0, 2**32), st.sampled_from(["Q", "QQT", "C"]))
def test_random_systems_agree_with_scipy(n, seed, kind):
    random = np.random.default_rng(seed)

    def matrix(columns):
        return sp.Matrix(
            n, columns, lambda *_: random.normal() * WAVES[random.integers(len(WAVES))]
        )

    drift, noise = matrix(n) - sp.eye(n), matrix(int(random.integers(1, n + 1)))
    given = {"Q": noise, "QQT": noise * noise.T, "C": sp.eye(n) * (2 + t)}[kind]
    if kind == "C":
        drift = drift - drift.T - noise * noise.T / 2
    system, z0 = mg.System(drift, matrix(1), **{kind: given}), random.normal(size=n)
    assert_moments(mg.build(system).moments(z0, [0, 0.3, 1.5]), *solved(system, z0, [0, 1.5]))


@pytest.mark.parametrize(
    ("forcing", "end", "area"),
    [
        (1 - sp.tanh(1000 * (t - 4)) ** 2, 10, 2e-3),
        (sp.exp(-((100 * (t - 10**6)) ** 2)), 2e6, np.sqrt(np.pi) / 100),
        (sp.sin(t) ** 2 + sp.cos(t) ** 2 - 1, 1, 0),
    ],
    ids=str,
)
def test_rounding_in_a_coefficient_does_not_stall_the_steps(forcing, end, area):
    found = mg.build(mg.System(0, forcing)).transition(0, end).b[0]
    assert found == pytest.approx(area, rel=1e-7, abs=1e-15)


def test_a_time_too_late_for_floats_is_refused():
    with pytest.raises(mg.IntegrationError, match="origin of time"):
        mg.build(mg.System(-2 - sp.cos(t))).transition(1e12, 1e12 + 1)


def test_growth_that_is_undone_is_right_or_refused():
    swing = TURN * sp.diag(k * sp.sin(t), -k * sp.sin(t)) * TURN.T + TURN.diff(t) * TURN.T
    module = mg.build(mg.System(swing, params={k: 4}))
    assert_moments(module.moments([1, 1], [0, 2 * np.pi]), np.ones(2), np.zeros((2, 2)))
    for count in (2, 50):
        with pytest.raises(mg.IntegrationError, match="shorten the run"):
            module.moments([1, 1], np.linspace(0, 2 * np.pi, count), params={k: 15})


def test_the_stable_side_of_a_saddle_is_refused_unless_noise_hides_the_error():
    module = mg.build(mg.System([[0, 1], [1, 0]], Q=[0, a], params={a: 0}))
    for call in (module.moments, module.simulate):
        with pytest.raises(mg.IntegrationError, match="t = 30 an unstable mode"):
            call([1, -1], [0, 30])
    noisy = module.moments([1, -1], [0, 30], params={a: 1})
    assert noisy.std[-1, 0] == pytest.approx(np.sqrt(np.sinh(60) / 4 - 15))


@pytest.mark.parametrize("depth", [8, 16, 24, 40])
@pytest.mark.parametrize("fast", [150, 1e5])
def test_a_mode_that_regrows_among_faster_ones_is_right_or_refused(depth, fast):
    """It swells by exp(depth) and returns, in states that it shares with a slow and a fast one."""
    basis = np.array([[1, 0.5, 0.3], [-0.4, 1, 0.2], [0.6, -0.7, 1]])
    for sign in (1, -1):
        rates = sp.diag(sign * depth * sp.pi * sp.cos(sp.pi * t), -sp.Rational(1, 10), -fast)
        module = mg.build(mg.System(sp.Matrix(basis) * rates * sp.Matrix(np.linalg.inv(basis))))
        with contextlib.suppress(mg.IntegrationError) if depth > 8 else contextlib.nullcontext():
            exact = basis * np.exp([0, -0.1, -fast]) @ np.linalg.inv(basis)
            np.testing.assert_allclose(module.transition(0, 1).S, exact, rtol=0, atol=2e-6)
