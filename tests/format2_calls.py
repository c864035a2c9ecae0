"""The calls whose results are stored in data/format2, as format 2 ran and pickled them."""

import runpy

import numpy as np

from reference import ROOT

FOLDER = ROOT / "tests" / "data" / "format2"
TIMES = [0, 0.4, 1.5]
DATA_TIMES = np.cumsum(0.3 + 0.1 * np.cos(np.arange(60.0)))
DATA = np.sin(2 * DATA_TIMES) * np.exp(-DATA_TIMES / 30) + 0.3 * np.cos(np.arange(60.0) ** 2)
SIGNALS = {"u": ([0, 7, 30], [0, 1, 0.5])}
MODULES = ["oscillator", "quadrature", "euler", "tabulated", "well", "trap", "driven", "field"]
ATTRIBUTES = """
    t z seed paths hit_time mean std stderr cov spectrum survival S b period monodromy multipliers
    exponents stable lags f density loglike residuals free aic converged kernels params outputs
    observables smoothed
""".split()  # noqa: SIM905


def _runs(module, z0, dt):
    sampled = {"paths": 5, "seed": 7, "dt": dt}
    return {
        "simulate": module["simulate"](z0, TIMES, **sampled),
        "statistics": module["statistics"](z0, TIMES, **sampled | {"paths": 300}),
    }


def _linear_runs(module, z0, dt):
    return _runs(module, z0, dt) | {
        "moments": module["moments"](z0, TIMES, dt=dt),
        "transition": module["transition"](0, 1, dt=dt),
    }


def _inference(module, z0, free, **options):
    data = z0, DATA_TIMES, DATA
    return {
        "filter": module["filter"](*data, **options),
        "smooth": module["smooth"](*data, at=[1, 2, 25], paths=3, seed=7, **options),
        "fit": module["fit"](*data, free=free, **options),
    }


def results(name):
    """Every kind of result that the stored module of that name gives, by the call's name."""
    module = runpy.run_path(str(FOLDER / f"{name}.py"))
    if name == "well":
        return _runs(module, [-0.5, 0], 0.05)
    if name == "driven":
        return _inference(module, "diffuse", ["rate"], signals=SIGNALS)
    if name == "trap":
        return _inference(module, "steady", ["k", "T"]) | {
            "simulate": module["simulate"]("steady", TIMES, paths=5, seed=7),
            "sweep": module["moments"]([1, 0], TIMES, params={"k": [3, 4]}),
            "floquet": module["floquet"](),
            "steady": module["steady"](TIMES),
            "correlation": module["correlation"](TIMES),
            "psd": module["psd"](TIMES),
        }
    z0 = {"tabulated": [1], "field": np.eye(15)}.get(name, [1, 1])
    found = _linear_runs(module, z0, None if name in ("tabulated", "field") else 0.1)
    state = np.array(z0, float)
    return found | {"step": module["step"](state, 0.2, 0.1, np.cos(state), module["parameters"]())}


def contents(result, path=""):
    """All that a user can read of a result, as arrays by their paths."""
    if isinstance(result, dict):
        parts = result
    elif type(result).__module__.startswith("magnusgen"):
        parts = {name: getattr(result, name, None) for name in ATTRIBUTES}
    else:
        return {} if result is None else {path: np.asarray(result)}
    return {
        key: value
        for name, part in parts.items()
        for key, value in contents(part, f"{path}.{name}".lstrip(".")).items()
    }
