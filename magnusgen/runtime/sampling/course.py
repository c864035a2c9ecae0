"""Laying out a run's steps for the ensemble kernel."""

from typing import Any

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.parameters import real_array
from magnusgen.runtime import abi, failures, tasks
from magnusgen.runtime.abi import Array
from magnusgen.runtime.arguments import Schedule, require_memory, writable
from magnusgen.runtime.model import Model
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.references import by_reference
from magnusgen.runtime.sampling.paths import Course
from magnusgen.runtime.stepping import linalg as la
from magnusgen.runtime.stepping import pieces
from magnusgen.runtime.stepping.cuts import cut
from magnusgen.runtime.stepping.gaps import Gaps
from magnusgen.runtime.stepping.generator import evaluate
from magnusgen.runtime.stepping.transitions import transitions
from magnusgen.runtime.stepping.workspace import Workspace, allocate


@entry
def _factor_all(stack: Array, at: int, floors: Array, rest: Array, scale: Array) -> float:
    """Replace the covariance at row `at` of each array by its factor."""
    n, worst = len(rest), 0.0
    for k in range(len(stack)):
        la.assign(rest, 1.0, stack[k, at : at + n])
        for i in range(n):
            scale[i] = rest[i, i] = max(rest[i, i], 0.0)
        worst = max(worst, la.factor_covariance(stack[k, at : at + n], rest, scale, floors[k]))
    return worst


def _factor(stack: Array, at: int, exposure: Array) -> float:
    """Directions whose variance is within round-off of zero get no noise, and so are conserved."""
    n = stack.shape[-1]
    floors = np.clip(8 * la.EPS * exposure, 1e-13, 1e-8).ravel()
    return _factor_all(
        stack.reshape(-1, *stack.shape[-2:]), at, floors, np.empty((n, n)), np.empty(n)
    )


def checked_cov0(model: Model, cov0: Any) -> Array | str | None:
    n = model.n
    if isinstance(cov0, str):
        if cov0 != "C" or model.noise != "C":
            raise ValueError(
                f"cov0={cov0!r}: the only name is 'C', for a model that was given C; "
                f"pass a {n}×{n} matrix instead"
            )
        return cov0
    if cov0 is None:
        return None
    matrix = np.array(real_array(cov0, "cov0"), ndmin=2)
    if matrix.shape != (n, n):
        raise ValueError(f"cov0 has shape {matrix.shape}; expected ({n}, {n}), or 'C'")
    spread = np.sqrt(np.abs(np.diag(matrix)))
    scaled = matrix / np.maximum(np.outer(spread, spread), 1e-300)
    if np.abs(scaled - scaled.T).max() > 1e-9 or np.linalg.eigvalsh(scaled)[0] < -1e-9:
        raise ValueError(
            "cov0 must be symmetric and positive semidefinite, but differs from its transpose by "
            f"{np.abs(matrix - matrix.T).max():.3g} and its lowest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}; correct it"
        )
    return (matrix + matrix.T) / 2


def start_covariances(model: Model, values: Array, cov0: Array | str, t: float) -> Array:
    """The starting covariance for each row of parameter values."""
    if not isinstance(cov0, str):
        return np.tile(cov0, (len(values), 1, 1))
    stack = np.array([failures.evaluated(model, "noise", model.vector(row), t) for row in values])
    for row, c in zip(values, stack, strict=True):
        if not np.isfinite(c).all():
            raise failures.failure(abi.NOT_FINITE, t, model, model.vector(row))
    return stack[:, : model.n, : model.n].copy()


def _every_step(model: Model, values: Array, schedule: Schedule) -> Array:
    """The edges of all fixed steps, which also end where a nonlinear term jumps in time."""
    edges = schedule.edges
    if model.cuts:
        ends, kinds = cut(model, model.vector(values[0]), edges[0], edges[-1])
        jumps = ends[kinds == pieces.JUMP]
        after = np.searchsorted(edges, jumps).clip(1, max(len(edges) - 1, 1)) % len(edges)
        apart = np.minimum(jumps - edges[after - 1], edges[after] - jumps) > 1e-12 * np.abs(jumps)
        edges = np.union1d(edges, jumps[apart])
    counts = schedule.counts(edges)
    require_memory((int(counts.sum()), 16), "the steps", "take a longer dt, or a shorter run")
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    inner = np.repeat(edges[:-1], counts) + within * np.repeat(np.diff(edges) / counts, counts)
    return np.append(inner, edges[-1])


