"""`moments` against ODE solvers, each at the loosest tolerance that gives 1e-8."""

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.integrate import odeint, solve_ivp

import oscillator
from problems import OSCILLATOR, PROBLEMS, STIFF, error
from timing import CORES, comparison, race, require

jax.config.update("jax_enable_x64", True)
TOLERANCES = 10.0 ** -np.arange(2, 13.5, 0.5)


def loosest(name, error_at):
    rtol = next((rtol for rtol in TOLERANCES if error_at(rtol) < 1e-8), None)
    require(rtol, name)
    return rtol


def slope_of(problem):
    """Straight-line code for a small system, and matrix products for a large one."""
    n = problem.model.n
    if n <= 4:
        return problem.moment_equations()
    rows, columns = np.tril_indices(n)
    below, on, above = np.eye(n, k=-1), -2.5 * np.eye(n), np.eye(n, k=1)
    places = problem.unpacked(np.arange(len(problem.y0)))[1].astype(int)
    identity = np.eye(n)[rows, columns]

    def slope(time, y):
        drift = on + (1 + np.sin(time) / 2) * above + (1 - np.cos(2 * time) / 2) * below
        half = drift @ y[places]
        return np.concatenate([drift @ y[:n], half[rows, columns] + half[columns, rows] + identity])

    return slope


def lsoda(problem, slope, rtol, *args):
    """Through odeint, which costs far less a step than solve_ivp does."""
    options = {"tfirst": True, "rtol": rtol, "atol": rtol / 100, "mxstep": 10**6}
    return problem.unpacked(odeint(slope, problem.y0, [0, problem.end], args, **options)[-1])


def dop853(problem, slope, rtol, *args):
    found = solve_ivp(
        slope, (0, problem.end), problem.y0, "DOP853", args=args or None, rtol=rtol, atol=rtol / 100
    )
    return problem.unpacked(found.y[:, -1])


def rows(problem):
    def ours(rtol):
        found = problem.module.moments(problem.z0, [0, problem.end], rtol=rtol)
        return found.mean[-1], found.cov[-1]

    slope, compiled = slope_of(problem), numba.njit(problem.moment_equations())
    solvers = {
        "magnusgen": ours,
        "LSODA": lambda rtol: lsoda(problem, slope, rtol),
        "DOP853": lambda rtol: dop853(problem, slope, rtol),
        "compiled": lambda rtol: lsoda(problem, compiled if problem.model.n <= 4 else slope, rtol),
    }
    calls = {}
    for name, solve in solvers.items():
        rtol = loosest(name, lambda rtol, solve=solve: error(solve(rtol), problem.truth))
        calls[name] = lambda solve=solve, rtol=rtol: solve(rtol)
    times = race(calls)
    best = min(["LSODA", "DOP853"], key=times.get)
    work = f"`moments`: {problem.name}"
    yield work, times["magnusgen"], best, times[best]
    if problem.model.n <= 4:
        yield work, times["magnusgen"], "LSODA with a numba slope", times["compiled"]


def measure():
    return comparison(
        [*(row for problem in PROBLEMS for row in rows(problem)), *sweep(), stiffness()]
    )


def sweep():
    problem, gammas = OSCILLATOR, np.linspace(1, 3, 10_000)
    slope, checked = problem.moment_equations(oscillator.gamma), np.arange(0, len(gammas), 50)
    truths = [lsoda(problem, slope, 1e-13, gamma) for gamma in gammas[checked]]
    field = problem.moment_equations(oscillator.gamma, modules="jax")

    def one(gamma, rtol):
        term = diffrax.ODETerm(lambda time, y, gamma: jnp.stack(field(time, y, gamma)))
        control = {
            "stepsize_controller": diffrax.PIDController(rtol, rtol / 100),
            "adjoint": diffrax.ForwardMode(),
        }
        return diffrax.diffeqsolve(
            term, diffrax.Dopri8(), 0.0, problem.end, None, problem.y0, gamma, **control
        ).ys[0]

    batched = jax.pmap(jax.vmap(one, (0, None)), in_axes=(0, None))

    def ours(rtol):
        found = problem.module.moments(
            problem.z0, [0, problem.end], params={"gamma": gammas}, rtol=rtol
        )
        return zip(found.mean[checked, -1], found.cov[checked, -1], strict=True)

    solvers = {
        "magnusgen": ours,
        "LSODA": lambda rtol: [lsoda(problem, slope, rtol, gamma) for gamma in gammas[checked]],
        "DOP853": lambda rtol: [dop853(problem, slope, rtol, gamma) for gamma in gammas[checked]],
        "diffrax": lambda rtol: map(
            problem.unpacked,
            np.asarray(batched(gammas.reshape(CORES, -1), rtol)).reshape(len(gammas), -1)[checked],
        ),
    }
    calls = {}
    for name, solve in solvers.items():
        rtol = loosest(name, lambda rtol, solve=solve: max(map(error, solve(rtol), truths)))
        calls[name] = lambda solve=solve, rtol=rtol: solve(rtol)
    times = race(calls)
    own = times["magnusgen"]
    loop = min(times["LSODA"], times["DOP853"]) * len(gammas) / len(checked)
    work = "`moments` for 10,000 values"
    return (work, own, "scipy in a loop", loop), (work, own, "diffrax under vmap", times["diffrax"])


def stiffness():
    calls = {
        k: lambda k=k: STIFF.module.moments(STIFF.z0, [0, 2], params={"k": 10.0**k}) for k in (4, 8)
    }
    times = race(calls)
    return "`moments` at a stiffness of 1e8", times[8], "ours at 1e4", times[4]
