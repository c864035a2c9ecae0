"""A call that runs a model from a start, once all its arguments have been checked."""

from dataclasses import dataclass

import numpy as np

from magnusgen.errors import ModelError
from magnusgen.runtime.arguments.field_starts import field_cov0, field_z0
from magnusgen.runtime.arguments.scalars import checked_integer
from magnusgen.runtime.arguments.starts import (
    StartCovariance,
    checked_cov0,
    checked_z0,
    take_starts_from_params,
)
from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.arguments.values import Params, parameter_values
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.resources.limits import Resources


@dataclass(frozen=True)
class Call:
    """A checked call. Its members are its paths, or the values of its sweep."""

    model: Model
    schedule: Schedule
    values: Array  # of the parameters: one row for all members, or one for each
    z0: Array  # one state for all members, or one for each
    cov0: StartCovariance
    count: int  # of members
    batched: bool  # whether `z0` or a parameter was given with a leading axis


@dataclass(frozen=True)
class Sampling:
    """What a call that draws paths has beside its `Call`."""

    seed: int
    resources: Resources


def checked_call(
    model: Model, schedule: Schedule, z0: object, cov0: object, params: Params, paths: object = None
) -> Call:
    """Return the call, whose `paths`, `z0` and sweep must agree on the number of members."""
    if model.grid:
        values = parameter_values(model, params)
        if model.states:
            z0 = field_z0(z0, model, np.array(values, ndmin=2), schedule.edges.item(0))
        start = checked_z0(z0, model)
    else:
        start, params = take_starts_from_params(checked_z0(z0, model), params, model)
        values = parameter_values(model, params)
    is_named = cov0 is None or (isinstance(cov0, str) and cov0 == model.noise == "C")
    counts = {}
    if paths is not None:
        counts["paths"] = checked_integer(paths, "paths", 1)
    if start.ndim > len(model.shape):
        counts["z0"] = len(start)
    if values.ndim > 1:
        counts["the sweep"] = len(values)
    if len(set(counts.values())) > 1:
        given = " and ".join(f"{label} gives {count}" for label, count in counts.items())
        raise ValueError(f"{given} paths; they must agree, so give one state or value a path")
    return Call(
        model,
        schedule,
        values if values.ndim > 1 else values[None],
        start.reshape(-1, *model.shape),
        field_cov0(cov0, model) if model.grid and not is_named else checked_cov0(cov0, model),
        count=next(iter(counts.values()), 1),
        batched=bool(counts),
    )


def require_system(model: Model, caller: str) -> None:
    """Refuse a field, and a system whose law is not Gaussian."""
    if model.grid:
        raise ModelError(f"{caller} is for a System, and this is a Field; build field.to_system()")
    require_linear(model, caller)


def require_linear(model: Model, caller: str) -> None:
    """Refuse a model whose law is not Gaussian."""
    if model.flows:
        raise ModelError(
            f"{caller} needs a Gaussian law, and this model's noise is multiplicative; sample it "
            "with statistics or simulate, or change variables, as to log x, to make it additive"
        )
    if model.forced or model.barriers:
        raise ModelError(
            f"{caller} is for linear models, and this one has a force or `until`, so its law "
            "is not Gaussian; sample it with statistics or simulate"
        )


def require_closed_moments(model: Model, caller: str) -> None:
    """Refuse a model whose mean and covariance obey no linear equations."""
    if not model.flows:
        require_linear(model, caller)
    elif model.open_moments or model.barriers:
        reason = model.open_moments or "its paths stop at `until`"
        raise ModelError(
            f"{caller} needs a model whose moments close, but {reason}; sample it with statistics"
        )
