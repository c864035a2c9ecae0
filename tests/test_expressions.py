"""What may be written in a model, and what generated code makes of it."""

import subprocess
import sys

import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy import sparse

import magnusgen as mg

t = mg.t
NAMES = [
    "lambda",
    r"\alpha",
    "x0",
    "np",
    "math",
    "rt",
    "p",
    "h",
    "v1",
    "a'b\"c",
    "two\nlines",
    "γ",
    "gamma",
    "1",
    "",
    '"""',
    "mid",
    "None",
]


def test_every_supported_function_has_its_value():
    inside = "sin cos tan cot sec csc asin acos atan acot sinh cosh tanh coth sech csch asinh atanh"
    inside += " asech acsch exp log sqrt cbrt erf erfc erfi erfinv gamma loggamma digamma Ei sinc"
    inside += " factorial Abs sign floor ceiling frac"
    forcing = [getattr(sp, name)(t) for name in inside.split()]
    forcing += [f(1 + t) for f in (sp.asec, sp.acsc, sp.acosh, sp.acoth)]
    forcing += [
        f(order, t) for f in (sp.besselj, sp.bessely, sp.besseli, sp.besselk) for order in (0, 1.5)
    ]
    forcing += [sp.atan2(t, -2), t**t, 2**-t, sp.log(t, 3), sp.Mod(-t, 2), sp.E * t + sp.EulerGamma]
    n = len(forcing)
    found = mg.build(mg.System(np.zeros((n, n)), forcing)).transition(0.3, 0.6).b
    expected = [float(mpmath.quad(sp.lambdify(t, f, "mpmath"), [0.3, 0.6])) for f in forcing]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize(
    "call",
    [
        sp.zeta(t),
        sp.LambertW(t),
        sp.airyai(t),
        sp.Function("g")(t),
        sp.Integral(sp.sin(t), t),
    ],
    ids=str,
)
def test_other_functions_are_refused_by_name(call):
    with pytest.raises(mg.ModelError, match=type(call).__name__):
        mg.build(mg.System(-1, [call]))


def test_any_name_stays_a_name(tmp_path):
    symbols = [sp.Symbol(name) for name in NAMES]
    rate = sum((i + 1) * symbol for i, symbol in enumerate(symbols))
    system = mg.System(
        -rate * sp.cos(t),
        params=dict.fromkeys(symbols, 0),
        name='"""\nraise SystemExit\\',
        states=["'\n"],
    )
    module = mg.build(system)
    for i, name in enumerate(NAMES):
        for dt in (None, 0.5):
            found = module.transition(0, 1, params={name: 0.1}, dt=dt).S[0, 0]
            assert found == pytest.approx(np.exp(-0.1 * (i + 1) * np.sin(1)))
    path = mg.generate(system, tmp_path / "names.py")
    assert (
        subprocess.run(
            [sys.executable, "-m", "ruff", "check", "--isolated", "--select", "E,F,W", path]
        ).returncode
        == 0
    )


def test_floats_keep_all_their_digits():
    numbers = [0.1 + 0.2, np.pi * 1e-21, 1 / 3, 2.0**70 + 2.0**18]
    assert mg.build(mg.System(np.zeros((4, 4)), numbers)).transition(0, 1).b.tolist() == numbers


@pytest.mark.parametrize("form", [list, np.array, sp.Matrix, sparse.csr_array, sparse.coo_matrix])
def test_equivalent_spellings_agree(form):
    system = mg.System(form([[-1.0, 0.0], [0.0, -2.0]]), QQT=form([[2.0, 0.0], [0.0, 4.0]]))
    found = mg.build(system).transition(0, 1)
    np.testing.assert_allclose(found.cov, np.diag(-np.expm1([-2, -4])))


def test_any_symbol_named_t_is_time():
    found = mg.build(mg.System(-sp.Symbol("t") - sp.Symbol("t", positive=True))).transition(0, 1)
    assert found.S[0, 0] == pytest.approx(np.exp(-1))
