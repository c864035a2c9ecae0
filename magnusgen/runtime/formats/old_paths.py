"""The paths by which pickles of format 2 name classes and functions, and where those are now.

Each old module is made up when a pickle asks for it.
"""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_RUNTIME = "magnusgen.runtime."
_RUN_RESULTS = ("Estimate", "FieldTransition", "Moments", "Paths", "Statistics", "Transition")

OLD_PATHS = {
    "call.measurements": {"Measurements": "formats.pickles:StoredFields"},
    "laws.observed.filtering": {"Problem": "formats.pickles:StoredFields"},
    "model.model": {"Model": "formats.pickles:StoredFields"},
    "model.routines": {"_received": "formats.pickles:stored_routine"},
    "result.fits": {
        "Compared": "formats.pickles:StoredComparison",
        **{name: f"results.fits:{name}" for name in ("Filtered", "Fit", "Smoothed")},
    },
    "result.labels": {"Labels": "results.labels:Labels"},
    "result.long_runs": {
        name: f"results.long_runs:{name}"
        for name in ("Correlation", "Floquet", "Spectrum", "Steady")
    },
    "result.results": {name: f"results.runs:{name}" for name in _RUN_RESULTS},
    "steppers.base": {"_restored": "formats.pickles:stored_calls"},
    "steppers.field": {"FieldCalls": "api.calls:FieldCalls"},
    "steppers.inference": {"_smoothed": "formats.pickles:stored_smoothing"},
    "steppers.modules": {"_restored": "api.modules:received_module"},
    "steppers.system": {"SystemCalls": "api.calls:SystemCalls"},
}


def find_in_runtime(path: str) -> Any:
    """Return what a path such as "api.calls:FieldCalls" names."""
    module, name = path.split(":")
    return getattr(import_module(_RUNTIME + module), name)


class OldPathFinder:
    """An importer of those modules, and of the packages that held them."""

    def find_spec(self, name: str, *unused: Any) -> ModuleSpec | None:
        """Claim a module that is an old path, or leads to one."""
        prefix = f"{name}."
        if name.startswith(_RUNTIME) and any(
            f"{_RUNTIME}{x}.".startswith(prefix) for x in OLD_PATHS
        ):
            is_real = name == _RUNTIME + "laws"
            return None if is_real else ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave that to Python."""

    def exec_module(self, module: ModuleType) -> None:
        """Give the module its old names."""
        names = OLD_PATHS.get(module.__name__.removeprefix(_RUNTIME), {})
        vars(module).update({old: find_in_runtime(path) for old, path in names.items()})
