"""Run the benchmarks, all or those named, and put their tables in docs/performance.md."""

import argparse
import os
import platform
import re
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from timing import CORES

ROOT = Path(__file__).resolve().parents[1]
SUITES = {
    "throughput": ("throughput", "measure"),
    "final-states": ("final_states", "measure"),
    "size": ("scaling", "measure"),
    "transitions": ("transitions", "measure"),
    "moments": ("exact_moments", "measure"),
    "long-runs": ("long_runs", "measure"),
    "large": ("large", "measure"),
    "cliffs": ("cliffs", "measure"),
    "inference": ("inference", "measure"),
    "records": ("inference", "records"),
    "field": ("fields", "study"),
    "linear-fields": ("linear_fields", "measure"),
    "nonlinear-fields": ("nonlinear_fields", "measure"),
    "grids": ("fields", "grids"),
    "stepwise": ("stepwise", "measure"),
    "double-well": ("double_well", "measure"),
    "multiplicative": ("multiplicative", "measure"),
    "start-up": ("start_up", "measure"),
}


def machine():
    import llvmlite.binding as llvm

    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    wide = "with" if llvm.get_host_cpu_features().get("avx512f") else "without"
    packages = ", ".join(
        f"{name} {version(name)}"
        for name in (
            "numba",
            "numpy",
            "scipy",
            "jax",
            "diffrax",
            "pyito",
            "jitcsde",
            "py-pde",
            "exponax",
            "celerite2",
            "statsmodels",
        )
    )
    processor = named[1] if named else platform.processor()
    processor += f" ({llvm.get_host_cpu_name()}, {wide} AVX-512)"
    return f"{CORES} cores of {processor}; Python {platform.python_version()}, {packages}."


def record(name, text):
    print(f"\n## {name}\n{text}", flush=True)
    page = ROOT / "docs" / "performance.md"
    section = rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)"
    page.write_text(
        re.sub(section, lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text("utf-8")), "utf-8"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(SUITES))
    chosen = parser.parse_args().suites or list(SUITES)
    if unknown := set(chosen) - set(SUITES):
        parser.error(f"no suite is called {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    os.environ.pop("OPENBLAS_CORETYPE", None)  # so that numpy picks its best kernels
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={CORES}"
    os.environ["MPLBACKEND"] = "agg"
    sys.path.append(str(ROOT / "examples"))
    record("machine", machine())
    for name in chosen:
        module, function = SUITES[name]
        record(name, getattr(import_module(module), function)())
    import_module("chart").draw()


if __name__ == "__main__":
    main()