@entry
def _fill_diffusion(
    models: Array, p: Array, work: Workspace, starts: Array, ends: Array, out: Array
) -> float:
    """Fill in h·D, and return the largest h·rate."""
    work = by_reference(work)
    n, size, reach = models[0].n, models[0].size, 0.0
    for k in range(len(starts)):
        evaluate(models[0], p, work, 0.5 * (starts[k] + ends[k]), work.triples[0])
        for i in range(n):
            for j in range(n):
                out[k, 4 * n + 1 + i, j] = (ends[k] - starts[k]) * work.triples[0, size + i, j]
        reach = max(reach, (ends[k] - starts[k]) * la.rate(work.triples[0, :size], work.vectors))
    return reach


def _walking_steps(
    model: Model, values: Array, gaps: Gaps, triples: Array, index: Array
) -> tuple[Array, str | None]:
    """The transitions of the enlarged linear system in the layout of walk.py, and any doubt."""
    n, m, size = model.n, len(model.forced), triples.shape[-1]
    distinct = gaps[np.unique(index, return_index=True)[1]]
    steps = np.zeros((len(values), max(triples.shape[1], 1), 6 * n + 1, n))
    steps[:, :, 5 * n + 1 :] = np.eye(n)
    if not len(index):
        return steps, None
    steps[:, :, :n] = triples[:, :, :n, :n]
    steps[:, :, n : 2 * n] = triples[:, :, size : size + n, :n]
    steps[:, :, 2 * n] = triples[:, :, -1, :n]
    lengths = (distinct.ends - distinct.starts)[:, None, None]
    steps[:, :, 2 * n + 1 : 3 * n + 1, :m] = triples[:, :, :n, n : n + m]
    steps[:, :, 3 * n + 1 : 4 * n + 1, :m] = triples[:, :, :n, n + m :] / lengths
    if not model.barriers:
        return steps, None
    work = allocate(model.record[0], tasks.stop_flag(), False)
    reach = max(
        _fill_diffusion(model.record, model.vector(row), work, distinct.starts, distinct.ends, out)
        for row, out in zip(values, steps, strict=True)
    )
    return steps, None if reach <= 1 else (
        f"dt times the fastest rate is {reach:.3g}, too long to tell whether a path met `until` "
        "within a step; shorten dt until that is well below 1"
    )


def lay_out(
    model: Model,
    values: Array,
    z0: Array,
    schedule: Schedule,
    cov0: Array | str | None,
    stop: Array | None,
) -> tuple[Course, str | None]:
    """The course for these rows of parameter values, and any doubt about its fixed steps."""
    edges = _every_step(model, values, schedule) if model.walks else schedule.edges
    counts = schedule.counts(edges)
    if model.walks:
        # Beside a force the linear part is integrated accurately, however stiff it is.
        counts[:] = 0 if model.forced and not model.fixed_only else 1
    gaps = Gaps(edges[:-1], edges[1:], counts)
    found = transitions(
        model, values, gaps, schedule.rtol, None if model.walks else writable(z0[:1]), stop
    )
    if found.indefinite:
        raise IntegrationError(found.indefinite)
    steps, doubt = found.triples, None
    if model.walks:
        steps, doubt = _walking_steps(model, values, gaps, steps, found.index)
    if len(counts) and model.noise != "none":
        _factor(steps, model.n, found.exposure)
    spreads = np.empty((0, 0, 0))
    if cov0 is not None:
        spreads = start_covariances(model, values, cov0, edges[0])
        if _factor(spreads, 0, np.zeros(len(values))) > 1e-8:
            raise failures.failure(abi.INVALID_NOISE, edges[0], model, model.vector(values[0]))
    slots = np.full(len(edges), -1)
    slots[np.searchsorted(edges, schedule.times)] = np.arange(len(schedule.times))
    index = found.index if len(counts) else np.zeros(1, np.int64)
    return Course(edges, slots, index, values, steps, spreads), found.doubt or doubt
