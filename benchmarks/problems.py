"""The four systems that the peers run, and their moments by other means than ours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from scipy.integrate import odeint

import langevin
import magnusgen as mg
import oscillator
import rotating_langevin

t = mg.t


@dataclass
class Problem:
    name: str
    model: mg.System
    noise: sp.Matrix  # Q, which the peers need
    z0: np.ndarray
    end: float
    steps: int = 200  # enough for Euler's method to be stable

    @cached_property
    def module(self):
        return mg.build(self.model)

    @cached_property
    def parts(self):
        """L, f and Q at the default parameters."""
        return [
            sp.Matrix(x).subs(self.model.params) for x in (self.model.L, self.model.f, self.noise)
        ]

    def tabulated(self, steps):
        """Euler's I + h L, h f and √h Q at each step."""
        h, functions = self.end / steps, [sp.lambdify(t, x, cse=True) for x in self.parts]
        drift, forcing, noise = (
            np.array([f(k * h) for k in range(steps)], float) for f in functions
        )
        return np.eye(self.model.n) + h * drift, h * forcing[..., 0], np.sqrt(h) * noise

    def euler_moments(self, steps):
        mean, cov = self.z0, np.zeros((self.model.n,) * 2)
        for s, b, q in zip(*self.tabulated(steps), strict=True):
            mean, cov = s @ mean + b, s @ cov @ s.T + q @ q.T
        return mean, cov

    def moment_equations(self, *swept, modules="math"):
        """The slope of the mean and the covariance's lower triangle, as straight-line code."""
        model, n = self.model, self.model.n
        y = sp.IndexedBase("y")
        place = {(i, j): n + k for k, (i, j) in enumerate(zip(*np.tril_indices(n), strict=True))}
        mean = sp.Matrix([y[i] for i in range(n)])
        cov = sp.Matrix(n, n, lambda i, j: y[place[max(i, j), min(i, j)]])
        if model.C is None:
            change = model.L * cov + cov * model.L.T + model.Q * model.Q.T
        else:
            change = model.C.diff(t) + model.L * (cov - model.C) + (cov - model.C) * model.L.T
        fixed = {symbol: value for symbol, value in model.params.items() if symbol not in swept}
        slopes = tuple(
            x.xreplace(fixed) for x in [*(model.L * mean + model.f), *(change[at] for at in place)]
        )
        return sp.lambdify([t, y, *swept], slopes, modules, cse=True)

    @property
    def y0(self):
        return np.append(self.z0, np.zeros(self.model.n * (self.model.n + 1) // 2))

    def unpacked(self, y):
        n = self.model.n
        cov = np.zeros((n, n))
        cov[np.tril_indices(n)] = y[n:]
        return y[:n], cov + np.tril(cov, -1).T

    @cached_property
    def truth(self):
        options = {"tfirst": True, "rtol": 1e-13, "atol": 1e-15, "mxstep": 10**6}
        return self.unpacked(odeint(self.moment_equations(), self.y0, [0, self.end], **options)[-1])


def error(found, truth):
    """The largest error of a mean and covariance, in each component's own size."""
    std = np.sqrt(np.diag(truth[1]))
    scales = np.maximum(np.abs(truth[0]), std), np.outer(std, std)
    return max(
        (np.abs(x - y) / scale).max() for x, y, scale in zip(found, truth, scales, strict=True)
    )


def is_sample_of(z, truth, bias=0.0):
    """Whether final states have the mean and the variances, within five standard errors."""
    mean, variance = truth[0], np.diag(truth[1])
    near = np.abs(z.mean(0) - mean) <= 5 * np.sqrt(variance / len(z)) + bias
    return near.all() and (bias > 0 or np.allclose(z.var(0), variance, 5 * np.sqrt(2 / len(z)), 0))


def chain(n):
    """Diffusion along a chain, with a modulated drift between neighbours."""
    hop = {0: -2.5, 1: 1 + sp.sin(t) / 2, -1: 1 - sp.cos(2 * t) / 2}
    drift = sp.SparseMatrix(
        n, n, {(i, i + d): x for d, x in hop.items() for i in range(n) if 0 <= i + d < n}
    )
    return Problem(
        f"chain of {n}", mg.System(drift, Q=np.eye(n)), sp.eye(n), np.cos(np.arange(n)), 2.0
    )


def _oscillator():
    model = oscillator.model
    a, b, _, d = -model.L * model.C - model.C * model.L.T
    noise = sp.Matrix([[sp.sqrt(a), 0], [b / sp.sqrt(a), sp.sqrt(d - b**2 / a)]])
    return Problem("oscillator", model, noise, np.ones(2), 5.0)


def _langevin():
    kick = sp.sqrt(2 * langevin.gamma * langevin.kT) / langevin.m
    noise = rotating_langevin.R[:, [1, 3]] * kick
    return Problem("rotating Langevin", rotating_langevin.model, noise, rotating_langevin.z0, 4.0)


def _stiff():
    k, turn = sp.Symbol("k", positive=True), sp.rot_axis3(-t)[:2, :2]
    noise = turn * sp.diag(1, sp.sqrt(k))
    model = mg.System(turn * sp.diag(-1, -k) * turn.T, Q=noise, params={k: 1000})
    return Problem("stiff", model, noise, np.ones(2), 2.0, 2000)


OSCILLATOR, LANGEVIN, STIFF, CHAIN = PROBLEMS = _oscillator(), _langevin(), _stiff(), chain(32)
