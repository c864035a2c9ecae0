"""A model's generator (L, D, f) at given times, as arrays for Python."""

import math

import numpy as np

from magnusgen.runtime.module.failures import require_success
from magnusgen.runtime.module.generator import check_generator, evaluate_generator
from magnusgen.runtime.module.in_lanes import scalar_calls
from magnusgen.runtime.module.job import Job, set_parameters
from magnusgen.runtime.module.matrices import Generator
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import DONE
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.operations import where
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.native.spectral import fastest_rate
from magnusgen.runtime.native.tracing.compiling import run_traced
from magnusgen.runtime.native.tracing.control import loop
from magnusgen.runtime.native.tracing.matrices import each
from magnusgen.runtime.native.tracing.memory import Memory
from magnusgen.runtime.transitions.kernels import fits_lanes
from magnusgen.runtime.transitions.magnus.coefficients import LaneModel, StepFacts


@entry
def _sample(job: Job, values: Array, times: Array, out: Array) -> int:
    """Evaluate and check the generator for each row of values at each time."""
    job = by_reference(job)
    for row in range(len(values)):
        set_parameters(job.p, values[row])
        for k in range(len(times)):
            generator = view(Generator, out)[row, k]
            evaluate_generator(job, times[k], generator)
            status = check_generator(job, times[k], generator, fastest_rate(generator.L))
            if status:
                return status
    return DONE


def _sample_traced(facts: StepFacts, values: Memory, times: Memory, out: Memory) -> None:
    """Trace the same, which compiles sooner. A generator that fails its check gives NaN."""
    size = math.prod(Generator.shape(facts.size))
    for row in loop(values.shape[0]):
        model = LaneModel(facts, None, values + row * facts.parameters, None)
        for k in loop(times.shape[0]):
            generator = model.generator(times[k])
            valid = model.is_valid(times[k], generator, model.diffusion_sizes(times[k], generator))
            (out + (row * times.shape[0] + k) * size).write(
                each(where, valid, generator.values, math.nan)
            )


def generators_at(model: Model, values: Array, times: Array) -> Generator:
    """Return the checked generator of each row of values at each of the times."""
    out = Generator.zeros(model.size, len(values), len(times))
    arrays = writable(values), writable(times), out.values
    if fits_lanes(model) and not scalar_calls(model):
        run_traced(_sample_traced, StepFacts.of(model), 1, *arrays)
        if np.isfinite(out.values).all():
            return out
    model.link_generator()
    job = model.job()
    require_success(_sample(job, *arrays), model, job)
    return out
