"""What a field that is written as equations shares with systems: its calls, results and errors."""

import pickle
import re
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import matplotlib.pyplot as plt
import numba
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import magnusgen as mg
from magnusgen.cli.main import main

t = mg.t
x, y = sp.symbols("x y", real=True)
rate = sp.Symbol("rate", positive=True)
a, b, p = (sp.Function(name)(t, x, y) for name in "abp")
u = sp.Function("u")(t, x)
GRID = {x: (3, 6), y: (2, 5)}
KINDS = {
    "periodic": (a.diff(x), {}),
    "walls": (0, {"walls": {x: {"value": 1}}}),
    "coupled": (sp.cos(2 * sp.pi * x / 3) * a, {}),
    "nonlinear": (a**3, {}),
}
LINEAR = ["periodic", "walls", "coupled"]
START = {"a": rate * sp.sin(sp.pi * y), "b": 1}


@cache
def model(kind):
    term, options = KINDS[kind]
    laws = [
        sp.Eq(a.diff(t), mg.laplacian(a) - rate * a - term + mg.noise("xi", over=(x, y))),
        sp.Eq(b.diff(t), mg.laplacian(b) + a - b),
    ]
    return mg.equations(laws, grid=GRID, params={rate: 2}, observables={"ab": a * b}, **options)


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        yield executor


@pytest.mark.parametrize("kind", KINDS)
def test_a_path_depends_only_on_the_seed_and_its_number(kind, pool):
    module = mg.build(model(kind))
    call = {"z0": START, "times": [0, 0.1, 0.1, 0.3], "seed": 4, "dt": 0.05}
    run = module.simulate(**call, paths=9, threads=1)
    assert run.z.shape == (9, 4, 2, 6, 5) and run.observables["ab"].shape == (9, 4)
    assert_array_equal(module.simulate(**call, paths=9, threads=2).z, run.z)
    assert_array_equal(module.simulate(**call, paths=9, executor=pool).z, run.z)
    assert_array_equal(module.simulate(**call, paths=2).z, run.z[:2])
    swept = module.simulate(**call, params={rate: [3, 2, 2]}).z
    assert_array_equal(swept[1:], run.z[1:3])
    assert_array_equal(swept[0], module.simulate(**call, params={rate: 3}).z[0])
    summed = module.statistics(**call, paths=9)
    assert_allclose(summed.mean, run.z.mean(0), atol=1e-12)
    assert_allclose(summed.observables["ab"].std, run.observables["ab"].std(0, ddof=1), atol=1e-12)
    assert_array_equal(module.statistics(**call, paths=9, executor=pool).std, summed.std)
    if kind != "periodic":
        assert_allclose(summed.std, run.z.std(0, ddof=1), atol=1e-12)
    if kind != "walls":
        modes = np.fft.fft2(run.z - run.z.mean(0), norm="forward")
        spectrum = np.einsum("ptaij,ptbij->tabij", modes, modes.conj()) / 8
        assert_allclose(summed.spectrum, spectrum, atol=1e-12)


