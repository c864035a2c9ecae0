"""Results as text, pictures and xarray data."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp
import xarray

import kramers
import langevin
import magnusgen as mg
import sheared_field


@pytest.fixture(params=["simulate", "statistics", "moments"])
def run(request):
    def run(example, **call):
        sampling = {} if request.param == "moments" else {"paths": 20, "seed": 0}
        return getattr(mg.build(example.model), request.param)(
            example.z0, [0, 1, 2], **sampling, **call
        )

    yield run
    plt.close("all")


def test_repr_is_short(run):
    assert (
        "'langevin': n = 4, 3 times" in repr(run(langevin)) and len(repr(run(sheared_field))) < 100
    )


def test_a_system_plots_its_mean_in_a_band(run):
    result, ax = run(langevin), plt.subplots()[1]
    assert result.plot(ax, states=["vx"]) is ax
    mean = result.z.mean(0) if hasattr(result, "z") else result.mean
    np.testing.assert_allclose(ax.lines[0].get_ydata(), mean[:, 1])
    assert ax.lines[0].get_label() == "vx" and len(ax.collections) == 1
    with pytest.raises(ValueError, match="did you mean 'vx'"):
        result.plot(states="vxx")


def test_a_field_plots_an_image(run):
    result = run(sheared_field)
    shown = result.z[0, 1] if hasattr(result, "z") else result.mean[1]
    np.testing.assert_allclose(result.plot(time=1).collections[0].get_array(), shown.T)


def test_xarray_names_the_states_and_coordinates(run):
    data = run(langevin, params={"kT": np.linspace(1, 2, 20)}).to_xarray()
    assert (data["z" if "z" in data else "mean"].sel(state="vx", t=0) == -0.1).all()
    assert data["kT"].size == 20 and data["gamma"] == 2.5
    field = run(sheared_field).to_xarray()
    assert field["z" if "z" in field else "mean"].dims[-3:] == ("t", "x", "y")
    assert field["x"][3] == 20


def test_xarray_keeps_stopping_times():
    module, call = mg.build(kramers.model), {"z0": [0.5], "times": [0, 1], "paths": 2, "dt": 0.1}
    assert module.simulate(**call).to_xarray()["hit_time"].values.tolist() == [0, 0]
    assert module.statistics(**call).to_xarray()["survival"].values.tolist() == [0, 0]


def test_models_render_as_mathematics():
    assert r"\frac{K}{m}" in langevin.model._repr_latex_()
    assert r"\partial" in sheared_field.model._repr_latex_()


def test_any_run_saves_as_netcdf(tmp_path):
    x, rate = sp.symbols("x γ", real=True)
    model = mg.System(-rate, Q=1, states=[x], params={rate: 1}, observables={"-x/2": x}, name="Ω")
    run = mg.build(model).simulate([1], [0, 1], seed=2**63 + 1)
    run.to_xarray().to_netcdf(tmp_path / "run.nc", engine="scipy")
    saved = xarray.load_dataset(tmp_path / "run.nc")
    assert (int(saved.attrs["seed"]), saved["gamma"]) == (run.seed, 1)
