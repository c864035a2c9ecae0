"""Everything that a system's generated module needs, computed before any of it is written."""

from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from scipy.sparse import csgraph, csr_array

from magnusgen.derive.expansion import Expansion, diffusion
from magnusgen.derive.features import Features, Piece, features, table_spans
from magnusgen.derive.linearising import about_zero, named_parts
from magnusgen.derive.moments import moment_equations
from magnusgen.derive.options import Options
from magnusgen.derive.periods import Dependence, periodicity
from magnusgen.derive.splitting import Splitting, split_noise
from magnusgen.errors import ModelError
from magnusgen.model.calculus import ROUGH, slope
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.expressions import safe_exponentials
from magnusgen.model.kicks import Kick
from magnusgen.model.nonlinear import Barriers, barriers
from magnusgen.model.symbols import t
from magnusgen.model.system import System

_UNROLLED = 8  # The runtime unrolls no larger system, so it has no use for its zeros.
# Past these, quadrature of whole matrices is cheaper.
_SCALAR_STATES = 16
_SCALAR_FUNCTIONS = 12


@dataclass(frozen=True)
class SystemPlan:
    """With a force, the linear system gains two states for each that feels it: z' = L z + u and
    u' = v. Its transition then holds the weights of the exponential Runge–Kutta rule."""

    system: System
    options: Options
    drift: Coefficient
    forcing: Coefficient
    noise: Coefficient
    noise_rate: Coefficient
    constant: bool
    expansion: Expansion | None  # None if the step has no use for one
    terms: int
    exact: bool
    features: Features
    drift_features: Features  # those of L and the noise alone
    tables: list[tuple[str, float, float]]
    nonzero: dict[str, np.ndarray]  # where each part of a transition can be, unless everywhere
    band: tuple[int, np.ndarray] | None  # how far L reaches from its diagonal, in this order
    periodicity: list[Dependence]
    forced: list[int]
    integrals: list[sp.Integral]
    barriers: Barriers
    path_features: Features  # of what a path's steps must resolve
    splitting: (
        Splitting | None
    )  # if the noise is multiplicative; `system` is then its additive part

    @property
    def noise_kind(self) -> str:
        """How the linear system's noise is given."""
        return "Q" if self.splitting and self.splitting.drivers else self.system._noise_kind

    @property
    def flat_barriers(self) -> bool:
        """Whether every barrier is linear in the states and time."""
        variables = {t, *self.system.states}
        return all(
            not d.has(*ROUGH) and slope(d, x).free_symbols.isdisjoint(variables)
            for d in self.barriers.distances
            for x in d.free_symbols & variables
        )

    @property
    def linear_part(self) -> str:
        """The part of the force that is linear about 0, as text."""
        states = self.system.states
        force = self.system._force.entries
        parts = (about_zero(force.get((i, 0), sp.S.Zero), {*states}) for i in self.forced)
        return named_parts([states[i] for i in self.forced], parts)


def steps_per_piece(path_features: Features) -> int:
    """A piece may hold a whole pulse, unless it lies between the knots of a dense table."""
    found = [x for exprs in path_features.values() for x in exprs]
    dense = [isinstance(x, Piece) and len(x.args[0].pieces.knots) > 1000 for x in found]
    return 0 if not found else 1 if all(dense) else 8


def plan_system(system: System, options: Options, expands: bool = True) -> SystemPlan:
    """Return the plan. Unless it `expands`, fixed steps take their terms by quadrature."""
    splitting = None
    noises: list[sp.Expr] = []
    if system._multiplicative:
        _require_default_step(options)
        splitting = split_noise(system)
        noises = system._noise.expressions()
        system = splitting.additive
        expands = False
    drivers = splitting.drivers if splitting else Coefficient((0, 0))
    is_split = splitting is not None and not splitting.is_exact
    kind = system._noise_kind
    if options.method == "euler-balanced" and kind in ("Q", "QQT"):
        raise ModelError(
            f"method='euler-balanced' corrects the noise to keep C, and this model has {kind}; "
            "give C, or use method='euler'"
        )
    linear = [
        x for part in (system._drift, system._forcing, system._noise) for x in part.expressions()
    ]
    linear += drivers.expressions()
    constant = not any(t in expr.free_symbols for expr in linear)
    forced = [int(i) for i in np.flatnonzero(system._force.pattern())]
    integrals = list(
        sp.ordered(set().union(*[x.atoms(sp.Integral) for x in system.observables.values()]))
    )
    until = Barriers([], [], None) if system.until is None else barriers(system.until)
    stepped = [*system._force.expressions(), *[x.function for x in integrals], *until.distances]
    stepped += noises if is_split else []
    kicked = _kick_pattern(system._kicks, system.n)
    measured = [*system.outputs.values(), *system._errors.expressions()]
    drift, forcing, noise = _with_drivers(system, drivers) if drivers else _enlarged(system, forced)
    expansion = (
        None
        if constant or options.method != "magnus" or not expands
        else _expansion(system, drift, forcing, noise)
    )
    commutes = constant or (expansion is not None and expansion.commutes)
    return SystemPlan(
        system=system,
        options=options,
        drift=drift,
        forcing=forcing,
        noise=noise,
        noise_rate=noise.map(lambda x: safe_exponentials(slope(x)))
        if kind == "C"
        else Coefficient(noise.shape),
        constant=constant,
        expansion=expansion if commutes or options.terms <= 2 else None,
        terms=1 if commutes else options.terms,
        exact=commutes and options.is_plain,
        features=features(linear),
        drift_features=features([*drift.expressions(), *noise.expressions()]),
        tables=table_spans([*linear, *stepped, *system.observables.values(), *measured]),
        nonzero=_nonzero(drift, forcing, noise, kicked)
        if system.n <= _UNROLLED or splitting
        else {},
        band=None if constant or drift.shape[0] <= _SCALAR_STATES else _band(drift),
        periodicity=periodicity(
            {"L": system._drift, "noise": noise, "f": _beside(system._forcing, kicked)}
        ),
        forced=forced,
        integrals=integrals,
        barriers=until,
        # A bridge across a step, and a splitting, take the drift and noise to be smooth in it.
        path_features=features(stepped + linear * bool(until.distances or is_split), system.states),
        splitting=splitting,
    )


