"""What generated modules call. These names, and how they are called, are the stored format.

Nothing here imports sympy or jinja2.
"""

from magnusgen.parameters import Parameter
from magnusgen.runtime.abi import LANES
from magnusgen.runtime.fields.stepper import FieldStepper
from magnusgen.runtime.functions import (
    besseli,
    besselj,
    besselk,
    bessely,
    cross,
    digamma,
    erfi,
    erfinv,
    expi,
    floor,
    gamma,
    maximum,
    minimum,
    scatter,
    sign,
    sinc,
    table,
    table_piece,
)
from magnusgen.runtime.model import Model
from magnusgen.runtime.native.jit import jitted, lane_routine, routine, summing_routine
from magnusgen.runtime.stepper import SystemStepper
from magnusgen.runtime.stored import FORMAT, load_data, require_format

__all__ = [
    "FORMAT",
    "LANES",
    "FieldStepper",
    "Model",
    "Parameter",
    "SystemStepper",
    "besseli",
    "besselj",
    "besselk",
    "bessely",
    "cross",
    "digamma",
    "erfi",
    "erfinv",
    "expi",
    "floor",
    "gamma",
    "jitted",
    "lane_routine",
    "load_data",
    "maximum",
    "minimum",
    "require_format",
    "routine",
    "scatter",
    "sign",
    "sinc",
    "summing_routine",
    "table",
    "table_piece",
]
