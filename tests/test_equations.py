"""Models written as equations, against closed forms and matrices worked out by hand."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.linalg import eigh, solve_continuous_lyapunov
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


def beam(elements):
    """The mass and stiffness of a micro-cantilever, in SI units."""
    h = 2e-4 / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass, stiffness = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for i in range(0, 2 * elements, 2):
        mass[i : i + 4, i : i + 4] += 1.4e-7 * h / 420 * units * inertia
        stiffness[i : i + 4, i : i + 4] += 3.4e-12 / h**3 * units * bending
    return mass[2:, 2:], stiffness[2:, 2:]


@pytest.mark.parametrize(("elements", "density"), [(2, 1), (6, 1), (3, gamma / 3)], ids=str)
def test_a_mass_matrix_of_floats_and_symbols(elements, density):
    mass, stiffness = beam(elements)
    q = sp.Matrix([sp.Function(f"q{i}")(t) for i in range(len(mass))])
    tip = np.diag(np.arange(len(mass)) == len(mass) - 2).astype(int)
    inertia = density * sp.Matrix(mass) + m * sp.Matrix(tip)
    laws = inertia * q.diff(t, 2) + sp.Matrix(stiffness) * q
    found = mg.build(mg.equations(laws, params={m: 1e-12, gamma: 3})).floquet()
    expected = np.sqrt(eigh(stiffness, mass + 1e-12 * tip)[0])
    assert_allclose(np.sort(np.abs(found.exponents))[::2], expected, rtol=1e-7)
    assert found.stable


def test_a_frame_of_floats_and_symbols():
    frame = sp.Matrix(beam(2)[0]) + sp.diag(0, 0, m, 0)
    moved = mg.System(-np.diag([1, 2, 3, 4])).transform(frame, params={m: 1e-12})
    assert_allclose(np.sort(mg.build(moved).floquet().exponents.real), [-4, -3, -2, -1], 1e-9)


def test_a_mass_matrix_that_is_singular_to_rounding_is_refused():
    mass = sp.Matrix([[0.1, 0.1 * 3], [1, 3]]) * (2 + sp.sin(t))
    with pytest.raises(mg.ModelError, match="singular"):
        mg.equations(mass * sp.Matrix([x, y]).diff(t) + sp.Matrix([x, y]))


def test_a_user_s_names_do_not_merge_with_ours():
    other, p = sp.Function("x_dot")(t), sp.Symbol("x_dot", real=True)
    assert (
        sp.Matrix([[-1, 2], [-1, 0]])
        == mg.equations([Eq(x.diff(t), 2 * other - x), Eq(other.diff(t), -x)]).L
    )
    system = mg.equations(Eq(x.diff(t), -p * x), params={p: 3}, outputs={"y": x + p})
    assert system.outputs["y"] == system.states[0] + p and sp.Matrix([-p]) == system.L
    g, loss = sp.Symbol("g"), sp.Symbol("g_re", real=True)
    clashes = [
        ([Eq(x.diff(t, 2), other), Eq(other.diff(t), -x)], {}, "x_dot"),
        ([Eq(a.diff(t), -a), sp.Function("a_re")(t).diff(t)], {}, "a_re"),
        (Eq(a.diff(t), (g - loss) * a), {"params": {g: 2j, loss: 5}}, "g_re"),
        (Eq(a.diff(t), -a), {"observables": {"y": a, "y_im": 1}}, "y_im"),
    ]
    for laws, options, name in clashes:
        with pytest.raises(mg.ModelError, match=f"'{name}'.*rename"):
            mg.equations(laws, **options)


@pytest.mark.parametrize("kind", ["C", "Q", "QQT"])
def test_a_complex_parameter_may_stand_in_any_option(kind):
    g = sp.Symbol("g")
    noise = {kind: [[g * sp.conjugate(g), 0], [0, sp.re(g)]]}
    options = {"params": {g: 3 + 4j}, "outputs": {"y": sp.re(a)}, "R": abs(g) ** 2}
    system = mg.equations(Eq(a.diff(t), -a), **options, **noise)
    assert_allclose(numbers(system.R, system), [[25]])
    assert_allclose(numbers(getattr(system, kind), system), np.diag([25, 3]))


def test_linear_terms_are_found_however_they_are_written():
    j, rates = sp.Symbol("j", integer=True), sp.IndexedBase("c")
    forms = [
        sp.Sum(x / 2**j, (j, 0, 1)),
        sp.Sum(rates[j] * x, (j, 0, 1)),
        sp.Sum(sp.Sum(x, (j, 1, 3)) / 4, (sp.Symbol("i"), 1, 2)),
        sp.Trace(sp.ImmutableMatrix([[x, 1], [1, x / 2]])),
        (x + sp.Rational(3, 4)) ** 2 - x**2,
    ]
    for form in forms:
        system = mg.equations(Eq(x.diff(t), -form), params={rates: [1, 0.5]})
        assert system.force is None and numbers(system.L, system) == -1.5, form


u, v = sp.Function("u")(t), sp.Function("v")(t)


@pytest.mark.parametrize(
    ("laws", "rate", "strength"),
    [
        ([Eq(x.diff(t), -x + (1 + u) * xi), Eq(u, 0)], 1, 1),
        ([Eq(x.diff(t), -x + u.diff(t) + xi), Eq(u, 0)], 1, 1),
        ([Eq(x.diff(t), -y + xi), Eq(y, 2 * x)], 2, 1),
        ([Eq((x + y).diff(t), -x + xi), Eq(y, 2 * x)], 1 / 3, 1 / 3),
        ([Eq(u, 2 * v), Eq(v, xi - x), Eq(x.diff(t), u)], 2, 2),
        ([u + v - x, u - 3 * v, Eq(x.diff(t), xi - u)], 3 / 4, 1),
        ([Eq(u, 2 * x.diff(t)), Eq(u + x, xi)], 1 / 2, 1 / 2),
        ([Eq(x.diff(t), u - x), Eq(y.diff(t), xi - u), Eq(y, x)], 1 / 2, 1 / 2),
        ([Eq(x.diff(t), xi - u), Eq(u, x + u / 2)], 2, 1),
        ([Eq(sp.Matrix([u, v]), sp.Matrix([x, 2 * x])), Eq((x + u).diff(t), xi - v)], 1, 1 / 2),
        ([Eq(a, sp.I * x), Eq(x.diff(t), xi - sp.im(a))], 1, 1),
    ],
    ids=lambda value: "",
)
def test_an_algebraic_unknown_is_substituted(laws, rate, strength):
    system = mg.equations(laws)
    assert names(system) == ["x"]
    assert_allclose([float(system.L[0]), float(system.Q[0])], [-rate, strength])


def test_options_may_use_an_algebraic_unknown():
    laws = [Eq(m * x.diff(t, 2), u), Eq(u, -k * x - gamma * x.diff(t))]
    options = {"outputs": {"push": u}, "observables": {"power": u * x.diff(t)}, "until": u > 1}
    system = mg.equations(laws, params=VALUES, **options)
    position, speed = system.states
    force = -k * position - gamma * speed
    assert sp.expand(system.outputs["push"] - force) == 0 and system.until == (force > 1)
    assert sp.expand(system.observables["power"] - force * speed) == 0


def test_a_velocity_on_the_left_is_still_a_state():
    assert names(mg.equations([Eq(v, x.diff(t)), Eq(v.diff(t), -x)])) == ["v", "x"]


@pytest.mark.parametrize(
    ("laws", "options", "words"),
    [
        ([Eq(x.diff(t), u), Eq(u, sp.sin(u) + x)], {}, "not linear in it"),
        ([Eq(x.diff(t), u), Eq(u**3, x)], {}, "equation"),
        ([Eq(x.diff(t), u), Eq(u, xi)], {"outputs": {"y": u}}, "as rough as noise"),
        ([Eq(x.diff(t), u.diff(t)), Eq(u, xi)], {}, "no derivative"),
        ([Eq(x.diff(t), u), Eq(u, 2 * v)], {}, r"v\(t\), whose derivative is in no equation"),
        ([Eq(x.diff(t), u), Eq(u, x.subs(t, t - 1))], {}, "delay"),
        ([Eq(u, 2)], {}, "nothing moves"),
    ],
    ids=lambda value: "",
)
def test_what_defines_no_unknown_is_refused(laws, options, words):
    with pytest.raises(mg.ModelError, match=words):
        mg.equations(laws, **options)
