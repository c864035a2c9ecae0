"""`equations`: reading what the user wrote, and making a System of its reduction."""

from collections.abc import Callable, Mapping
from typing import Any, overload

import sympy as sp
from sympy.core.function import AppliedUndef

from magnusgen.errors import ModelError
from magnusgen.labelled import name_of
from magnusgen.model.calculus import may_hide_a_jump
from magnusgen.model.equations import reduction
from magnusgen.model.equations.definitions import eliminated
from magnusgen.model.equations.laws import read_laws, split_parameters, with_parts, written_out
from magnusgen.model.equations.reduction import StateVariables
from magnusgen.model.equations.terms import WhiteNoise, complex_parts, unwrapped
from magnusgen.model.equations.unknowns import Unknowns, require_present
from magnusgen.model.expressions import expression, sympified
from magnusgen.model.fields.definition import FieldEquations
from magnusgen.model.fields.reading import field_equations
from magnusgen.model.multiplicative import checked_sense
from magnusgen.model.operators import differentiated
from magnusgen.model.scope import Scope
from magnusgen.model.symbols import GENERIC_VALUE
from magnusgen.model.system import System
from magnusgen.model.system_arguments import listed

Translate = Callable[[Any, str], Any]


def _variables(
    unknowns: Unknowns, states: Any, noise_given: list[str], sense: str | None
) -> StateVariables:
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
        sense,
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


@overload
def equations(laws: Any, *, grid: Mapping[Any, Any], **options: Any) -> FieldEquations: ...
@overload
def equations(laws: Any, **options: Any) -> System: ...
def equations(laws: Any, *, states: Any = None, **options: Any) -> System | FieldEquations:
    """Return the system, or with `grid` the field, that obeys these equations of motion.

    Parameters
    ----------
    laws : sympy.Eq or expression, or a list or Matrix of them
        An expression is taken to equal 0. The unknowns are the undefined functions of `t`, and
        `noise` gives white noise. An equation such as `u = -k*x` defines its unknown.
    states : sequence, optional
        The unknowns in the order wanted; by default, that of their names.
    grid : dict, optional
        `(length, points)` for each coordinate. The unknowns are then functions of `t` and of all
        the coordinates, and the next four options apply.
    space : {"fd2", "spectral"}
        Centred second-order differences, or exact derivatives of each mode.
    walls : dict, optional
        For a coordinate, or a pair `(unknown, coordinate)`: `{"value": a}`, `{"derivative": b}`,
        a pair of those for the two ends, or `{"jump": w}`. Other axes are periodic.
    shear : dict, optional
        `{(x, y): strain}` deforms the box, so that the grid's (X, Y) lies at x = X + strain·Y.
    dealias : bool, default False
        Whether nonlinear terms keep to the lowest two thirds of the modes.
    **options
        Those of `System`; for a field, `params`, `name`, `C` and `observables`. Their expressions
        may use the unknowns and their derivatives.

    Returns
    -------
    System or field
        Either can be given to `build`, `generate` and `derive`.

    Raises
    ------
    ModelError
        If the equations do not determine the highest derivatives, or a noise is multiplicative
        and has no `sense`.

    Examples
    --------
    >>> x = sp.Function("x")(mg.t)
    >>> model = mg.equations(sp.Eq(x.diff(mg.t, 2), -4 * x - x.diff(mg.t) + mg.noise("w")))
    >>> model.states
    (x, x_dot)
    >>> model.L.tolist()
    [[0, 1], [-4, -1]]
    >>> y = sp.Symbol("y")
    >>> u = sp.Function("u")(mg.t, y)
    >>> mg.equations(u.diff(mg.t, 2) - u.diff(y, 2), grid={y: (1, 32)}).states
    (u, u_dot)
    """
    if options.get("grid") is not None:
        checked_sense(options.pop("sense", None))  # A field's noise is additive.
        return field_equations(laws, states=states, **options)
    options.pop("grid", None)
    for name in options.keys() & {"space", "walls", "shear", "dealias"}:
        raise TypeError(f"{name}= is for a field; give grid= too")
    for name in options.keys() & {"L", "f", "force"}:
        raise TypeError(f"equations finds {name} itself; write its terms in the equations")
    scope = Scope(None, (), "state")
    options["params"], split = split_parameters(options.get("params"))
    noise_given = [kind for kind in ("C", "Q", "QQT") if options.get(kind) is not None]

    for name in options.keys() & {"C", "Q", "QQT", "R"} if split else ():
        options[name] = with_parts(options[name], split)

    def prepared(expr: Any) -> Any:
        expr = scope.symbolic(written_out(expr))
        return expr.xreplace({x: split[x.name] for x in expr.free_symbols if x.name in split})

    given_laws = read_laws(laws, prepared)
    for label, law in given_laws.items():
        require_present(law.rest, label)
    motion, definitions = eliminated(given_laws)
    unknowns = Unknowns(motion)
    variables = _variables(unknowns, states, noise_given, checked_sense(options.get("sense")))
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
        expr = unwrapped(prepared(expr))
        expr = expr.xreplace({x: named[x.name] for x in expr.free_symbols if x.name in named})
        for unknown in expr.atoms(AppliedUndef) & definitions.keys():
            if definitions[unknown].has(WhiteNoise):
                raise ModelError(
                    f"{label} holds {unknown}, which is as rough as noise; use the states"
                )
        expr = unknowns.symbolic(expr.xreplace(definitions), label)
        for rate in expr.free_symbols & solved.keys():
            noises = variables.noises.values()
            if noise_given or any(c != 0 and x.has(*noises) for x, c in solved[rate].items()):
                raise ModelError(
                    f"{label} holds {rate.name}, which is as rough as noise; use the states"
                )
            expr = expr.xreplace({rate: sp.Add(*[x * y for x, y in solved[rate].items()])})
        return expr

    rates = [solved.get(x, {x: sp.S.One}) for x in map(unknowns.rate, variables.states)]
    found = reduction.matrices(rates, variables)
    system = System(states=variables.states, **_translated(options, translate) | found)
    names = tuple(x.args[0].name + x.args[1].name for x in variables.noises)
    system._set(name=system.name, _noise_names=names)
    reduction.require_inertia(rows, variables.highest, system)
    return system._inherit(scope.assumed(["t"]), _differentiated(motion))
