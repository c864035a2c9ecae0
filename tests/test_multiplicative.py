"""Multiplicative noise, against closed forms and scipy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import magnusgen as mg

t = mg.t
s, v, x, y = (sp.Function(name)(t) for name in "svxy")
one, two = mg.noise("one"), mg.noise("two")
r, sigma = sp.symbols("r sigma", real=True)
SENSES = [("ito", 0), ("stratonovich", 0.5)]  # with the share of σ² that each adds to Itô's rate
coarse = pytest.mark.filterwarnings("ignore::magnusgen.AccuracyWarning")


def assert_mean(sample, want, bias=0):
    """To four standard errors, plus what a step of weak order 2 may cost."""
    assert abs(sample.mean() - want) < 4 * stats.sem(sample) + bias


def price(sense="ito", **more):
    law = sp.Eq(s.diff(t), r * s + sigma * s * one)
    return mg.build(mg.equations(law, sense=sense, params={r: 0.05, sigma: 0.4}, **more))


def population(sense="ito"):
    return mg.build(
        mg.equations(sp.Eq(x.diff(t), x - x**2 + sigma * x * one), sense=sense, params={sigma: 0.6})
    )


def short_rate(kappa, theta, size):
    return mg.build(
        mg.equations(sp.Eq(v.diff(t), kappa * (theta - v) + size * sp.sqrt(v) * one), sense="ito")
    )


def heston(rate, kappa, theta, size, rho, **more):
    return mg.build(
        mg.equations(
            [
                sp.Eq(
                    s.diff(t), rate * s + sp.sqrt(v) * s * (rho * one + np.sqrt(1 - rho**2) * two)
                ),
                sp.Eq(v.diff(t), kappa * (theta - v) + size * sp.sqrt(v) * one),
            ],
            sense="ito",
            **more,
        )
    )


@pytest.mark.parametrize("sense, share", SENSES)
def test_geometric_brownian_motion_has_exact_moments(sense, share):
    times, z = np.array([0, 0.1, 1, 10]), sp.Symbol("z", real=True)
    mean = 100 * np.exp((0.05 + share * 0.16) * times)
    for module in price(sense), mg.build(mg.System(0.05, Q=0.4 * z, states=[z], sense=sense)):
        found = module.moments([100], times)
        assert_allclose(found.mean[:, 0], mean, rtol=1e-7)
        assert_allclose(found.cov[:, 0, 0], mean**2 * np.expm1(0.16 * times), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("sense, share", SENSES)
def test_geometric_brownian_paths_are_exact_with_no_step(sense, share):
    times = np.array([0, 0.01, 1, 30])
    z = price(sense).simulate([100], times, paths=200_000, seed=0, params={sigma: 1.5}).z[..., 0]
    gaps = np.diff(times)
    normals = (np.diff(np.log(z)) - (0.05 + (share - 0.5) * 1.5**2) * gaps) / (1.5 * np.sqrt(gaps))
    assert min(stats.kstest(column, "norm").pvalue for column in normals.T) > 1e-5
    assert_allclose(np.corrcoef(normals.T), np.eye(3), atol=0.01)


@pytest.mark.parametrize("dt", [None, 0.05])
def test_kubos_oscillator_loses_its_phase_and_keeps_its_norm(dt):
    module = mg.build(
        mg.equations(
            [sp.Eq(x.diff(t), -(2 + one) * y), sp.Eq(y.diff(t), (2 + one) * x)],
            sense="stratonovich",
        )
    )
    times = np.arange(5.0)
    mean = np.exp(-times / 2)[:, None] * np.c_[np.cos(2 * times), np.sin(2 * times)]
    assert_allclose(module.moments([1, 0], times).mean, mean, atol=1e-7)
    z = module.simulate([1, 0], times, paths=50_000, seed=0, dt=dt).z
    assert_allclose(np.linalg.norm(z, axis=-1), 1, rtol=1e-12)
    assert_allclose(z.mean(0), mean, atol=4 / np.sqrt(len(z)))


def test_a_random_frequency_heats_an_oscillator_and_then_destabilises_it():
    law = sp.Eq(x.diff(t, 2) + 0.5 * x.diff(t) + (4 + sigma * one) * x, 3 * two)
    module = mg.build(mg.equations(law, sense="ito", params={sigma: 1}))
    assert_allclose(module.steady().cov[0], np.diag([1, 4]) * 9 / (2 * 0.5 * 4 - 1), atol=1e-7)
    sizes = [1, 1.99, 2.01, 3]  # The threshold is at σ² = 2 × damping × stiffness.
    found = module.floquet(params={sigma: sizes})
    growth = [
        np.linalg.eigvals([[0, 2, 0], [-4, -0.5, 1], [size**2, -8, -1]]).real.max()
        for size in sizes
    ]
    assert_allclose(found.mean_square_growth, growth, atol=1e-7)
    assert list(found.stable) == [True, True, False, False]
    assert_allclose(found.exponents.real, -0.25, rtol=1e-7)  # The mean decays all the same.
    with pytest.raises((ValueError, mg.IntegrationError), match="grow"):
        module.steady(params={sigma: 3})


@pytest.mark.parametrize("sense, share", SENSES)
def test_coefficients_that_vary_in_time_agree_with_the_moment_equations(sense, share):
    z = sp.Matrix(sp.symbols("a b", real=True))
    L, f = sp.Matrix([[0, 1], [-2 - sp.sin(t), -0.5]]), sp.Matrix([0, sp.cos(3 * t)])
    B, q = sp.Matrix([[0.3, 0], [sp.cos(t) / 2, -0.2]]), sp.Matrix([0.1, t / 4])
    module = mg.build(
        mg.System(L, f, Q=(B * z + q).row_join(sp.Matrix([0, 0.7])), states=list(z), sense=sense)
    )
    numbers = sp.lambdify(t, [L + share * B * B, f + share * B * q, B, q])

    def rates(time, u):
        (L, f, B, q), mean, cov = numbers(time), u[:2], u[2:].reshape(2, 2)
        noise = B @ mean + q[:, 0]
        return np.r_[
            L @ mean + f[:, 0],
            (
                L @ cov + cov @ L.T + B @ cov @ B.T + np.outer(noise, noise) + np.diag([0, 0.49])
            ).ravel(),
        ]

    times, cov0 = [0.5, 1, 2.5, 6], np.array([[0.2, 0.1], [0.1, 0.3]])
    want = integrate.solve_ivp(
        rates, (0.5, 6), np.r_[1, -1, cov0.ravel()], "DOP853", times, rtol=1e-12, atol=1e-12
    ).y.T
    found = module.moments([1, -1], times, cov0=cov0)
    assert_allclose(np.c_[found.mean, found.cov.reshape(-1, 4)], want, rtol=1e-6, atol=1e-7)


def test_a_square_root_process_has_exact_moments():
    module, times = short_rate(0.5, 0.04, 0.3), np.array([0, 0.2, 1, 8])
    found, decay = module.moments([0.1], times), np.exp(-0.5 * times)
    assert_allclose(found.mean[:, 0], 0.04 + 0.06 * decay, rtol=1e-7)
    assert_allclose(
        found.cov[:, 0, 0],
        0.09 / 0.5 * (1 - decay) * (0.1 * decay + 0.02 * (1 - decay)),
        rtol=1e-7,
        atol=1e-14,
    )
    assert_allclose(
        [module.steady().mean[0, 0], module.steady().cov[0, 0, 0]], [0.04, 0.04 * 0.09], rtol=1e-7
    )


@coarse
@pytest.mark.parametrize("size, start", [(0.25, 0.04), (1.0, 0.04), (1.0, 0)])
def test_a_square_root_process_that_reaches_zero_stays_above_it_without_bias(size, start):
    """Feller's condition is size ≤ 0.2. At 1, Euler's rule clipped at 0 doubles the mean."""
    z = (
        short_rate(0.5, 0.04, size)
        .simulate([start], np.linspace(0, 2, 11), paths=400_000, seed=0, dt=0.05)
        .z[..., 0]
    )
    assert z.min() >= 0
    scale = size**2 * (1 - np.exp(-1)) / 2
    law = stats.ncx2(0.08 / size**2, start * np.exp(-1) / scale, scale=scale)
    assert_mean(z[:, -1], law.mean(), bias=0.005 * law.mean())
    assert_mean(z[:, -1] ** 2, law.moment(2), bias=0.01 * law.moment(2))
    laplace = (1 + 4 * scale) ** (-0.04 / size**2) * np.exp(
        -2 * start * np.exp(-1) / (1 + 4 * scale)
    )
    assert_mean(np.exp(-2 * z[:, -1]), laplace, bias=5e-4)


@coarse
def test_heston_calls_have_the_prices_of_their_fourier_formula():
    rate, kappa, theta, size, rho, start, strikes = (
        0.03,
        2,
        0.04,
        0.5,
        -0.7,
        0.06,
        (0, 90, 100, 125),
    )

    def lewis(k, strike):
        b = kappa - rho * size * (1j * k + 0.5)
        d = np.sqrt(b**2 + size**2 * (k**2 + 0.25))
        g, e = (b - d) / (b + d), np.exp(-d)
        power = kappa * theta * (b - d - 2 * np.log((1 - g * e) / (1 - g))) + start * (b - d) * (
            1 - e
        ) / (1 - g * e)
        return (
            np.sqrt(100 * strike)
            * np.exp(power / size**2 + 1j * k * (np.log(100 / strike) + rate) - rate / 2).real
            / (k**2 + 0.25)
        )

    calls = {f"at{strike}": sp.exp(-rate * t) * sp.Max(s - strike, 0) for strike in strikes}
    found = heston(rate, kappa, theta, size, rho, observables=calls).statistics(
        [100, start], [0, 1], paths=1_000_000, seed=0, dt=0.1
    )
    for strike, name in zip(strikes, calls, strict=True):
        want = 100 - (strike and integrate.quad(lewis, 0, 300, (strike,), limit=200)[0] / np.pi)
        assert (
            abs(found.observables[name].mean[-1] - want)
            < 4 * found.observables[name].stderr[-1] + 0.02
        )


@pytest.mark.parametrize("sense, share", SENSES)
def test_a_logistic_population_settles_into_a_gamma_law(sense, share):
    z = population(sense).simulate([1], [0, 20], paths=100_000, seed=0, dt=0.05).z[:, -1, 0]
    law = stats.gamma(2 / 0.36 - 1 + 2 * share, scale=0.18)
    assert_mean(z, law.mean(), bias=0.002)
    assert_mean(z**2, law.moment(2), bias=0.004)
    assert stats.kstest(z, law.cdf).statistic < 0.009


@coarse
def test_noises_that_do_not_commute_have_weak_order_two():
    """At this step, rules of order 2 miss ⟨x²⟩ by 0.003. Those of order 1 miss it by 0.03 or more:
    Euler's, Heun's, one exponential of both noises, and their flows in a fixed order."""
    module = mg.build(
        mg.equations([sp.Eq(x.diff(t), y * one), sp.Eq(y.diff(t), x * two)], sense="ito")
    )
    z = module.simulate([1, 0], [1], t0=0, paths=4_000_000, seed=0, dt=1 / 8).z[:, 0]
    assert_mean(z[:, 0] ** 2, np.cosh(1), bias=0.008)
    assert_mean(z[:, 1] ** 2, np.sinh(1), bias=0.008)


def test_a_price_reaches_a_barrier_when_its_logarithm_would():
    """Looking only at the ends of the steps would miss by 0.03."""
    run = price(until=s >= 130).simulate([100], [0, 2], paths=200_000, seed=0, dt=0.01)
    gap, drift = np.log(1.3), 0.05 - 0.08
    for time in 0.25, 1, 2:
        normal = stats.norm(drift * time, 0.4 * np.sqrt(time))
        assert_mean(
            1.0 * (run.hit_time <= time),
            normal.sf(gap) + np.exp(2 * drift * gap / 0.16) * normal.cdf(-gap),
            bias=0.003,
        )
    stopped = np.isfinite(run.hit_time)
    assert_allclose(run.z[stopped, -1, 0], 130, rtol=1e-6)
    assert run.z[~stopped].max() < 130


def test_a_seed_fixes_each_path_however_the_run_is_shared_out():
    module = population()

    def run(seed=7, **more):
        return module.simulate([1], [0, 0.5, 1], seed=seed, dt=0.05, **more).z

    z = run(paths=5000)
    assert_array_equal(run(paths=5000, threads=1), z)
    assert_array_equal(run(paths=37), z[:37])
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(run(paths=5000, executor=pool), z)
    assert not np.isin(run(seed=8, paths=100)[:, -1], z[:, -1]).any()
    assert_allclose(
        module.statistics([1], [0, 0.5, 1], paths=5000, seed=7, dt=0.05).mean, z.mean(0), rtol=1e-10
    )
    swept = run(params={sigma: np.tile([0.6, 0], 2500)})
    assert_array_equal(swept[::2], z[::2])
    assert_allclose(swept[1::2], 1, atol=2e-3)  # Without noise it stays at its capacity.


def test_a_sweep_of_moments_adds_a_leading_axis():
    sizes = np.array([0, 0.2, 1])
    found = price("stratonovich").moments([1], [0, 2], params={sigma: sizes})
    assert_allclose(found.mean[:, 1, 0], np.exp(0.1 + sizes**2), rtol=1e-7)
    assert_allclose(
        found.cov[:, 1, 0, 0],
        np.exp(0.2 + 2 * sizes**2) * np.expm1(2 * sizes**2),
        rtol=1e-7,
        atol=1e-14,
    )


def test_the_sense_changes_nothing_for_additive_noise():
    law = sp.Eq(x.diff(t), -x + (1 + t) * one)
    plain = mg.build(mg.equations(law))
    for sense, _ in SENSES:
        module = mg.build(mg.equations(law, sense=sense))
        assert_array_equal(
            module.simulate([1], [0, 1], paths=9, seed=0).z,
            plain.simulate([1], [0, 1], paths=9, seed=0).z,
        )
        assert_array_equal(module.transition(0, 1).cov, plain.transition(0, 1).cov)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: mg.equations(sp.Eq(x.diff(t), x * one)), ["multiplicative", "sense="]),
        (lambda: mg.System(0, Q=r, states=[r]), ["multiplicative", "sense="]),
        (lambda: price("kinetic"), ["ito", "stratonovich"]),
        (lambda: population().simulate([1], [0, 1]), ["dt"]),
        (
            lambda: mg.build(
                mg.equations([x.diff(t) - y * one, y.diff(t) - x * two], sense="ito")
            ).simulate([1, 0], [0, 1]),
            ["dt"],
        ),
        (lambda: population().moments([1], [0, 1]), ["x**2", "statistics"]),
        (lambda: population().steady(), ["x**2", "statistics"]),
        (lambda: heston(0, 2, 0.04, 0.5, 0).moments([100, 0.04], [0, 1]), ["statistics"]),
        (lambda: price().transition(0, 1), ["Gaussian"]),
        *[
            (
                lambda name=name: getattr(price(outputs={"quote": s}, R=1), name)(
                    [1], [0, 1], [1, 2]
                ),
                ["Gaussian"],
            )
            for name in ("loglike", "filter", "smooth", "fit")
        ],
    ],
)
def test_what_is_refused_is_named(call, words):
    with pytest.raises(ValueError) as error:
        call()
    assert all(word in str(error.value).replace("(t)", "") for word in words)
