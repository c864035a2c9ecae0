"""Large systems: each kernel and the hand-over between them, sparse input, and resources."""

import copy
import pickle
import signal
import time
from functools import cache
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import sympy as sp
from scipy import linalg, sparse
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_info

import magnusgen as mg
from magnusgen.runtime.resources import memory
from magnusgen.runtime.transitions import engine
from reference import assert_moments, assert_sampled, solved, start_python

t, (a, b) = mg.t, sp.symbols("a b", real=True)
N = 26


def bands(n, *values):
    return sparse.diags_array(np.array(values, float), offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def ring(n):
    """Diffusion round a ring whose sites are listed in no order."""
    ahead = sparse.csr_array(np.roll(np.eye(n), 1, 1))
    order = np.random.default_rng(0).permutation(n)
    return [x[order][:, order] for x in (ahead + ahead.T - 2.1 * sparse.eye_array(n), ahead)]


def dense(n):
    first, second = np.random.default_rng(1).normal(size=(2, n, n)) / n**0.5
    return [sparse.csr_array(x) for x in (first - 1.5 * np.eye(n), second)]


def springs(n):
    """Positions, and then momenta."""
    one, stiffness = sparse.eye_array(n // 2), bands(n // 2, 1, -2, 1)
    moving = sparse.block_array([[None, one], [stiffness, -0.1 * one]])
    return moving, sparse.block_array([[0 * one, None], [stiffness / 20, 0 * one]])


SHAPES = {
    "heat": (bands(N, 1, -2, 1), bands(N, -1, 0, 1)),
    "upwind": (bands(N, 1, -1, 0), bands(N, 0, 0.1, 0.3)),
    "ring": ring(N),
    "dense": dense(N),
    "springs": springs(N),
}
PUSH, NOISE = np.cos(np.arange(N)), np.diag(np.linspace(0.5, 1.5, N))


@cache
def module(shape):
    still, varying = SHAPES[shape]
    drift = a * still + b * sp.sin(3 * t) * varying
    forcing = sp.Heaviside(t - 0.4) * sp.Matrix(PUSH)
    return mg.build(mg.System(drift, forcing, Q=NOISE, params={a: 1, b: 1}))


def by_scipy(drift, forcing, diffusion, z0, edges):
    n = len(z0)

    def slope(time, y, middle):
        half = drift(time) @ y[n:].reshape(n, n)
        return np.append(drift(time) @ y[:n] + forcing(middle), half + half.T + diffusion(time))

    y = np.append(z0, np.zeros((n, n)))
    for span in zip(edges[:-1], edges[1:], strict=True):
        y = solve_ivp(slope, span, y, "DOP853", args=[sum(span) / 2], rtol=1e-12, atol=1e-16).y[
            :, -1
        ]
    return y[:n], y[n:].reshape(n, n)


@pytest.mark.parametrize(
    ("shape", "rate", "kernel"),
    [
        *[(shape, 3, "explicit") for shape in SHAPES],
        *[(shape, 700, "radau") for shape in ("heat", "upwind", "ring", "dense")],
        ("springs", 60, "explicit"),
    ],
)
def test_each_shape_mild_and_stiff(shape, rate, kernel):
    still, varying = (x.toarray() for x in SHAPES[shape])
    z0 = np.sin(np.arange(N))
    truth = by_scipy(
        lambda time: rate * still + 4 * np.sin(3 * time) * varying,
        lambda time: PUSH * (time > 0.4),
        lambda time: NOISE**2,
        z0,
        [0, 0.4, 1],
    )
    found = module(shape).moments(z0, [0, 1], params={a: rate, b: 4})
    assert found.kernels == (kernel,)
    assert_moments(found, *truth, 2e-8)


def test_a_stiffness_of_1e9_with_exact_modes():
    """L(t) = g(t) A commutes with itself, so the mean is an exponential."""
    still = bands(60, 1, -2, 1).toarray()
    still[0, 0] = still[-1, -1] = -1
    found = mg.build(mg.System(sparse.csr_array(still) * (1e4 * (2 + sp.cos(t))))).moments(
        np.arange(60), [0, 0.02, 2e4 / 3]
    )
    mean = linalg.expm(still * 1e4 * (0.04 + np.sin(0.02))) @ np.arange(60)
    assert np.allclose(found.mean[1:], [mean, np.full(60, 29.5)], 1e-6, 0)


@pytest.mark.parametrize("rate", [2, 500])
def test_units_do_not_matter(rate):
    still, varying = (x.toarray() for x in SHAPES["heat"])
    truth = by_scipy(
        lambda time: rate * still + np.sin(time) * varying,
        lambda time: PUSH,
        lambda time: np.eye(N),
        np.ones(N),
        [0, 1],
    )
    units = 10.0 ** np.random.default_rng(2).uniform(-9, 3, N)
    still, varying = (sparse.csr_array(x * np.outer(units, 1 / units)) for x in (still, varying))
    system = mg.System(rate * still + sp.sin(t) * varying, PUSH * units, Q=np.diag(units))
    found = mg.build(system).moments(units, [0, 1])
    assert_moments(found, truth[0] * units, truth[1] * np.outer(units, units), 2e-8)


@pytest.mark.parametrize("end", [1e-6, 2])
def test_noise_from_c_over_short_and_long_gaps(end):
    still, varying = (x.toarray() for x in SHAPES["heat"])
    built = mg.build(mg.System(SHAPES["heat"][0] + SHAPES["heat"][1] * t, C=np.eye(N)))
    truth = by_scipy(
        lambda x: still + x * varying, lambda x: 0, lambda x: -2 * still, PUSH, [0, end]
    )
    assert_moments(built.moments(PUSH, [0, end]), *truth, 2e-8)
    assert np.abs(built.moments(0, [0, end], cov0="C").cov[-1] - np.eye(N)).max() < 1e-13


def test_noise_at_one_end_of_a_chain_is_sampled():
    still, varying = (x.toarray() for x in SHAPES["heat"])
    built = mg.build(mg.System(SHAPES["heat"][0] + SHAPES["heat"][1] * t, Q=np.eye(N, 1)))
    kick = np.diag(np.eye(N)[0])
    mean, cov = by_scipy(lambda x: still + x * varying, lambda x: 0, lambda x: kick, PUSH, [0, 1])
    z = built.simulate(PUSH, [0, 1], paths=20_000, seed=1).z[:, -1]
    assert_sampled(z[:, :6], mean[:6], cov[:6, :6])


def test_a_mode_that_decays_and_regrows_among_others_is_right_or_refused():
    axes = np.linalg.qr(np.random.default_rng(3).normal(size=(N, N)))[0]
    mode = sparse.csr_array(np.outer(axes[0], axes[0]))
    built = mg.build(mg.System(-a * sp.cos(sp.pi * t) * sp.pi * mode, params={a: 1}))
    assert np.abs(built.transition(0, 1, params={a: 12}).S - np.eye(N)).max() < 1e-6
    with pytest.raises(mg.IntegrationError, match="rounding L"):
        built.transition(0, 1, params={a: 45})


def test_sums_and_products_of_sparse_matrices_and_expressions():
    first, second = bands(3, 1, 2, 3), sparse.csr_matrix(bands(3, 0, 1, 5))
    left, right = sp.Matrix(first.toarray()), sp.Matrix(second.toarray())
    given = first - (second * t).T / a + (t * first) @ second + sp.diag(a, 0, t)
    expected = left - (right * t).T / a + t * left * right + sp.diag(a, 0, t)
    assert (mg.System(given, params={a: 2}).L - expected).expand().is_zero_matrix
    with pytest.raises(mg.ModelError, match="L applies Inverse to a sparse matrix"):
        mg.System((t * first + second).inv())
    with pytest.raises(mg.ModelError, match="sparse matrix in Q is complex, NaN"):
        mg.System(first, Q=t * (first * np.nan))


def test_a_module_does_not_grow_with_the_size(tmp_path):
    for n in (100, 1000):
        system = mg.System(bands(n, 1, -2, 1) + sp.sin(t) * bands(n, 1, 0, 0), Q=sparse.eye(n))
        mg.generate(system, tmp_path / f"heat{n}.py")
    code = [(tmp_path / f"heat{n}.py").read_text("utf-8").split("_MODEL")[0] for n in (100, 1000)]
    assert len(code[1]) < len(code[0]) + 200


def test_blas_is_held_to_one_thread_and_released(monkeypatch):
    def blas():
        return [x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"]

    built, during, directly = module("heat"), [], engine.run_kernels
    built.moments(0, [0, 1])
    before = blas()
    monkeypatch.setattr(engine, "run_kernels", lambda x: during.extend(blas()) or directly(x))
    runs = [built.moments(PUSH, np.arange(9), params={a: 300}, threads=x) for x in (1, 3)]
    assert set(during) == {1} and blas() == before
    assert np.array_equal(runs[0].cov, runs[1].cov)


def test_a_long_call_shows_progress(capsys):
    module("heat").moments(0, np.arange(20), params={a: 700}, progress=True)
    assert "interval/s" in capsys.readouterr().err


def test_ctrl_c_stops_a_long_gap():
    process = start_python("""
        import signal, magnusgen as mg
        from scipy import sparse
        signal.signal(signal.SIGINT, signal.default_int_handler)
        turn = sparse.diags_array([-1e4, 1e4], offsets=[-1, 1], shape=(100, 100))
        module = mg.build(mg.System(turn * (1 + mg.t)))
        module.moments(0, [0, 1e-6])
        print(flush=True)
        module.moments(0, [0, 30])
    """)
    process.stdout.readline()
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in process.communicate(timeout=30)[1]


def test_a_size_that_cannot_fit_names_one_that_would(monkeypatch):
    built = mg.build(mg.System(t * bands(1000, 1, -2, 1)))
    monkeypatch.setattr(
        psutil, "virtual_memory", lambda: SimpleNamespace(available=82 * 8 * 501**2)
    )
    with pytest.raises(ValueError, match=r"0\.165 GB is free; about 50[01] states would fit"):
        built.transition(0, 1)


@pytest.mark.parametrize("form", ["csr", "dok", "lil", "dia"])
@pytest.mark.parametrize("kind", [sparse.eye_array, sparse.eye])
def test_a_sparse_sum_of_any_format_survives_copying(form, kind):
    part = kind(2, format=form)
    for drift in (sp.sin(t) * part + part, part * sp.sin(t) + 1.0 * part):
        for copied in (pickle.loads(pickle.dumps(drift)), copy.deepcopy(drift)):
            assert mg.System(copied).L.subs(t, 1.0) == sp.eye(2) * (np.sin(1) + 1)


@pytest.mark.parametrize("limit", ["version 1", "version 2", "slurm"])
def test_a_container_s_or_a_job_s_limit_on_memory_counts(limit, tmp_path, monkeypatch):
    files = {
        "version 1": {
            "own": "4:memory:/job/step\n3:cpu:/",
            "memory/job/memory.limit_in_bytes": "900000000",
            "memory/job/memory.usage_in_bytes": "800000000",
            "memory/job/memory.stat": "total_inactive_file 100000000",
        },
        "version 2": {
            "own": "0::/job",
            "job/memory.max": "max",
            "memory.max": "300000000",
            "memory.current": "100000000",
        },
        "slurm": {},
    }[limit]
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    module = mg.build(mg.System(-1, Q=1))
    if not files:
        megabytes = (psutil.Process().memory_info().rss + 2e8) // 2**20
        monkeypatch.setenv("SLURM_MEM_PER_NODE", str(int(megabytes)))
    with pytest.raises(ValueError, match=r"0\.[12]\d* GB is free"):
        module.simulate([0], np.arange(100), paths=10**6)


def midsize(n, wave, units, noise):
    """A forced chain whose rates vary out of step, with each state in its own unit."""
    drift = sp.Matrix(bands(n, 1, -3, 1).toarray()) - sp.diag(
        *[wave * (i % 3) / 4 for i in range(n)]
    )
    scale = sp.diag(*map(float, units))
    kinds = {"Q": {"Q": scale}, "C": {"C": scale**2}, "none": {}, "one end": {"Q": scale[:, 0]}}
    return mg.System(scale * drift * scale.inv(), scale[:, 0] * sp.cos(t), **kinds[noise])


@pytest.mark.parametrize(
    ("n", "wave", "noise", "kernel"),
    [
        (8, sp.sin(t), "Q", "magnus lanes"),
        (9, sp.sin(t), "Q", "series"),
        (9, sp.Heaviside(t - 0.4) + sp.exp(-(((t - 2) * 30) ** 2)), "C", "series"),
        (12, sp.sin(9 * t), "none", "series"),
        (16, sp.sin(t), "Q", "series"),
        (12, sp.sin(t), "one end", "radau"),
        (9, 1e4 * (2 + sp.sin(t)), "Q", "radau"),
    ],
    ids=lambda value: "",
)
def test_each_entry_of_a_midsize_system_is_right_in_any_units(n, wave, noise, kernel):
    units = np.array([10.0 ** (3 * (i % 5) - 6) for i in range(n)])
    edges = [0, 0.4, 1.9, 2.1, 3]
    plain = midsize(n, wave, [1] * n, noise)
    mean, cov = solved(
        plain, np.eye(n)[0], edges, method="LSODA" if kernel == "radau" else "DOP853"
    )
    found = mg.build(midsize(n, wave, units, noise)).moments(np.eye(n)[0] * units, [0, 3])
    assert found.kernels == (kernel,)
    assert_moments(found, mean * units, cov * np.outer(units, units), 1e-7)
    if noise == "none":
        assert np.allclose(found.mean[-1] / units, mean, rtol=1e-6, atol=0)


def test_a_constant_system_stays_in_lanes_for_hundreds_of_periods():
    times = np.cumsum(np.random.default_rng(0).uniform(100, 1000, 50))
    found = mg.build(mg.System([[-1e-4, 2], [-2, -1e-4]], C=np.eye(2))).moments([1, 0], times, t0=0)
    assert found.kernels == ("exponential lanes",)
    assert np.allclose(found.mean[:, 0], np.exp(-1e-4 * times) * np.cos(2 * times), 0, 1e-10)
    assert np.allclose(found.cov[:, 0, 0], -np.expm1(-2e-4 * times), 1e-9, 0)
