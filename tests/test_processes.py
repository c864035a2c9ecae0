"""Caches, threads, forks and interrupts."""

import os
import re
import shutil
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import magnusgen as mg
import oscillator
from magnusgen.runtime.native.cache import entry_path
from magnusgen.runtime.resources.limits import default_threads
from reference import ROOT, output_of, run_python, start_python

DECAY = """
import magnusgen as mg
print(mg.build(mg.System(-{rate}, name="same")).transition(0, 1).S[0, 0])
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def decay_rate(output):
    return pytest.approx(-np.log(float(output)))


@pytest.fixture
def cache(tmp_path):
    """A cache of its own that already holds the runtime's machine code for DECAY."""
    mg.build(mg.System(-1)).transition(0, 1)
    version = entry_path("march", "").parent
    folder = tmp_path / "machine-code" / version.name
    folder.mkdir(parents=True)
    for entry in version.glob("march-*"):
        shutil.copy(entry, folder)
    return tmp_path


def test_eight_processes_build_at_once(cache):
    processes = [start_python(DECAY.format(rate=2), MAGNUSGEN_CACHE=cache) for _ in range(8)]
    assert [decay_rate(output_of(process)) for process in processes] == [2] * 8


def test_a_killed_build_and_damaged_entries_are_only_misses(cache):
    killed = "import os; os.replace = lambda *paths: os._exit(9)" + DECAY.format(rate=2)
    process = start_python(killed, MAGNUSGEN_CACHE=cache)
    process.communicate()
    assert process.returncode == 9
    assert decay_rate(run_python(DECAY.format(rate=2), MAGNUSGEN_CACHE=cache)) == 2
    (module,), (code,) = cache.glob("modules/*.py"), cache.glob("machine-code/*/_step*")
    module.write_text(module.read_text().replace("-2.0", "-3.0"))
    code.write_bytes(code.read_bytes()[:-100])
    assert decay_rate(run_python(DECAY.format(rate=2), MAGNUSGEN_CACHE=cache)) == 2


def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()  # Unlike permissions, this stops even the superuser.
    assert (
        decay_rate(run_python(DECAY.format(rate=2), MAGNUSGEN_CACHE=tmp_path / "file" / "cache"))
        == 2
    )


def test_a_module_regenerated_within_a_second_is_not_stale(tmp_path):
    output = run_python(
        """
        import importlib, math, os, magnusgen as mg
        for rate in (2, 3):
            os.utime(mg.generate(mg.System(-rate, name="same"), "decay.py"), (1, 1))
            importlib.invalidate_caches()
            module = importlib.reload(importlib.import_module("decay"))
            print(round(-math.log(module.transition(0, 1).S[0, 0])))
        """,
        tmp_path,
    )
    assert output.split() == ["2", "3"]


def test_an_upgraded_runtime_runs_no_stale_code(cache):
    for folder in ("magnusgen", "templates"):
        shutil.copytree(
            ROOT / folder, cache / "copy" / folder, ignore=shutil.ignore_patterns("*.pyc")
        )
    assert decay_rate(run_python(DECAY.format(rate=2), cache / "copy", MAGNUSGEN_CACHE=cache)) == 2
    helper = Path(cache, "copy/magnusgen/runtime/transitions/magnus/constant.py")
    helper.write_text(helper.read_text().replace("(h / copies)", "(2 * h / copies)"))
    assert decay_rate(run_python(DECAY.format(rate=2), cache / "copy", MAGNUSGEN_CACHE=cache)) == 4


def test_calls_from_several_threads_give_the_serial_numbers():
    module = mg.build(oscillator.model)

    def run(seed):
        return module.statistics(
            [1, 1], oscillator.times, paths=20_000, seed=seed, params={"gamma": 1 + seed}
        ).cov

    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(run, range(8))), list(map(run, range(8))))


@posix
def test_calls_after_fork_give_the_serial_numbers():
    output = run_python(
        """
        import multiprocessing
        from generated import oscillator
        def run(seed):
            return oscillator.statistics([1, 1], [0, 1, 2], paths=10**6, seed=seed).cov.tolist()
        serial = [run(0), run(1)]
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map(run, [0, 1]) == serial)
        """
    )
    assert output.strip() == "True"


