"""Stand-ins for the private classes and functions that pickles of format 2 name."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from magnusgen.runtime.api.calls import Calls, SystemCalls, received_calls
from magnusgen.runtime.formats.format2 import format2_model
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.routines import Routine, received_routine
from magnusgen.runtime.results.fits import OutputComparison, Smoothed


class StoredFields(SimpleNamespace):
    """The fields of a class that is gone."""


class StoredComparison:
    """Stands in for the named tuple that an `OutputComparison` was."""

    def __new__(cls, *fields: Any) -> Any:
        return OutputComparison(*fields)


def stored_routine(bytecode: bytes, python: tuple[int, int]) -> Callable[[], Routine]:
    """Put off reading a routine, so that a fit loads in any Python, whatever its bytecode."""
    return partial(received_routine, bytecode, python)


def _model(stored: Any) -> Model:
    return format2_model(**vars(stored) | {"routines": [read() for read in stored.routines]})


def stored_calls(cls: type[Calls], model: Any, identity: bytes) -> Calls:
    """Return the calls of a pickled module."""
    return received_calls(cls, _model(model), identity)


def stored_smoothing(problem: Any, *unused: object) -> Smoothed:
    """Return the smoothed states of a pickled fit, which holds its model and its data."""
    model = _model(problem.model)
    data = problem.data
    if problem.diffuse:
        start = {"z0": "diffuse"}
    elif isinstance(problem.cov0, str) and problem.cov0 == "steady":
        start = {"z0": "steady"}
    else:
        start = {"z0": problem.z0[0], "cov0": problem.cov0}
    options: dict[str, Any] = {
        "yerr": np.column_stack(data.errors) if data.errors else None,
        "params": {
            each.name: x for each, x in zip(model.parameters, problem.values[0], strict=True)
        },
        **start,
    }
    y = np.column_stack(data.columns)
    return SystemCalls(model).smooth(
        times=data.times, y=y, t0=data.start, rtol=problem.rtol, **options
    )
