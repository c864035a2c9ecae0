"""Multiplicative noise, against the loops that a user would write in numba, and diffrax."""

import math
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

import heston
import magnusgen as mg
from stepwise import fast, generator, on_all_cores
from timing import CORES, comparison, race, require

jax.config.update("jax_enable_x64", True)

x, y, size = sp.symbols("x y size", real=True)
BIAS, BIAS_PATHS, PATHS = 0.03, 1_500_000, 100_000  # The standard error is a quarter of the bias.
STEP_COUNTS = np.round(2 ** np.arange(1, 10, 0.5)).astype(int).tolist()
H, SIZE = 0.02, 0.6


@fast
def _truncated_euler(rng, paths, steps, kappa, theta, sigma, rho):
    out, h, own = np.empty(paths), 1 / steps, math.sqrt(1 - rho * rho)
    for i in range(paths):
        log, v = 0.0, 0.04
        for _ in range(steps):
            variance, shared = max(v, 0.0) * h, rng.standard_normal()
            root = math.sqrt(variance)
            log += root * (rho * shared + own * rng.standard_normal()) - variance / 2
            v += kappa * (theta * h - variance) + sigma * root * shared
        out[i] = 100 * max(math.exp(log) - 1, 0.0)
    return out


def _diffrax_euler(steps, kappa, theta, sigma, rho):
    """The same rule. diffrax has no other for Itô's noises that do not commute."""
    mixing = jnp.array([[rho, math.sqrt(1 - rho**2)], [sigma, 0]])

    def drift(t, z, _):
        return jnp.array([0, kappa * theta]) - jnp.array([0.5, kappa]) * jnp.maximum(z[1], 0)

    def payoff(key):
        noise = diffrax.ControlTerm(
            lambda t, z, _: mixing * jnp.sqrt(jnp.maximum(z[1], 0)),
            diffrax.UnsafeBrownianPath((2,), key),
        )
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
        start = jnp.array([0, 0.04])
        solution = diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, 1, 1 / steps, start, adjoint=diffrax.ForwardMode()
        )
        return 100 * jnp.maximum(jnp.exp(solution.ys[-1, 0]) - 1, 0)

    run = jax.pmap(jax.vmap(payoff))
    keys = jax.random.split(jax.random.key(0), (CORES, PATHS // CORES))
    return lambda: float(run(keys).mean())


def call_prices(*values):
    """Each solver takes its fewest steps for a bias of BIAS, in a call at the money."""
    module = mg.build(heston.model)
    params = dict(zip(heston.DEFAULTS, map(float, values), strict=True))
    exact = heston.call_price(100, **params)

    def own(steps, paths):
        with warnings.catch_warnings(action="ignore", category=mg.AccuracyWarning):
            run = module.statistics(
                heston.z0, [0, 1], paths=paths, seed=0, dt=1 / steps, params=params, threads=CORES
            )
        return run.observables["call 100"].mean[-1]

    def peer(steps, paths):
        def loop(rng, part):
            return _truncated_euler(rng, len(part), steps, *params.values())

        return on_all_cores(loop, np.empty(paths)).mean()

    def fewest_steps(solver):
        """The next count must do too, so that no bias passes by changing its sign."""
        earlier = None
        for steps in STEP_COUNTS:
            is_close = abs(solver(steps, BIAS_PATHS) - exact) < BIAS
            if is_close and earlier:
                return earlier
            earlier = steps if is_close else None
        raise SystemExit("no step was short enough")

    ours, its = fewest_steps(own), fewest_steps(peer)
    by_diffrax = _diffrax_euler(its, *params.values())
    require(abs(by_diffrax() - exact) < 0.15, "diffrax")
    taken = race(
        {"own": lambda: own(ours, PATHS), "numba": lambda: peer(its, PATHS), "jax": by_diffrax}, 3
    )
    work = f"Heston's call for {values}, {ours} steps"
    yield work, taken["own"], f"numba by hand, {its} steps", taken["numba"]
    yield work, taken["own"], f"diffrax, {its} steps", taken["jax"]


@fast
def _platen(rng, paths, outputs, every):
    out, root = np.empty((paths, outputs)), math.sqrt(H)
    for i in range(paths):
        z = 1.0
        for k in range(outputs):
            for _ in range(every):
                dw, drift, noise = root * rng.standard_normal(), z - z * z, SIZE * z
                ahead = z + drift * H
                guess, up, down = ahead + noise * dw, ahead + noise * root, ahead - noise * root
                z += (guess - guess * guess + drift) * (H / 2)
                z += (SIZE * (up + down) + 2 * noise) * (dw / 4)
                z += SIZE * (up - down) * (dw * dw - H) * (0.25 / root)
            out[i, k] = z
    return out.ravel()


def logistic():
    module = mg.build(mg.System(1, Q=SIZE * x, force=[-(x**2)], states=[x], sense="ito"))

    def own(paths, outputs):
        times = np.arange(outputs + 1) * 500 * H
        return module.simulate([1], times, paths=paths, seed=0, dt=H, threads=CORES).z[:, 1:]

    studies = {
        "20,000 paths": (
            lambda: own(20_000, 1),
            lambda: on_all_cores(
                lambda rng, part: _platen(rng, len(part), 1, 500), np.empty(20_000)
            ),
        ),
        "one path": (lambda: own(1, 2000), lambda: _platen(generator(0), 1, 2000, 500)),
    }
    for work, pair in studies.items():
        for run in pair:
            require(abs(run().mean() - (1 - SIZE**2 / 2)) < 0.04, work)
        ours, its = race(dict(enumerate(pair))).values()
        yield f"the logistic equation, {work}", ours, "Platen's rule in numba", its


def swept_moments():
    drift = sp.Matrix([[0, 1], [-2 - sp.sin(mg.t), -0.5]])
    noisy = mg.System(drift, Q=[0, size * x], states=[x, y], sense="ito", params={size: 1})
    linear = mg.System(
        sp.diag(*[drift] * 4) + size * sp.Matrix(np.eye(8, k=2, dtype=int)), params={size: 1}
    )
    sweep = {size: np.linspace(0, 1, 1000)}
    calls = {
        module: lambda module=module, n=n: module.moments(
            np.ones(n), [0, 10], params=sweep, threads=CORES
        )
        for module, n in [(mg.build(noisy), 2), (mg.build(linear), 8)]
    }
    ours, its = race(calls).values()
    yield "exact moments of 2 states, 1,000 values", ours, "ours for 8 linear states", its


def measure():
    studies = [
        call_prices(2, 0.04, 0.5, -0.7),
        call_prices(0.5, 0.04, 1, -0.9),
        logistic(),
        swept_moments(),
    ]
    return comparison(row for study in studies for row in study)
