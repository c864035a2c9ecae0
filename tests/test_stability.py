"""Periods, multipliers and exponents."""

import warnings

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special
from scipy.integrate import solve_ivp

import magnusgen as mg
from reference import function_of_time

t = mg.t
a, q, w, x = sp.symbols("a q w x", real=True)


@pytest.fixture(scope="module")
def mathieu():
    return mg.build(mg.System([[0, 1], [2 * q * sp.cos(2 * t) - a, 0]], params={a: 0, q: 1}))


def test_the_edges_of_mathieu_s_regions(mathieu):
    edges = [special.mathieu_a(0, 1), special.mathieu_b(1, 1), special.mathieu_a(1, 1)]
    found = mathieu.floquet(params={"a": np.array([*edges, special.mathieu_b(2, 1)])})
    assert_allclose(found.period, np.pi)
    assert_allclose(np.trace(found.monodromy, axis1=1, axis2=2), [2, -2, -2, 2], atol=1e-6)
    assert list(mathieu.floquet(params={q: [0.3, 0.9080, 0.9081]}).stable) == [True, True, False]


def test_a_whole_chart_agrees_with_the_characteristic_values(mathieu):
    aa, qq = (g.ravel() for g in np.meshgrid(np.linspace(-2.01, 9, 61), np.linspace(0.1, 5, 41)))
    inside = [
        (special.mathieu_a(m, qq) < aa) & (aa < special.mathieu_b(m + 1, qq)) for m in range(4)
    ]
    assert (mathieu.floquet(params={a: aa, q: qq}).stable == np.any(inside, 0)).all()


@pytest.mark.parametrize("damping", [24, 300])
def test_a_multiplier_far_below_the_other_keeps_its_digits(damping):
    module = mg.build(
        mg.System([[0, 1], [-1 - 10 * sp.cos(t), -a - 19 * sp.sin(t)]], params={a: 1})
    )
    assert_allclose(module.floquet(params={a: damping}).exponents.real.sum(), -damping, rtol=1e-6)


def test_exponents_in_a_frame_that_mixes_them():
    turn = sp.rot_axis3(t) * sp.rot_axis1(2 * t)
    module = mg.build(mg.System(sp.diag(sp.Rational(1, 10), -7, -40)).transform(turn))
    assert_allclose(module.floquet().exponents.real, [0.1, -7, -40], rtol=1e-6)


def test_the_monodromy_starts_at_t0():
    system = mg.System([[0, 1], [-2 - sp.cos(3 * t) - sp.sin(2 * t) / 2, -0.1]])
    drift, found = function_of_time(system.L, {}), mg.build(system).floquet(t0=0.7)
    span, start = (0.7, 0.7 + 2 * np.pi), np.eye(2).ravel()
    run = solve_ivp(
        lambda s, y: (drift(s) @ y.reshape(2, 2)).ravel(), span, start, rtol=1e-12, atol=1e-13
    )
    assert_allclose(found.monodromy.ravel(), run.y[:, -1], atol=1e-7)
    assert_allclose(np.sort(found.multipliers), np.sort(linalg.eigvals(found.monodromy)), atol=1e-8)


@pytest.mark.parametrize(
    "wave", [sp.sign(sp.sin(t)), sp.Piecewise((1, sp.Mod(t, 2 * sp.pi) < sp.pi), (-1, True))]
)
def test_a_square_wave(wave):
    first, second = (linalg.expm(np.pi * np.array([[0, 1], [-k, 0]])) for k in (1.5, 0.5))
    found = mg.build(mg.System([[0, 1], [-1 - wave / 2, 0]])).floquet()
    assert_allclose(found.monodromy, second @ first, atol=1e-8)


