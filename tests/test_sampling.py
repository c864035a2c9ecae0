"""Ensembles of linear systems: their law, the promise on seeds, and sweeps."""

import threading
import tracemalloc

import numpy as np
import pytest
import sympy as sp

import magnusgen as mg
import oscillator
import rotating_langevin
from reference import assert_moments, assert_sampled, solved

TIMES = np.linspace(0, 1, 6)


def chain(n):
    hop = sp.Matrix(n, n, lambda i, j: (j - i) * (abs(i - j) == 1))
    return mg.System(hop * (1 + mg.t) - sp.eye(n), np.arange(n), Q=np.tri(n) / n)


MODELS = {
    "one": mg.System(-1 - mg.t, Q=1),
    "oscillator": oscillator.model,
    "three": chain(3),
    "langevin": rotating_langevin.model,
    "eleven": chain(11),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@each_model
@pytest.mark.parametrize("spread", [0, 0.1])
def test_sampled_moments_match_scipy(model, spread):
    z0, cov0 = np.ones(model.n), spread * (1 + np.eye(model.n))
    run = mg.build(model).simulate(z0, TIMES, paths=100_000, seed=0, cov0=cov0 if spread else None)
    assert_sampled(run.z[:, -1], *solved(model, z0, [0, 1], cov0))


@each_model
def test_a_path_depends_only_on_the_seed_and_its_index(model):
    def run(**call):
        return mg.build(model).simulate(np.ones(model.n), TIMES, seed=7, **call).z

    whole = run(paths=150_001, threads=3)
    for paths, threads in [(1, 1), (5, 2), (129, 1), (150_001, 1)]:
        assert np.array_equal(run(paths=paths, threads=threads), whole[:paths])


@each_model
def test_statistics_are_those_of_the_paths(model):
    module, z0 = mg.build(model), np.random.default_rng(0).normal(size=(70_001, model.n))
    z, found = module.simulate(z0, TIMES, seed=3).z, module.statistics(z0, TIMES, seed=3)
    np.testing.assert_allclose(found.mean, z.mean(0), atol=1e-12)
    np.testing.assert_allclose(found.cov[-1], np.cov(z[:, -1].T), atol=1e-12)
    np.testing.assert_allclose(found.stderr, z.std(0, ddof=1) / np.sqrt(len(z)))
    assert np.array_equal(module.statistics(z0, TIMES, seed=3, threads=1).cov, found.cov)


@pytest.fixture(scope="module")
def module():
    return mg.build(oscillator.model)


def test_a_drawn_seed_is_reported(module):
    first, second = (module.simulate([1, 1], TIMES) for _ in range(2))
    assert first.seed != second.seed and first.z.shape == (1, 6, 2)
    assert np.array_equal(module.simulate([1, 1], TIMES, seed=first.seed).z, first.z)


def test_a_run_may_start_before_its_first_output(module):
    assert_moments(
        module.moments([1, 1], [1.0], t0=0.5), *solved(oscillator.model, [1, 1], [0.5, 1])
    )
    late = module.simulate([1, 1], TIMES[1:], t0=0, paths=3, seed=0)
    assert np.array_equal(late.z, module.simulate([1, 1], TIMES, paths=3, seed=0).z[:, 1:])


def test_a_run_of_no_length(module):
    assert module.simulate([1, 2], [3.0]).z.tolist() == [[[1, 2]]]
    assert module.statistics([1, 2], [3.0], paths=2).mean.tolist() == [[1, 2]]
    assert module.moments([1, 2], [3.0], cov0="C").cov.tolist() == [[[0.04, 0], [0, 0.05]]]
    assert module.transition(3, 3).S.tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("dt", [None, 0.05])
def test_a_path_of_a_sweep_is_that_of_a_plain_run(module, dt):
    gammas, call = np.linspace(1, 3, 300), {"seed": 5, "dt": dt, "cov0": "C"}
    swept = module.simulate([1, 1], TIMES, params={"gamma": gammas, "omega": 2}, **call)
    for i in (0, 130, 299):
        plain = module.simulate(
            [1, 1], TIMES, paths=300, params={"gamma": gammas[i], "omega": 2}, **call
        )
        assert np.array_equal(swept.z[i], plain.z[i])


def test_a_sweep_is_a_leading_axis_of_moments(module):
    omegas = np.linspace(0, 3, 500)
    found = module.moments([1, 1], TIMES, params={"omega": omegas})
    assert found.cov.shape == (500, 6, 2, 2)
    for i in (0, 499):
        mean, cov = solved(oscillator.model, [1, 1], [0, 1], params={oscillator.omega: omegas[i]})
        np.testing.assert_allclose(found.mean[i, -1], mean, rtol=1e-7)
        np.testing.assert_allclose(found.cov[i, -1], cov, atol=1e-9)


def test_variances_survive_a_huge_mean():
    module = mg.build(mg.System(0, Q=1))
    far, near = (module.statistics([z0], [0, 1], paths=10**6, seed=0) for z0 in (1e8, 0))
    assert far.cov[-1] == pytest.approx(near.cov[-1], rel=1e-8)
    assert abs(far.cov[-1, 0, 0] - 1) < 5 * np.sqrt(2e-6)


def test_statistics_keep_no_paths(module):
    module.statistics([1, 1], TIMES, paths=10**6)
    tracemalloc.start()
    module.statistics([1, 1], TIMES, paths=10**7, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6  # One byte a path would be ten times this.
    assert not [each for each in threading.enumerate() if each.name.startswith("magnusgen")]


def test_progress_is_shown_only_when_wanted(module, capsys):
    module.statistics([1, 1], TIMES, paths=10**6)
    assert capsys.readouterr().err == ""
    module.statistics([1, 1], TIMES, paths=10**6, progress=True)
    assert "100%" in capsys.readouterr().err


def test_a_transformed_system_is_the_same_process():
    frame = sp.Matrix([[1, mg.t], [sp.sin(mg.t) / 2, 2]])
    mean, cov = solved(oscillator.model, [1, 1], [0, 1])
    last = np.array(frame.subs(mg.t, 1), float)
    found = mg.build(oscillator.model.transform(frame)).moments([1, 2], [0, 1])
    assert_moments(found, last @ mean, last @ cov @ last.T)
