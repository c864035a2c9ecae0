"""The symbolic Magnus terms, and the closed forms that generated code evaluates."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm, logm

import magnusgen as mg
import oscillator
from reference import fitted_order, function_of_time

t, h = mg.t, mg.h
a, b = sp.symbols("a b", real=True)


def at(matrix, start, length, params=()):
    return np.array(matrix.subs(dict(params)).subs({t: start, h: length}).evalf(), float)


def test_the_oscillator_gets_closed_forms():
    derivation = mg.derive(oscillator.model)
    assert derivation.closed_form and not derivation.commutes
    assert not any(term.has(sp.Integral) for term in derivation.omega)
    assert "Ω₂: closed form" in str(derivation)
    assert r"\Omega_2" in derivation._repr_latex_()


def test_generated_code_uses_its_closed_forms(tmp_path):
    path = mg.generate(oscillator.model, tmp_path / "model.py")
    assert "math.nan" not in path.read_text()
    module = {}
    exec(path.read_text().replace("single[0] = h\n", "single[0] = 2.0 * h\n"), module)
    call = {"dt": 0.1, "params": {"omega": 100}}  # A step of many periods is where they pay.
    right = mg.build(oscillator.model).transition(0, 0.1, **call).S
    assert np.abs(module["transition"](0, 0.1, **call).S - right).max() > 0.01


def test_integrals_are_decided_one_by_one():
    derivation = mg.derive(mg.System([[-sp.cos(t), 1], [sp.Abs(sp.sin(t)), 0]]))
    assert not derivation.closed_form
    assert derivation.omega[0][1, 0].has(sp.Integral)
    assert not derivation.omega[0][0, 0].has(sp.Integral)


def test_commuting_and_constant_drifts_emit_no_needless_work(tmp_path):
    turning = mg.System([[-1, sp.sin(t)], [-sp.sin(t), -1]], C=np.eye(2))
    assert mg.derive(turning).commutes and mg.derive(turning).omega[1].is_zero_matrix
    assert "def omega2" not in mg.generate(turning, tmp_path / "a.py").read_text()
    assert "def omega1" not in mg.generate(mg.System(-1, C=1), tmp_path / "b.py").read_text()


def test_a_parameter_that_is_zero_by_default_hides_no_commutator():
    assert not mg.derive(mg.System([[-1, a * t], [0, -2]], params={a: 0})).commutes


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (sp.cos(a * t) ** 2, sp.sin(b * t) ** 2),
        (sp.sin(a * t + 1), sp.cos(b * t)),
        (t**2, sp.cos(a * t)),
        (sp.exp(-a * t / 10**6), sp.sin(b * t)),
        (1 / (2 + sp.cos(a * t)), sp.S.One),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    ("start", "length", "values"),
    [
        (1, 2**-20, (1, 1)),
        (2**20, 2**-7, (1, 2)),
        (0.5, 0.5, (0, 3)),
        (0.5, 1, (9, 9)),
        (2, 0.25, (1e-9, 5)),
    ],
)
def test_integrals_match_high_precision_quadrature(first, second, start, length, values):
    """For this L, the corner of exp(Ω₁ + Ω₂) is the double integral itself."""
    system = mg.System([[0, first, 0], [0, 0, second], [0, 0, 0]], params={a: 1, b: 1})
    params = dict(zip((a, b), values, strict=True))
    found = mg.build(system).transition(start, start + length, dt=length, params=params).S
    with mpmath.workdps(25):
        f, g = (sp.lambdify(t, x.subs(params), "mpmath") for x in (first, second))

        def integral(function, end=start + length):
            return mpmath.quad(function, [start, end], method="gauss-legendre", maxdegree=6)

        expected = [integral(f), integral(g), integral(lambda s: f(s) * integral(g, s))]
    np.testing.assert_allclose(found[[0, 1, 0], [1, 2, 2]], np.array(expected, float), rtol=2e-9)


def test_double_integrals_keep_their_digits_on_a_tiny_step():
    system = mg.System([[0, sp.cos(t) ** 2], [sp.sin(t) ** 2, 0]])
    routine, single, double = mg.build(system).integrals, np.zeros(2), np.zeros((2, 2))
    routine(1.0, 1e-6, np.empty(0), single, double)
    assert double[1, 0] == pytest.approx(-2 * np.sin(2 + 1e-6) * 1e-18 / 12, rel=1e-10, abs=0)


@pytest.mark.parametrize(("terms", "order"), [(1, 3), (2, 5), (4, 7)])
def test_terms_approach_the_logarithm_of_the_propagator(terms, order):
    drift = sp.Matrix([[-1, 2 + t], [-3 * t**2, t / 2]])
    series = sum((mg.magnus_term(drift, k + 1) for k in range(terms)), sp.zeros(2))
    rates, lengths, errors = function_of_time(drift, {}), np.array([0.05, 0.07, 0.1]), []
    for length in lengths:
        span, start = (1 - length / 2, 1 + length / 2), np.eye(2).ravel()
        y = solve_ivp(
            lambda s, y: (rates(s) @ y.reshape(2, 2)).ravel(),
            span,
            start,
            "DOP853",
            rtol=1e-13,
            atol=1e-15,
        ).y
        errors.append(np.abs(logm(y[:, -1].reshape(2, 2)) - at(series, span[0], length)).max())
    assert fitted_order(1 / lengths, errors) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_generated_step_is_the_derived_one(order):
    system = mg.System([[-1, sp.cos(t)], [-1, -2]], C=np.eye(2) * (2 + sp.sin(t)))
    derivation = mg.derive(system, order)
    found = mg.build(system, order=order).transition(1, 1.5, dt=0.5)
    s = expm(sum(at(term, 1, 0.5) for term in derivation.omega))
    np.testing.assert_allclose(found.S, s, rtol=1e-10)
    expected = (2 + np.sin(1.5)) * np.eye(2) - (2 + np.sin(1)) * s @ s.T
    np.testing.assert_allclose(found.cov, expected, rtol=1e-9)
    written = derivation.noise_covariance.subs({t: 1, h: 0.5}).doit()
    np.testing.assert_allclose(np.array(sp.Matrix(written), float), expected, rtol=1e-9)


def test_noise_covariance_from_q():
    written = mg.derive(mg.System(-1, Q=2)).noise_covariance
    assert at(written.doit(), 0, 1)[0, 0] == pytest.approx(2 * (1 - np.exp(-2)))


@pytest.mark.parametrize("k", [0, -1, 1.5, "2"])
def test_a_bad_term_number_is_refused(k):
    with pytest.raises(ValueError, match="from 1"):
        mg.magnus_term([[t]], k)