def plan_moments(system: System) -> SystemPlan:
    """Return the plan for the moments of a system with multiplicative noise, which must close."""
    equations = moment_equations(system)
    plan = plan_system(equations.system, Options(), expands=False)
    if not plan.periodicity:
        return plan
    # Stability needs a period only of the growth. The other entries of L count as f there, and a
    # drift of no amplitude says that L is not constant all the same.
    found = periodicity({"L": equations.growth})
    found += [each._replace(part="f") for each in plan.periodicity]
    return replace(plan, periodicity=[*found, Dependence("drift", "L", sp.S.Zero, sp.S.Zero)])


def _kick_pattern(kicks: tuple[Kick, ...], n: int) -> Coefficient:
    """Return, in a column for each kick, an ordinary forcing that repeats just when that does."""
    entries: dict[tuple[int, int], sp.Expr] = {}
    for k, kick in enumerate(kicks):
        since = t - kick.offset
        if kick.kind == "train":
            timing = sp.Mod(since, kick.scale, evaluate=False)
        else:
            timing = sp.Heaviside(since) if kick.kind == "once" else t
        entries |= {(i, k): size * timing for i, size in kick.sizes.items()}
    return Coefficient((n, len(kicks)), entries)


def _beside(forcing: Coefficient, kicked: Coefficient) -> Coefficient:
    if not kicked:
        return forcing
    entries = {(i, k + 1): x for (i, k), x in kicked.entries.items()}
    return Coefficient((kicked.shape[0], kicked.shape[1] + 1), {**forcing.entries, **entries})


def _require_default_step(options: Options) -> None:
    if not options.is_plain:
        raise ModelError(
            "multiplicative noise is split from an exact linear step, so method=, exponential= and "
            "forcing= do not apply; drop them"
        )


def _with_drivers(
    system: System, drivers: Coefficient
) -> tuple[Coefficient, Coefficient, Coefficient]:
    """Return L, f and Q for a homogeneous system, followed by the increments of its flows."""
    count, columns = drivers.shape
    size = system.n + count
    noise = {(system.n + i, j): x for (i, j), x in drivers.entries.items()}
    return (
        Coefficient((size, size), system._drift.entries),
        Coefficient((size, 1)),
        Coefficient((size, columns), noise),
    )


def _enlarged(system: System, forced: list[int]) -> tuple[Coefficient, Coefficient, Coefficient]:
    n = system.n
    m = len(forced)
    size = n + 2 * m
    entries = dict(system._drift.entries)
    for j, i in enumerate(forced):
        entries[i, n + j] = entries[n + j, n + m + j] = sp.S.One
    columns = size if system._noise_kind in ("C", "QQT") else system._noise.shape[1]
    return (
        Coefficient((size, size), entries, system._drift.bulk),
        Coefficient((size, 1), system._forcing.entries, system._forcing.bulk),
        Coefficient((size, columns), system._noise.entries, system._noise.bulk),
    )


def _expansion(
    system: System, drift: Coefficient, forcing: Coefficient, noise: Coefficient
) -> Expansion | None:
    if system._force or system.n > _SCALAR_STATES or drift.bulk or noise.bulk:
        return None
    expansion = Expansion.of(drift, diffusion(system), forcing)
    return expansion if len(expansion.functions) <= _SCALAR_FUNCTIONS else None


def _band(drift: Coefficient) -> tuple[int, np.ndarray] | None:
    """None unless the states can be put in an order that makes L narrow."""
    coupled = csr_array(drift.pattern() | drift.pattern().T)
    rows, columns = coupled.nonzero()

    def width(order: np.ndarray) -> int:
        place = np.argsort(order)
        return int(np.abs(place[rows] - place[columns]).max(initial=1))

    natural = np.arange(drift.shape[0])
    order = min(natural, csgraph.reverse_cuthill_mckee(coupled, symmetric_mode=True), key=width)
    return (width(order), order) if 3 * width(order) <= len(order) else None


def _nonzero(
    drift: Coefficient, forcing: Coefficient, noise: Coefficient, kicked: Coefficient
) -> dict[str, np.ndarray]:
    reach = np.isfinite(csgraph.shortest_path(drift.pattern()))
    felt = reach @ noise.pattern()
    pushed = forcing.pattern()[:, 0]
    pushed[[i for i, _ in kicked.entries]] = True
    parts = {"S": reach, "Sigma": felt @ felt.T, "b": reach @ pushed}
    return {name: marks for name, marks in parts.items() if not marks.all()}
