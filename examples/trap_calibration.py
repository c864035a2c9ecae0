"""Calibrating an optical trap from a recording of its bead, in SI units.

The recording is made up: a second at 10 kHz with a fifth of the frames lost, and a detector that
has an offset and noise of its own. The fit starts several times off in each parameter.
"""

import numpy as np
import sympy as sp

import magnusgen as mg

KT = 1.380649e-23 * 295  # J

x, offset = sp.Function("x")(mg.t), sp.Symbol("offset", real=True)
stiffness, drag, jitter = sp.symbols("stiffness drag jitter", positive=True)
model = mg.equations(
    sp.Eq(drag * x.diff(mg.t), -stiffness * x + sp.sqrt(2 * drag * KT) * mg.noise("water")),
    outputs={"position": x + offset},
    R=jitter**2,
    params={stiffness: 1e-6, drag: 5e-8, jitter: 1e-9, offset: 0},
    name="trap_calibration",
)
TRUTH = {"stiffness": 8e-6, "drag": 9e-9, "jitter": 5e-9, "offset": 4e-8}
z0 = "steady"
times = np.flatnonzero(np.random.default_rng(0).random(10_000) < 0.8) * 1e-4


def main():
    import matplotlib.pyplot as plt

    trap = mg.build(model)
    position = trap.simulate(z0, times, params=TRUTH, seed=1).outputs["position"][0]
    fit = trap.fit(z0, times, position)
    print(fit, f"The truth is {TRUTH}.", sep="\n")
    fit.plot().set(xlim=(0, 0.02), xlabel="t / s")
    plt.savefig("trap_calibration.png", dpi=150)


if __name__ == "__main__":
    main()