@pytest.mark.parametrize(
    ("wave", "period"),
    [
        (sp.cos(2 * t) + sp.sin(3 * t), 2 * np.pi),
        (sp.cos(0.4 * t) * sp.exp(sp.sin(0.6 * t + 1)), 10 * np.pi),
        (sp.frac(t / 3) + sp.Mod(t, 2), 6),
        (sp.cos(t + sp.sin(t / 2)), 4 * np.pi),
        (sp.Abs(sp.sin(t)), np.pi),
        (t - sp.floor(t), 1),
    ],
)
def test_the_period_is_found(wave, period):
    assert_allclose(mg.build(mg.System(wave - 2)).floquet().period, period, rtol=1e-14)


def test_the_period_follows_a_sweep():
    module, rates = mg.build(mg.System(sp.sin(w * t) ** 2 - 1, params={w: 1})), np.array([1, 3e6])
    found = module.floquet(params={w: rates})
    assert_allclose(found.period, np.pi / rates)
    assert_allclose(found.exponents[:, 0], -0.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("wave", "cause"),
    [
        (sp.cos(t) + sp.cos(1.0000001 * t), "not commensurate"),
        (sp.cos(t) * sp.Heaviside(t - 1e6), "switches once, at t = 1000000"),
        (sp.cos(t**2), "otherwise than through waves"),
    ],
)
def test_what_has_no_period_is_refused(wave, cause):
    with pytest.raises(mg.ModelError, match=cause):
        mg.build(mg.System(wave - 3)).floquet()


def test_a_given_period_is_checked(mathieu):
    once, twice = mathieu.floquet(), mathieu.floquet(period=2 * np.pi)
    assert_allclose(twice.monodromy, once.monodromy @ once.monodromy, rtol=1e-6)
    with pytest.raises(mg.ModelError, match=r"period = 3\.14 is not one"):
        mathieu.floquet(period=3.14)


def test_stable_means_bounded(mathieu):
    constant = mg.build(mg.System([[0, 1], [-a, -q]], params={a: 1, q: 0}))
    found = constant.floquet(params={a: [4, 0, 0, -1], q: [0, 0, 1, 1]})
    assert found.period is None and list(found.stable) == [True, False, True, False]
    assert_allclose(found.exponents[0], [2j, -2j])
    # With no drive, a = 0 is a free particle, and a = 1 has the monodromy −I.
    assert list(mathieu.floquet(params={a: [0, 1], q: 0}).stable) == [False, True]


def test_what_is_not_a_linear_system_is_refused_by_name():
    forced = mg.build(mg.System(-1, Q=1, force=[-(x**3)], states=[x]))
    stopped = mg.build(mg.System(-1, Q=1, until=x > 1, states=[x]))
    for module in (forced, stopped):
        with pytest.raises(mg.ModelError, match="psd is for linear models.*force or `until`"):
            module.psd([1])
    from generated import sheared_field

    with pytest.raises(mg.ModelError, match="correlation is for a System"):
        sheared_field.correlation([0])


def test_results_are_labelled_and_drawn(mathieu, tmp_path):
    aa, qq = np.meshgrid([0.5, 1, 2.5], [0.1, 0.3])
    chart = mathieu.floquet(params={a: aa.ravel(), q: qq.ravel()})
    assert "stable at 4 of 6 values" in repr(chart)
    image = chart.plot().collections[0].get_array()
    assert image.mask.tolist() == [[True, False, True]] * 2
    chart.to_xarray().to_netcdf(tmp_path / "chart.nc")
    assert chart.to_xarray().multipliers_imag.dims == ("sweep", "mode")
    points = mathieu.floquet(params={q: 0.3}).plot().lines[-1].get_xydata()
    assert_allclose(np.hypot(*points.T), 1)


def chain(ends, springs=1):
    """Three masses on two springs, which a third of stiffness `ends` ties to a wall."""
    m1, m2, m3, k1, k2 = symbols = sp.symbols("m1 m2 m3 k1 k2", positive=True)
    forces = springs * sp.Matrix([[-k1 * (1 + ends), k1, 0], [k1, -k1 - k2, k2], [0, k2, -k2]])
    blocks = [[sp.zeros(3), sp.eye(3)], [sp.diag(1 / m1, 1 / m2, 1 / m3) * forces, sp.zeros(3)]]
    drift = sp.Matrix(sp.BlockMatrix(blocks))
    return mg.build(mg.System(drift, params=dict.fromkeys(symbols, 1))), symbols


