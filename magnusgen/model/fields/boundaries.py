"""What the walls' values and the jumps add to a derivative, as an expression in the coordinates.

Past an end, a field is its homogeneous mirror image or periodic image, plus an *offset*: 2a at a
wall of value a, for one. A stencil that reaches past the end thus gains a term, which is a forcing.
"""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.model.fields.grid import Axis, Ends, Orders
from magnusgen.model.fields.partials import Partial, plain_orders, stencil, terms_of
from magnusgen.model.symbols import t
from magnusgen.model.tables import table


def _beyond(axis: Axis) -> tuple[sp.Expr, sp.Expr]:
    """Return the expressions that are 1 past the lower end, and past the upper."""
    lower = 0 if axis.has_walls else -axis.spacing / 2
    return sp.Heaviside(lower - axis.coordinate), sp.Heaviside(
        axis.coordinate - lower - axis.length
    )


def _offset(axis: Axis, ends: Ends) -> sp.Expr:
    x = axis.coordinate
    below, above = _beyond(axis)
    if not ends.has_walls:
        return ends.lower * above - ends.lower * below
    lower_kind, upper_kind = ends.kind.split("-")
    lower = ends.lower * (1 if lower_kind == "value" else x)
    upper = ends.upper * (1 if upper_kind == "value" else x - axis.length)
    return 2 * lower * below + 2 * upper * above


def _mirrored(expr: sp.Expr, axis: Axis, ends: Ends) -> sp.Expr:
    """Return an expression that is given within the box, continued by the homogeneous condition."""
    x = axis.coordinate
    if not (ends.has_walls or expr.has(x)):
        return expr
    below, above = _beyond(axis)
    signs = ends.signs if ends.has_walls else [1, 1]
    images = [-x, 2 * axis.length - x] if ends.has_walls else [x + axis.length, x - axis.length]
    within = sp.Heaviside(-below.args[0]) * sp.Heaviside(-above.args[0]) * expr
    beyond = zip((below, above), signs, images, strict=True)
    return within + sp.Add(*[gate * sign * expr.xreplace({x: at}) for gate, sign, at in beyond])


def _difference(expr: sp.Expr, axis: Axis, order: int, bias: int = 0) -> sp.Expr:
    x = axis.coordinate
    if not (order and expr.has(x)):
        return sp.S.Zero if order else expr
    weights = stencil(order, bias, axis.spacing).tolist()
    shifts = (np.arange(len(weights)) - len(weights) // 2) * axis.spacing
    pairs = zip(weights, shifts.tolist(), strict=True)
    return sp.Add(*[w * expr.xreplace({x: x + shift}) for w, shift in pairs if w])


def offsets(axes: Sequence[Axis], ends: Sequence[Ends]) -> sp.Expr:
    """Return a state's offset on all sides, corners included. Within the box it is 0."""
    total = sp.S.Zero
    for axis, own in zip(axes, ends, strict=True):
        total = (_mirrored(total, axis, own) if total != 0 else total) + _offset(axis, own)
    return total


def through_stencils(product: sp.Expr, offset: sp.Expr, axes: Sequence[Axis]) -> sp.Expr:
    """Return what a linear product makes of its state's offset."""
    if not isinstance(product, Partial):
        return offset
    ((inner, coefficient),) = terms_of(product.inner).items()
    expr = coefficient * through_stencils(inner, offset, axes)
    for axis, order, bias in zip(axes, product.orders, product.bias, strict=True):
        expr = _difference(expr, axis, order, bias)
    return expr


def _of_plain_derivative(orders: Orders, axes: Sequence[Axis], ends: Sequence[Ends]) -> sp.Expr:
    """Take the derivative a factor at a time. Only the first meets the offset.

    That is one of the Laplacians if there are any, and each has the same claim to be the first.
    """
    factors = [(i, 2) for i, order in enumerate(orders) for _ in range(order // 2)]
    singles = [(i, 1) for i, order in enumerate(orders) if order % 2]
    firsts = factors or [(i, 1) for i, _ in singles if ends[i].kind != "periodic"]
    parts = []
    for first in firsts:
        rest = factors + singles
        rest.remove(first)
        i, order = first
        expr = _difference(_offset(axes[i], ends[i]), axes[i], order)
        for i, order in rest if expr != 0 else ():
            expr = _difference(_mirrored(expr, axes[i], ends[i]), axes[i], order)
        parts.append(expr / len(firsts))
    return sp.Add(*parts)


def _of_spectral_jumps(orders: Orders, axes: Sequence[Axis], ends: Sequence[Ends]) -> sp.Expr:
    """The field is a periodic one plus a ramp, whose derivative is known and has no ringing."""
    parts = []
    for i, (axis, own) in enumerate(zip(axes, ends, strict=True)):
        if own.lower == 0 or not orders[i]:
            continue
        spectrum = np.fft.fft(axis.positions / axis.length) * (1j * axis.wavenumbers) ** orders[i]
        excess = (orders[i] == 1) / axis.length - np.fft.ifft(spectrum).real
        profile = table(axis.positions, excess, name=f"ramp along {axis.coordinate}")
        across = [(x.coordinate, n) for x, n in zip(axes, orders, strict=True) if x != axis and n]
        size = own.lower.diff(*across) if across else own.lower
        parts.append(size * profile.xreplace({t: axis.coordinate}))
    return sp.Add(*parts)


def wall_term(product: sp.Expr, axes: Sequence[Axis], ends: Sequence[Ends], space: str) -> sp.Expr:
    """Return what a linear product gains, within the box, from its state's conditions."""
    if all(each.lower == each.upper == 0 for each in ends):
        return sp.S.Zero
    orders = plain_orders(product, len(axes))
    if orders is not None:
        return (_of_plain_derivative if space == "fd2" else _of_spectral_jumps)(orders, axes, ends)
    if space != "fd2":
        raise spectral_jump_error(product)
    return through_stencils(product, offsets(axes, ends), axes)


def spectral_jump_error(product: sp.Expr) -> ModelError:
    """Return the error for a term that a jump makes other than periodic."""
    return ModelError(
        f"the term {product} differentiates more than the field that jumps, so it has no Fourier "
        "series; use space='fd2'"
    )
