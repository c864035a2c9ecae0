"""Running a module's programs: a force or the observables, for some paths at once.

`derive/fields/programs.py` describes their steps. Rows of values have a halo of mirror points where
differences need one, and only their homogeneous part: the module's passes add the rest.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from magnusgen.runtime.module.in_lanes import RoutineCodes, link_scalar_calls
from magnusgen.runtime.module.job import Job, JobRef
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.modes import Modes
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, Array3D, Matrix, aligned_zeros
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.control import loop
from magnusgen.runtime.native.tracing.memory import Index, LazyVector, Memory, TracedTuple
from magnusgen.runtime.native.tracing.trace import WIDTH, current_trace
from magnusgen.runtime.native.tracing.values import Number
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.paths.fields.products import add_scaled

_STENCILS = {0: (-0.5, 0.0, 0.5), 1: (0.0, -1.0, 1.0), -1: (-1.0, 1.0, 0.0)}  # by their bias
_SECOND_DIFFERENCE = (1.0, -2.0, 1.0)


class _PassFacts(NamedTuple):
    """All that a traced pass may depend on."""

    routines: RoutineCodes
    parameters: int
    dimensions: int
    first_row: int  # that it writes


def _pointwise(facts: _PassFacts, job: TracedTuple, t: Number, at: Memory, values: Memory) -> None:
    """Trace a pass over all points of all paths. The last vector overlaps the one before."""
    (routine,) = facts.routines.in_lanes(job.model, job.p).values()
    parameters = [job.p[k] for k in range(facts.parameters)]
    points = at.shape[1]
    width = current_trace().width
    for path in loop(values.shape[0]):
        for start in loop(points, width):
            i = start.at_most(points - width)
            own = values + path * values.shape[1] * points + i

            def entry(r: int, i: Index = i, own: Memory = own) -> Number:
                is_coordinate = r < facts.dimensions
                row = (
                    at + i + points * r if is_coordinate else own + points * (r - facts.dimensions)
                )
                return row.load(0)

            out: dict[int, Number] = {}
            routine(t, parameters, LazyVector(entry), out)
            for r, x in out.items():
                (own + points * (facts.first_row + r)).store(0, x)


@entry
def _run_pass(address: int, job: Job, t: float, at: Array, values: Array) -> None:
    call_at(address, (by_reference(job), t, at, values))


@entry
def _difference(
    values: Array, source: int, target: int, size: int, after: int, weights: tuple
) -> None:
    """Apply a stencil of three points on a ring of that size, whose points lie `after` apart."""
    line = scratch(size * after)
    behind, centre, ahead = weights
    count = len(line)
    for path in range(len(values)):
        for first in range(0, values.shape[2], count):
            la.assign(line, 1.0, values[path, source, first:])  # as the target may be the source
            out = values[path, target, first:]
            inner = out[after:]
            middle = line[after:]
            later = line[min(2 * after, count) :]
            for i in range(count - 2 * after):
                inner[i] = behind * line[i] + centre * middle[i] + ahead * later[i]
            last = count - after
            for i in range(after):
                out[i] = behind * line[last + i] + centre * line[i] + ahead * line[after + i]
                out[last + i] = (
                    behind * line[last - after + i] + centre * line[last + i] + ahead * line[i]
                )


class GridProgram:
    """One program, with room for the rows of so many paths."""

    def __init__(self, model: Model, name: str, job: Job, paths: int, workers: int = 1) -> None:
        facts = model.programs[name]
        modes = model.modes
        self._model = model
        self._job = job
        self._workers = workers
        self._halo = facts["halo"]
        self._steps = facts["steps"]
        self._outputs = facts["outputs"]
        self._spacings = [length / points for _, length, points in model.grid]
        axes = [modes.coordinates(i, halo) for i, halo in enumerate(self._halo)]
        self._shape = tuple(map(len, axes))
        self._at = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))
        inside = [slice(h, h + n) for h, n in zip(self._halo, modes.shape, strict=True)]
        self._inside: Any = ..., *inside
        counts = [step[2] if step[0] == "pointwise" else 1 for step in self._steps]
        *self._first_rows, rows = itertools.accumulate(counts, initial=0)
        self._values = aligned_zeros(paths, rows, self._at.shape[1])
        self._grids = self._values.reshape(paths, rows, *self._shape)
        self._mask = modes.is_unaliased if model.dealias and name == "force" else None
        self._addresses = {
            row: self._traced_pass(step[1], row)
            for row, step in zip(self._first_rows, self._steps, strict=True)
            if step[0] == "pointwise"
        }
        self._symbols: dict[tuple[int, ...], Array | None] = {}

    def _traced_pass(self, routine: str, row: int) -> int:
        model = self._model
        link_scalar_calls(model)
        codes = RoutineCodes.of(model, [routine])
        facts = _PassFacts(codes, len(model.parameters), len(self._shape), row)
        width = WIDTH if self._at.shape[1] >= WIDTH else 1
        return traced(_pointwise, facts, (JobRef, float, Matrix, Array3D), width)

    def symbol(self, orders: tuple[int, ...], is_masked: bool = True) -> Array | None:
        """Return what a derivative multiplies each mode by, or None if that is 1."""
        if orders not in self._symbols and any(orders):
            model = self._model
            evens, odds = np.split(model.modes.wavenumbers(), 2)
            symbol = np.ones(model.modes.count, complex)
            for order, even, odd, dx in zip(orders, evens, odds, self._spacings, strict=True):
                if model.space == "fd2":
                    even, odd = 2 * np.sin(even * dx / 2) / dx, np.sin(odd * dx) / dx
                symbol *= (-(even**2)) ** (order // 2) * (1j * odd) ** (order % 2)
            self._symbols[orders] = symbol
        found = self._symbols.get(orders)
        if self._mask is None or not is_masked:
            return found
        return self._mask if found is None else found * self._mask

    def _load_state(self, z: Array, row: int, a: int, orders: tuple[int, ...]) -> None:
        """Fill a row with a derivative of a state, and its halo with the images of that."""
        model = self._model
        symbol = self.symbol(orders)
        if model.coupled:
            grids = model.basis.backward(z)[:, a]
            if symbol is not None:
                grids = model.modes.of_state(a).filtered(grids, symbol)
        else:
            spectra = z[:, a] if symbol is None else z[:, a] * symbol
            grids = model.modes.of_state(a).backward(spectra, self._workers)
        self._grids[:, row][self._inside] = grids
        for i, halo in enumerate(self._halo):
            lines = np.moveaxis(self._grids[:, row], 1 + i, 0)
            n = len(lines) - 2 * halo
            walls = model.walls[a][i].split("-") if halo else []
            for k in range(halo):
                below, above = halo - 1 - k, halo + n + k
                if len(walls) == 2:
                    lines[below] = lines[halo + k] * (-1 if walls[0] == "value" else 1)
                    lines[above] = lines[halo + n - 1 - k] * (-1 if walls[1] == "value" else 1)
                else:
                    lines[below] = lines[below + n]
                    lines[above] = lines[above - n]

    def _differentiate(self, row: int, source: int, orders: tuple, bias: tuple) -> None:
        modes = self._model.modes
        if self._model.space == "spectral":
            symbol = self.symbol(orders, is_masked=False)
            self._grids[:, row] = modes.filtered(self._grids[:, source], symbol, self._workers)
            return
        for i, (order, dx) in enumerate(zip(orders, self._spacings, strict=True)):
            stencils = [(_SECOND_DIFFERENCE, dx**2)] * (order // 2) + [(_STENCILS[bias[i]], dx)] * (
                order % 2
            )
            for weights, divisor in stencils:
                after = math.prod(self._shape[i + 1 :])
                _difference(
                    self._values,
                    source,
                    row,
                    self._shape[i],
                    after,
                    tuple(w / divisor for w in weights),
                )
                source = row

    def outputs(self, t: float, z: Array) -> list[Array]:
        """Return each output on the grid, for each path's modes z, until the next call."""
        for row, (kind, *details) in zip(self._first_rows, self._steps, strict=True):
            if kind == "state":
                self._load_state(z, row, *details)
            elif kind == "derivative":
                self._differentiate(row, *details)
            else:
                _run_pass(self._addresses[row], self._job, t, self._at, self._values)
        return [self._grids[:, row][self._inside] for row in self._outputs]


