"""The generated module's own mathematics is what runs."""

import inspect
import re
import runpy
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad
from scipy.linalg import expm

import magnusgen as mg
import oscillator

t = mg.t
gamma = sp.Symbol("gamma", real=True)


def chain(n, wave, **noise):
    """Its L does not commute with itself."""
    drift = sp.Matrix(
        n, n, lambda i, j: {0: -gamma * (2 + i * wave / n), 1: 1, -1: -1}.get(j - i, 0)
    )
    return mg.System(drift, [wave] * n, params={gamma: 2}, **noise)


MODELS = {
    "oscillator": oscillator.model,
    "noise from Q": chain(2, sp.cos(t), Q=[[0], [1]]),
    "no closed form": chain(2, sp.tanh(t), QQT=np.eye(2)),
    "past the lanes": chain(7, sp.cos(t), C=np.eye(7)),
}


def spoiled(model, path, routine=None, **options):
    """The model's module, with what that routine writes made a tenth larger."""
    source = mg.generate(model, path, **options).read_text("utf-8")
    if routine:
        body = re.search(rf"(?s)def {routine}\(.*?\n\n\n", source)[0]
        targets = re.findall(r"(?m)^    (\w+\[[\d, ]+\]) = ", body)
        scaling = "".join(f"\n    {target} *= 1.1" for target in targets)
        path.write_text(source.replace(body, body.rstrip() + scaling + "\n\n\n"), "utf-8")
    return SimpleNamespace(**runpy.run_path(path))


def outcomes(module, n):
    z = np.ones(n)
    sweep = module.moments(z, [0, 1], dt=0.1, params={"gamma": [1, 2]})
    return [
        np.append(sweep.mean, sweep.cov),
        module.simulate(z, [0, 1], dt=0.1, seed=0).z,
        module.step(z, 0.3, 0.1, z, module.parameters()),
    ]


@pytest.mark.parametrize(
    ("name", "routine", "options"),
    [
        *[("oscillator", x, {}) for x in ("integrals", "omega1", "omega2", "noise")],
        *[("oscillator", x, {"integrals": "quadrature"}) for x in ("basis", "omega2")],
        ("oscillator", "coefficients", {"order": 6}),
        *[("noise from Q", x, {}) for x in ("omega1", "omega2")],
        ("no closed form", "basis", {}),
        *[("past the lanes", x, {}) for x in ("integrals", "omega2")],
    ],
)
def test_spoiling_a_routine_changes_every_fixed_step(name, routine, options, tmp_path):
    model = MODELS[name]
    whole = outcomes(spoiled(model, tmp_path / "whole.py", **options), model.n)
    changed = outcomes(spoiled(model, tmp_path / "changed.py", routine, **options), model.n)
    assert all(np.abs(x - y).max() > 1e-7 for x, y in zip(whole, changed, strict=True))


def test_closed_forms_need_no_quadrature(tmp_path):
    whole = outcomes(spoiled(oscillator.model, tmp_path / "whole.py"), 2)
    changed = outcomes(spoiled(oscillator.model, tmp_path / "changed.py", "basis"), 2)
    assert all(map(np.array_equal, whole, changed))


@pytest.mark.parametrize("name", ["oscillator", "past the lanes"])
def test_the_module_s_own_step_is_what_runs(name, tmp_path):
    path = mg.generate(MODELS[name], tmp_path / "noiseless.py")
    path.write_text(path.read_text("utf-8").replace(" + rt.dot(F[i], xi)", ""), "utf-8")
    module = SimpleNamespace(**runpy.run_path(path))
    step = module.step
    assert "Omega = Omega1 + Omega2" in inspect.getsource(step)
    z, p = np.ones(MODELS[name].n), module.parameters()
    jitted = numba.njit(lambda z, xi, p: step(z, 0.0, 0.1, xi, p))
    assert np.array_equal(step(z, 0, 0.1, z, p), jitted(z, 0 * z, p))


@pytest.mark.parametrize("n", [2, 7])
@pytest.mark.parametrize("wave", [sp.cos(40 * t), sp.exp(-t), sp.Heaviside(t - 0.33)], ids=str)
def test_a_step_is_the_exponential_of_the_two_terms(n, wave):
    model = chain(n, wave, C=np.eye(n))
    g = sp.lambdify(t, wave)
    start, h = 0.3, 0.1

    def integral(weight):
        return quad(lambda s: weight(s) * g(s), start, start + h, points=[0.33], epsabs=1e-15)[0]

    def augmented(value):
        top = sp.Matrix.hstack(model.L, model.f).xreplace({wave: value, gamma: 2})
        return np.vstack([np.array(top, float), np.zeros(n + 1)])

    a, b = augmented(0), augmented(1) - augmented(0)
    swept = integral(lambda s: s - start - h / 2)
    exact = expm(h * a + integral(lambda s: 1) * b + swept * (b @ a - a @ b))
    module = mg.build(model)
    z, p = np.arange(1.0, n + 1), module.parameters()
    mean = module.step(z, start, h, 0 * z, p)
    assert np.allclose(mean, exact[:n] @ np.append(z, 1), rtol=1e-12, atol=0)
    factor = np.array([module.step(z, start, h, xi, p) - mean for xi in np.eye(n)]).T
    s = exact[:n, :n]
    assert np.allclose(factor @ factor.T, np.eye(n) - s @ s.T, rtol=0, atol=1e-13)


def test_a_rare_case_is_compiled_when_it_occurs_even_inside_numba():
    module = mg.build(mg.System(-gamma, C=4, params={gamma: 1}, name="sometimes stiff"))
    step = module.step
    jitted = numba.njit(lambda z, p: step(z, 0.0, 1.0, z, p), nogil=True)
    z = np.ones(1)
    assert jitted(z, np.ones(1)) == pytest.approx(np.exp(-1) + 2 * np.sqrt(1 - np.exp(-2)))
    assert not module._MODEL.record.general_step
    assert jitted(z, np.array([1e6])) == pytest.approx(2)
