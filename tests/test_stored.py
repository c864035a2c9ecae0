"""What users stored with a released version opens whole, and gives what it gave then.

Nothing in data/format1 or data/format2 is ever regenerated. The first's results.npz is `outcomes`,
as format 1 ran it. The second's is what format2_calls.py gave, and its pickles are those results.
"""

import io
import pickle
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot

import format2_calls
from reference import ROOT

FORMAT_1 = ROOT / "tests" / "data" / "format1"
TIMES = [0, 0.4, 1.5]
CALLS = {
    "oscillator": ([1, 1], [None, 0.1]),
    "quadrature": ([1, 1], [None, 0.1]),
    "sixth_order": ([1, 1], [0.1]),
    "tabulated": ([1], [None]),
    "kramers": ([-0.3], [0.05]),
    "well": ([-0.5, 0], [0.05]),
    "sheared_field": (np.eye(15), [None]),
}


def outcomes(name):
    module, (z0, steps) = runpy.run_path(str(FORMAT_1 / f"{name}.py")), CALLS[name]
    found = {
        "step": module["step"](np.array(z0, float), 0.2, 0.1, np.cos(z0), module["parameters"]())
    }
    for dt in steps:
        run = module["simulate"](z0, TIMES, paths=5, seed=7, dt=dt)
        summed = module["statistics"](z0, TIMES, paths=300, seed=7, dt=dt)
        parts = {"z": run.z, **run.observables, "sampled mean": summed.mean, "sampled": summed.std}
        if run.hit_time is None:
            exact, gap = module["moments"](z0, TIMES, dt=dt), module["transition"](0, 1, dt=dt)
            parts |= {"mean": exact.mean, "std": exact.std, "S": gap.S, "b": gap.b}
        else:
            parts |= {"hit_time": run.hit_time, "survival": summed.survival}
        found |= {f"{dt}.{key}": value for key, value in parts.items()}
    return found


def going(found, stored, key):
    """Format 1 misplaced the stops on this curved barrier, so only what precedes them counts."""
    stops = np.minimum(*(each["well.0.05.hit_time"] for each in (found, stored)))
    if key.endswith(("z", "energy", "friction")):
        return stops[:, None] > TIMES
    return np.isinf(stops) if key.endswith("hit_time") else ... if key.endswith("step") else 0


@pytest.mark.parametrize("name", CALLS)
def test_a_format_1_module_gives_the_results_that_it_gave(name):
    found = {f"{name}.{key}": value for key, value in outcomes(name).items()}
    with np.load(FORMAT_1 / "results.npz") as stored:
        assert found.keys() == {key for key in stored if key.startswith(f"{name}.")}
        for key, value in found.items():
            kept = going(found, stored, key) if name == "well" else ...
            np.testing.assert_allclose(value[kept], stored[key][kept], 1e-9, 1e-12, err_msg=key)


def test_a_missing_data_file_is_named(tmp_path):
    with pytest.raises(ImportError, match=r"magnusgen-data-\w+\.npy.*beside tabulated\.py"):
        runpy.run_path(shutil.copy(FORMAT_1 / "tabulated.py", tmp_path))


def test_the_command_line_saves_what_it_saved_in_format_1(tmp_path):
    flags = ["--paths", "4", "--seed", "7", "--times", "0:1:3", "--z0=-0.3", "--dt", "0.05"]
    command = [sys.executable, "-m", "magnusgen", "run", ROOT / "examples" / "kramers.py"]
    subprocess.run([*command, *flags, "--out", tmp_path / "run.npz"], check=True)
    with np.load(FORMAT_1 / "run.npz") as stored, np.load(tmp_path / "run.npz") as fresh:
        for key in set(stored) - {"version"}:
            if stored[key].dtype.kind == "f":
                np.testing.assert_allclose(fresh[key], stored[key], 1e-9, 1e-12, err_msg=key)
            else:
                assert np.array_equal(fresh[key], stored[key]), key


def assert_as_stored(results, prefix, skipped=()):
    found = format2_calls.contents(results, prefix)
    with np.load(format2_calls.FOLDER / "results.npz") as stored:
        # Laws of outputs, which format 2 did not have, may come beside what it had.
        found = {key: x for key, x in found.items() if key in stored or ".outputs." not in key}
        assert found.keys() == {key for key in stored if f"{key}.".startswith(f"{prefix}.")}
        for key, value in found.items():
            if value.dtype.kind in "fc":  # A search stops within some 1e-5 standard errors.
                tolerance = 1e-4 if ".fit." in key else 1e-9
                floor = tolerance if key.endswith("residuals") else tolerance / 1e3
                np.testing.assert_allclose(value, stored[key], tolerance, floor, err_msg=key)
            elif not key.endswith(skipped):
                assert np.array_equal(value, stored[key]), key


def unpickled(name):
    return pickle.loads((format2_calls.FOLDER / name).read_bytes())


@pytest.mark.parametrize("name", format2_calls.MODULES)
def test_a_format_2_module_gives_the_results_that_it_gave(name):
    assert_as_stored(format2_calls.results(name), name)


same_python = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="these pickles hold the bytecode of Python 3.11"
)


@same_python
@pytest.mark.parametrize("name", format2_calls.MODULES)
def test_pickled_results_of_format_2_open_whole(name):
    results = unpickled("results.pickle")[name]
    assert_as_stored(results, name)
    for result in results.values():
        if hasattr(result, "plot"):
            assert result.plot().has_data() and result.to_xarray().data_vars
            pyplot.close("all")


@same_python
def test_a_pickled_module_of_format_2_runs():
    moments = unpickled("module.pickle").moments([1, 1], TIMES, dt=0.1)
    assert_as_stored(moments, "oscillator.moments")


def test_a_pickled_fit_that_had_been_smoothed_opens_whole():
    assert_as_stored(unpickled("smoothed_fit.pickle"), "trap.fit")


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("magnusgen") or (module, name) == (
            "magnusgen.runtime",
            "restore",
        )
        return super().find_class(module, name)


@pytest.mark.parametrize("name", format2_calls.MODULES)
def test_a_new_pickle_names_nothing_that_may_move(name):
    stored = io.BytesIO(pickle.dumps(format2_calls.results(name)))
    assert_as_stored(PublicOnly(stored).load(), name)
