"""Other solvers. Each maker returns a function of (paths, steps) that gives final states."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from tempfile import TemporaryDirectory

import diffrax
import jax
import jax.numpy as jnp
import jitcsde
import lineax
import numba
import numpy as np
import pyito
import symengine
import sympy as sp

import magnusgen as mg
from timing import CORES

jax.config.update("jax_enable_x64", True)


def diffrax_ensemble(terms, y0, end, solver, shape):
    """Under jit, vmap and one host device a core. `terms` takes the Brownian path."""
    levy = getattr(solver, "minimal_levy_area", diffrax.BrownianIncrement)
    levy = {
        diffrax.AbstractSpaceTimeLevyArea: diffrax.SpaceTimeLevyArea,
        diffrax.AbstractSpaceTimeTimeLevyArea: diffrax.SpaceTimeTimeLevyArea,
    }.get(levy, levy)

    def one(key, steps, scale):
        path = diffrax.UnsafeBrownianPath(shape, key, levy_area=levy)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": None, "throw": False}
        solution = diffrax.diffeqsolve(
            terms(path, scale), solver, 0.0, end, end / steps, y0, **options
        )
        return jax.tree.leaves(solution.ys)[0][0]

    solve = jax.pmap(jax.vmap(one, (0, None, None)), in_axes=(0, None, None))

    def run(paths, steps, scale=1.0):
        keys = jax.random.split(jax.random.key(0), (CORES, paths // CORES))
        return np.asarray(solve(keys, float(steps), scale)).reshape(paths, -1)

    return run


def with_diffrax(problem, solver):
    """Small systems are written out entry by entry, which XLA fuses; a chain is a stencil."""
    drift, forcing, noise = problem.parts
    n, is_diagonal = drift.rows, noise.is_square and noise.is_diagonal()
    z = sp.symbols(f"z:{n}")
    slopes = sp.lambdify([mg.t, z], list(drift * sp.Matrix(z) + forcing), "jax", cse=True)
    bands = sp.lambdify(mg.t, [drift[1, 0], drift[0, 0], drift[0, 1]], "jax")
    kicks = sp.lambdify(mg.t, noise.diagonal() if is_diagonal else noise, "jax", cse=True)

    def field(time, y, args):
        if n <= 4:
            return jnp.stack(slopes(time, y))
        padded, (below, on, above) = jnp.pad(y, 1), bands(time)
        return below * padded[:-2] + on * y + above * padded[2:]

    def terms(path, scale):
        def diffusion(time, y, args):
            q = scale * kicks(time)
            return lineax.DiagonalLinearOperator(q[0]) if is_diagonal else q

        return diffrax.MultiTerm(diffrax.ODETerm(field), diffrax.ControlTerm(diffusion, path))

    return diffrax_ensemble(terms, jnp.array(problem.z0), problem.end, solver, (noise.cols,))


def by_hand(problem):
    """Euler's method in numba, unrolled, with tabulated coefficients and a Generator a thread."""
    (n, m), (s, b, q) = problem.noise.shape, problem.tabulated(problem.steps)
    states = "".join(f"z{i}, " for i in range(n))
    rows = [
        [f"b[k, {i}]"] * bool(b[:, i].any())
        + [f"s[k, {i}, {j}] * z{j}" for j in range(n) if s[:, i, j].any()]
        + [f"q[k, {i}, {j}] * x{j}" for j in range(m) if q[:, i, j].any()]
        for i in range(n)
    ]
    lines = [
        "def loop(random, s, b, q, z0_, out):",
        " for path in range(len(out)):",
        f"  {states} = z0_",
        "  for k in range(len(s)):",
        *[f"   x{j} = random.standard_normal()" for j in range(m)],
        f"   {states} = {', '.join(' + '.join(row) for row in rows)}",
        f"  out[path] = {states}",
    ]
    exec("\n".join(lines), variables := {})
    loop = numba.njit(nogil=True, fastmath=True)(variables["loop"])

    def run(paths, steps):
        out = np.empty((CORES, paths // CORES, n))
        with ThreadPoolExecutor(CORES) as pool:
            generators = [np.random.Generator(np.random.SFC64(i)) for i in range(CORES)]
            list(
                pool.map(
                    lambda random, part: loop(random, s[:steps], b, q, problem.z0, part),
                    generators,
                    out,
                )
            )
        return out.reshape(-1, n)

    return run


def with_pyito(problem):
    """Its noise matrix must be square. Returning tuples spares it an allocation a step."""
    (drift, forcing, noise), y = problem.parts, sp.IndexedBase("y")
    n, arguments = drift.rows, [mg.t, y, sp.Symbol("args")]
    slopes = tuple(drift * sp.Matrix([y[i] for i in range(n)]) + forcing)
    slope = sp.lambdify(arguments, slopes, "math", cse=True)
    square = (noise.row_join(sp.zeros(n, n - noise.cols)) + 1e-300 * sp.ones(n)).evalf()
    if noise.is_square and noise.is_diagonal():
        diagonal = np.array(noise.diagonal(), float)[0]
        sde = pyito.SDE(slope, lambda time, y, args: diagonal)
    else:
        sde = pyito.SDE(slope, sp.lambdify(arguments, square, "numpy", cse=True))

    def run(paths, steps):
        return pyito.integrate(
            sde,
            problem.z0,
            (0.0, problem.end),
            problem.end / steps * (1 + 1e-12),
            n_paths=paths,
            seed=0,
        )

    return run


def with_jitcsde(problem, scale=1.0):
    """It takes only diagonal noise. In place of steps it has the tolerance 1/steps."""
    drift, forcing, noise = problem.parts
    strengths = [scale * sp.sqrt((noise[i, :] * noise[i, :].T)[0]) for i in range(drift.rows)]
    y = sp.Matrix([sp.sympify(jitcsde.y(i)) for i in range(drift.rows)])
    f, g = (
        [
            symengine.sympify(x.subs(mg.t, sp.Symbol("t"))).subs(symengine.Symbol("t"), jitcsde.t)
            for x in part
        ]
        for part in (drift * y + forcing, strengths)
    )
    sde = jitcsde.jitcsde(f, g, additive=True, verbose=False)
    # Its build would read the pyproject.toml of the current folder.
    with warnings.catch_warnings(action="ignore"), TemporaryDirectory() as empty, chdir(empty):
        sde.compile_C(simplify=False, do_cse=True)

    def run(paths, steps):
        out = np.empty((paths, drift.rows))
        for i, row in enumerate(out):
            sde.set_integration_parameters(atol=1 / steps, rtol=1 / steps, first_step=0.01)
            sde.set_seed(i)
            sde.set_initial_value(problem.z0, 0.0)
            row[:] = sde.integrate(problem.end)
        return out

    return run
