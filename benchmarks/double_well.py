"""The Langevin double well, with each solver at its longest step for a bias under 1 %."""

import warnings

import diffrax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from scipy.integrate import quad

import magnusgen as mg
import peers
from timing import CORES, comparison, race, require

END, PATHS, BIAS = 20.0, 2**18, 0.01
LADDER = [20, 25, 32, 40, 50, 64, 80, 100, 125, 160, 200, 250]
BOLTZMANN = np.divide(
    *[quad(lambda x, p: x**p * np.exp(x**2 - x**4 / 2), -6, 6, (p,))[0] for p in (2, 0)]
)


def ours():
    x, v = sp.symbols("x v", real=True)
    module = mg.build(mg.System([[0, 1], [0, -1]], Q=[0, 1], force=[0, x - x**3], states=[x, v]))

    def run(paths, steps):
        try:
            with warnings.catch_warnings(action="error", category=mg.AccuracyWarning):
                return module.simulate(
                    [0, 0], [END], t0=0, paths=paths, seed=0, dt=END / steps, threads=CORES
                ).z[:, 0]
        except (mg.IntegrationError, mg.AccuracyWarning):
            return np.full((1, 1), np.nan)

    return run


def general_terms(path, scale):
    drift = diffrax.ODETerm(lambda t, y, args: jnp.stack([y[1], y[0] - y[0] ** 3 - y[1]]))
    return diffrax.MultiTerm(
        drift, diffrax.ControlTerm(lambda t, y, args: jnp.array([0.0, 1.0]), path)
    )


def langevin_terms(path, scale):
    """Its noise is √(2γu) dW, and its force −u ∇f."""
    drift = diffrax.UnderdampedLangevinDriftTerm(1.0, 0.5, lambda x, args: 2 * (x**3 - x))
    return diffrax.MultiTerm(drift, diffrax.UnderdampedLangevinDiffusionTerm(1.0, 0.5, path))


def bias(run, paths, steps):
    with np.errstate(all="ignore"):
        return abs(np.mean(run(paths, steps)[:, 0] ** 2) / BOLTZMANN - 1)


def measure():
    runs = {
        "magnusgen": ours(),
        "ShARK": peers.diffrax_ensemble(general_terms, jnp.zeros(2), END, diffrax.ShARK(), ()),
    }
    for solver in (diffrax.ALIGN, diffrax.ShOULD, diffrax.QUICSORT):
        runs[solver.__name__] = peers.diffrax_ensemble(
            langevin_terms, (jnp.zeros(()), jnp.zeros(())), END, solver(), ()
        )
    calls, found = {}, {}
    for name, run in runs.items():
        stable = (steps for steps in LADDER if bias(run, 2**14, steps) < 0.05)
        steps = next((n for n in stable if bias(run, PATHS, n) < BIAS), 0)
        require(steps, name)
        calls[name] = lambda run=run, steps=steps: run(2**17, steps)
        found[name] = f"dt = {END / steps:.3g}"
    times = race(calls)
    own = times.pop("magnusgen") / 2**17
    work = f"a path in a double well, {found['magnusgen']}"
    return comparison(
        (work, own, f"{name}, {found[name]}", time / 2**17) for name, time in times.items()
    )
