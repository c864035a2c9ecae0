"""The bit generators against randomgen, and the law of the Gaussians."""

import mpmath
import numba
import numpy as np
import pytest
import randomgen
from scipy import stats

import magnusgen as mg
from magnusgen.runtime.paths.random import philox, point_on_circle, squared_radius, xoshiro
from reference import SIGMAS

U = np.uint64


@numba.njit
def philox_words(seed, low, high):
    return philox(seed, low, high)


@numba.njit
def xoshiro_words(state, count):
    a, b, c, d = state[0], state[1], state[2], state[3]
    out = np.empty(count, U)
    for i in range(count):
        out[i], a, b, c, d = xoshiro(a, b, c, d)
    return out


@numba.njit
def pair(first, second):
    return point_on_circle(np.sqrt(squared_radius(first)), second)


def independent_philox(seed, low, high):
    generator = randomgen.Philox(
        key=seed, counter=(low + (high << 64) - 1) % 2**128, number=4, width=32
    )
    words = [int(word) for word in generator.random_raw(4)]
    return words[0] | words[1] << 32, words[2] | words[3] << 32


def independent_xoshiro(state, count):
    """Randomgen has xoshiro256**, whose states are those of ++; the output function differs."""
    generator, out = randomgen.Xoshiro256(0), []
    generator.state = {**generator.state, "s": np.array(state, U)}
    for _ in range(count):
        a, _, _, d = map(int, generator.state["s"])
        total = (a + d) % 2**64
        out.append(((total << 23 | total >> 41) + a) % 2**64)
        generator.random_raw()
    return out


def box_muller(first, second):
    with mpmath.workdps(30):
        length = mpmath.sqrt(-2 * mpmath.log(mpmath.mpf(2 * (first >> 12) + 1) / 2**53))
        angle = mpmath.pi / 2 * (mpmath.mpf(second >> 12) / 2**52 - 0.5)
        point = length * mpmath.expj(angle) * (-1 if second & 2048 else 1)
    return (float(point.real), float(point.imag))[:: -1 if second & 1024 else 1]


@pytest.mark.parametrize("words", [(0, 0, 0), (2**64 - 1,) * 3, (123456789123, 2**40 + 5, 1)])
def test_philox(words):
    assert philox_words(*map(U, words)) == independent_philox(*words)


def test_xoshiro():
    assert xoshiro_words(np.array([1, 2, 3, 4], U), 100).tolist() == independent_xoshiro(
        [1, 2, 3, 4], 100
    )


def test_gaussians_have_full_precision():
    bits = np.random.default_rng(0).integers(0, 2**64, (2000, 2), U).tolist()
    for first, second in [*bits, (0, 0), (2**64 - 1, 2**64 - 1), (2**63, 2**63 + 2**12)]:
        assert pair(U(first), U(second)) == pytest.approx(
            box_muller(first, second), rel=1e-15, abs=0
        )


def draws(n, paths, steps, seed):
    """White noise: this system forgets everything between outputs."""
    module = mg.build(mg.System(-1e4 * np.eye(n), C=np.eye(n)))
    return module.simulate(np.zeros(n), np.arange(steps + 1), paths=paths, seed=seed).z[:, 1:]


def test_a_path_is_the_published_generators_stream():
    seed, path = 2**63 + 11, 200
    state = [*independent_philox(seed, path, 0), *independent_philox(seed, path, 1)]
    words = independent_xoshiro(state, 6)
    expected = [box_muller(*words[i : i + 2]) for i in (0, 2, 4)]
    np.testing.assert_allclose(draws(2, path + 1, 3, seed)[path], expected, rtol=1e-13)


def test_distribution_and_tails():
    x = draws(2, 100_000, 100, 1).ravel()
    assert stats.kstest(x[:2_000_000], "norm").pvalue > 1e-4
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (4, 3, 96)]:
        assert abs((x**power).mean() - mean) < SIGMAS * np.sqrt(variance / x.size)
    for level in (-4.5, -3, 2, 3, 4, 4.5):
        expected = x.size * stats.norm.sf(abs(level))
        assert abs((x / level > 1).sum() - expected) < SIGMAS * np.sqrt(expected)


@pytest.mark.parametrize("n", [1, 2, 3, 9])
def test_independence_across_paths_steps_and_components(n):
    x = draws(n, 120_000, 4, 2).reshape(40_000, -1)  # three neighbouring paths to a row
    for values in (x, x**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(x.shape[1])).max() < SIGMAS / np.sqrt(len(x))


def test_different_seeds_share_no_path():
    values = np.array([draws(1, 1000, 2, seed) for seed in (0, 1, 2, 2**32, 2**63)])
    assert len(np.unique(values)) == values.size
