"""The Langevin particle, seen from a frame that is turned by θ(t) = 2 + cos ωt."""

import sympy as sp

import langevin
import magnusgen as mg

omega = sp.Symbol("omega", real=True)
theta = 2 + sp.cos(omega * mg.t)
s, c, spin = sp.sin(theta), sp.cos(theta), theta.diff(mg.t)
R = sp.Matrix(
    [
        [c, 0, s, 0],
        [-s * spin, c, c * spin, s],
        [-s, 0, c, 0],
        [-c * spin, -s, -s * spin, c],
    ]
)
model = langevin.model.transform(R, params={omega: 1}, name="rotating_langevin")
frame = sp.lambdify(mg.t, R.subs(omega, 1))
z0 = frame(0.0) @ langevin.z0
times = langevin.times


def main():
    turning = mg.build(model).moments(z0, times)
    fixed = mg.build(langevin.model).moments(langevin.z0, times)
    print("mean at t = 4 in the rotating frame:", turning.mean[-1])
    print("the fixed frame's mean, turned:     ", frame(times[-1]) @ fixed.mean[-1])


if __name__ == "__main__":
    main()
