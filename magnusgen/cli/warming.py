"""Filling the cache with the kernels that all models share, by running small models.

Each exercise reaches some kernels that the others do not. They are listed longest first.
"""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
import sympy as sp
from tqdm import tqdm

import magnusgen as mg

t = mg.t
x, k = sp.symbols("x k", real=True)
_TIMES = np.linspace(0, 4, 9)


def _stiff_systems() -> None:
    size = 20
    coupling = sp.Matrix(size, size, lambda i, j: {0: -2, 1: 1}.get(abs(i - j), 0))
    drift = k * (2 + sp.sin(t)) * coupling
    chain = mg.build(mg.System(drift, Q=np.eye(size), params={k: 1}))
    chain.simulate(0, [0, 1], paths=9)
    chain.statistics(0, [0, 1], paths=9, cov0=np.eye(size))
    chain.moments(0, [0, 1], params={k: 1e4})
    chain.floquet()
    mg.build(mg.System(drift[:9, :9], params={k: 1})).moments(0, [0, 1])
    constant = mg.build(mg.System(coupling, Q=np.eye(size)))
    constant.moments("steady", [0, 1])
    mg.build(mg.System(-1, C=1 + sp.Heaviside(t - 1))).moments(0, [0, 2])


def _fixed_steps() -> None:
    size = 7
    rough = -2 - sp.tanh(t) - sp.Abs(t - 1) + 1 / (t - 9)
    for rate in (-1, rough):
        drift = sp.diag(-1, *[rate] * (size - 1)) + sp.Matrix(np.eye(size, k=1))
        for order in (4, 6):
            module = mg.build(mg.System(drift, C=np.eye(size)), order=order)
            module.moments(0, [0, 2], dt=0.1)

            module.step(np.zeros(size), 0, 0.1, np.zeros(size), module.parameters())


def _inference() -> None:
    drift = [[0, 1], [-k * (1 + sp.sin(t) / 9), -1]]
    model = mg.System(drift, Q=[[0], [1]], params={k: 2}, states=[x, "v"], outputs={"y": x}, R=1)
    trap = mg.build(model)
    for start in ("steady", "diffuse"):
        trap.smooth(start, _TIMES, np.sin(_TIMES), paths=2, seed=0)
    long_times = np.arange(6000.0)
    trap.loglike("steady", long_times, np.sin(long_times))
    trap.moments(0, [0, 1e4])
    trap.floquet()
    trap.psd([1.0])
    mg.build(mg.System(-1, sp.DiracDelta(t))).moments(0, [0, 1])


def _paths_with_forces() -> None:
    signal = mg.table([0, 50, 100], [0, 1, 0]) + sp.polygamma(1, t + 1)
    mg.build(mg.System(-1, signal)).moments(0, [0, 60])
    for size in (1, 9):
        states = sp.symbols(f"x:{size}", real=True)
        force = [-(each**3) for each in states]
        drift = -(1 + sp.sin(t) / 2) * sp.eye(size)
        model = mg.System(drift, Q=np.eye(size), force=force, states=states, until=states[0] > 1)
        module = mg.build(model)
        module.simulate(0, [0, 50], dt=0.01, paths=9, seed=0)
    price = mg.build(mg.System(0, Q=x, states=[x], sense="ito"))
    price.step(np.ones(1), 0, 1, np.zeros(1), price.parameters())
    for rate in (1, 1e4):
        module = mg.build(mg.System(-k, C=1, params={k: rate}))
        module.step(np.zeros(1), 0, 1, np.zeros(1), module.parameters())


def _fields() -> None:
    w = sp.Function("w")(x)
    field = mg.Field(w, (2 + sp.tanh(t) + sp.sin(t)) * w.diff(x, 2), C=1, grid={x: (1, 8)})
    mg.build(field).simulate(0, [0, 1])
    u, v, p = (sp.Function(name)(t, x) for name in "uvp")
    noise = mg.noise("w", over=(x,))
    for amplitude in (1, 2 + sp.sin(x)):  # The second couples the modes.
        law = sp.Eq(u.diff(t), u.diff(x, 2) - u * u.diff(x) + amplitude * noise)
        mg.build(mg.equations(law, grid={x: (1, 4)})).simulate(0, [0, 0.01], dt=0.01)
    flow = [v.diff(t) + p.diff(x) + v - noise, v.diff(x)]
    mg.build(mg.equations(flow, grid={x: (1, 4)})).simulate("steady", [0, 1])


EXERCISES = (_stiff_systems, _fixed_steps, _paths_with_forces, _inference, _fields)


def run_exercise(exercise: Callable[[], None]) -> None:
    """Run an exercise, whose results and warnings are of no interest."""
    with warnings.catch_warnings(action="ignore"):
        exercise()


def compile_all() -> None:
    """Run the exercises, in a process for each processor."""
    processors = psutil.cpu_count() or 1
    with suppress(AttributeError):  # Not every platform has affinities.
        processors = len(psutil.Process().cpu_affinity())
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(processors, len(EXERCISES)), context) as pool:
        done = pool.map(run_exercise, EXERCISES)
        for _ in tqdm(done, "compiling", len(EXERCISES), leave=False, disable=None, unit="part"):
            pass