class FieldForce:
    """A field's force, in the coordinates that its linear part is stepped in."""

    def __init__(self, model: Model, p: Array, paths: int, workers: int) -> None:
        self._model = model
        self._p = p
        self._workers = workers
        job = model.job(p)
        names = [name for name in ("force", "linear_force") if name in model.programs]
        self._programs = {name: GridProgram(model, name, job, paths, workers) for name in names}
        self._weights: dict[str, tuple[list[float], dict[tuple[int, int], Array]]] = {}
        self._shape = paths, len(model.forced), model.modes.count

    def _factors(self, name: str, t: float) -> dict[tuple[int, int], Array]:
        """Return the factor on each output's modes, in each force. They seldom change."""
        model = self._model
        terms = model.programs[name]["terms"]
        weights = np.zeros(len(terms))
        model.routine[f"{name}_weights"](t, self._p, weights)
        if name not in self._weights or self._weights[name][0] != weights.tolist():
            factors: dict[tuple[int, int], Array] = {}
            for (a, output, orders), weight in zip(terms, weights, strict=True):
                symbol = self._programs[name].symbol(orders)
                factor = factors.setdefault((a, output), np.zeros(model.modes.count, complex))
                factor += weight * (1 if symbol is None else symbol)
            self._weights[name] = weights.tolist(), factors
        return self._weights[name][1]

    def __call__(self, t: float, z: Array) -> Array:
        """Return the force on each path, with a row for each state that feels one."""
        model = self._model
        force = np.zeros(self._shape, complex)
        for name, program in self._programs.items():
            outputs = program.outputs(t, z)
            spectra: dict[tuple[int, Modes], Array] = {}
            for (a, j), factor in self._factors(name, t).items():
                modes = model.modes.of_state(a)
                if (j, modes) not in spectra:
                    spectra[j, modes] = modes.forward(outputs[j], self._workers)
                add_scaled(force, model.forced.index(a), factor, spectra[j, modes])
        if not model.coupled:
            return force
        grids = [model.modes.of_state(a).backward(force[:, i]) for i, a in enumerate(model.forced)]
        return np.stack(grids, 1).reshape(len(z), -1, 1)
