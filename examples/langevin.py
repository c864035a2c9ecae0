"""The paper's Langevin particle in a harmonic well, in the fixed frame."""

import numpy as np
import sympy as sp

import magnusgen as mg

K, m, gamma, kT = sp.symbols("K m gamma kT", positive=True)
axis = sp.Matrix([[0, 1], [-K / m, -gamma / m]])
model = mg.System(
    L=sp.diag(axis, axis),
    C=sp.diag(kT / K, kT / m, kT / K, kT / m),
    params={K: 2, m: 1, gamma: 2.5, kT: 0.01},
    states=["x", "vx", "y", "vy"],
    name="langevin",
)
z0 = [1, -0.1, 1, -0.1]
times = np.linspace(0, 4, 201)


def main():
    run = mg.build(model).statistics(z0, [0, 20], paths=1_000_000, seed=0)
    print("variances at t = 20:", np.diag(run.cov[-1]).round(5))
    print("equipartition:      ", np.array(model.C.subs(model.params).diagonal(), float)[0])


if __name__ == "__main__":
    main()
