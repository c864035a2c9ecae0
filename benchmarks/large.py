"""Large systems' `moments` against DOP853 at rtol 1e-8 on the mean and covariance equations."""

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

import magnusgen as mg
import sheared_field as sheared
from problems import error
from timing import CORES, comparison, race, require, seconds

t = mg.t


def heat(n):
    """The model, its start and its output times."""
    still = n**2 * sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    wind = n / 2 * sparse.diags_array([-1.0, 1], offsets=[-1, 1], shape=(n, n), format="csr")
    system = mg.System(still + 5 * sp.sin(t) * wind, Q=sparse.eye_array(n))
    return system, np.ones(n), np.linspace(0, 2, 11)


def coupled_field():
    field, w = sheared.model, sheared.w
    drift = field.L + sheared.y * w.diff(sheared.x)
    grid = dict.fromkeys(field.grid, (sheared.SIDE, sheared.POINTS))
    whole = mg.Field(w, L=drift, f=field.f, C=field.C, grid=grid, params=field.params)
    return whole.to_system(), sheared.z0.ravel(), np.linspace(0, 4, 5)


def numeric(matrix, params, dense):
    """A function of time that sums constant matrices, or refills one sparse matrix."""
    shares = {}
    for at, entry in matrix.todok().items():
        for term in sp.Add.make_args(sp.expand(entry.xreplace(params))):
            number, function = term.as_coeff_Mul()
            shares.setdefault(function, np.zeros(matrix.shape))[at] += number
    shares = shares or {sp.S.One: np.zeros(matrix.shape)}
    weights, parts = sp.lambdify(t, list(shares), "math"), np.array(list(shares.values()))
    if dense:
        rows = parts.reshape(len(parts), -1)
        return lambda time: np.dot(weights(time), rows).reshape(matrix.shape)
    held = sparse.csr_array(parts.any(0).astype(float))
    rows = parts[:, parts.any(0)]

    def refilled(time):
        held.data[:] = np.dot(weights(time), rows)
        return held

    return refilled


def peer(system, z0, times, dense, threads):
    """With a constant C it solves for the covariance less C, which needs no Q."""
    n, params = system.n, dict(system.params)
    drift, forcing = numeric(system.L, params, dense), numeric(system.f, params, True)
    kept = np.zeros((n, n)) if system.C is None else numeric(system.C, params, True)(0)

    def slope(time, y):
        rates, out = drift(time), np.empty_like(y)
        half = rates @ y[n:].reshape(n, n)
        out[:n] = rates @ y[:n] + forcing(time)[:, 0] if forced else rates @ y[:n]
        np.add(half, half.T, out[n:].reshape(n, n))
        out[n :: n + 1] += system.C is None
        return out

    def solve(end=times[-1]):
        options = {"t_eval": times[times <= end], "rtol": 1e-8, "atol": 1e-10}
        with threadpool_limits(threads):
            y = solve_ivp(slope, (0, end), np.append(z0, -kept), "DOP853", **options).y[:, -1]
        return y[:n], y[n:].reshape(n, n) + kept

    forced = not system.f.is_zero_matrix
    return solve


def row(name, system, z0, times):
    module = mg.build(system)
    found = module.moments(z0, times)
    ways = [peer(system, z0, times, x, threads) for x in (0, 1) for threads in (1, CORES)]
    best = min(ways, key=lambda way: seconds(lambda: way(times[-1] / 20)))
    require(error((found.mean[-1], found.cov[-1]), best()) < 1e-5, name)
    own, its = race(
        {"ours": lambda: module.moments(z0, times, threads=CORES), "peer": best}, 3
    ).values()
    return f"`moments`: {name}", own, "DOP853", its


def measure():
    rows = [row(f"heat, {n} states", *heat(n)) for n in (20, 60)]
    return comparison([*rows, row("the coupled 15×15 field", *coupled_field())])