@pytest.mark.parametrize("kind", LINEAR)
def test_the_law_is_that_of_the_flattened_system_in_every_row_of_a_sweep(kind):
    module, system = mg.build(model(kind)), mg.build(model(kind).to_system())
    sweep = {"params": {rate: [2, 5]}}
    start = np.random.default_rng(0).normal(size=(2, 6, 5))
    for found, expected in [
        (
            module.moments(start, [0, 0.2], **sweep),
            system.moments(start.ravel(), [0, 0.2], **sweep),
        ),
        (module.moments("steady", [0, 1], **sweep), system.steady([0, 1], **sweep)),
        (module.steady(**sweep), system.steady(**sweep)),
    ]:
        assert_allclose(found.mean.reshape(expected.mean.shape), expected.mean, atol=1e-8)
        assert_allclose(found.std.reshape(expected.std.shape), expected.std, atol=1e-7)
        if kind != "periodic":
            assert_allclose(found.cov.reshape(expected.cov.shape), expected.cov, atol=1e-8)
    half = module.moments(start, [0, 0.1])
    cov0 = half.spectrum[-1] if kind == "periodic" else half.cov[-1]
    resumed = module.moments(half.mean[-1], [0.1, 0.2], cov0=cov0)
    assert_allclose(resumed.std[-1], module.moments(start, [0, 0.2]).std[-1], rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_step_has_the_law_of_a_run_and_works_in_numba(kind):
    module = mg.build(model(kind))
    step, values = module.step, module.parameters()
    start = module.simulate(START, [0], t0=0, dt=0.1).z[0, 0]
    still = numba.njit(lambda z, p: step(z, 0.0, 0.02, 0 * z, p))(start, values)
    responses = [step(start, 0, 0.02, unit.reshape(2, 6, 5), values) - still for unit in np.eye(60)]
    sampled = module.statistics(start, [0, 0.02], paths=4000, seed=0, dt=0.02)
    assert (np.abs(still - sampled.mean[-1]) < 5 * sampled.stderr[-1] + 3e-3).all()
    assert_allclose(np.linalg.norm(responses, axis=0), sampled.std[-1], rtol=5 / np.sqrt(8000))


@pytest.mark.parametrize("kind", KINDS)
def test_results_plot_label_and_pickle(kind, tmp_path):
    module = mg.build(model(kind))
    call = {"z0": START, "times": [0, 0.1, 0.2], "dt": 0.05}
    results = [module.simulate(**call, paths=2), module.statistics(**call, paths=3)]
    if kind in LINEAR:
        sweep = {"params": {rate: [2, 3]}}
        results += [module.moments(**call), module.steady(), module.floquet()]
        results += [module.moments(**call, **sweep), module.floquet(**sweep)]
    results += [module.psd([0.1, 1, 3])] if kind in ("periodic", "walls") else []
    for result in results:
        assert result.plot().figure.axes and "field" in repr(result)
        dataset = pickle.loads(pickle.dumps(result)).to_xarray()
        dataset.to_netcdf(tmp_path / "result.nc")
        assert list(dataset["state"].values) == ["a", "b"]
        assert_allclose(dataset["x"], (np.arange(6) + 0.5 * (kind == "walls")) / 2)
    run = results[0]
    assert [ax.get_title()[0] for ax in run.plot().figure.axes if ax.get_title()] == ["a", "b"]
    if kind != "walls":
        assert len(run.plot(spectrum=True).lines) == len(results[1].plot(spectrum=True).lines) == 2
    again = module.simulate(run.to_xarray()["z"].isel(t=-1, state=[1, 0]).T, [0], t0=0, dt=1)
    assert_array_equal(again.z[:, 0], run.z[:, -1])
    plt.close("all")


@pytest.mark.parametrize("kind", ["walls", "nonlinear"])
def test_statistics_takes_flat_memory(kind):
    def peak(paths):
        tracemalloc.start()
        mg.build(model(kind)).statistics(0, [0, 0.02], paths=paths, seed=0, dt=0.02, threads=1)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2)
    assert peak(40_000) < 1.5 * peak(4000)


FILE = """
import sympy as sp, magnusgen as mg
t, x, cube = mg.t, *sp.symbols("x cube", real=True)
u = sp.Function("u")(t, x)
law = u.diff(t, 2) + u.diff(t) - u.diff(x, 2) - mg.noise("xi", over=(x,)) + {term}
model = mg.equations(law, grid={{x: (2, 4)}}, walls={{x: {{"value": 0}}}}, observables={{"m": u}})
z0, times, dt = {{"u": x, "u_dot": 0}}, [0, 0.5, 1], 0.05
"""


