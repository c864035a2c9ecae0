"""What each command does."""

import re
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import magnusgen as mg
from magnusgen.cli import convergence, fitting, long_runs, saving, warming
from magnusgen.cli.loading import ModelFile, load
from magnusgen.cli.summary import excerpt, summary
from magnusgen.derive.options import CHOICES
from magnusgen.emit.writing import is_fresh
from magnusgen.files import cache_folder, write_atomically
from magnusgen.model.fields.definition import FieldEquations
from magnusgen.parameters import real_array, unknown_name

_PATHS = 1000
_DRAWN = 10**7  # numbers kept for a picture


def _options(flags: Namespace) -> dict[str, Any]:
    options = {name: value for name in CHOICES if (value := getattr(flags, name)) is not None}
    if flags.exponential:
        degrees = np.concatenate(flags.exponential).tolist()
        options["exponential"] = tuple(int(x) if x.is_integer() else x for x in degrees)
    return options


def _t0(flags: Namespace, file: ModelFile, times: Any) -> float | None:
    """Return the time of the start, if the flags or the file give one.

    A file may use the name for something else, such as a symbol or the time of a pulse.
    """
    own = file.variables.get("t0")
    if flags.t0 is not None or own is None or getattr(own, "free_symbols", None):
        return flags.t0
    t0 = float(real_array(own, "t0"))
    first = real_array(times, "times").min()
    if t0 > first:
        message = f"the file's t0 = {t0:g} is after the first time, so the run starts at {first:g}"
        warnings.warn(f"{message}; rename it if it is not the start", stacklevel=1)
        return None
    return t0


def _state_shape(model: mg.System | FieldEquations) -> tuple[int, ...]:
    if isinstance(model, mg.System):
        return (model.n,)
    return model.shape if isinstance(model, mg.Field) else (len(model.states), *model.shape)


def _start(flags: Namespace, file: ModelFile) -> dict[str, Any]:
    """The arguments that all calls take, from the flags or else from the file."""
    cov0 = flags.cov0 or file.variables.get("cov0")
    call: dict[str, Any] = {"params": dict(flags.param), "cov0": cov0}
    call["signals"] = file.variables.get("signals")
    for name, example in (("z0", "0"), ("times", "0:5:51")):
        given = getattr(flags, name)
        call[name] = np.concatenate(given) if given else file.variables.get(name)
        if call[name] is None:
            raise ValueError(
                f"{file.path} does not define {name}; define it, or pass --{name} {example}"
            )
    call["t0"] = _t0(flags, file, call["times"])
    shape = _state_shape(file.model)
    if flags.z0 and call["z0"].size == np.prod(shape):
        call["z0"] = call["z0"].reshape(shape)
    elif flags.z0 and call["z0"].size in (1, len(file.model.states)):  # each state's, at all points
        call["z0"] = np.broadcast_to(call["z0"], shape[::-1]).T
    return call


def show(flags: Namespace) -> None:
    derivation = mg.derive(load(flags.file, flags.model).model, flags.order)
    print(derivation._repr_latex_() if flags.latex else derivation)


def generate(flags: Namespace) -> None:
    model = load(flags.file, flags.model).model
    options = _options(flags)
    if not flags.check:
        print(f"wrote {mg.generate(model, flags.out, overwrite=flags.overwrite, **options)}")
    elif is_fresh(model, Path(flags.out), **options):
        print(f"{flags.out} is up to date")
    else:
        raise ValueError(f"{flags.out} is missing or out of date; run this again without --check")


