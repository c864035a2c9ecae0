"""The law in which a field starts."""

from typing import NamedTuple

import numpy as np

from magnusgen.runtime.arguments.starts import StartCovariance
from magnusgen.runtime.laws.fields.cycles import field_period
from magnusgen.runtime.laws.fields.stationary import stationary_field
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.periods import WHOLE_MODEL
from magnusgen.runtime.transitions.fields.rates import ModeRates
from magnusgen.runtime.transitions.fields.stacks import acted, sandwich
from magnusgen.runtime.transitions.fields.systems import ModeSystem
from magnusgen.runtime.transitions.report import Report

_STATIONARY_RTOL = 1e-9  # a tenth of the default, so that the start adds no error to a run
_BROKEN = 1e-6  # the share of a start that a pressure may remove, as rounding
_NEGLIGIBLE = 1e-13  # of the largest variance in a covariance of the points


class FieldStart(NamedTuple):
    """The start for one row of parameter values, but for `z0`."""

    mean: Array | None  # of the modes, if the start is stationary
    cov: Array | None  # of each mode
    columns: Array | None  # the modes of a factor's columns, for a covariance that couples them
    projection: Array | None
    report: Report

    def means(self, model: Model, z0: Array) -> Array:
        """Return the modes of each state in `z0`, after checking that it keeps the constraint."""
        if self.mean is not None:
            return self.mean[None]
        modes = model.basis.forward(z0.reshape(len(z0), -1, *model.modes.shape))
        if self.projection is None:
            return modes
        kept = acted(self.projection, modes)
        is_velocity = (self.projection != np.eye(len(self.projection))[..., None]).any((1, 2))
        removed, whole = (
            np.linalg.norm(x[:, is_velocity], axis=(1, 2)) for x in (modes - kept, modes)
        )
        if (removed > _BROKEN * whole).any():
            raise ValueError(
                f"z0 breaks the constraint in {model.constraint}: "
                f"{(removed / whole.clip(1e-300)).max():.2g} of it is a gradient on this grid; "
                "take it as the curl of a stream function, with the grid's own derivative, which "
                "for fd2 is the centred difference"
            )
        return kept


def _columns(model: Model, cov0: Array) -> Array:
    """Return the modes of the columns of a factor of the points' covariance."""
    std = np.sqrt(cov0.diagonal())
    sizes, axes = np.linalg.eigh(cov0 / np.maximum(np.outer(std, std), 1e-300))
    used = sizes > _NEGLIGIBLE * len(sizes)
    columns = (axes[:, used] * np.sqrt(sizes[used]) * std[:, None]).T
    return model.basis.forward(columns.reshape(-1, *model.shape))


def field_start(model: Model, values: Array, cov0: StartCovariance, t: float) -> FieldStart:
    """Return the start at time t."""
    assert not isinstance(cov0, tuple)  # Only a system may start some of its states steady.
    times = np.array([t])
    projection = ModeSystem(model, values).projection(times) if model.constraint else None
    projection = None if projection is None else projection[0]
    if cov0 is None:
        return FieldStart(None, None, None, projection, Report())
    if isinstance(cov0, str) and cov0 == "steady":
        period = field_period(model, values, None, WHOLE_MODEL)
        mean, cov, report = stationary_field(model, values, period, times, _STATIONARY_RTOL)
        return FieldStart(mean[0], cov[0], None, projection, report)
    if isinstance(cov0, str) and model.basis_size:
        cov = ModeRates(model, model.vector(values)).variance(times)[None]
    elif isinstance(cov0, str):
        cov = ModeSystem(model, values).kept_covariance(t)
    elif cov0.ndim == 3:
        cov = cov0
    elif model.coupled:
        cov = cov0[..., None]
    else:
        return FieldStart(None, None, _columns(model, cov0), projection, Report())
    cov = cov if projection is None else sandwich(projection, cov)
    return FieldStart(None, cov, None, projection, Report())