def test_the_command_line_runs_fields(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "linear.py").write_text(FILE.format(term=0))
    (tmp_path / "cubic.py").write_text(FILE.format(term="u**3"))
    for words in [
        "show linear.py",
        "show cubic.py",
        "generate cubic.py -o made.py",
        "run linear.py --z0 1,2 --paths 3 -o paths.csv --plot paths.png",
        "run cubic.py -o paths.npz --plot run.gif",
        "run linear.py",
        "stability linear.py -o rates.csv --plot rates.png",
        "spectrum linear.py -o density.csv --plot density.png",
    ]:
        assert not main(words.split()), words
    assert "u_dot, first point" in capsys.readouterr().out
    table = pd.read_csv("paths.csv")
    assert list(table) == ["path", "t", "x", "u", "u_dot", "m"]
    assert table.iloc[1].tolist() == pytest.approx([0, 0, 0.75, 1, 2, 1])
    assert np.load("paths.npz")["z"].shape == (1, 3, 2, 4) and Image.open("run.gif").n_frames == 3
    rates = pd.read_csv("rates.csv")
    assert_allclose(rates["growth_rate"], -0.5)
    assert_allclose(rates["angular_frequency"] ** 2, (4 * np.sin(rates["k_x"] / 4)) ** 2 - 0.25)
    assert list(pd.read_csv("density.csv")) == ["f", "k_x", "u", "u_dot"]
    source = (tmp_path / "made.py").read_text("utf-8")
    assert "k_x = p[" in source and "def force(" in source


def test_a_module_does_not_grow_with_its_grid(tmp_path):
    law = sp.Eq(a.diff(t), mg.laplacian(a**3 - a) + mg.noise("xi", over=(x, y)))
    sizes = []
    for n in (8, 2048):
        field = mg.equations(law, grid={x: (n, n), y: (n, n)}, walls={y: {"value": sp.cos(t)}})
        sizes.append(mg.generate(field, tmp_path / f"field{n}.py").stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]


def test_a_step_that_is_too_long_is_told_of_one_that_will_do_and_of_the_linear_part():
    def module(term):
        law = sp.Eq(u.diff(t), u.diff(x, 2) + term + mg.noise("xi", over=(x,)))
        return mg.build(mg.equations(law, grid={x: (16, 16)}))

    pinned = module(-50 * sp.sin(u))
    with pytest.warns(mg.AccuracyWarning, match=r"-50\*u for u") as caught:
        pinned.simulate(0, [0, 3], dt=0.03, seed=0)
    dt = float(re.search(r"dt=([\d.e-]+),", str(caught[0].message))[1])
    variance = np.mean(0.5 / (50 + 2 - 2 * np.cos(2 * np.pi * np.arange(16) / 16)))
    split = module(-50 * u - 50 * sp.UnevaluatedExpr(sp.sin(u) - u))
    for run in (
        pinned.simulate(0, [0, 1], dt=dt, paths=3000, seed=0),
        split.simulate(0, [0, 1], dt=0.1, paths=3000, seed=0),
    ):
        assert_allclose(run.z[:, -1].var(), variance, rtol=0.03 + 5 * np.sqrt(2 / 48_000))


def test_a_system_s_warning_names_its_linear_part_too():
    q = sp.Function("q")(t)
    whole = mg.equations(sp.Eq(q.diff(t), -50 * sp.sin(q) + mg.noise("w")))
    with pytest.warns(mg.AccuracyWarning, match=r"-50\*q for q"):
        mg.build(whole).simulate(0, [0, 3], dt=0.03, seed=0)
    split = mg.equations(sp.Eq(q.diff(t), -50 * q - 50 * sp.UnevaluatedExpr(sp.sin(q) - q)))
    (state,) = split.states
    assert split.L[0] == -50 and sp.expand(split.force[0]) == 50 * state - 50 * sp.sin(state)


def test_a_force_that_is_switched_on_between_steps_keeps_its_order():
    law = sp.Eq(u.diff(t), u.diff(x, 2) - sp.Heaviside(t - 0.333) * u**2)
    found = mg.build(mg.equations(law, grid={x: (1, 4)})).simulate({"u": 1}, [0, 1], dt=0.02).z
    assert_allclose(found[0, -1], 1 / 1.667, rtol=1e-4)


HEAT = u.diff(t) - u.diff(x, 2)
FLOW = [a.diff(t) + p.diff(x) + a, b.diff(t) + p.diff(y) + b, a.diff(x) + b.diff(y)]
LINE = {x: (1, 8)}


