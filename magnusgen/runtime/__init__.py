"""What generated modules and pickles call. These names, and how they are called, are a format.

Nothing here imports sympy or jinja2, and each name is imported when it is first used.
"""

import sys
from typing import Any

from magnusgen.parameters import Parameter as Parameter
from magnusgen.runtime.formats.old_paths import OldPathFinder, find_in_runtime

_SPECIAL = "besseli besselj besselk bessely digamma erfi erfinv expi gamma polygamma"
_STEP_HELPERS = """
    balance check_noise dot exponential factor general_step is_nan just_inside linear_step
    magnus_exponent quadrature split_step zero_generator
"""
_HOMES = {
    # A module's description of itself.
    "FORMAT": "module.stored:FORMAT",
    "require_format": "module.stored:require_format",
    "load_data": "module.stored:load_data",
    "routine": "module.routines:Routine",
    "lane_routine": "module.branches:lane_routine",
    "Facts": "module.model:Model",
    "SystemCalls": "api.calls:SystemCalls",
    "FieldCalls": "api.calls:FieldCalls",
    # Functions for its routines.
    "floor": "native.operations:floor",
    "where": "native.operations:where",
    "maximum": "module.functions:maximum_or_nan",
    "minimum": "module.functions:minimum_or_nan",
    "root_step": "module.square_root:root_step",
    **{name: f"module.functions:{name}" for name in ("cross", "heaviside", "sign", "sinc")},
    **{name: f"module.lookups:{name}" for name in ("scatter", "table", "table_piece")},
    **{name: f"module.special:{name}" for name in _SPECIAL.split()},
    # Functions for its `step`.
    "zeros": "native.workspace:zeros",
    "add_gram": "native.linalg:add_gram",
    **{name: f"step.helpers:{name}" for name in _STEP_HELPERS.split()},
    # Pickled results.
    "restore": "results.storage:restore",
    # Only formats 1 and 2 use this.
    "Model": "formats.format2:format2_model",
    # Only format 1 uses these.
    "LANES": "paths.layout:BLOCK",
    "jitted": "native.jit:jitted",
    "summing_routine": "module.routines:Routine",
    "SystemStepper": "formats.format1:Format1Stepper",
    "FieldStepper": "formats.format1:Format1Stepper",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'magnusgen.runtime' has no attribute {name!r}")
    globals()[name] = find_in_runtime(_HOMES[name])
    return globals()[name]


# It comes first, so that an emptied folder which an upgrade left behind cannot hide an old path.
sys.meta_path.insert(0, OldPathFinder())
