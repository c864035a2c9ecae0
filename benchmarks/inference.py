"""The log-likelihood of a noisy record of a damped oscillator, against the tools made for it."""

import tracemalloc
import warnings
from functools import partial

import celerite2
import numpy as np
import sympy as sp
from celerite2 import terms
from scipy.optimize import minimize
from statsmodels.tsa.statespace.kalman_filter import MEMORY_CONSERVE, KalmanFilter

import magnusgen as mg
from timing import CORES, comparison, race, require

POINTS, ERROR = 200_000, 0.1
t, (x, v) = mg.t, sp.symbols("x v", real=True)


def oscillator(stiffness, push):
    drift, seen = [[0, 1], [-stiffness, -0.5]], {"outputs": {"y": x}, "R": ERROR**2}
    return mg.build(mg.System(drift, [0, push], Q=[0, 1], states=[x, v], **seen))


def by_celerite(times, y):
    process = celerite2.GaussianProcess(terms.SHOTerm(sigma=0.5, w0=2, Q=4))
    noise = np.full(len(times), ERROR**2)

    def loglike():
        process.compute(times, diag=noise, check_sorted=False)
        return process.log_likelihood(y)

    return loglike


def by_statsmodels(step, y):
    matrices = {"transition": step.S, "selection": np.eye(2), "state_cov": step.cov}
    kalman = KalmanFilter(1, 2, design=[[1.0, 0]], obs_cov=[[ERROR**2]], **matrices)
    kalman.bind(y[:, None].copy())
    kalman.initialize_known(np.zeros(2), np.diag([0.25, 1]))
    return lambda: kalman.loglike(conserve_memory=MEMORY_CONSERVE)


def peak(function):
    tracemalloc.start()
    function()
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found


SHO = {"sigma": 0.5, "w0": 2.0, "Q": 4.0}
FIRST_GUESS = {"sigma": 0.7, "w0": 1.6, "Q": 3.0}


def tunable():
    """The same oscillator in celerite2's parameters."""
    sigma, w0, q = sp.symbols("sigma w0 Q", positive=True)
    drift = [[0, 1], [-(w0**2), -w0 / q]]
    noise = [0, sigma * sp.sqrt(2 * w0**3 / q)]
    seen = {"outputs": {"y": x}, "R": ERROR**2}
    return mg.build(mg.System(drift, Q=noise, states=[x, v], params=SHO, **seen))


def record(module, count, spacing):
    times = np.cumsum(np.random.default_rng(0).exponential(spacing, count))
    y = module.simulate("steady", times, seed=0).outputs["y"][0]
    process = celerite2.GaussianProcess(terms.SHOTerm(**SHO))
    noise = np.full(count, ERROR**2)

    def by_peer(values):
        process.kernel = terms.SHOTerm(**values)
        process.compute(times, diag=noise, check_sorted=False)
        return process.log_likelihood(y)

    return times, y, by_peer


def likelihood_row(module, count, spacing, label):
    times, y, by_peer = record(module, count, spacing)

    def ours():
        return module.loglike("steady", times, y, params=FIRST_GUESS)

    require(abs(ours() / by_peer(FIRST_GUESS) - 1) < 1e-8, "celerite2")
    own, other = race({"ours": ours, "peer": lambda: by_peer(FIRST_GUESS)}, 15).values()
    return f"`loglike`, {count:,} points{label}", own, "celerite2", other


def fit_row(module, count):
    times, y, by_peer = record(module, count, 0.1)

    def ours():
        return module.fit("steady", times, y, params=FIRST_GUESS).loglike

    def peer():
        def cost(logs):
            return -by_peer(dict(zip(SHO, np.exp(logs), strict=True)))

        return -minimize(cost, np.log([*FIRST_GUESS.values()]), method="L-BFGS-B").fun

    require(abs(ours() - peer()) < 1e-3, "one of the two")
    own, other = race({"ours": ours, "peer": peer}, 9).values()
    return f"`fit`, {count:,} points", own, "celerite2", other


