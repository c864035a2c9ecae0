"""Jumps that no function's name shows, in a frame, under a derivative and in C."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.integrate import quad

import magnusgen as mg

t, x, s = mg.t, sp.Function("x")(mg.t), sp.Symbol("s", real=True)
DECAYS = mg.System([[-1, 0], [0, -2]])

# Each is continuous from 0.1 to 1.5, and jumps before 4.1.
ANGLES = [
    sp.atan2(t - 2, -1),
    sp.atan(1 / (t - 2)),
    sp.atan(sp.tan(t)),
    sp.acot(t - 3),
    sp.sin(t) / sp.Abs(sp.sin(t)),
    (t - 2) / sp.sqrt((t - 2) ** 2 + (t - 2) ** 4),
    sp.atan2(sp.sin(t), sp.cos(t)),
]


def rotation(angle):
    return sp.Matrix([[sp.cos(angle), -sp.sin(angle)], [sp.sin(angle), sp.cos(angle)]])


@pytest.mark.parametrize("angle", ANGLES, ids=str)
def test_a_frame_is_followed_up_to_its_jump_and_refused_across_it(angle):
    frame = rotation(angle / 2)
    first, last = (np.array(frame.subs(t, time), float) for time in (0.1, 1.5))
    module = mg.build(DECAYS.transform(frame))
    found = module.moments(first @ [1, 1], [0.1, 1.5]).mean[-1]
    assert_allclose(found, last @ np.exp([-1.4, -2.8]), 1e-6)
    for options in ({}, {"dt": 0.1}):
        with pytest.raises(mg.IntegrationError, match=r"frame's R\[\d, \d\] jumps"):
            module.moments([1, 1], [0.1, 4.1], **options)


@pytest.mark.parametrize("angle", ANGLES[1::3], ids=str)
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_derivative_is_refused_across_a_jump(angle, unit):
    angle = angle.subs(t, t / unit)
    w = sp.Function("w")(s)
    rate = sp.Derivative(angle, t)
    models = [
        mg.System(0, rate),
        mg.equations(sp.Eq(x.diff(t), rate)).transform([[2]]),
        mg.equations(sp.Derivative((2 + angle) * x, t)),
        mg.Field(w, -w, rate * sp.sin(s), C=1, grid={s: (1, 2)}),
    ]
    for model in models:
        with pytest.raises(mg.IntegrationError, match="differentiates jumps from"):
            mg.build(model).moments(0, unit * np.array([0.1, 4.1]))


def test_a_jump_is_sought_for_each_swept_value_and_in_many_periods():
    frame = rotation(sp.atan(sp.tan(s * t)) / 2)
    module = mg.build(DECAYS.transform(frame, params={s: 1}))
    module.moments([1, 1], [0, 1], params={s: [0.5, 1.5]})
    for call in (
        lambda: module.moments([1, 1], [0, 1], params={s: [0.5, 1.6]}),
        lambda: module.moments([1, 1], [0, 1e6]),
        module.floquet,
        lambda: module.step([1, 1], 1, 1, [0, 0], module.parameters()),
    ):
        with pytest.raises(mg.IntegrationError, match="jumps"):
            call()


def test_a_cut_that_the_frame_does_not_show_is_no_jump():
    frame = rotation(sp.atan(sp.tan(t)) * 2)
    found = mg.build(DECAYS.transform(frame)).moments([1, 1], [0, 4]).mean[-1]
    assert_allclose(found, np.array(rotation(8.0), float) @ np.exp([-4, -8]), 1e-6)


def test_a_hidden_jump_of_c_is_refused():
    module = mg.build(mg.System(-1, C=3 + sp.atan(1 / (t - 1))))
    with pytest.raises(mg.IntegrationError, match="C jumps"):
        module.moments(0, [0, 2])


@pytest.mark.parametrize("height", [1, 1e-6, 0, -1e-3])
def test_an_atan2_passes_through_a_right_angle(height):
    module = mg.build(mg.System(-1, sp.atan2(s, t - 1), params={s: height}))
    points = 1 + np.outer([-1, 1], 10.0 ** -np.arange(1, 9)).ravel()
    expected = quad(lambda r: np.arctan2(height, r - 1) * np.exp(r - 2), 0, 2, points=[1, *points])
    assert_allclose(module.moments([0], [0, 2]).mean[-1, 0], expected[0], 1e-7)
