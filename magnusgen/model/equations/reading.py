"""`equations`: reading what the user wrote, and making a System of its reduction."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from magnusgen.errors import ModelError
from magnusgen.labelled import is_table, name_of
from magnusgen.model.calculus import may_hide_a_jump
from magnusgen.model.equations import reduction
from magnusgen.model.equations.definitions import Law, eliminated
from magnusgen.model.equations.reduction import StateVariables
from magnusgen.model.equations.terms import WhiteNoise, complex_parts
from magnusgen.model.equations.unknowns import Unknowns, require_present
from magnusgen.model.expressions import expression, sympified
from magnusgen.model.operators import differentiated
from magnusgen.model.scope import Scope
from magnusgen.model.symbols import GENERIC_VALUE
from magnusgen.model.system import System, listed

Translate = Callable[[Any, str], Any]


def _flattened(laws: Any) -> Iterator[tuple[Any, Any]]:
    """Yield what each equation sets to 0, and its left side if it has one."""
    if isinstance(laws, Mapping):
        yield from ((left - right, left) for left, right in laws.items())
    elif isinstance(laws, sp.Eq):
        rests = _flattened(laws.lhs - laws.rhs)
        yield from (
            (x, left) for (x, _), (left, _) in zip(rests, _flattened(laws.lhs), strict=True)
        )
    elif isinstance(laws, sp.MatrixExpr) and not isinstance(laws, sp.MatrixBase):
        yield from _flattened(laws.as_explicit())
    elif isinstance(laws, sp.MatrixBase | np.ndarray | list | tuple | sp.Tuple | Iterator):
        yield from (law for part in laws for law in _flattened(part))
    else:
        yield laws, None


def _written_out(expr: Any) -> Any:
    """Return the expression with its sums and their like carried out, so that its terms show."""

    def is_shorthand(node: sp.Basic) -> bool:
        if isinstance(node, sp.Sum | sp.Product):
            return all((high - low).is_Integer for _, low, high in node.limits)
        return isinstance(node, sp.Trace | sp.Determinant | sp.UnevaluatedExpr)

    return expr.replace(is_shorthand, lambda node: node.doit(deep=False))


def _read(laws: Any, prepared: Callable[[Any], Any]) -> dict[str, Law]:
    found = {}
    for number, (law, left) in enumerate(_flattened(laws), 1):
        label = f"equation {number}"
        if isinstance(law, bool | sp.logic.boolalg.BooleanAtom):
            raise ModelError(
                f"{label} is just {law}; write it as Eq(left, right), not with ==, or if "
                "it is complex, declare its unknown complex=True"
            )
        left = prepared(left) if isinstance(left, AppliedUndef) else None
        found[label] = Law(prepared(sympified(law, label)), left)
        require_present(found[label].rest, label)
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
            for name in {real.name, imaginary.name}.intersection(map(name_of, params.keys())):
                raise ModelError(
                    f"the parameter {name!r} has the name of a part of the complex parameter "
                    f"{name_of(key)!r}; rename one"
                )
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
    taken = {x.name for x in variables.states}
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
                parts = {name: real} if is_real else {f"{name}_re": real, f"{name}_im": imaginary}
                for part in parts.keys() & found[kind].keys():
                    raise ModelError(
                        f"two {kind} have the name {part!r}, as a complex one is split; rename one"
                    )
                found[kind] |= parts
    if isinstance(options.get("until"), sp.Basic):
        found["until"] = translate(options["until"], "until")
    return found


def _with_parts(value: Any, split: Mapping[str, sp.Expr]) -> Any:
    """Return an option, in any of its forms, with the parts of the complex parameters."""
    if isinstance(value, Mapping):
        return {key: _with_parts(entry, split) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_with_parts(entry, split) for entry in value]
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _with_parts(value.tolist(), split)
    if isinstance(value, sp.MatrixBase):
        return value.applyfunc(lambda entry: _with_parts(entry, split))
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        return value
    whole = value.xreplace({x: split[x.name] for x in value.free_symbols if x.name in split})
    real, imaginary = complex_parts(whole)
    return real if sp.expand(imaginary) == 0 else whole


def _differentiated(laws: Mapping[str, sp.Expr]) -> dict[sp.Expr, str]:
    """Return what the equations differentiate, where it could hide a jump in time."""
    found = {}
    for label, law in laws.items():
        for rate in sp.ordered(law.atoms(sp.Derivative)):
            generic = rate.expr.xreplace(
                dict.fromkeys(rate.expr.atoms(AppliedUndef), GENERIC_VALUE)
            )
            for lower in differentiated(sp.Derivative(generic, *rate.variable_count)):
                for part in complex_parts(lower.doit(deep=False)):
                    if may_hide_a_jump(part):
                        found[expression(part, label)] = f"what {label} differentiates"
    return found


def equations(laws: Any, *, states: Any = None, **options: Any) -> System:
    """Return the system that obeys these equations of motion.

    Parameters
    ----------
    laws : sympy.Eq or expression, or a list or Matrix of them
        An expression is taken to equal 0. The unknowns are the undefined functions of `t`, and
        `noise` gives white noise. An equation such as `u = -k*x` defines its unknown.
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

    for name in options.keys() & {"C", "Q", "QQT", "R"} if split else ():
        options[name] = _with_parts(options[name], split)

    def prepared(expr: Any) -> Any:
        expr = scope.symbolic(_written_out(expr))
        return expr.xreplace({x: split[x.name] for x in expr.free_symbols if x.name in split})

    motion, definitions = eliminated(_read(laws, prepared))
    unknowns = Unknowns(motion)
    variables = _variables(unknowns, states, noise_given)
    rows = [
        row
        for label, law in unknowns.laws.items()
        for row in reduction.real_rows(label, unknowns.symbolic(law, label), variables)
    ]
    reduction.require_determined(rows, unknowns)
    solved = reduction.solve(rows, variables.highest)

    # An option may name what is no state by a plain symbol, unless a parameter has that name.
    given = options["params"]
    declared = set(map(name_of, given.keys())) if hasattr(given, "keys") else set()
    taken = declared | {x.name for x in variables.states}
    named = {x.name: x for x in [*variables.highest, *definitions] if x.name not in taken}

    def translate(expr: Any, label: str) -> Any:
        expr = prepared(expr)
        expr = expr.xreplace({x: named[x.name] for x in expr.free_symbols if x.name in named})
        for unknown in expr.atoms(AppliedUndef) & definitions.keys():
            if definitions[unknown].has(WhiteNoise):
                raise ModelError(
                    f"{label} holds {unknown}, which is as rough as noise; use the states"
                )
        expr = unknowns.symbolic(expr.xreplace(definitions), label)
        for rate in expr.free_symbols & solved.keys():
            if noise_given or any(solved[rate].get(x, 0) for x in variables.noises.values()):
                raise ModelError(
                    f"{label} holds {rate.name}, which is as rough as noise; use the states"
                )
            expr = expr.xreplace({rate: sp.Add(*[x * y for x, y in solved[rate].items()])})
        return expr

    rates = [solved.get(x, {x: sp.S.One}) for x in map(unknowns.rate, variables.states)]
    found = reduction.matrices(rates, variables)
    system = System(states=variables.states, **_translated(options, translate) | found)
    reduction.require_inertia(rows, variables.highest, system)
    return system._inherit(scope.assumed(["t"]), _differentiated(motion))