@pytest.mark.parametrize(("mass", "stiffness"), [(1, 1), (1e-26, 1e-8), (1e6, 1e-3)])
@pytest.mark.parametrize("ends", [0, 1, 1e-9])
def test_a_chain_is_stable_only_if_it_is_tied(ends, mass, stiffness):
    module, symbols = chain(ends)
    values = np.random.default_rng(0).integers(1, 10, (5, 300))
    values = values * np.array([mass] * 3 + [stiffness] * 2)[:, None]
    stable = module.floquet(params=dict(zip(symbols, values, strict=True))).stable
    assert (stable == bool(ends)).all()


def test_a_free_chain_with_modulated_springs_is_never_stable():
    module, symbols = chain(0, 1 + sp.cos(t / 10) / 100)
    values = np.random.default_rng(0).integers(1, 10, (5, 300))
    assert not module.floquet(params=dict(zip(symbols, values, strict=True))).stable.any()


@pytest.mark.parametrize("coupling", [0, 1])
@pytest.mark.parametrize("n", [2, 3])
def test_a_slow_mode_is_judged_apart_from_a_very_fast_one(n, coupling):
    drift = sp.diag(*[-1e12] * (n - 1), a) + coupling * (sp.ones(n) - sp.eye(n))
    module = mg.build(mg.System(drift, Q=np.eye(n), params={a: 0}))
    assert module.floquet(params={a: [1e-3, -1e-3]}).stable.tolist() == [False, True]
    assert_allclose(module.steady(params={a: -1e-3}).cov[0, -1, -1], 500, 1e-6)


@pytest.mark.parametrize("fast", [1e9, 1e12])
def test_likewise_in_a_periodic_system(fast):
    module = mg.build(mg.System(sp.diag(-fast * (2 + sp.sin(t)), a), params={a: 0}))
    with warnings.catch_warnings(action="ignore"):  # The fast exponent is out of reach.
        assert module.floquet(params={a: [1e-3, -1e-3, 0]}).stable.tolist() == [False, True, True]


@settings(max_examples=30)
@given(seed=st.integers(0, 2**32), which=st.integers(0, 5))
def test_stability_does_not_depend_on_units_order_or_basis(seed, which):
    turn, free, damped = [[0, 1], [-1, 0]], [[0, 1], [0, 0]], [[-1, 1], [0, -1]]
    blocks, stable = [
        ([turn, turn], True),
        ([turn, 0, 0], True),
        ([damped, turn], True),
        ([free, turn], False),
        ([damped, free], False),
        ([np.kron(np.eye(2), turn) + np.eye(4, k=2)], False),
    ][which]
    random = np.random.default_rng(seed)
    basis = np.diag(10.0 ** random.integers(-6, 6, 4)) @ np.linalg.qr(random.normal(size=(4, 4)))[0]
    drift = (
        basis @ linalg.block_diag(*blocks) @ np.linalg.inv(basis) * 10.0 ** random.integers(-9, 9)
    )
    entries = sp.MatrixSymbol("L", 4, 4)
    module = mg.build(mg.System(entries, params={entries: np.eye(4)}))
    assert module.floquet(params={"L": drift}).stable == stable


@pytest.mark.parametrize(
    "change",
    [
        2 * (1 + sp.tanh(t - 100)),
        sp.exp(-((t - 1e6) ** 2)),
        sp.Heaviside(t**2 - 1e10),
        sp.floor(t / 1000),
        mg.table([0, 300, 301, 302, 1000], [0, 0, 1, 0, 0]) * mg.table([0, 1e3], [1, 1]),
    ],
    ids=lambda change: "",
)
def test_a_given_period_is_refused_if_the_coefficients_change_later(change):
    module = mg.build(mg.System(-1 - sp.sin(t) / 2 + change))
    with pytest.raises(mg.ModelError, match="period"):
        module.floquet(period=2 * np.pi)
