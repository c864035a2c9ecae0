"""Models written as equations, against closed forms and matrices worked out by hand."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov
from sympy.physics import mechanics

import magnusgen as mg

t, xi, Eq = mg.t, mg.noise("xi"), sp.Eq
x, y, a = sp.Function("x")(t), sp.Function("y")(t), sp.Function("a", complex=True)(t)
m, gamma, k, kT = sp.symbols("m gamma k kT", positive=True)
VALUES = {m: 2, gamma: 3, k: 5, kT: 0.7}


def names(system):
    return [state.name for state in system.states]


def numbers(matrix, system, time=0.3):
    return np.array(matrix.subs({**system.params, t: time}), float)


def settled(system):
    drift, noise = numbers(system.L, system), numbers(system.Q, system)
    mean = -np.linalg.solve(drift, numbers(system.f, system))[:, 0]
    return mean, solve_continuous_lyapunov(drift, -noise @ noise.T)


def test_a_langevin_equation_reaches_equipartition():
    bath = -gamma * x.diff(t) + sp.sqrt(2 * gamma * kT) * xi
    system = mg.equations(Eq(m * x.diff(t, 2), bath - k * (x - 1)), params=VALUES)
    law = mg.build(system).moments({x: 0, x.diff(t): 0}, [0, 200])
    assert_allclose([*law.mean[-1], *law.cov[-1].flat], [1, 0, 0.14, 0, 0, 0.35], atol=1e-8)
    assert str(system).splitlines()[1:] == [
        "states: x, x_dot",
        "L = [0, 1]",
        "    [-k/m, -gamma/m]",
        "f = [0, k/m]",
        "Q = [0, sqrt(2)*sqrt(gamma)*sqrt(kT)/m]",
    ]


def test_lagranges_equations_with_a_full_mass_matrix():
    p, q = mechanics.dynamicsymbols("p q")
    rates, mass = sp.Matrix([p.diff(), q.diff()]), sp.Matrix([[2, 1], [1, 3]])
    lagrangian = (rates.T * mass * rates)[0] / 2 - p**2 - 2 * q**2
    motion = mechanics.LagrangesMethod(lagrangian, [p, q]).form_lagranges_equations()
    bath = sp.sqrt(2) * sp.Matrix([mg.noise("one"), mg.noise("two")]) - rates
    _, cov = settled(mg.equations(motion - bath, states=[p, q, *rates]))
    assert_allclose(cov[:2, :2], np.diag([1 / 2, 1 / 4]), atol=1e-12)
    assert_allclose(cov[2:, 2:], np.array(mass.inv(), float))


def test_kanes_equations_of_a_pendulum():
    q, u = mechanics.dynamicsymbols("q u")
    ground, pivot = mechanics.ReferenceFrame("N"), mechanics.Point("O")
    rod = ground.orientnew("A", "Axis", [q, ground.z])
    pivot.set_vel(ground, 0)
    bob = pivot.locatenew("P", 2 * rod.x)
    bob.set_vel(ground, (2 * u * rod.y).express(ground))
    kane = mechanics.KanesMethod(ground, [q], [u], [q.diff() - u])
    forces = kane.kanes_equations([mechanics.Particle("bob", bob, m)], [(bob, 6 * m * ground.x)])
    system = mg.equations([sum(forces, sp.zeros(1)), kane.kindiffdict()], params={m: 2})
    assert sp.Matrix([[0, 1], [0, 0]]) == system.L
    assert sp.simplify(system.force[1] + 3 * sp.sin(system.states[0])) == 0


def test_one_noise_in_two_equations_is_one_noise():
    _, cov = settled(mg.equations([Eq(y.diff(t), -2 * y + xi), Eq(x.diff(t), -x + xi)]))
    assert_allclose(cov, [[1 / 2, 1 / 3], [1 / 3, 1 / 4]])


def test_mixed_orders_a_growing_mass_a_table_and_a_switch():
    spring = sp.Piecewise((x, t < 1), (3 * x + 1, True))
    laws = [
        y.diff(t, 3) + x.diff(t) - mg.table([0, 2], [0, 4]),
        sp.Derivative((1 + t) * x, t) + spring - y.diff(t),
    ]
    system = mg.equations(laws, states=[y, x], outputs={"jerk": y.diff(t, 3)})
    assert names(system) == ["y", "y_dot", "y_ddot", "x"] and system.force is None
    rate = np.array([0, 1, 0, -4]) / 2.5
    assert_allclose(numbers(system.L, system, 1.5), [[0, 1, 0, 0], [0, 0, 1, 0], -rate, rate])
    assert_allclose(numbers(system.f, system, 1.5)[:, 0], [0, 0, 3.4, -0.4])
    jerk = system.outputs["jerk"].subs({t: 1.5, **dict.fromkeys(system.states, 1)})
    assert_allclose(float(jerk), 3.4 - rate.sum())


def test_what_is_not_linear_becomes_the_force():
    system = mg.equations(
        Eq(x.diff(t), -x * (1 + x**2)), observables={"square": x**2}, until=x < 0.1
    )
    run = mg.build(system).simulate([1], [0, 1], dt=1e-3)
    assert sp.Matrix([-1]) == system.L
    assert_allclose(run.observables["square"][0, -1], 1 / (2 * np.e**2 - 1), rtol=1e-5)


def test_c_stands_in_place_of_noise_terms():
    system = mg.equations(x.diff(t, 2) + x.diff(t) + 4 * x, C=sp.diag(1, 4))
    assert_allclose(mg.build(system).steady().cov[0], np.diag([1, 4]), atol=1e-12)


def test_a_squeezed_cavity():
    system = mg.equations(
        Eq(a.diff(t), -a + a.conjugate() / 2 + sp.I + mg.noise("xi", complex=True))
    )
    mean, cov = settled(system)
    assert names(system) == ["a_re", "a_im"]
    assert_allclose([*mean, *cov.flat], [0, 2 / 3, 1 / 2, 0, 0, 1 / 6], atol=1e-12)


def test_complex_coefficients_beside_a_real_unknown():
    g, w = sp.symbols("g w")
    laws = [
        Eq(
            sp.I * a.diff(t),
            g * sp.exp(sp.I * w * t) * a / (1 + 2j) + abs(a) ** 2 * a + sp.sqrt(w) * x,
        ),
        Eq(x.diff(t), sp.I * (a - a.conjugate()) + a * a.conjugate() + sp.re(g * a)),
    ]
    seen = {"n": a.conjugate() * a, "field": sp.cos(a)}
    system = mg.equations(laws, params={g: 1 - 3j, w: 2}, observables=seen, until=abs(a) > 3)
    at, z = dict(zip(system.states, [0.4, -0.7, 1.5], strict=True)), 0.4 - 0.7j
    slope = system.L * sp.Matrix(system.states) + system.f + system.force
    rate = -1j * ((1 - 3j) * np.exp(0.6j) * z / (1 + 2j) + abs(z) ** 2 * z + 2**0.5 * 1.5)
    truth = [rate.real, rate.imag, 1.4 + abs(z) ** 2 + ((1 - 3j) * z).real]
    assert_allclose(numbers(slope.subs(at), system)[:, 0], truth)
    found = {name: float(expr.subs(at)) for name, expr in system.observables.items()}
    assert found == pytest.approx(
        {"n": 0.65, "field_re": np.cos(z).real, "field_im": np.cos(z).imag}
    )


@pytest.mark.parametrize(
    ("laws", "options", "words"),
    [
        (
            [y.diff(t), x.diff(t) - x * xi],
            {},
            r"equation 2 holds the term -x\*xi\(t\).*multiplicative",
        ),
        (x.diff(t) - xi**2, {}, r"xi\(t\)\*\*2.*not linear in the noise"),
        (x.diff(t) - sp.sign(xi), {}, "not linear in the noise"),
        (x.diff(t) - xi.diff(t), {}, "equation 1 .* white noise has no derivative"),
        (x.diff(t) + x.subs(t, t - 1), {}, r"x\(t - 1\), a delay"),
        (x.diff(t) + x.diff(t).subs(t, t - 1), {}, "a delay"),
        (x.diff(t) + sp.Integral(x, t), {}, "an integral of the past"),
        (x.diff(t) + sp.Function("V")(x), {}, "no function of t alone"),
        (x.diff(t) + sp.I * x, {}, r"term I\*x.*complex=True"),
        (x.diff(t) - y, {}, r"equation 1 holds y\(t\), whose derivative"),
        (x.diff(t) - y.diff(t), {}, "too few equations"),
        ([x.diff(t) - x, x.diff(t) + x], {}, "too many equations"),
        (
            [x.diff(t) + y.diff(t), 2 * x.diff(t) + 2 * y.diff(t) - x],
            {},
            "singular in equation 1 and",
        ),
        ([x.diff(t) + y.diff(t), x - y], {}, "singular"),
        (sp.Symbol("c") * x.diff(t) + x, {"params": {"c": 0}}, "singular in equation 1"),
        ((2 + sp.cos(x)) * x.diff(t, 2) + x, {}, r"x_ddot\*cos\(x\).*mass matrix that depends"),
        (x.diff(t) == x, {}, "not with =="),
        (x.diff(t) + sp.Symbol("x"), {}, "a state's name"),
        (x.diff(t) + xi, {"C": 1}, "each set the noise"),
        (a.diff(t) + xi + mg.noise("xi", complex=True), {}, "both real and complex"),
        (x.diff(t) + xi, {"outputs": {"v": x.diff(t)}}, "output 'v' holds x_dot"),
        (x.diff(t) + xi, {"outputs": {"v": x + xi}}, "holds the noise"),
        (x.diff(t), {"states": [y]}, "list each of the unknowns"),
    ],
)
def test_what_cannot_be_taken_is_named(laws, options, words):
    with pytest.raises(mg.ModelError, match=words):
        mg.equations(laws, **options)
