"""Each kind of flow of a multiplicative noise, and what a run makes of it."""

import pickle
import warnings

import numba
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, stats

import magnusgen as mg
from test_multiplicative import assert_mean, coarse, heston, price, short_rate

t = mg.t
x, y, v = sp.symbols("x y v", real=True)
size = sp.Symbol("size", real=True)
quiet = pytest.mark.filterwarnings("error::magnusgen.AccuracyWarning")


def built(L, Q, states=(x,), sense="ito", **more):
    return mg.build(mg.System(L, Q=Q, states=states, sense=sense, **more))


def scheme_mean(module, z0, function, dt, steps, nodes=7):
    """⟨function⟩ under the module's own steps, by Gauss–Hermite quadrature over all its normals."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array(list(np.ndindex((nodes,) * module.step.normals)))
    p = module.parameters()
    z, w = [np.array(z0, float)], np.ones(1)
    for k in range(steps):
        z = [module.step(each, k * dt, dt, xi, p) for each in z for xi in points[grid]]
        w = np.outer(w, (weights / weights.sum())[grid].prod(1)).ravel()
    return w @ np.array([function(each) for each in z])


def generator_series(drift, Q, states, function, z0, h):
    """⟨function⟩ after a time h, to h³, from the powers of Itô's generator."""
    total, term = function, function
    for k in range(1, 4):
        gradient = sp.Matrix([term]).jacobian(states)
        term = (
            term.diff(t)
            + (gradient * drift)[0]
            + (Q.T * gradient.T.jacobian(states) * Q).trace() / 2
        )
        total += term * h**k / sp.factorial(k)
    return float(total.subs({**dict(zip(states, z0, strict=True)), t: 0}))


NOISES = {
    "nilpotent": [[y, 0], [0, x]],
    "series": [[x / 2 - y, 0], [x + 1, y * sp.cos(t + 1)]],
    "nonlinear": [[sp.sin(y), x * y / 2], [x**2 / 2, 0]],
    "shared root": [[-x * sp.sqrt(y), x * sp.sqrt(y)], [sp.sqrt(y) / 2, 0]],
    "two roots": [[sp.sqrt(x), y / 2], [-sp.sqrt(y) / 2, 0]],
}


@pytest.mark.parametrize("sense", ["ito", "stratonovich"])
@pytest.mark.parametrize("kind", NOISES)
def test_one_step_errs_as_the_cube_of_its_length(kind, sense):
    z, Q, L = sp.Matrix([x, y]), sp.Matrix(NOISES[kind]), sp.Matrix([[-1, t + 1], [0, -2]])
    force = sp.Matrix([-(x**2), 0])
    module = built(L, Q, [x, y], sense, f=[0, 1], force=force)
    drift = L * z + sp.Matrix([0, 1]) + force
    for j in range(2 * (sense != "ito")):
        drift += Q[:, j].jacobian(z) * Q[:, j] / 2
    function, start = x**3 + x * y**2, [1.2, 0.9]
    errors = [
        scheme_mean(module, start, sp.lambdify([[x, y]], function), h, 1)
        - generator_series(drift, Q, z, function, start, h)
        for h in (0.0004, 0.0002)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.2)


def test_the_weak_order_is_fitted_as_two_on_noises_that_do_not_commute():
    """A linear model's step maps second moments linearly, so many steps are a matrix power."""
    module = built(sp.zeros(2), NOISES["nilpotent"], [x, y])
    counts, errors = [4, 8, 16, 32], []
    for count in counts:
        one_step = np.array([scheme_mean(module, z, np.square, 1 / count, 1, 3) for z in np.eye(2)])
        errors.append(abs(np.linalg.matrix_power(one_step, count)[0, 0] - np.cosh(1)))
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-2, abs=0.1)


@quiet
def test_noise_that_varies_in_time_has_exact_paths():
    burst = 3 * sp.exp(-(((t - 7) * 20) ** 2))
    Q = [[x * (1 + sp.sin(5 * t)) / 4, 0], [y * t / 10, y * burst]]
    module = built(sp.diag(sp.cos(t), 0), Q, [x, y])
    logs = np.log(module.simulate([1, 1], [0, 10], paths=200_000, seed=0).z[:, -1])
    entries = sp.lambdify(t, sp.Matrix(Q).subs({x: 1, y: 1}))
    cov = integrate.quad_vec(lambda s: entries(s) @ entries(s).T, 0, 10, points=[7])[0]
    for i, j in (0, 0), (0, 1), (1, 1):
        assert_mean((logs - logs.mean(0))[:, [i, j]].prod(1), cov[i, j])
    for column, want in zip(logs.T, [np.sin(10), 0] - np.diag(cov) / 2, strict=True):
        assert_mean(column, want)
    assert scheme_mean(module, [1, 1], np.log, 10, 1, 1) == pytest.approx(
        [np.sin(10), 0] - np.diag(cov) / 2
    )


