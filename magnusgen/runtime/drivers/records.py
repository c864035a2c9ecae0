"""The calls that take measured data, where those are several records."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magnusgen.runtime.arguments.assumptions import assumption_warning
from magnusgen.runtime.arguments.measurements import DataArguments
from magnusgen.runtime.arguments.records import checked_records, own_values, record_models
from magnusgen.runtime.arguments.scalars import Seed, checked_seed, checked_sequence
from magnusgen.runtime.arguments.values import require_no_sweep
from magnusgen.runtime.drivers.fitting import best_fit, labels_of
from magnusgen.runtime.drivers.inference import FILTER_MATRICES, Inference
from magnusgen.runtime.drivers.warnings import warn
from magnusgen.runtime.laws.kalman.likelihood import total_loglike
from magnusgen.runtime.laws.kalman.observations import output_law
from magnusgen.runtime.laws.kalman.records import Group, RecordsProblem, naming_record, run_records
from magnusgen.runtime.laws.kalman.states import law_of
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.kicks import early_kick_warning
from magnusgen.runtime.resources.memory import require_matrices
from magnusgen.runtime.results.fits import Filtered, Fit, OutputComparison, Smoothed
from magnusgen.runtime.results.runs import standard_deviations
from magnusgen.runtime.transitions.report import Report


@dataclass(frozen=True)
class RecordsInference:
    """A checked call with records. Its results keep the order in which the rows were given."""

    problem: RecordsProblem
    is_sweep: bool

    @classmethod
    def checked(cls, model: Model, given: DataArguments, record: Any) -> "RecordsInference":
        """Check the arguments."""
        records = checked_records(model, given.times, given.y, given.yerr, given.t0, record)
        models = record_models(model, given.signals, records)
        z0, params, own = own_values(model, given.z0, given.params, records.labels)
        call = Inference.started(models[0], records.data, z0, given.cov0, params, given.rtol)
        early = None
        for k, label in enumerate(records.labels) if model.kicks else ():
            if message := early_kick_warning(models[k % len(models)], records.starts[k]):
                early = f"in the record {label!r}, {message}"
                break
        warn(assumption_warning(model, "t", records.data.times), early)
        return cls(RecordsProblem(call.problem, records, models, own), call.is_sweep)

    def loglike(self) -> float | Array:
        """Return the sum of the records' log-likelihoods."""
        loglike, report = total_loglike(self.problem)
        warn(report.warning)
        return loglike if self.is_sweep else loglike.item()

    def _labels_of_rows(self) -> Array:
        """Return each row's label, in the order of the records."""
        records = self.problem.records
        labels = np.array(records.labels)
        if labels.tolist() != records.labels:  # Numpy has turned numbers beside text into text.
            labels = np.array(records.labels, object)
        return labels.repeat(records.lengths)

    def _fields(
        self, parts: dict[str, Array], loglike: Array, report: Report, at: Array | None
    ) -> dict[str, Any]:
        """Return the fields of a result, from arrays with the axes (sweep, rows by record, …)."""
        records = self.problem.records
        as_given = np.argsort(records.order)
        labels = self._labels_of_rows()
        times = records.data.times[as_given]
        found = {}
        for name, x in parts.items():
            x = x.take(as_given, 1) if at is None or name == "residuals" else x
            found[name] = x if self.is_sweep else x[0]
        outputs = tuple(self.problem.shared.model.outputs)
        y = records.data.y(as_given)
        return {
            "labels": labels_of(self.problem, report),
            "t": times if at is None else np.tile(at, len(records.labels)),
            "mean": found["mean"],
            "std": standard_deviations(found["cov"]),
            "_second": found["cov"],
            "loglike": loglike if self.is_sweep else loglike.item(),
            "residuals": found["residuals"],
            "_compared": OutputComparison(
                outputs, times, y, found["output_mean"], found["output_std"], labels[as_given]
            ),
            "record": labels[as_given] if at is None else labels[records.firsts].repeat(len(at)),
        }

    @np.errstate(invalid="ignore")
    def filter(self) -> Filtered:
        """Return the states given each record's data so far."""
        shared = self.problem.shared
        shape = len(shared.values), len(shared.data.times)
        require_matrices(shape[0] * shape[1] * FILTER_MATRICES, shared.model.n + 1, "the states")
        parts: dict[str, Array] = {}

        def take(group: Group) -> None:
            assert group.output is not None
            innovation, variance, _, states = group.output
            law_of(states.flattened())
            is_real = group.rows >= 0
            times = shared.data.times[np.maximum.accumulate(group.rows, 1)]
            own = group.problem
            output_mean, output_std = output_law(
                own.model, own.values, np.tile(times, (shape[0], 1)), states.mean, states.cov
            )
            found = {
                "mean": states.mean,
                "cov": states.cov,
                "residuals": innovation / np.sqrt(variance),
            }
            for name, x in {**found, "output_mean": output_mean, "output_std": output_std}.items():
                if name not in parts:
                    parts[name] = np.empty(shape + x.shape[2:])
                rows = x.reshape(shape[0], -1, *x.shape[2:])
                parts[name][:, group.rows[is_real]] = rows.compress(is_real.ravel(), 1)

        loglike, _, report = run_records(self.problem, take, with_states=True)
        warn(report.warning)
        return Filtered(**self._fields(parts, loglike.sum(1), report, None))

    def smooth(self, at: Any = None, paths: float | None = None, seed: Seed = None) -> Smoothed:
        """Return the states given each record's whole data. With `at`, each has all those times."""
        records = self.problem.records
        at = None if at is None else checked_sequence(at, "at")
        seed = None if paths is None else checked_seed(seed)
        seeds = np.random.SeedSequence(seed).spawn(len(records.labels))
        results = []
        for k, label in enumerate(records.labels):
            with naming_record(label):
                results.append(
                    Inference(self.problem.one(k), self.is_sweep).smooth(at, paths, seeds[k])
                )

        def joined(arrays: list[Array], dimensions: int) -> Array:
            return np.concatenate([np.array(x, ndmin=dimensions) for x in arrays], 1)

        parts = {
            "mean": joined([x.mean for x in results], 3),
            "cov": joined([x.cov for x in results], 4),
            "residuals": joined([x.residuals for x in results], 3),
            "output_mean": joined([x._compared.mean for x in results], 3),
            "output_std": joined([x._compared.std for x in results], 3),
        }
        loglike = np.array(sum(x.loglike for x in results), ndmin=1)
        report = Report(frozenset(name for x in results for name in x.kernels))
        result = Smoothed(**self._fields(parts, loglike, report, at))
        if paths is None:
            return result
        z = joined([x.z for x in results if x.z is not None], 3)
        return replace(result, z=z[:, np.argsort(records.order)] if at is None else z, seed=seed)

    def fit(self, free: object, bounds: object, progress: bool | None) -> Fit:
        """Return the likeliest parameters."""
        require_no_sweep(self.is_sweep, "fit")
        problem = self.problem
        data = problem.records.data.copied()
        problem = replace(
            problem,
            shared=replace(problem.shared, data=data),
            records=replace(problem.records, data=data),
        )
        return best_fit(
            problem, free, bounds, progress, lambda best: RecordsInference(best, False).smooth
        )
