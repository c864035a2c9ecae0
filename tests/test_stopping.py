"""First passage: when and where paths meet `until`."""

import numpy as np
import pytest
import sympy as sp
from scipy import stats
from scipy.integrate import quad
from scipy.special import erf, erfcx, ive

import magnusgen as mg
from reference import SIGMAS

t = mg.t
x, v, y = sp.symbols("x v y", real=True)
PATHS = 200_000


def assert_fraction(found, expected, paths):
    assert abs(found - expected) < SIGMAS * np.sqrt(expected * (1 - expected) / paths)


@pytest.mark.parametrize(
    "parts", [{"f": 1, "until": x >= 1}, {"until": x > 1 - t}], ids=["drift", "moving barrier"]
)
def test_first_passage_follows_the_inverse_gaussian_law(parts):
    module = mg.build(mg.System(0, Q=1, states=[x], **parts))
    call = {"paths": 10**6, "seed": 0, "dt": 0.05}
    run = module.simulate([0], [0, 0.5, 1], **call)
    summed = module.statistics([0], [0, 0.5, 1], **call)
    stopped = np.isfinite(run.hit_time)
    assert stopped.mean() == pytest.approx(0.6681, rel=0.005)
    for time in (0.12, 0.33, 1):  # not only at the ends of steps
        assert_fraction((run.hit_time <= time).mean(), stats.invgauss.cdf(time, 1), len(stopped))
    np.testing.assert_allclose(summed.survival, (run.hit_time[:, None] > run.t).mean(0))
    barrier = 1 if "f" in parts else 1 - run.hit_time[stopped]
    np.testing.assert_allclose(run.z[stopped, -1, 0], barrier, atol=1e-12)


def test_the_mean_first_passage_time_of_an_ornstein_uhlenbeck_process():
    module = mg.build(mg.System(-1, C=1, states=[x], until=x >= 1))
    times = module.simulate([0], [0, 100], paths=200_000, seed=0, dt=0.01).hit_time
    exact = quad(lambda s: np.sqrt(np.pi / 2) * erfcx(-s / np.sqrt(2)), 0, 1)[0]
    assert abs(times.mean() - exact) < SIGMAS * stats.sem(times)


def test_two_barriers_and_an_integral_that_stops_with_the_path():
    model = mg.System(
        0, Q=1, states=[x], until=sp.Abs(x) >= 1, observables={"clock": sp.Integral(1, t)}
    )
    run = mg.build(model).simulate([0.5], [0, 30], paths=200_000, seed=0, dt=0.05)
    assert_fraction((run.z[:, -1, 0] > 0).mean(), 0.75, run.paths)
    assert abs(run.hit_time.mean() - 0.75) < SIGMAS * stats.sem(run.hit_time)
    np.testing.assert_allclose(run.observables["clock"][:, -1], run.hit_time)


def test_a_barrier_that_noise_does_not_drive():
    module = mg.build(mg.System([[0, 1], [0, 0]], states=[x, v], until=x >= 1))
    run = module.simulate([[0, 3], [2, 0], [0, -1]], [0, 1], dt=0.1)
    assert run.hit_time == pytest.approx([1 / 3, 0, np.inf])
    assert run.z[:, -1, 0] == pytest.approx([1, 2, -1])


def test_a_barrier_may_be_written_through_any_function():
    module = mg.build(mg.System(0, 1, Q=1, states=[x], until=sp.exp(x) >= sp.E))
    run = module.statistics([0], [0, 1], paths=10**6, seed=0, dt=0.05)
    assert 1 - run.survival[-1] == pytest.approx(0.6681, rel=0.005)
    module = mg.build(mg.System(0, Q=1, states=[x], until=x**2 >= 1))
    times = module.simulate([0], [0, 30], paths=400_000, seed=0, dt=0.05).hit_time
    assert abs(times.mean() - 1) < SIGMAS * stats.sem(times)


def within(distance, time=1.0):
    """The chance that a Wiener process has not yet gone that far."""
    return erf(distance / np.sqrt(2 * time))


