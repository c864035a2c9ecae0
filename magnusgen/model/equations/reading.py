"""`equations`: reading what the user wrote, and making a System of its reduction."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.labelled import is_table, name_of
from magnusgen.model.equations import reduction
from magnusgen.model.equations.reduction import StateVariables
from magnusgen.model.equations.terms import WhiteNoise, complex_parts
from magnusgen.model.equations.unknowns import Unknowns
from magnusgen.model.expressions import sympified
from magnusgen.model.scope import Scope
from magnusgen.model.system import System, listed

Translate = Callable[[Any, str], Any]


def _flattened(laws: Any) -> Iterator[Any]:
    if isinstance(laws, Mapping):
        yield from (left - right for left, right in laws.items())
    elif isinstance(laws, sp.Eq):
        yield from _flattened(laws.lhs - laws.rhs)
    elif isinstance(laws, sp.MatrixExpr) and not isinstance(laws, sp.MatrixBase):
        yield from laws.as_explicit()
    elif isinstance(laws, sp.MatrixBase | np.ndarray | list | tuple | sp.Tuple | Iterator):
        yield from (law for part in laws for law in _flattened(part))
    else:
        yield laws


def _read(laws: Any, scope: Scope) -> dict[str, sp.Expr]:
    found = {}
    for number, law in enumerate(_flattened(laws), 1):
        if isinstance(law, bool | sp.logic.boolalg.BooleanAtom):
            raise ModelError(
                f"equation {number} is just {law}; write it as Eq(left, right), not with ==, or if "
                "it is complex, declare its unknown complex=True"
            )
        found[f"equation {number}"] = scope.symbolic(sympified(law, f"equation {number}"))
    if not found:
        raise ModelError("there are no equations; give one, a list or a Matrix")
    return found


def _split_parameters(params: Any) -> tuple[Any, dict[str, sp.Expr]]:
    """A parameter with a complex default becomes two."""
    if not (isinstance(params, Mapping) or is_table(params)):
        return params, {}
    kept = dict[Any, Any]()
    split = {}
    for key, value in params.items():
        if isinstance(value, complex | np.complexfloating) or (
            isinstance(value, sp.Expr) and value.has(sp.I)
        ):
            real, imaginary = (sp.Symbol(name_of(key) + x, real=True) for x in ("_re", "_im"))
            kept |= {real: complex(value).real, imaginary: complex(value).imag}
            split[name_of(key)] = real + sp.I * imaginary
        else:
            kept[key] = value
    return kept, split


def _variables(unknowns: Unknowns, states: Any, noise_given: list[str]) -> StateVariables:
    noises = list(sp.ordered(set().union(*[x.atoms(WhiteNoise) for x in unknowns.laws.values()])))
    for noise in noises:
        if noise_given:
            raise ModelError(f"{noise} and {noise_given[0]}= each set the noise; give only one")
        if len({bool(x.args[1].name) for x in noises if x.args[0] == noise.args[0]}) > 1:
            raise ModelError(
                f"the noise {noise.args[0].name!r} is both real and complex; rename one"
            )
    variables = StateVariables(
        unknowns.states(None if states is None else listed(states)),
        [unknowns.symbol(name, order) for name, order in unknowns.orders.items()],
        {noise: sp.Dummy(real=True) for noise in noises},
    )
    taken = {x.name for x in variables.all}
    for label, law in unknowns.laws.items():
        for name in taken.intersection(map(name_of, law.free_symbols)):
            raise ModelError(f"{label} holds a symbol {name!r}, which is a state's name; rename it")
    return variables


def _translated(options: Mapping[str, Any], translate: Translate) -> dict[str, Any]:
    """The options in terms of the states. A complex observable or output becomes two."""
    found = dict(options)
    for kind in ("observables", "outputs"):
        if isinstance(options.get(kind), Mapping) and all(
            isinstance(x, str) for x in options[kind]
        ):
            found[kind] = {}
            for name, value in options[kind].items():
                label = f"{kind[:-1]} {name!r}"
                real, imaginary = complex_parts(translate(sympified(value, label), label))
                is_real = sp.expand(imaginary) == 0
                found[kind] |= (
                    {name: real} if is_real else {f"{name}_re": real, f"{name}_im": imaginary}
                )
    if isinstance(options.get("until"), sp.Basic):
        found["until"] = translate(options["until"], "until")
    return found


def equations(laws: Any, *, states: Any = None, **options: Any) -> System:
    """Return the system that obeys these equations of motion.

    Parameters
    ----------
    laws : sympy.Eq or expression, or a list or Matrix of them
        An expression is taken to equal 0. The unknowns are the undefined functions of `t`, and
        `noise` gives white noise.
    states : sequence, optional
        The unknowns in the order wanted; by default, that of their names.
    **options
        Those of `System`. Their expressions may use the unknowns and their derivatives.

    Returns
    -------
    System

    Raises
    ------
    ModelError
        If the equations do not determine the highest derivatives, or a noise is not additive.

    Examples
    --------
    >>> x = sp.Function("x")(mg.t)
    >>> model = mg.equations(sp.Eq(x.diff(mg.t, 2), -4 * x - x.diff(mg.t) + mg.noise("w")))
    >>> model.states
    (x, x_dot)
    >>> model.L.tolist()
    [[0, 1], [-4, -1]]
    """
    for name in options.keys() & {"L", "f", "force"}:
        raise TypeError(f"equations finds {name} itself; write its terms in the equations")
    scope = Scope(None, (), "state")
    options["params"], split = _split_parameters(options.get("params"))
    noise_given = [kind for kind in ("C", "Q", "QQT") if options.get(kind) is not None]

    def prepared(expr: Any) -> Any:
        return expr.xreplace({x: split[x.name] for x in expr.free_symbols if x.name in split})

    unknowns = Unknowns({label: prepared(law) for label, law in _read(laws, scope).items()})
    variables = _variables(unknowns, states, noise_given)
    rows = [
        row
        for label, law in unknowns.laws.items()
        for row in reduction.real_rows(label, unknowns.symbolic(law, label), variables)
    ]
    reduction.require_determined(rows, unknowns)
    solved = reduction.solve(rows, variables.highest)

    def translate(expr: Any, label: str) -> Any:
        expr = unknowns.symbolic(prepared(scope.symbolic(expr)), label)
        for rate in expr.free_symbols & solved.keys():
            if noise_given or any(solved[rate].get(x, 0) for x in variables.noises.values()):
                raise ModelError(
                    f"{label} holds {rate}, which is as rough as noise; use the states"
                )
            expr = expr.xreplace({rate: sp.Add(*[x * y for x, y in solved[rate].items()])})
        return expr

    rates = [solved.get(x, {x: sp.S.One}) for x in map(unknowns.rate, variables.states)]
    found = reduction.matrices(rates, variables)
    system = System(states=variables.states, **_translated(options, translate) | found)
    reduction.require_inertia(rows, variables.highest, system)
    return system._assuming(scope.assumed(["t"]))
