"""Answers that owe nothing to magnusgen's runtime, and ways to compare with them."""

import itertools
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

import magnusgen as mg

ROOT = Path(__file__).parents[1]
SIGMAS = 5.0


def function_of_time(matrix, params):
    function = sp.lambdify(mg.t, sp.Matrix(matrix).subs(params), ["scipy", "numpy"])
    return lambda time: np.array(function(time), float)


def solved(system, z0, edges, cov0=None, method="DOP853", params=None):
    """The final mean and covariance by scipy, restarted at each of `edges`."""
    n, params = system.n, {**system.params, **(params or {})}
    noise = system.QQT if system.Q is None else system.Q * system.Q.T
    if system.C is not None:
        noise = system.C.diff(mg.t) - system.L * system.C - system.C * system.L.T
    parts = (system.L, system.f, sp.zeros(n) if noise is None else noise)
    drift, forcing, diffusion = (function_of_time(part, params) for part in parts)

    def slope(time, y, a, b):
        time = np.clip(time, a + 1e-14 * (b - a), b - 1e-14 * (b - a))
        rates = drift(time)
        spread = rates @ y[n:].reshape(n, n)
        return np.append(rates @ y[:n] + forcing(time)[:, 0], spread + spread.T + diffusion(time))

    y = np.append(z0, np.zeros((n, n)) if cov0 is None else cov0).astype(float)
    for span in itertools.pairwise(edges):
        y = solve_ivp(slope, span, y, method, args=span, rtol=1e-12, atol=1e-16).y[:, -1]
    return y[:n], y[n:].reshape(n, n)


def assert_moments(found, mean, cov, tolerance=1e-6):
    """Compare the last output, entry by entry in each component's own size."""
    std = np.sqrt(np.abs(np.diag(cov)))
    size = np.maximum(np.abs(mean), std) if std.all() else np.abs(mean).max()
    unit = np.where(std > 0, std, size)
    assert (np.abs(found.mean[-1] - mean) / size).max() <= tolerance
    assert (np.abs(found.cov[-1] - cov) / np.outer(unit, unit)).max() <= tolerance


def assert_sampled(z, mean, cov):
    """A Gaussian sample's mean and covariance are within SIGMAS standard errors."""
    std = np.sqrt(np.abs(np.diag(cov)))
    slack = 1e-6 * (np.maximum(np.abs(mean), std) if std.all() else np.abs(mean).max())
    assert (np.abs(z.mean(0) - mean) <= SIGMAS * std / np.sqrt(len(z)) + slack).all()
    spread = SIGMAS * np.sqrt((np.outer(std, std) ** 2 + cov**2) / len(z))
    assert (np.abs(np.cov(z.T) - cov) <= spread + np.outer(slack, slack)).all()


def fitted_order(counts, errors):
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


def start_python(code, cwd=ROOT, **variables):
    """A new interpreter that can import magnusgen, the examples and their modules."""
    path = os.pathsep.join([str(ROOT), str(ROOT / "examples")])
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": path, **{k: str(v) for k, v in variables.items()}},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
    )


def output_of(process):
    out, errors = process.communicate(timeout=400)
    assert process.returncode == 0, errors
    return out


def run_python(code, cwd=ROOT, **variables):
    return output_of(start_python(code, cwd, **variables))