@pytest.mark.parametrize(
    ("noise", "until", "dt", "survival"),
    [
        ([1, 0], (x >= 1) & (t <= 0.5), 0.01, within(1, 0.5)),
        ([1, 0], (x >= 1) & (t <= 0.53), 0.25, within(1, 0.53)),
        ([1, 0], sp.Abs(x - 1) <= 0.01, 0.05, within(0.99)),
        ([1, 0], (x - 1) ** 2 <= 1e-4, 0.05, within(0.99)),
        ([1, 0], sp.exp(-1e4 * (x - 1) ** 2) > sp.exp(-1), 0.05, within(0.99)),
        ([1, 0], (x >= 1) | (2 * x >= 2.01), 0.25, within(1)),
        ([1, 0], sp.log(1 - x) < -5, 0.1, within(1 - np.exp(-5))),
        ([1, 1], sp.Max(x, y) >= 1, 0.25, within(1) ** 2),
        ([sp.Piecewise((1, t < 0.53), (0, True)), 0], x >= 1, 0.25, within(1, 0.53)),
        ([sp.exp(-(((t - 0.4) / 0.01) ** 2)) * 10, 0], x >= 1, 0.25, within(1, np.sqrt(np.pi / 2))),
    ],
    ids=str,
)
def test_survival_under_any_condition(noise, until, dt, survival):
    module = mg.build(mg.System(sp.zeros(2), Q=sp.diag(*noise), states=[x, y], until=until))
    found = module.statistics([0, 0], [0, 1], paths=PATHS, seed=0, dt=dt).survival[-1]
    assert_fraction(found, survival, PATHS)


def test_a_part_that_never_holds_stops_nothing():
    model = mg.System(sp.zeros(2), Q=[20, 0], states=[x, y], until=(x >= 120) & (y >= 1))
    run = mg.build(model).statistics([100, 0.9], [0, 1], paths=10_000, seed=0, dt=0.01)
    assert run.survival[-1] == 1


def test_a_corner_is_met_at_any_step():
    """The survival outside a quadrant falls as a series of Bessel functions."""
    module = mg.build(mg.System(sp.zeros(2), Q=sp.eye(2), states=[x, y], until=(x > 0) & (y > 0)))
    orders = np.arange(1, 40, 2)
    terms = ive((orders / 1.5 - 1) / 2, 0.125) + ive((orders / 1.5 + 1) / 2, 0.125)
    exact = np.sqrt(1 / np.pi) * (terms * np.sin(orders * np.pi / 2) / orders).sum()
    found = module.statistics([-0.5, -0.5], [0, 1], paths=PATHS, seed=0, dt=1).survival[-1]
    assert_fraction(found, exact, PATHS)


@pytest.mark.parametrize(("until", "time"), [(x < 0, 40), (x <= 0, 0)])
def test_a_throw_from_the_ground(until, time):
    module = mg.build(mg.System([[0, 1], [0, 0]], f=[0, -0.5], states=[x, v], until=until))
    assert module.simulate([0, 10], [0, 50], dt=0.03).hit_time == pytest.approx(time, rel=1e-4)


def test_noise_leaves_a_strict_barrier_at_once():
    module = mg.build(mg.System(0, Q=1, states=[x], until=x < 0))
    assert module.simulate([0], [0, 1], paths=100, seed=0, dt=0.1).hit_time.max() == 0


def test_a_thin_band_stops_a_path_without_noise():
    module = mg.build(mg.System(0, f=1, states=[x], until=(x - 1.03) ** 2 <= 1e-6))
    assert module.simulate([0], [0, 2], dt=0.25).hit_time == pytest.approx(1.029, rel=1e-7)


@pytest.mark.parametrize("dt", [0.05, 0.5])
def test_where_paths_meet_a_curved_wall(dt):
    """By optional stopping, ⟨y²⟩ = 0.09 ⟨τ⟩, and τ = 1 + y²."""
    model = mg.System(sp.zeros(2), f=[1, 0], Q=[0, 0.3], states=[x, y], until=x >= 1 + y**2)
    along, across = mg.build(model).simulate([0, 0], [0, 40], paths=PATHS, seed=0, dt=dt).z[:, -1].T
    assert abs(np.mean(across**2) - 0.09 / 0.91) < SIGMAS * stats.sem(across**2)
    np.testing.assert_allclose(along, 1 + across**2, atol=1e-6)


def test_the_state_along_a_flat_wall_keeps_its_noise():
    model = mg.System(sp.zeros(2), f=[1, 0], Q=sp.eye(2), states=[x, y], until=x >= 0.3)
    across = mg.build(model).simulate([0, 0], [0, 40], paths=PATHS, seed=0, dt=1).z[:, -1, 1]
    assert abs(np.mean(across**2) - 0.3) < SIGMAS * stats.sem(across**2)


def test_a_large_system_stops_as_a_small_one_does():
    states = sp.symbols("z:10", real=True)
    model = mg.System(
        sp.zeros(10),
        Q=sp.eye(10),
        force=[1] * 10,
        states=states,
        until=states[7] >= 1,
        observables={"clock": sp.Integral(1, t)},
    )
    run = mg.build(model).simulate(np.zeros(10), [0, 1], paths=50_000, seed=0, dt=0.1)
    assert_fraction(np.isfinite(run.hit_time).mean(), stats.invgauss.cdf(1, 1), run.paths)
    np.testing.assert_allclose(run.observables["clock"][:, -1], np.minimum(run.hit_time, 1))