def run(flags: Namespace) -> None:
    saving.require_targets(flags.out, flags.plot, may_animate=True)
    file = load(flags.file, flags.model)
    is_field = isinstance(file.model, FieldEquations)
    if saving.is_animation(flags.plot) and not is_field:
        raise ValueError("--plot saves a .gif only of a field; name a picture, such as a .png")
    options = _options(flags)
    call = _start(flags, file) | {"seed": flags.seed, "rtol": flags.rtol, "threads": flags.threads}
    call["dt"] = file.variables.get("dt") if flags.dt is None else flags.dt
    one_start = np.ndim(call["z0"]) <= len(_state_shape(file.model))
    paths = flags.paths
    if paths is None and one_start:
        is_nonlinear = isinstance(file.model, FieldEquations) and any(file.model._force)
        paths = 1 if is_nonlinear else _PATHS
    module: Any = mg.build(file.model, **options)
    keeps = flags.out or not one_start or paths == 1
    result = (module.simulate if keeps else module.statistics)(paths=paths, **call)
    print(summary(result))
    if flags.out:
        saving.save_paths(
            result, Path(flags.out), {"dt": call["dt"], "rtol": flags.rtol, **options}
        )
        print(f"wrote {flags.out}")
    if flags.plot:
        if not keeps:  # The first paths are those of the whole run, and enough to draw.
            drawn = 1 if is_field else max(_DRAWN // result.mean.size, 100)
            result = module.simulate(paths=min(result.paths, drawn), **call | {"seed": result.seed})
        saving.save_plot(result, Path(flags.plot))
        print(f"wrote {flags.plot}")


def converge(flags: Namespace) -> None:
    saving.require_targets(None, flags.plot)
    file = load(flags.file, flags.model)
    study = convergence.measure(file.model, _start(flags, file), flags.steps)
    print(convergence.table(study))
    if flags.plot:
        figure = saving.new_figure(9.0)
        convergence.draw(study, figure)
        saving.save_figure(figure, Path(flags.plot))
        print(f"wrote {flags.plot}")


def _long_run(flags: Namespace) -> tuple[Any, dict[str, Any]]:
    saving.require_targets(flags.out, flags.plot)
    call = {"params": long_runs.grid(flags.param), "period": flags.period, "rtol": flags.rtol}
    file = load(flags.file, flags.model)
    return mg.build(file.model), call | {"signals": file.variables.get("signals")}


def _report(flags: Namespace, result: Any, columns: saving.Columns) -> None:
    print(f"{repr(result)[1:-1]}\n{excerpt(columns)}")
    if flags.out:
        saving.save_table(columns, Path(flags.out))
        print(f"wrote {flags.out}")
    if flags.plot:
        saving.save_plot(result, Path(flags.plot))
        print(f"wrote {flags.plot}")


def stability(flags: Namespace) -> None:
    module, call = _long_run(flags)
    found = module.floquet(**call)
    _report(flags, found, long_runs.stability_table(found))


def spectrum(flags: Namespace) -> None:
    module, call = _long_run(flags)
    if flags.frequencies:
        f = np.concatenate(flags.frequencies)
    else:
        module.psd([0], **call)  # so that a refusal speaks of the spectrum
        f = long_runs.own_frequencies(module.floquet(**call))
    found = module.psd(f, **call)
    _report(flags, found, long_runs.spectrum_table(found))


def fit(flags: Namespace) -> None:
    saving.require_targets(flags.out, flags.plot)
    if flags.out and Path(flags.out).resolve() == Path(flags.data).resolve():
        raise ValueError("--out names the file of data, which would be lost; choose another")
    file = load(flags.file, flags.model)
    system = file.model
    own = dict(file.variables.get("signals") or {})
    if not isinstance(system, mg.System) or not system.outputs:
        raise ValueError(f"{file.path} does not say what is measured; give a System outputs=")
    start = file.variables.get("z0") if flags.z0 is None else flags.z0
    if start is None:
        raise ValueError(f"{file.path} does not define z0; define it, or pass --z0 diffuse")
    if flags.z0 and not isinstance(start, str) and len(start) == 1:
        start = start * system.n
    spare = [name for name in system.signals if name in own]
    errors = dict(flags.error)
    for name in errors.keys() - system.outputs.keys():
        raise ValueError(f"--error has an {unknown_name('output', name, system.outputs)}")
    if flags.each and not flags.record:
        raise ValueError("--each is for several records; name their column with --record")
    data = fitting.read(flags, [*system.outputs, *system.signals, *errors.values()], spare)
    own |= {name: data.signal(name) for name in data.columns.keys() & system.signals}
    yerr = {name: data.columns.get(errors.get(name, ""), 0.0) for name in system.outputs}
    params: dict[str, Any] = dict(flags.param)
    guesses = {symbol.name: x for symbol, x in system.params.items()} | params
    for name in flags.each:
        if name not in guesses:
            raise ValueError(f"--each has an {unknown_name('parameter', name, guesses)}")
        params[name] = dict.fromkeys(data.labels, guesses[name])
    found = mg.build(system).fit(
        start,
        data.times,
        data.columns,
        record=data.record,
        yerr=yerr if errors else None,
        bounds=dict(flags.bounds),
        free=flags.free
        and [name for word in flags.free for name in re.split(r",(?![^[]*])", word)],
        cov0=None if isinstance(flags.z0, str) else flags.cov0 or file.variables.get("cov0"),
        t0=_t0(flags, file, data.times),
        params=params,
        signals=own,
        threads=flags.threads,
    )
    print(found)
    for name, write in ((flags.out, fitting.save), (flags.plot, fitting.draw)):
        if name:
            write(found, Path(name))
            print(f"wrote {name}")
    if not found.converged:
        raise mg.IntegrationError("these are not the best estimates; try another start with -p")


def warm(flags: Namespace) -> None:
    folder = cache_folder()
    write_atomically(folder / "machine-code" / ".probe", b"")  # fails now if nothing can be kept
    (folder / "machine-code" / ".probe").unlink(missing_ok=True)
    warming.compile_all()
    print(f"compiled the kernels that all models share into {folder}")