@coarse
def test_a_spin_keeps_its_length_in_any_units_and_at_any_step():
    z = sp.Matrix(sp.symbols("a b c", real=True))
    Q = sp.Matrix.hstack(*[3e5 * z.cross(sp.eye(3)[:, i]) for i in range(3)])
    module = built(1e11 * sp.Matrix([[0, -1, 0], [1, 0, 0], [0, 0, 0]]), Q, list(z), "stratonovich")
    for dt in 1e-9, 2e-13:
        run = (
            module.simulate([0, 0, 1e-23], [0, 50 * dt], paths=20_000, seed=0, dt=dt).z[:, -1]
            * 1e23
        )
        assert_allclose(np.linalg.norm(run, axis=1), 1, rtol=1e-12)
    assert_mean(run[:, 2], np.exp(-0.9), bias=0.002)


@quiet
def test_a_stiff_linear_drift_does_not_limit_the_step():
    module = built([[-1e7, 1e7], [0, -1]], [[100, 0], [0, y / 2]], [x, y], f=[0, 1])
    z = module.simulate([0, 2], [0, 1], paths=200_000, seed=0, dt=0.1).z[:, -1]
    mean = 1 + np.exp(-1)
    square = integrate.solve_ivp(
        lambda s, u: 2 + 2 * np.exp(-s) - 1.75 * u, (0, 1), [4], rtol=1e-9
    ).y[0, -1]
    assert_mean(z[:, 0], mean)
    assert_mean(z[:, 0] ** 2, square + 100**2 / 2e7, bias=0.002)
    assert_mean((z[:, 0] - z[:, 1]) ** 2, 100**2 / 2e7, bias=1e-6)


@pytest.mark.parametrize(
    "module, params",
    [
        (lambda: built(-1, size * sp.sin(x), params={size: 1}), {size: 3}),
        (lambda: built(-20, x, f=20), {}),
    ],
    ids=["strong noise", "damped noise"],
)
def test_a_step_that_is_too_long_for_the_noise_gets_a_warning_with_one_that_will_do(module, params):
    module = module()
    with pytest.warns(mg.AccuracyWarning, match="the noise.*'x'.*take dt=") as caught:
        module.statistics([1], [0, 2], paths=2000, seed=0, dt=0.25, params=params)
    dt = float(str(caught[0].message).split("dt=")[1].split(";")[0])
    with warnings.catch_warnings(action="error"):
        module.statistics([1], [0, 2], paths=2000, seed=0, dt=dt, params=params)


@coarse
def test_square_roots_that_share_noises_stay_above_zero_and_keep_their_moments():
    Q = [[0.6 * sp.sqrt(x), -0.8 * x**0.5], [sp.sqrt(size * y), 0]]
    module = built([[-1, 0.5], [0, -1]], Q, [x, y], f=[0, 0.05], params={size: 2})
    z = module.simulate([0.1, 0], [0, 1, 2], paths=200_000, seed=0, dt=0.05).z
    assert z.min() >= 0
    assert_mean(z[:, -1, 1], 0.05 * -np.expm1(-2))
    assert_mean(z[:, -1, 1] ** 2, (0.05 + 0.05**2) * np.expm1(-2) ** 2, bias=1e-4)
    assert_mean(z[:, -1, 0], 0.1 * np.exp(-2) + 0.025 * (1 - 3 * np.exp(-2)))
    silent = module.simulate([0.1, 0], [0, 2], seed=0, dt=0.05, params={size: 0}).z
    assert_allclose(silent[0, -1, 1], 0.05 * -np.expm1(-2))


