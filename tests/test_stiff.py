"""Random stiff systems, still and in a turning frame, against their eigenvectors in 60 digits."""

from functools import cache

import mpmath
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import magnusgen as mg
from reference import assert_moments


@cache
def modules(n):
    drift, noise = (sp.Matrix(sp.symarray(name, (n, n))) for name in "aq")
    forcing, turn = sp.Matrix(sp.symarray("f", n)), sp.rot_givens(0, n - 1, mg.t, n)
    symbols = [*drift, *noise, *forcing]
    still = mg.System(drift, forcing, Q=noise, params=dict.fromkeys(symbols, 1))
    return symbols, [(mg.build(still), sp.eye(n)), (mg.build(still.transform(turn)), turn)]


def exact(drift, noise, forcing, z0, end):
    with mpmath.workdps(60):
        drift, noise, forcing, z0 = (mpmath.matrix(x.tolist()) for x in (drift, noise, forcing, z0))
        rates, vectors = mpmath.eig(drift)
        rest, noise = drift**-1 * forcing, vectors**-1 * noise
        decay = mpmath.diag([mpmath.exp(rate * end) for rate in rates])
        mean, cov = vectors * decay * vectors**-1 * (z0 + rest) - rest, noise * noise.T
        for i, j in np.ndindex(len(rates), len(rates)):
            cov[i, j] *= mpmath.expm1((rates[i] + rates[j]) * end) / (rates[i] + rates[j])
        mean, cov = (np.array(x.tolist(), complex).real for x in (mean, vectors * cov * vectors.T))
    return mean[:, 0], cov


@pytest.mark.parametrize("n", [3, 5])
@pytest.mark.parametrize("shape", ["normal", "stiff rows", "stiff columns", "triangular"])
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
def test_stiffness_ratios_up_to_1e8(n, shape, seed):
    random = np.random.default_rng(seed)
    rates, mixing = np.append(1, 10 ** random.uniform(0, 8, n - 1)), random.normal(size=(n, n))
    axes, mild = np.linalg.qr(mixing)[0], 0.3 * mixing / n**0.5 - np.eye(n)
    drift = {
        "normal": -axes * rates @ axes.T,
        "stiff rows": rates[:, None] * mild,
        "stiff columns": mild * rates,
        "triangular": (np.triu(mixing, 1) - np.eye(n)) * rates,
    }[shape]
    noise, (target, z0) = random.normal(size=(n, n)), random.normal(size=(2, n))
    forcing, end = -drift @ target, 10 ** random.uniform(-3, 0.5)
    mean, cov = exact(drift, noise, forcing, z0, end)
    symbols, frames = modules(n)
    params = dict(zip(symbols, [*drift.flat, *noise.flat, *forcing], strict=True))
    for module, frame in frames:
        turn = np.array(frame.subs(mg.t, end), float)
        assert_moments(
            module.moments(z0, [0, end], params=params), turn @ mean, turn @ cov @ turn.T
        )