@pytest.mark.parametrize(
    ("laws", "options", "words"),
    [
        (HEAT, {"walls": {x: {}}}, r"walls\[x\] is missing a condition"),
        (HEAT, {"walls": {x: ({"value": 0}, None)}}, "upper end of walls.x. is missing"),
        (HEAT, {"walls": {x: {"value": 0, "derivative": 0}}}, "more than one condition"),
        (HEAT, {"walls": {x: [{"value": 0}] * 3}}, "3 conditions"),
        (HEAT, {"walls": {y: {"value": 0}}}, "unknown coordinate 'y'"),
        (HEAT, {"walls": {x: {"value": x}}}, "holds x itself"),
        (HEAT, {"walls": {x: {"value": sp.I}}}, "complex condition"),
        (FLOW, {"grid": GRID, "walls": {(a, x): {"value": 0}}}, "condition on b is missing"),
        (FLOW, {"grid": GRID, "walls": {(p, x): {"value": 0}}}, "a condition too many"),
        (FLOW, {"grid": GRID, "walls": {x: {"jump": 1}}}, "source in equation 3"),
        (FLOW[:2], {"grid": GRID}, "equation 1 holds p.*pressure.*constraint"),
        (HEAT - sp.Derivative(u, y), {}, "equation 1 .* along y, which the grid lacks"),
        (a.diff(t) - mg.laplacian(a), {}, r"equation 1 holds a\(t, x, y\)"),
        (HEAT, {"grid": {x: (1, 1)}}, "one point"),
        (HEAT - u * mg.noise("w", over=(x,)), {}, "equation 1 holds the term .*multiplicative"),
        (HEAT - mg.noise("w", over=(x,)).diff(t), {}, "no derivative"),
        (HEAT - mg.noise("w", over=(x,), spectrum=2 + mg.k(x)), {}, "spectrum of w.*even"),
        (HEAT - mg.noise("w", over=(x,)), {"C": 1}, "give only one"),
        (a.diff(t) + a, {"grid": GRID, "shear": {(x, y): t}}, "flow's term"),
        (a.diff(t) + a, {"grid": GRID, "shear": {(x, y): sp.floor(t)}}, "continuous strain"),
        (
            [a.diff(t) - p.diff(x), mg.laplacian(p) + a],
            {"grid": GRID},
            "solved for|through its derivatives",
        ),
        (
            a.diff(t) - sp.cos(x) * a.diff(y),
            {"grid": {x: (1, 512), y: (1, 512)}},
            r"the term cos\(x\)\*∂y\(a\) couples.* 64×64 would",
        ),
    ],
)
def test_a_model_that_cannot_be_taken_is_named(laws, options, words):
    with pytest.raises(mg.ModelError, match=words):
        mg.build(mg.equations(laws, **{"grid": LINE, **options}))


def test_a_call_that_cannot_be_answered_is_named():
    flow = mg.build(mg.equations(FLOW, grid=GRID))
    with pytest.raises(ValueError, match="z0 breaks the constraint in equation 3"):
        flow.moments({"a": sp.sin(2 * sp.pi * x / 3), "b": 0}, [0, 1])
    with pytest.raises(ValueError, match="names 'b' 0 times"):
        flow.moments({"a": 1}, [0, 1])
    with pytest.raises(ValueError, match="unknown symbol 'rate'"):
        flow.moments(START, [0, 1])
    with pytest.raises(ValueError, match=r"cov0.*\(2, 2, 6, 5\)"):
        flow.moments(0, [0, 1], cov0=np.ones((6, 5)))
    walk = mg.build(mg.equations(HEAT - mg.noise("w", over=(x,)), grid=LINE))
    with pytest.raises(mg.IntegrationError, match=r"does not decay.* k = \(0\)"):
        walk.steady()
    with pytest.raises(mg.IntegrationError, match="unstable"):
        mg.build(mg.equations(HEAT - u, grid=LINE)).steady()
    negative = mg.noise("w", over=(x,), spectrum=50 - mg.k(x) ** 2)
    with pytest.raises(mg.ModelError, match="negative variance in some mode"):
        mg.build(mg.equations(HEAT - negative, grid=LINE)).moments(0, [0, 1])
