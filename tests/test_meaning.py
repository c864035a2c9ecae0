"""An expression means what it says, or is refused by name."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad
from sympy.physics import mechanics, units

import magnusgen as mg

t = mg.t
x, y, s = sp.symbols("x y s", real=True)
w = sp.Symbol("w")
RAMP = mg.table([0, 1, 4], [0, 2, 2])


def area(f, end, start=0, **more):
    return mg.build(mg.System(0, f=f, **more)).moments([0], [start, end]).mean[-1, 0]


def test_ordinary_expressions_have_their_values():
    cases = [
        (sp.cos(sp.Integral(1 + s, (s, 0, t))), lambda u: np.cos(u + u * u / 2)),
        (
            sp.Integral(sp.cos(w * s) * s, (s, 0, t)),
            lambda u: quad(lambda r: np.cos(2 * r) * r, 0, u)[0],
        ),
        (
            sp.Integral(sp.exp(-(t**2)), (t, 0, t)),
            lambda u: quad(lambda r: np.exp(-r * r), 0, u)[0],
        ),
        (sp.Integral(RAMP.subs(t, s), (s, 0, t)), lambda u: min(u, 1) ** 2 + 2 * max(u - 1, 0)),
        (sp.Integral(abs(s - 1), (s, 0, t)), lambda u: (1 + (u - 1) * abs(u - 1)) / 2),
        (sp.SingularityFunction(t, 1, 1) + sp.SingularityFunction(t, 1, 0), lambda u: u * (u > 1)),
        (sp.log(1 + sp.exp(500 * (t - 1))), lambda u: np.logaddexp(0, 500 * (u - 1))),
        (
            sp.log(sp.cosh(500.0 * (t - 1))),
            lambda u: np.logaddexp(500 * (u - 1), 500 * (1 - u)) - np.log(2),
        ),
        (sp.re(sp.exp(sp.I * w * t)) + sp.im(w * t), lambda u: np.cos(2 * u)),
        (abs(1 + sp.I * w * t), lambda u: np.hypot(1, 2 * u)),
        (sp.Derivative(sp.Piecewise((t**2, t > 1), (1, True)), t), lambda u: 2 * u * (u > 1)),
        (RAMP.diff(t), lambda u: 2.0 * (u < 1)),
        (mg.table([0, 1, 1, 3], [0, 1, 5, 5]), lambda u: u if u < 1 else 5),
        (mg.table([0, 1, 1, 3], [0, 1, 5, 5], "cubic"), lambda u: u if u < 1 else 5),
        (mg.table(np.cumsum([0] + [0.1] * 30) - 1e-14, np.ones(31)), lambda u: 1),
        (sp.Piecewise((1, (t > 2) & (sp.sqrt(t - 2) > 0.5)), (0, True)), lambda u: u > 2.25),
    ]
    model = mg.System(np.zeros((len(cases),) * 2), [f for f, _ in cases], params={w: 2})
    expected = [quad(f, 0, 3, points=[0.9, 1, 1.1, 2.25], epsrel=1e-11)[0] for _, f in cases]
    np.testing.assert_allclose(mg.build(model).transition(0, 3).b, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("forcing", "message"),
    [
        (mg.table([0, 1, 2], [0, 1, 1], "step").diff(t), "derivative of a jump"),
        (mg.table([0, 1, 1, 2], [0, 0, 1, 1]).diff(t), "derivative of a jump"),
        (RAMP.diff(t, 2), "derivative of a jump"),
        (sp.Derivative(sp.Piecewise((0, t < 1), (1, True)), t), "derivative of a jump"),
        (sp.Derivative(sp.Max(t, 1), t, 2), "derivative of a jump"),
        (sp.SingularityFunction(t, 1, -2), "derivative of a kick"),
        (sp.Integral(sp.sin(sp.sin(s)), (s, 0, t)), "closed form"),
        (1 + sp.im(sp.acos(2 + t)), "not a finite real"),
        (sp.loggamma(t - 0.9), "not a finite real"),
        (sp.Piecewise((1, sp.log(t - 1) > 0), (0, True)), "not a finite real"),
        (sp.Piecewise((1, mg.table([0, 1], [1, 2], name="level") > 1.5), (0, True)), "level"),
        (mg.table([0, 9], [1, 1], name="inflow").subs(t, t - 5), "inflow"),
        (3 / units.second, "unit"),
    ],
    ids=str,
)
def test_what_has_no_value_is_named(forcing, message):
    with pytest.raises((ValueError, mg.IntegrationError), match=message):
        area(forcing, 2)


def test_a_diffusivity_that_jumps_is_refused():
    u, jumping = sp.Function("u")(x), sp.Piecewise((1, x < 2), (10, True))
    with pytest.raises(mg.ModelError, match="jump in x"):
        mg.Field(u, sp.Derivative(jumping * u.diff(x), x), C=0, grid={x: (4, 16)})


def test_the_rate_of_a_state_is_refused_unless_it_is_a_state():
    with pytest.raises(mg.ModelError, match="rate of a state"):
        mg.System([[0, 1], [-1, 0]], states=[x, y], force=[0, -sp.Derivative(x, t)])
    q = mechanics.dynamicsymbols("q")
    model = mg.System([[0, 1], [0, 0]], states=[q, q.diff()], observables={"both": q**2 + q.diff()})
    run = mg.build(model).simulate({q: 0, q.diff(): 1}, [0, 3])
    assert run.observables["both"][0, -1] == pytest.approx(10)


def test_assumptions_are_watched_and_serve_while_they_hold():
    decay = sp.exp(-abs(sp.Symbol("t", positive=True)))
    assert area(decay, 3) == pytest.approx(1 - np.exp(-3))
    with pytest.warns(mg.AccuracyWarning, match="t is declared nonnegative"):
        area(decay, 3, -3)
    r = sp.Symbol("r", positive=True)
    module = mg.build(mg.System(-1, Q=1, states=[r], observables={"size": abs(r)}))
    for call in (module.simulate, module.statistics):
        call([100], [0, 1], paths=100, seed=0)
        with pytest.warns(mg.AccuracyWarning, match="r is declared nonnegative"):
            call([0], [0, 1], paths=100, seed=0)


def test_a_float_of_few_digits_is_one_number_everywhere():
    c = sp.sqrt(2).evalf(4)
    module = mg.build(mg.System(0, f=sp.sin(c * t) * sp.cos(7 * t)))
    exact = sum((1 - np.cos(a * 300)) / a for a in (float(c) + 7, float(c) - 7)) / 2
    assert module.moments([0], [0, 300], dt=10).mean[-1, 0] == pytest.approx(exact, rel=1e-9)


def test_indexed_and_matrix_parameters():
    k, A = sp.IndexedBase("k"), sp.MatrixSymbol("A", 2, 2)
    assert area(k[0] + k[1] * t, 2, params={k[0]: 1, k[1]: 3}) == pytest.approx(8)
    assert area(sp.Sum(k[w], (w, 0, 1)), 2, params={k: [1, 3]}) == pytest.approx(8)
    module, shear = mg.build(mg.System(A, params={A: [[0, 1], [0, 0]]})), np.eye(2, k=1)
    for given, ends in [({"A": 3 * shear}, 6), ({A[0, 1]: 4}, 8), ({A: [shear, -shear]}, [2, -2])]:
        assert module.moments([0, 1], [0, 2], params=given).mean[..., -1, 0] == pytest.approx(ends)


def test_every_listed_function_serves_in_the_covariance_and_along_paths():
    names = (
        "sin tan cot sec csc asin acos atan acot sinh cosh tanh coth sech csch asinh atanh asech"
    )
    names += " acsch exp log sqrt erf erfc erfi erfinv gamma loggamma digamma Ei sinc factorial Abs"
    functions = [getattr(sp, name) for name in names.split()]
    functions += [lambda u, f=f: f(1 + u) for f in (sp.asec, sp.acsc, sp.acosh, sp.acoth)]
    functions += [lambda u, f=f: f(1, u) for f in (sp.besselj, sp.bessely, sp.besseli, sp.besselk)]
    functions += [lambda u: sp.atan2(u, -2), lambda u: sp.Mod(u, 2), lambda u: sp.Max(u, 0.4)]
    values = np.array([[float(f(sp.Float(u))) for f in functions] for u in (0.3, 0.6)])
    model = mg.System(-np.eye(len(functions)), C=sp.diag(*[20 + f(t) for f in functions]))
    found = mg.build(model).moments(0, [0.3, 0.6]).cov[-1].diagonal()
    np.testing.assert_allclose(found, 20 + values[1] - np.exp(-0.6) * (20 + values[0]), rtol=1e-7)
    model = mg.System(0, states=[x], observables={str(i): f(x) for i, f in enumerate(functions)})
    seen = mg.build(model).simulate([[0.3], [0.6]], [0, 1]).observables
    np.testing.assert_allclose(np.transpose([*seen.values()])[-1], values, rtol=1e-13)
    found = mg.build(mg.System(-1, C=sp.digamma(t + 2))).moments([0], [0, 1]).cov[-1, 0, 0]
    assert found == pytest.approx(1.5 - np.euler_gamma - (1 - np.euler_gamma) / np.e**2, rel=1e-8)
