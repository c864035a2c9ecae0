"""A system's way through the stages."""

from dataclasses import replace

import numpy as np

from magnusgen.runtime.call.assumptions import violated
from magnusgen.runtime.call.checked import Call, Sampling, Schedule
from magnusgen.runtime.call.tasks import require_matrices
from magnusgen.runtime.laws.starts import start_covariances
from magnusgen.runtime.laws.systems import (
    propagate,
    require_finite,
    require_stable,
)
from magnusgen.runtime.model import abi
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.paths.systems.ensemble import keep_paths, sum_paths
from magnusgen.runtime.plan.gaps import between_outputs
from magnusgen.runtime.result.labels import Labels
from magnusgen.runtime.result.results import (
    Estimate,
    Moments,
    Paths,
    Statistics,
    Transition,
    deviations,
)
from magnusgen.runtime.steppers.base import Stepper, require_linear, warn
from magnusgen.runtime.steppers.inference import Inference
from magnusgen.runtime.steppers.long_runs import LongRuns
from magnusgen.runtime.steppers.step import make_step
from magnusgen.runtime.transitions.trust import Transitions, transitions


class SystemCalls(Stepper[Transition], LongRuns, Inference):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.step = make_step(self)

    def _violated(self, z: Array) -> list[str | None]:
        return [violated(self.model, name, z[..., i]) for i, name in enumerate(self.model.states)]

    def _simulate(self, call: Call, sampling: Sampling) -> Paths:
        kept, report = keep_paths(call, sampling)
        warn(report.doubt, *self._violated(kept.z))
        observed = {name: kept.observed[..., i] for i, name in enumerate(self.model.observables)}
        hit_time = kept.hit_time if self.model.barriers else None
        return Paths(
            Labels.of(call, report), call.schedule.times, kept.z, sampling.seed, observed, hit_time
        )

    def _statistics(self, call: Call, sampling: Sampling) -> Statistics:
        shift, sums, report = sum_paths(call, sampling)
        warn(report.doubt)
        if self.model.assumed.keys() - {"t"}:
            few = replace(
                call, z0=call.z0[:256], values=call.values[:256], count=min(call.count, 256)
            )
            warn(*self._violated(keep_paths(few, sampling)[0].z))
        count, lower, observed = call.count, np.tril(sums.products), {}
        offset, products = sums.totals / count, lower + np.tril(lower, -1).swapaxes(1, 2)
        cov = (products - count * (offset[:, :, None] * offset[:, None, :])) / (count - 1)
        for i, name in enumerate(self.model.observables):
            total, squares = sums.observed[:, i], sums.observed_squares[:, i]
            std = np.sqrt(np.maximum(squares - total * (total / count), 0) / (count - 1))
            observed[name] = Estimate(
                shift.observed[0, :, i] + total / count, std, std / count**0.5
            )
        moments = (
            Labels.of(call, report),
            call.schedule.times,
            shift.z[0] + offset,
            deviations(cov),
            cov,
        )
        survival = sums.survivors / count if self.model.barriers else None
        return Statistics(*moments, count, sampling.seed, observed, survival)

    def _transitions(self, caller: str, schedule: Schedule, values: Array) -> Transitions:
        require_linear(self.model, caller)
        return transitions(self.model, between_outputs(self.model, schedule), values)

    def _moments(self, call: Call) -> Moments:
        model, schedule = self.model, call.schedule
        require_matrices(3 * call.count * len(schedule.edges), model.n, "the moments")
        found = self._transitions("moments", schedule, call.values)
        require_stable(found, call.z0)
        start = start_covariances(model, call.values, call.cov0, schedule.edges[0])
        mean, cov = propagate(model, found.steps, found.plan.index, call.z0, start)
        require_finite(schedule.edges, mean, cov)
        warn(found.indefinite, found.report.doubt)
        kept = slice(None) if call.batched else 0, schedule.outputs
        return Moments(
            Labels.of(call, found.report),
            schedule.times,
            mean[kept],
            deviations(cov[kept]),
            cov[kept],
        )

    def _transition(self, schedule: Schedule, values: Array) -> Transition:
        found = self._transitions("transition", schedule, np.array(values, ndmin=2))
        warn(found.indefinite, found.report.doubt)
        whole = abi.Transition.zeros(self.model.n, *values.shape[:-1])
        whole.S = np.eye(self.model.n)
        if found.plan.index.size:
            whole.values = found.steps.values.reshape(whole.values.shape)
        return Transition(whole.S, whole.b, whole.Sigma, tuple(sorted(found.report.kernels)))
