"""The routines that systems and fields share, and those of a system's linear step."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from magnusgen.derive.expansion import Expansion, Pair
from magnusgen.derive.features import Features
from magnusgen.derive.integrals import ClosedForm
from magnusgen.derive.periods import Dependence
from magnusgen.emit.bodies import Assignment, Body, Layout, Target, assigned, element
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.kicks import Kick
from magnusgen.model.symbols import Own


def _target(array: str, at: tuple[int, int]) -> Target:
    return array, at[:1] if array in ("f", "offset") else at


def matrices(layout: Layout, **arrays: Coefficient) -> list[str]:
    entries: dict[Target, sp.Expr] = {}
    scattered: list[Assignment] = []
    for array, matrix in arrays.items():
        matrix = Coefficient.of(matrix.matrix) if array == "f" and matrix.bulk else matrix
        entries |= {_target(array, at): expr for at, expr in matrix.entries.items()}
        for factor, part in matrix.bulk:
            start = layout.store(np.column_stack([*part.coords, part.data]))
            scattered.append((f"rt.scatter({array}, {{}}, p, {start}, {part.nnz})", factor))
    return assigned(layout, entries, scattered)


def vector(layout: Layout, array: str, exprs: Sequence[sp.Expr]) -> list[str]:
    return assigned(layout, {(array, (i,)): expr for i, expr in enumerate(exprs)})


def features(layout: Layout, found: Features) -> list[str]:
    return vector(layout, "out", [expr for exprs in found.values() for expr in exprs])


def kicks(layout: Layout, found: Sequence[Kick]) -> list[str]:
    """Return the lines that give each kick a row: its offset, its scale, and each state's jump."""
    entries: dict[Target, sp.Expr] = {}
    layout.impulses |= {kick.signal for kick in found if kick.signal}
    for k, kick in enumerate(found):
        entries |= {("out", (k, 0)): kick.offset, ("out", (k, 1)): kick.scale}
        entries |= {("out", (k, 2 + i)): size for i, size in kick.sizes.items()}
    return assigned(layout, entries)


def _guarded(form: ClosedForm | None) -> sp.Expr:
    if form is None or not form.conditions:
        return sp.nan if form is None else form.value
    safe = (
        sp.And(*form.conditions, evaluate=False)
        if len(form.conditions) > 1
        else next(iter(form.conditions))
    )
    return sp.Piecewise((form.value, safe), (sp.nan, True), evaluate=False)


def integrals(
    layout: Layout, singles: Sequence[ClosedForm | None], doubles: Mapping[Pair, ClosedForm | None]
) -> list[str]:
    forms = {f"single[{j}] = ": form for j, form in enumerate(singles)}
    forms |= {f"double[{j}, {k}] = ": form for (j, k), form in doubles.items()}
    return Body(layout).lines([(start, _guarded(form)) for start, form in forms.items()])


def _combination(
    layout: Layout, order: int, terms: Mapping[str, Sequence[Coefficient]]
) -> list[str]:
    weights = {Own(source): source for source in terms}
    sums: dict[Target, list[sp.Expr]] = {}
    for weight, generator in zip(weights, terms.values(), strict=True):
        for array, matrix in zip("LDf", generator, strict=True):
            for at, expr in matrix.entries.items():
                sums.setdefault(_target(array, at), []).append(expr * weight)
    arrays = {"L": f"Omega{order}", "D": f"D{order}", "f": f"f{order}"}
    targets = sorted(sums, key=lambda target: ("LDf".index(target[0]), target[1]))
    return Body(layout, known=weights).lines(
        [(f"{element((arrays[array], at))} = ", sp.Add(*sums[array, at])) for array, at in targets]
    )


def omega1(layout: Layout, expansion: Expansion) -> list[str]:
    return _combination(layout, 1, {f"single[{j}]": g for j, g in enumerate(expansion.generators)})


def omega2(layout: Layout, expansion: Expansion) -> list[str]:
    return _combination(
        layout, 2, {f"double[{j}, {k}]": g for (j, k), g in expansion.brackets.items()}
    )


def periodicity(layout: Layout, found: Sequence[Dependence]) -> list[str]:
    """Return the lines that give each dependence on time a value and an amplitude, by name."""
    assignments = []
    for number, each in enumerate(found, 1):
        quantity = "time" if each.kind == "switch" else "frequency"
        what = f"{each.kind} {number}, in {each.part}"
        assignments.append((f'out["{quantity} of {what}"] = ', each.value))
        assignments.append((f'out["amplitude of {what}"] = ', each.amplitude))
    return Body(layout).lines(assignments)
