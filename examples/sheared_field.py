"""The paper's fluctuating field on a shearing cell, and the same field under steady shear.

The field is w(x + strain·y, y) in the laboratory, so the image of the cell above is displaced by
−X = −strain·SIDE. The paper gives no forcing; this one is a standing wave along the diagonal.
"""

import numpy as np
import sympy as sp

import magnusgen as mg

SIDE, POINTS = 100, 15

t = mg.t
x, y, D, c, swing, rate, drive = sp.symbols("x y D c swing rate drive", real=True)
w = sp.Function("w")(x, y)
strain = swing * sp.sin(t) + rate * t
model = mg.Field(
    w,
    L=D * ((1 + strain**2) * w.diff(x, 2) + 2 * strain * w.diff(x, y) + w.diff(y, 2)),
    f=drive * sp.cos(2 * t) * sp.sin(2 * sp.pi * (x + y) / SIDE),
    C=c,
    grid={x: (SIDE, POINTS), y: (SIDE, POINTS)},
    params={D: 100, c: 0.02, swing: 1, rate: 0, drive: 1},
    name="sheared_field",
)
CASES = {"oscillating shear": {"swing": 1, "rate": 0}, "steady shear": {"swing": 0, "rate": 0.1}}
z0 = np.fft.ifft2(np.ones((POINTS, POINTS)), norm="forward").real  # every mode starts at 1
times = np.linspace(0, 4, 41)


def strain_at(time, case):
    return float(strain.subs({t: time, swing: case["swing"], rate: case["rate"]}))


def in_laboratory(field, shear, lab_x, lab_y):
    """The field at points of the laboratory, by Fourier interpolation."""
    k = 2 * np.pi * np.fft.fftfreq(POINTS, SIDE / POINTS)
    along = np.exp(1j * np.multiply.outer(lab_x + shear * lab_y, k))
    across = np.exp(1j * np.multiply.outer(lab_y, k))
    return np.einsum("...i,ij,...j", along, np.fft.fft2(field, norm="forward"), across).real


def draw(ax, field, shear):
    """The deformed cell among its periodic images."""
    lab_x, lab_y = np.meshgrid(np.linspace(-1.5, 2.5, 240) * SIDE, np.linspace(-1, 2, 180) * SIDE)
    image = ax.pcolormesh(lab_x, lab_y, in_laboratory(field, shear, lab_x, lab_y), cmap="RdBu_r")
    corners = SIDE * np.array([[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]])
    ax.plot(corners[0] - shear * corners[1], corners[1], "k")
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    ax.figure.colorbar(image, ax=ax, shrink=0.7)


def main():
    import matplotlib.pyplot as plt

    module = mg.build(model)
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for ax, (name, case) in zip(axes, CASES.items(), strict=True):
        sampled = module.statistics(z0, [0, 4], paths=100_000, seed=0, params=case)
        exact = module.moments(z0, [0, 4], params=case)
        print(f"{name}: variance of mode (1, 0) {sampled.spectrum[-1, 1, 0]:.5f},", end=" ")
        print(f"exact {exact.spectrum[-1, 1, 0]:.5f}")
        draw(ax, module.simulate(z0, [0, 4], seed=0, params=case).z[0, -1], strain_at(4, case))
        ax.set_title(f"{name}, t = 4")
    figure.savefig("sheared_field.png", dpi=150)


if __name__ == "__main__":
    main()