@coarse
def test_a_population_that_dies_out_stays_at_zero_beside_a_force():
    z = (
        built(0, sp.sqrt(x), force=[-(x**2)])
        .simulate([3], [0, 5, 9], paths=5000, seed=0, dt=0.2)
        .z[..., 0]
    )
    assert z.min() == 0 and not z[z[:, 1] == 0, 2].any()
    plain = built(0, sp.sqrt(x)).simulate([1], [0, 2], paths=100_000, seed=0, dt=0.01).z[:, 1, 0]
    assert_mean(1.0 * (plain == 0), np.exp(-1), bias=0.004)  # Feller's chance of extinction


def test_a_reaction_conserves_its_molecules():
    module = built([[-1, 0], [1, 0]], [-sp.sqrt(x), sp.sqrt(x)], [x, y])
    z = module.simulate([20, 0], [0, 1], paths=100_000, seed=0, dt=0.05).z[:, -1]
    assert_allclose(z.sum(1), 20, rtol=1e-12)
    assert_mean((z[:, 0] - 20 / np.e) ** 2, 20 * np.exp(-1) * -np.expm1(-1), bias=0.002)


def test_a_negative_number_under_a_root_counts_as_zero_and_is_reported_if_frequent():
    module = built(-2 * size, sp.sqrt(x * (1 - x)), f=size, params={size: 3})
    with warnings.catch_warnings(action="error"):
        z = module.simulate([0.5], [0, 3], paths=50_000, seed=0, dt=0.01).z[:, -1, 0]
    assert stats.kstest(z, stats.beta(6, 6).cdf).pvalue > 1e-4
    with pytest.warns(mg.AccuracyWarning, match=r"under a root \(x\*\(1 - x\)\)"):
        z = module.simulate([0.5], [0, 3], paths=20_000, seed=0, dt=0.01, params={size: 0.02}).z
    assert_mean(z[:, -1, 0], 0.5)
    with pytest.warns(mg.AccuracyWarning, match="negative"):
        short_rate(1, -1, 1).moments([0], [0, 1])


@coarse
def test_a_noise_whose_root_is_clipped_moves_nothing():
    module = built(sp.zeros(2), [x * sp.sqrt(y), 0], [x, y])
    assert_allclose(module.simulate([3, -1], [0, 1], seed=0, dt=0.1).z[0, -1], [3, -1])


def test_another_function_outside_its_domain_is_named_with_the_time():
    with pytest.raises(mg.IntegrationError, match=r"log\(x\), at t = 1\.[01]"):
        built(0, sp.log(x) / 1000, f=-1).simulate([1], [0, 2], seed=0, dt=0.1)


@pytest.mark.parametrize("n", [3, 12])
def test_many_states_and_noises(n):
    z = sp.Matrix(sp.symbols(f"z:{n}", real=True))
    L = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    module = built(L, sp.diag(*z / 2), list(z))
    start = np.arange(1.0, n + 1)
    rates = np.kron(L, np.eye(n)) + np.kron(np.eye(n), L) + np.diag(np.eye(n).ravel()) / 4
    mean = linalg.expm(L) @ start
    cov = (linalg.expm(rates) @ np.kron(start, start)).reshape(n, n) - np.outer(mean, mean)
    assert_allclose(module.moments(start, [0, 1]).cov[-1], cov, rtol=1e-6, atol=1e-8)
    found = module.statistics(start, [0, 1], paths=100_000, seed=0, dt=0.05)
    assert (abs(found.mean[-1] - mean) < 4 * found.stderr[-1]).all()
    assert_allclose(found.std[-1] ** 2, np.diag(cov), rtol=0.03)
    few, many = (module.simulate(start, [0, 1], paths=k, seed=0, dt=0.2).z for k in (2, 300))
    assert_array_equal(few, many[:2])


def test_a_tiny_spread_about_a_large_mean_keeps_its_digits_or_says_so():
    found = price().moments([1e12], [0, 3], params={"sigma": 1e-9})
    assert_allclose(found.cov[-1, 0, 0], 1e24 * np.exp(0.3) * 3e-18, rtol=1e-7)
    with pytest.warns(mg.AccuracyWarning, match="rounding"):
        built(-1, x - 1e9, f=1e9).moments([1e9 + 1], [0, 1])


