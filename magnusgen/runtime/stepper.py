"""The calls of a system's generated module."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from magnusgen.errors import ModelError
from magnusgen.runtime import abi, arguments, failures
from magnusgen.runtime.abi import Array
from magnusgen.runtime.arguments import Schedule
from magnusgen.runtime.model import Model
from magnusgen.runtime.results import Estimate, Labels, Moments, Paths, Statistics, Transition
from magnusgen.runtime.sampling.batches import Batch, warn
from magnusgen.runtime.sampling.course import checked_cov0, start_covariances
from magnusgen.runtime.sampling.ensemble import Ensemble, keep_paths, sum_paths
from magnusgen.runtime.single_step import make_step
from magnusgen.runtime.stepping.gaps import Gaps
from magnusgen.runtime.stepping.moments import propagate
from magnusgen.runtime.stepping.transitions import Transitions, transitions
from magnusgen.runtime.tasks import Resources


class Stepper:
    """What systems and fields have in common."""

    def __init__(self, model: Model, shape: tuple[int, ...]) -> None:
        self.model, self.shape = model, shape

    def parameters(self, values: Mapping[str, float]) -> Array:
        return self.model.vector(self.model.single_values(values, "parameters"))

    def _labels(self, values: Array) -> Labels:
        model = self.model
        return Labels(model.name, tuple(model.states), tuple(model.grid), model.named(values))

    def _whole(self, z0: Any, paths: Any, params: Any, least: int = 1) -> Batch:
        """All paths as one batch."""
        start, values = arguments.starts(z0, self.shape), self.model.values(params)
        count = arguments.path_count(paths, start, len(self.shape), values)
        if count < least:
            raise ValueError(f"statistics needs at least {least} paths, not {count}; raise paths")
        return Batch(0, count, start.reshape(-1, *self.shape), np.array(values, ndmin=2))

    def _is_batched(self, z0: Any, params: Any) -> bool:
        return np.ndim(z0) > len(self.shape) or any(np.ndim(v) for v in (params or {}).values())

    def _interval(self, t0: Any, t1: Any, dt: Any, rtol: Any) -> Schedule:
        start, end = arguments.number(t0, "t0"), arguments.number(t1, "t1")
        if end < start:
            raise ValueError(
                f"t1 = {end} is before t0 = {start}; a transition runs forward in time"
            )
        return arguments.schedule(self.model, [end], start, dt, rtol)


class SystemStepper(Stepper):
    def __init__(self, model: Model) -> None:
        super().__init__(model, (model.n,))
        self.step = make_step(model)

    def _ensemble(self, times: Any, t0: Any, dt: Any, rtol: Any, cov0: Any, seed: Any) -> Ensemble:
        model = self.model
        if model.walks and dt is None:
            raise ValueError(
                "a model with a force, a path integral or `until` is taken step by step, "
                "so it needs a dt; pass one, as in dt=0.01"
            )
        schedule = arguments.schedule(model, times, t0, dt, rtol)
        return Ensemble(model, schedule, checked_cov0(model, cov0), arguments.seed_or_fresh(seed))

    def simulate(
        self, z0: Any, times: Any, paths: Any, seed: Any, cov0: Any, params: Any, t0: Any, dt: Any,
        rtol: Any, threads: Any, progress: Any, executor: Any,
    ) -> Paths:  # fmt: skip
        ensemble, whole = (
            self._ensemble(times, t0, dt, rtol, cov0, seed),
            self._whole(z0, paths, params),
        )
        out, doubt = keep_paths(ensemble, whole, Resources.checked(threads, progress, executor))
        warn(doubt)
        observed = {name: out.observed[..., i] for i, name in enumerate(self.model.observables)}
        hit_time = out.hit_time if self.model.barriers else None
        labels = self._labels(whole.values)
        return Paths(ensemble.schedule.times, labels, out.z, ensemble.seed, observed, hit_time)

    def statistics(
        self, z0: Any, times: Any, paths: Any, seed: Any, cov0: Any, params: Any, t0: Any, dt: Any,
        rtol: Any, threads: Any, progress: Any, executor: Any,
    ) -> Statistics:  # fmt: skip
        ensemble, whole = (
            self._ensemble(times, t0, dt, rtol, cov0, seed),
            self._whole(z0, paths, params, 2),
        )
        out, doubt = sum_paths(ensemble, whole, Resources.checked(threads, progress, executor))
        warn(doubt)
        n, count = self.model.n, whole.count
        offset, lower = out.sums[:, n] / count, np.tril(out.sums[:, :n])
        products = lower + np.tril(lower, -1).swapaxes(1, 2)
        cov = (products - count * (offset[:, :, None] * offset[:, None, :])) / (count - 1)
        observed = {}
        for i, name in enumerate(self.model.observables):
            total, squares = out.observed_sums[:, i].T
            std = np.sqrt(np.maximum(squares - total * (total / count), 0) / (count - 1))
            observed[name] = Estimate(out.shift[:, n + i] + total / count, std, std / count**0.5)
        times, labels = ensemble.schedule.times, self._labels(whole.values)
        mean, seed = out.shift[:, :n] + offset, ensemble.seed
        survival = out.observed_sums[:, -1, 0] / count if self.model.barriers else None
        return Statistics(times, labels, mean, _std(cov), cov, count, seed, observed, survival)

    def _transitions(
        self, caller: str, values: Array, schedule: Schedule, z0: Array | None = None
    ) -> Transitions:
        if self.model.forced or self.model.barriers:
            raise ModelError(
                f"{caller} is for linear models, and this one has a force or `until`, so its law "
                "is not Gaussian; sample it with statistics or simulate"
            )
        gaps = Gaps(schedule.edges[:-1], schedule.edges[1:], schedule.counts())
        return transitions(self.model, values, gaps, schedule.rtol, z0)

    def moments(
        self, z0: Any, times: Any, cov0: Any, params: Any, t0: Any, dt: Any, rtol: Any
    ) -> Moments:
        model, whole = self.model, self._whole(z0, None, params)
        schedule, start = arguments.schedule(model, times, t0, dt, rtol), checked_cov0(model, cov0)
        shape = (whole.count, len(schedule.edges), 3 * model.n, model.n)
        arguments.require_memory(shape, "the moments", "ask for fewer times, or use a Field")
        found = self._transitions("moments", whole.values, schedule, whole.z0)
        spread = (
            None
            if start is None
            else start_covariances(model, whole.values, start, schedule.edges[0])
        )
        mean, cov, overflow = propagate(found.triples, found.index, whole.count, whole.z0, spread)
        if overflow:
            raise failures.failure(abi.OVERFLOW, schedule.edges[overflow], model, model.defaults)
        warn(found.indefinite, found.doubt)
        kept = (
            slice(None) if self._is_batched(z0, params) else 0,
            slice(-len(schedule.times), None),
        )
        return Moments(
            schedule.times, self._labels(whole.values), mean[kept], _std(cov[kept]), cov[kept]
        )

    def transition(self, t0: Any, t1: Any, params: Any, dt: Any, rtol: Any) -> Transition:
        n, values = self.model.n, self.model.values(params)
        schedule = self._interval(t0, t1, dt, rtol)
        found = self._transitions("transition", np.array(values, ndmin=2), schedule)
        warn(found.indefinite, found.doubt)
        shape = (*values.shape[:-1], 2 * n + 1, n)
        triple = (
            found.triples.reshape(shape)
            if found.index.size
            else np.zeros(shape) + np.eye(2 * n + 1, n)
        )
        return Transition(triple[..., :n, :], triple[..., -1, :], triple[..., n:-1, :])


def _std(cov: Array) -> Array:
    return np.sqrt(np.maximum(cov.diagonal(0, -2, -1), 0.0))