def against_celerite():
    module = tunable()
    rows = [likelihood_row(module, count, 0.1, "") for count in (300, 2000, POINTS)]
    rows.append(likelihood_row(module, 2000, 100 * np.pi, " some 100 periods apart"))
    rows += [fit_row(module, count) for count in (300, 2000, 50_000)]
    return rows


def measure():
    still, trap = oscillator(4, 0), oscillator(4 * (1 + sp.sin(t) / 2), sp.cos(t))
    uneven = np.cumsum(np.random.default_rng(0).exponential(0.1, 10 * POINTS))
    even, short = 0.1 * np.arange(POINTS), uneven[:POINTS]

    def ours(module, times):
        y = module.simulate([0, 0], times, seed=0).outputs["y"][0]
        return y, lambda: module.loglike([0, 0], times, y, cov0=np.diag([0.25, 1]))

    (y, own), (even_y, own_even) = ours(still, short), ours(still, even)
    celerite, kalman = by_celerite(short, y), by_statsmodels(still.transition(0, 0.1), even_y)
    require(abs(own() / celerite() - 1) < 1e-8, "celerite2")
    require(abs(own_even() / kalman() - 1) < 1e-6, "statsmodels")
    rows, longer = against_celerite(), ours(still, uneven)[1]
    for name, first, peer, second in (
        ("`loglike`, 200,000 even times", own_even, "statsmodels", kalman),
        (
            "`loglike` of the modulated trap, 200,000 points",
            ours(trap, short)[1],
            "celerite2, unmodulated",
            celerite,
        ),
    ):
        mine, other = race({"ours": first, "peer": second}, 9).values()
        rows.append((name, mine, peer, other))
    once, tenfold = race({"once": own, "tenfold": longer}).values()
    rows.append(("`loglike`, 2,000,000 points", tenfold, "ours for 200,000, times ten", 10 * once))
    small, large = peak(own) / 1e6, peak(longer) / 1e6
    memory = f"{small:.1f} MB for 200,000 points, and {large:.1f} MB for 2,000,000"
    return f"{comparison(rows)}\n\nBeyond its input, `loglike` takes {memory}."


def records():
    """Many short records beside one long one, and how a search grows with their number."""
    x, v = sp.symbols("x v", real=True)
    stiffness, size = sp.symbols("stiffness size", positive=True)
    random = np.random.default_rng(0)
    long = np.cumsum(random.uniform(0.05, 0.15, 50_000))
    short = (long.reshape(1000, 50) - long[::50, None]).ravel()
    who, y = np.arange(50_000) // 50, random.normal(size=50_000)

    def built(modulation):
        drift = [[0, 1], [-stiffness * (1 + modulation * sp.sin(mg.t)), -0.5]]
        params = {stiffness: 4, size: 1}
        return mg.build(
            mg.System(drift, Q=[0, size], states=[x, v], outputs={"y": x}, R=0.01, params=params)
        )

    rows = []
    for work, module, call, start in [
        ("`loglike`, constant", built(0), "loglike", "steady"),
        ("`loglike`, modulated", built(0.3), "loglike", [0, 0]),
        ("`loglike`, diffuse", built(0), "loglike", "diffuse"),
        ("`filter`", built(0), "filter", [0, 0]),
    ]:
        run = partial(getattr(module, call), start, threads=CORES)
        many, one = race({0: partial(run, short, y, record=who), 1: partial(run, long, y)}).values()
        rows.append((f"{work}: 1,000 records of 50", many, "ours for one of 50,000", one))

    module = built(0)
    y = module.simulate("steady", long, seed=0).outputs["y"][0]

    def fit(count):
        own = slice(50 * count)
        sizes = {size: dict.fromkeys(range(count), 1.0)}
        return module.fit(
            "steady", short[own], y[own], record=who[own], params=sizes, threads=CORES
        )

    with warnings.catch_warnings(action="ignore"):
        many, few = race({count: partial(fit, count) for count in (1000, 100)}, 1).values()
    rows.append(
        ("`fit` with a size for each of 1,000 records", many, "ours for 100, times ten", 10 * few)
    )
    return comparison(rows)