def test_mean_square_growth_of_a_periodic_system_ignores_its_forcing():
    module = built(-1 + sp.sin(t), size * sp.cos(t) * x, f=sp.exp(-t), params={size: 1})
    found = module.floquet(params={size: [1, 1.9, 2.1]})
    assert_allclose(found.mean_square_growth, -2 + np.array([1, 1.9, 2.1]) ** 2 / 2, atol=1e-7)
    assert_allclose(found.exponents[:, 0], -1, atol=1e-7)
    assert list(pickle.loads(pickle.dumps(found)).stable) == [True, True, False]
    assert mg.build(mg.System(-3, Q=1)).floquet().mean_square_growth == pytest.approx(-6)


def test_moments_start_in_the_steady_law_and_paths_do_not():
    module = built(-1, x / 2, f=2 + sp.cos(t))
    late = module.moments([0], [0, 20 * np.pi + 1])
    assert_allclose(module.moments("steady", [0, 1]).cov[-1], late.cov[-1], rtol=1e-7)
    assert_allclose(module.steady([1]).mean[0], 2 + (np.cos(1) + np.sin(1)) / 2, rtol=1e-7)
    for call in lambda: module.simulate("steady", [0, 1], dt=0.1), lambda: module.psd([1]):
        with pytest.raises(mg.ModelError, match="(steady|psd).*multiplicative"):
            call()


@quiet
def test_tables_path_integrals_and_a_late_origin():
    origin = 1.7e9
    volatility = mg.table(name="sigma", kind="step")
    module = built(0, volatility * x, observables={"area": sp.Integral(x**2, t)})
    signals = {"sigma": (origin + np.array([0, 0.33, 1]), [0.2, 0.6, 0.6])}
    given = {"z0": [1], "times": [origin, origin + 1], "signals": signals}
    first, second = np.expm1(0.04 * 0.33), np.expm1(0.36 * 0.67)
    assert_allclose(module.moments(**given).cov[-1], (1 + first) * (1 + second) - 1, rtol=1e-6)
    area = module.simulate(**given, paths=200_000, seed=0, dt=0.1).observables["area"][:, -1]
    assert_mean(area, first / 0.04 + (1 + first) * second / 0.36, bias=1e-4)


def test_a_long_run_with_coefficients_that_vary():
    module = built(-1, (1 + sp.cos(t)) * x / 4, f=1 + sp.sin(t))
    found = module.statistics([1], [0, 10], paths=4000, seed=0, dt=0.001)
    assert abs(found.mean[-1, 0] - 1 - (np.sin(10) - np.cos(10)) / 2) < 4 * found.stderr[-1, 0]


def test_a_complex_amplitude_diffuses_in_phase():
    a = sp.Function("a", complex=True)(t)
    law = sp.Eq(a.diff(t), -sp.I * (2 + mg.noise("phase")) * a)
    module = mg.build(mg.equations(law, sense="stratonovich"))
    z = module.simulate([1, 0], [0, 1e4], paths=100, seed=0).z
    assert_allclose(np.linalg.norm(z, axis=-1), 1, rtol=1e-10)
    assert_allclose(module.moments([1, 0], [0, 1]).mean[-1] @ [1, 1j], np.exp(-0.5 - 2j), rtol=1e-7)


def test_step_runs_in_numba_and_says_how_many_normals_it_takes():
    module = price()
    step = module.step
    stepped = numba.njit(lambda z, xi, p: step(z, 0.0, 2.0, xi, p))
    found = stepped(np.array([3.0]), np.array([0.5]), module.parameters())
    assert_allclose(found, 3 * np.exp((0.05 - 0.08) * 2 + 0.4 * np.sqrt(2) * 0.5))
    module = heston(0, 2, 0.04, 0.5, -0.7)
    with pytest.raises(ValueError, match="xi of length 3"):
        module.step([100, 0.04], 0, 0.1, [0, 0], module.parameters())


def test_what_sympy_found_is_shown():
    s = sp.Function("s")(t)
    model = mg.equations(s.diff(t) - 2 * s * mg.noise("market"), sense="stratonovich")
    assert "In Itô's, the drift of s is 2*s" in str(model) and "close" in str(model)
    assert "flow of market" in repr(mg.derive(model)) and "exact" in repr(mg.derive(model))
    assert hasattr(mg.build(model), "flow_market")
    other = mg.System(sp.zeros(2), Q=NOISES["nonlinear"], states=[x, y], sense="ito")
    assert "do not commute" in str(other) and "do not close" in str(other)
    moved = mg.build(model.transform([[sp.exp(t)]]))
    assert_allclose(moved.moments([1], [0, 1]).mean[-1], np.exp(3), rtol=1e-7)
