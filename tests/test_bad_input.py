"""Each mistake is refused with the entry at fault."""

import numpy as np
import pytest
import sympy as sp
from scipy import sparse

import magnusgen as mg

t = mg.t
x, a, b = sp.symbols("x a b", real=True)
gamma = sp.Symbol("gamma", positive=True)
EYE = np.eye(2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"L": [[1, 2, 3], [4, 5, 6]]}, r"L has shape \(2, 3\)"),
        ({"L": [[1, 2], [3]]}, "rows of one length"),
        ({"L": -EYE, "f": [1, 2, 3]}, "f has shape.*2 entries"),
        ({"L": -EYE, "C": [1, 2]}, "C has shape"),
        ({"L": -EYE, "Q": np.ones((3, 2))}, "Q has shape"),
        ({"L": -a * b}, "undeclared symbols: 'a', 'b'"),
        ({"L": -x, "states": [x]}, "state 'x'.*force="),
        ({"L": [[-1, 1j], [0, -1]]}, r"L\[0, 1\].*complex"),
        ({"L": -EYE, "f": [0, np.nan]}, r"f\[1\].*NaN"),
        ({"L": np.full((20, 20), np.inf)}, r"L\[0, 0\].*infinite"),
        ({"L": "-gamma"}, "text is not parsed"),
        ({"L": -1, "C": 1, "Q": 1}, "C and Q"),
        ({"L": -EYE, "C": [[1, 0.5], [0, 1]]}, "C must be symmetric"),
        ({"L": -EYE, "QQT": [[1, t], [0, 1]]}, "QQT must be symmetric"),
        ({"L": -EYE, "QQT": [[1, 2], [2, 1]]}, "eigenvalue -1"),
        ({"L": -EYE, "C": np.diag([1, -1e-30])}, "semidefinite"),
        ({"L": [[-1, 10], [0, -1]], "C": EYE}, "any time.*eigenvalue -8"),
        ({"L": -gamma, "params": {gamma: -1}}, "'gamma'.*positive"),
        ({"L": -a, "params": {a: np.nan}}, "'a'.*finite"),
        ({"L": -1, "params": {"t": 1}}, "time"),
        ({"L": -EYE, "states": ["x", "x"]}, "twice"),
        ({"L": -EYE, "states": ["x"]}, "1 names"),
        ({"L": sparse.eye_array(100_000)}, "at most 4096.*Field"),
        ({"L": -1, "states": [x], "until": sp.Eq(x, 1)}, ">= or <="),
        ({"L": -1, "states": [x], "observables": {"w": sp.Integral(x, (t, 0, 1))}}, "no limits"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(mg.ModelError, match=message):
        mg.System(**arguments)


@pytest.fixture(scope="module")
def module():
    return mg.build(mg.System(-gamma * EYE * (2 + sp.sin(t)), C=EYE, params={gamma: 1}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z0": [1, 2, 3]}, r"z0 has shape \(3,\)"),
        ({"z0": [1, np.nan]}, r"z0\[1\] is nan"),
        ({"z0": [1, 1j]}, "z0 must be a real"),
        ({"z0": np.ones((3, 2)), "paths": 4}, "paths gives 4 and z0 gives 3"),
        ({"times": [0, 2, 1]}, r"times\[2\] = 1.0 follows 2.0"),
        ({"times": []}, "1-D"),
        ({"t0": 0.5}, "after"),
        ({"params": {"gama": 1}}, "did you mean 'gamma'"),
        ({"params": {"gamma": 0}}, "positive"),
        ({"params": {"gamma": np.ones((2, 2))}}, "1-D"),
        ({"dt": -0.1}, "positive"),
        ({"dt": 1e-12}, "steps.*limit"),
        ({"rtol": 0}, "rtol"),
        ({"paths": 0}, "paths"),
        ({"paths": 2.5}, "whole"),
        ({"paths": 10**13}, "GB.*statistics"),
        ({"seed": -1}, "seed"),
        ({"seed": "one"}, "seed"),
        ({"cov0": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"cov0": "Q"}, "'C'"),
        ({"threads": 0}, "threads"),
        ({"executor": 4}, "Executor"),
    ],
)
def test_bad_calls(module, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        module.simulate(**{"z0": [1, 1], "times": [0, 1], **arguments})


@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_c_that_cannot_be_kept_later_is_refused_with_its_time(dt):
    module = mg.build(mg.System(t - 1, C=1))
    assert module.moments([0], [0, 1], cov0="C", dt=dt).cov[-1, 0, 0] == pytest.approx(1)
    with pytest.raises(mg.ModelError, match=r"t = 1\.\d+.*eigenvalue -"):
        module.moments([0], [0, 1.5], dt=dt)


def test_run_time_values_are_checked_like_defaults():
    with pytest.raises(mg.ModelError, match="QQT has the eigenvalue -2"):
        mg.build(mg.System(-1, QQT=a, params={a: 1})).moments([0], [0, 1], params={a: -2})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 3}, "order must be"),
        ({"metod": "euler"}, "did you mean 'method'"),
        ({"exponential": (0, 0)}, "Padé"),
        ({"method": "euler", "forcing": "midpoint"}, "do not apply"),
        ({"method": "euler-balanced"}, "give C"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mg.build(mg.System(-1, Q=1), **options)


@pytest.mark.parametrize(
    ("frame", "message"),
    [(np.ones((2, 2)), "singular"), (np.eye(3), "shape"), (EYE * (1 + sp.floor(t)), "jump")],
)
def test_bad_frames(frame, message):
    with pytest.raises(mg.ModelError, match=message):
        mg.System(-EYE).transform(frame)


def test_models_are_immutable():
    system = mg.System(-a, params={a: 1})
    with pytest.raises(AttributeError, match="immutable"):
        system.name = "other"
    with pytest.raises(TypeError):
        system.params[a] = 2
