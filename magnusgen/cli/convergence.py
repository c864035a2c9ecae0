"""Each fixed-step scheme's error against its step, in the exact moments."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import magnusgen as mg
from magnusgen.model.fields.definition import FieldEquations

_SCHEMES: dict[str, dict[str, Any]] = {
    "Euler": {"method": "euler"},
    **{f"order {order}": {"order": order} for order in (2, 4, 6)},
}
_INTERVALS = 8  # Errors are taken along the run: by its end, a wrong step may have been forgotten.
_FLOOR = 1e-11  # Smaller errors are those of the reference.


@dataclass(frozen=True)
class Study:
    steps: np.ndarray
    errors: dict[str, dict[str, np.ndarray]]  # by moment, then by scheme


def _relative(found: np.ndarray, truth: np.ndarray) -> float:
    with np.errstate(over="ignore"):
        return float(np.abs(found - truth).max() / (np.abs(truth).max() or 1.0))


def measure(model: mg.System | FieldEquations, call: dict[str, Any], most: int) -> Study:
    is_stepwise = (
        any(model._force)
        if isinstance(model, FieldEquations)
        else model._force or model._multiplicative or model.until is not None
    )
    if is_stepwise:
        raise ValueError(
            "converge compares the moments of fixed steps, and a model with a force, `until` or "
            "multiplicative noise has none; use run with --dt, and halve it until the results agree"
        )
    if most < 4 * _INTERVALS:
        raise ValueError(f"--steps is {most}; a slope needs at least {4 * _INTERVALS}")
    module = mg.build(model)
    first = module.moments(**call)
    second = "spectrum" if hasattr(first, "spectrum") else "cov"
    times = first.t
    if call.get("t0") is not None:
        times = np.append(call["t0"], times)
    if times[0] == times[-1]:
        raise ValueError("converge needs a span of time; give at least two times")
    call = call | {"times": np.linspace(times[0], times[-1], _INTERVALS + 1)}
    truth = module.moments(**call, rtol=1e-12)
    steps = (times[-1] - times[0]) / (
        _INTERVALS * 2 ** np.arange((most // _INTERVALS).bit_length())
    )
    errors = {
        name: {scheme: np.full(len(steps), np.inf) for scheme in _SCHEMES}
        for name in ("mean", second)
    }
    for scheme, options in _SCHEMES.items():
        module = mg.build(model, **options)
        for i, dt in enumerate(steps):
            try:
                with warnings.catch_warnings(action="ignore", category=mg.AccuracyWarning):
                    found = module.moments(**call, dt=dt)
            except mg.IntegrationError:
                continue  # The step is unstable.
            for name, curves in errors.items():
                curves[scheme][i] = _relative(getattr(found, name), getattr(truth, name))
    return Study(steps, errors)


def _slope(steps: np.ndarray, errors: np.ndarray) -> str:
    """Fitted to the three shortest steps that are above the floor."""
    usable = np.flatnonzero((errors > _FLOOR) & (errors < 0.5))[-3:]
    if len(usable) < 2:
        return "exact" if errors[-1] <= _FLOOR else "none"
    return f"{np.polyfit(np.log(steps[usable]), np.log(errors[usable]), 1)[0]:.2f}"


def table(study: Study) -> str:
    blocks = []
    for name, curves in study.errors.items():
        rows = [["dt", *curves]]
        for dt, *errors in zip(study.steps, *curves.values(), strict=True):
            rows.append([f"{dt:.4g}", *(f"{x:.1e}" if x < 1e3 else "unstable" for x in errors)])
        rows.append(["slope", *(_slope(study.steps, errors) for errors in curves.values())])
        lines = ["".join(f"{cell:>11}" for cell in row) for row in rows]
        blocks.append("\n".join([f"Largest relative error of the {name}", *lines]))
    return "\n\n".join(blocks)


def draw(study: Study, figure: Any) -> None:
    for ax, (name, curves) in zip(figure.subplots(1, 2), study.errors.items(), strict=True):
        for scheme, errors in curves.items():
            shown = np.where(errors < 1e3, np.maximum(errors, 1e-16), np.nan)
            ax.loglog(
                study.steps, shown, "o-", label=f"{scheme}, slope: {_slope(study.steps, errors)}"
            )
        ax.set(xlabel="dt", ylabel=f"largest relative error of the {name}")
        ax.grid(alpha=0.3)
        ax.legend()
