"""The Cahn–Hilliard–Cook and Kuramoto–Sivashinsky equations."""

from functools import partial

import exponax
import jax
import numpy as np
import sympy as sp

import magnusgen as mg
from field_peers import ConservedNoisePDE, hand_written_quench, pde_stepper
from timing import CORES, comparison, race, require

jax.config.update("jax_enable_x64", True)

t = mg.t
x, y = sp.symbols("x y", real=True)
VARIANCE = 0.1
STEP, EULER_STEP = 1 / 76, 1 / 2900  # Each leaves the structure factor within 1 %.
QUENCH = 4  # the length of a timed run
EULER_SHARE = 1 / 40  # of the run, on which py-pde is timed


def quench(points):
    c = sp.Function("c")(t, x, y)
    flux = sp.Matrix([mg.noise(name, over=(x, y)) for name in ("jx", "jy")])
    potential = c**3 - c - mg.laplacian(c)
    law = sp.Eq(c.diff(t), mg.laplacian(potential) + sp.sqrt(VARIANCE) * mg.divergence(flux))
    module = mg.build(mg.equations(law, grid={x: (points, points), y: (points, points)}))

    def run(threads, paths=1, end=QUENCH):
        return module.simulate(0, [0, end], paths=paths, seed=0, dt=STEP, threads=threads).z

    return run


def cahn_hilliard(points):
    own, steps = quench(points), round(QUENCH / STEP)
    advance, state = pde_stepper(ConservedNoisePDE(True, VARIANCE), points, EULER_STEP)

    def euler():
        state.data[:] = 0
        advance(state, 0, QUENCH * EULER_SHARE)

    def by_hand():
        return hand_written_quench(points, STEP, steps, VARIANCE)

    calls = {"one": lambda: own(1), "all": lambda: own(CORES), "hand": by_hand, "euler": euler}
    taken = race(calls, rounds=3)
    require(abs(own(1)[0, -1].var() / by_hand().var() - 1) < 0.12, "the hand-written step")
    require(
        abs(own(1, end=QUENCH * EULER_SHARE)[0, -1].var() / state.data.var() - 1) < 0.1, "py-pde"
    )
    size = f"{points}²"
    yield f"a step on {size}, one thread", taken["one"] / steps, "by hand", taken["hand"] / steps
    yield f"a quench on {size}", taken["all"], "py-pde", taken["euler"] / EULER_SHARE


def both_cores():
    for points, paths in (512, 1), (32, 64):
        own = quench(points)
        taken = race({n: partial(own, n, paths, QUENCH / 4) for n in (1, CORES)}, 3)
        work = f"a quench on {points}², {paths} path{'s' * (paths > 1)}"
        yield work, taken[CORES], "ours on one thread", taken[1]


def kuramoto_sivashinsky(dimensions, points, end=10):
    """Each solver takes its longest step for an error of 1e-4, and exponax its best order."""
    length = points / 2
    axes = (x, y)[:dimensions]
    u = sp.Function("u")(t, *axes)
    # This is exponax's form, whose fourth derivatives are not mixed.
    law = u.diff(t) + sum(u.diff(a, 2) + u.diff(a, 4) + u.diff(a) ** 2 / 2 for a in axes)
    grid = dict.fromkeys(axes, (length, points))
    module = mg.build(mg.equations(law, grid=grid, space="spectral", dealias=True))
    noise = np.fft.fftn(np.random.default_rng(0).standard_normal((points,) * dimensions))
    k = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(points, 0.5)] * dimensions, indexing="ij")
    start = np.fft.ifftn(noise * np.exp(-sum(each**2 for each in k))).real[None]

    def own(steps):
        return lambda: module.simulate(start, [0, end], dt=end / steps, threads=CORES).z[0, -1]

    def peer(order):
        def with_steps(steps):
            stepper = exponax.stepper.KuramotoSivashinsky(
                dimensions, length, points, end / steps, order=order
            )
            run = jax.jit(exponax.RepeatedStepper(stepper, steps).__call__)
            return lambda: np.asarray(run(start))

        return with_steps

    def shape(field):
        return field - field.mean()  # exponax drops the mean's drift.

    def quickest(solver):
        exact = shape(solver(2048)())
        for steps in np.unique(np.geomspace(16, 1024, 19).astype(int)).tolist():
            run = solver(steps)
            if np.abs(shape(run()) - exact).max() < 1e-4 * np.abs(exact).max():
                return run, exact
        raise SystemExit("no step was short enough")

    solvers = {"own": quickest(own), **{order: quickest(peer(order)) for order in (2, 4)}}
    difference = np.abs(solvers["own"][1] - solvers[4][1]).max()
    require(difference < 1e-3 * np.abs(solvers[4][1]).max(), "magnusgen")
    taken = race({name: run for name, (run, _) in solvers.items()})
    size = f"{points} points" if dimensions == 1 else f"{points}²"
    for order in 2, 4:
        yield (
            f"Kuramoto–Sivashinsky on {size}",
            taken["own"],
            f"exponax, order {order}",
            taken[order],
        )


def measure():
    studies = [
        cahn_hilliard(128),
        cahn_hilliard(256),
        both_cores(),
        kuramoto_sivashinsky(1, 256),
        kuramoto_sivashinsky(2, 64),
    ]
    return comparison(row for study in studies for row in study)
