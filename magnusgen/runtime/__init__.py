"""What generated modules call. These names, and how they are called, are the stored format.

Nothing here imports sympy or jinja2.
"""

from magnusgen.parameters import Parameter
from magnusgen.runtime.model.abi import LANES
from magnusgen.runtime.model.branches import lane_routine
from magnusgen.runtime.model.functions import (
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
    heaviside,
    maximum,
    minimum,
    polygamma,
    scatter,
    sign,
    sinc,
    table,
    table_piece,
    where,
)
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.model.routines import routine
from magnusgen.runtime.model.stored import FORMAT, load_data, require_format
from magnusgen.runtime.native.jit import jitted
from magnusgen.runtime.steppers.field import FieldCalls
from magnusgen.runtime.steppers.format1 import FieldStepper, SystemStepper, summing_routine
from magnusgen.runtime.steppers.system import SystemCalls