@posix
@pytest.mark.parametrize(
    "call",
    [
        "statistics([1, 1], [0, 1], paths=10**14)",
        "moments([1, 1], [0, 1e7], dt=0.02)",
        "moments([1, 1], range(0, 10**7, 20))",
        "moments([1, 1], [0, 9], params={'gamma': [2.0] * 10**6})",
    ],
)
def test_an_interrupt_ends_a_run_and_its_threads(call):
    process = start_python(
        f"""
        import signal, threading
        from generated import oscillator
        signal.signal(signal.SIGINT, signal.default_int_handler)
        oscillator.statistics([1, 1], [0, 1], paths=2)
        try:
            print(flush=True)
            oscillator.{call}
        except KeyboardInterrupt:
            print(threading.active_count())
        """
    )
    process.stdout.readline()
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert output_of(process).strip() == "1"


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs processor affinity")
def test_the_default_thread_count_respects_affinity():
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(allowed)})
        assert default_threads() == 1
    finally:
        os.sched_setaffinity(0, allowed)


def test_a_long_wait_says_what_is_compiled_and_a_cached_call_says_nothing(cache):
    code = """
        import sys
        sys.stderr = sys.stdout
        sys.stdout.isatty = lambda: True
        from magnusgen.runtime.native import waiting
        waiting._ANNOUNCE_AFTER = {}
        import magnusgen as mg
        mg.build(mg.System(-1)).simulate([1], [0, 1], progress=False)
    """
    first = run_python(code.format(0), MAGNUSGEN_CACHE=cache)
    assert "compiling the path sampler; this happens once" in first
    # Where colorama is installed, numba has it reset a terminal's colours at exit.
    assert run_python(code.format(60), MAGNUSGEN_CACHE=cache).removesuffix("\x1b[0m") == ""


def test_one_path_of_1e9_steps_shows_progress_in_flat_memory_and_stops():
    process = start_python(
        """
        import signal, psutil, sympy as sp, magnusgen as mg
        signal.signal(signal.SIGINT, signal.default_int_handler)
        x = sp.Symbol("x", real=True)
        well = mg.build(mg.System(1, Q=0.5, force=-(x**3), states=[x]))
        well.simulate([1], [0, 1e4], dt=0.01)
        before = psutil.Process().memory_info().rss
        try:
            print(flush=True)
            well.simulate([1], [0, 1e7], dt=0.01, progress=True)
        except KeyboardInterrupt:
            print(psutil.Process().memory_info().rss - before)
        """
    )
    process.stdout.readline()
    time.sleep(1.5)
    process.send_signal(signal.SIGINT)
    grown, shown = process.communicate(timeout=60)
    assert int(grown) < 1e8 and re.search(r" [1-9]\d?%", shown)


def test_a_second_process_compiles_nothing(tmp_path):
    code = """
        import magnusgen as mg
        from numba.core import event
        from magnusgen.runtime.native.tracing import compiling
        traces, compile_trace = [], compiling._compile
        compiling._compile = lambda *given: traces.append(given) or compile_trace(*given)
        with event.install_recorder("numba:run_pass") as passes:
            mg.build(mg.System(-1 - mg.t, C=1)).simulate([1], [0, 1], paths=9)
        print(len(passes.buffer), len(traces))
    """
    first, second = (run_python(code, MAGNUSGEN_CACHE=tmp_path).split() for _ in range(2))
    assert "0" not in first and second == ["0", "0"]


def test_machine_code_of_other_versions_is_dropped_once_long_unused(cache):
    code = cache / "machine-code"
    (own,) = code.iterdir()
    for name in ("recent", "stale"):
        (code / name).mkdir()
        (code / name / "march-0").touch()
    (code / "loose-0").touch()
    for path, days in [
        (own, 99),
        (code / "recent", 20),
        (code / "stale", 40),
        (code / "loose-0", 40),
    ]:
        os.utime(path, (time.time() - days * 86400,) * 2)
    run_python(DECAY.format(rate=2), MAGNUSGEN_CACHE=cache)
    assert {path.name for path in code.iterdir()} == {own.name, "recent"}
    assert time.time() - own.stat().st_mtime < 86400


def test_warming_reaches_every_kernel_that_models_share():
    sources = "".join(path.read_text("utf-8") for path in ROOT.glob("magnusgen/runtime/**/*.py"))
    kernels = re.findall(r"@(?:entry|addressed)\ndef (\w+)", sources)
    loaded = run_python(
        """
        import gc, numba
        from magnusgen.cli import warming
        for exercise in warming.EXERCISES:
            warming.run_exercise(exercise)
        used = [x for x in gc.get_objects() if type(x) is numba.core.registry.CPUDispatcher]
        print(*[x.__name__ for x in used if x.overloads])
        """
    )
    assert list(Counter(kernels) - Counter(loaded.split())) == []
    assert "compiled" in run_python("from magnusgen.cli.main import main; main(['warm'])")
