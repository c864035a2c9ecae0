"""Joining the subintervals of an interval that the lanes have crossed apart."""

import numpy as np

from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.operations import maximum, sqrt
from magnusgen.runtime.native.tracing.compiling import run_traced
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.memory import Memory
from magnusgen.runtime.transitions.growth import carry_propagator_errors
from magnusgen.runtime.transitions.magnus.algebra import composed
from magnusgen.runtime.transitions.magnus.state import NonzeroEntries
from magnusgen.runtime.transitions.request import Answer


def _prepend(nonzero: tuple, totals: Memory, earlier: Memory, growths: Memory, out: Memory) -> None:
    """Put before each of `totals` its row of `earlier`, whose own growths are given.

    `out` receives, for each row, the largest growth of a state or of the probe over the whole.
    """
    n = len(nonzero[0])
    size = np.size(nonzero)
    entries = NonzeroEntries(PackedTransition(np.array(nonzero)))
    count = earlier.shape[1]
    for row in loop(totals.shape[0]):
        last = PackedTransition((totals + row * size).array(nonzero))
        first_errors = np.zeros((n, n), object)
        carry_propagator_errors(
            first_errors, first_errors.copy(), last.S, last.S, (count + 1).lanes()
        )
        total = Variables(entries.pack(last.values))
        errors = Variables(first_errors.ravel())
        growth = Variables([0.0])
        for done in loop(count):
            k = count - done - 1
            later = entries.unpack(total.get())
            step = PackedTransition((earlier + (row * count + k) * size).array(nonzero))
            joined = composed(later, step)
            carried = np.zeros((n, n), object)
            old_errors = np.reshape(errors.get(), (n, n))
            largest = carry_propagator_errors(
                carried, old_errors, step.S, joined.S, (k + 1).lanes()
            )
            of_states = growths[row * count + k] * maximum(1.0, *abs(later.S.diagonal()))
            growth.set([maximum(growth.get()[0], of_states, largest / sqrt(count.lanes()))])
            total.set(entries.pack(joined.values))
            errors.set(carried.ravel())
        (totals + row * size).write(entries.unpack(total.get()).values)
        (out + row).store(0, growth.get()[0])


def prepend_subintervals(model: Model, answer: Answer, items: Array, earlier: Answer) -> None:
    """Put before each item's transition those of its subintervals, which are a row of `earlier`."""
    at = np.divmod(items, answer.diagnostics.shape[1])
    totals = answer.transitions.values[at]
    growth = np.empty(len(items))
    growths = earlier.diagnostics["growth"].copy()
    run_traced(_prepend, model.pattern_key, 1, totals, earlier.transitions.values, growths, growth)
    answer.transitions.values[at] = totals
    answer.diagnostics["growth"][at] = np.maximum(answer.diagnostics["growth"][at], growth)
    answer.diagnostics["condition"][at] += earlier.diagnostics["condition"].sum(1)
