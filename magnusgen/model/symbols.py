"""Time, the step and the wavenumbers."""

import sympy as sp


class Own(sp.Symbol):
    """A class of its own, so that a user's parameter of the same name is another symbol."""


class Wavenumber(sp.Symbol):
    """Likewise for a parameter named k_x."""

    @property
    def coordinate(self) -> str:
        return self.name.removeprefix("k_")


t = sp.Symbol("t", real=True)
h = Own("h", positive=True)

# It stands for a state or a coordinate in an expression whose continuity in time is checked.
GENERIC_VALUE = sp.Rational(8, 11)


def k(coordinate: sp.Symbol | str) -> sp.Symbol:
    """Return the wavenumber, 2π·m/length, that goes with a field's coordinate.

    Parameters
    ----------
    coordinate : sympy.Symbol or str
        A coordinate of the grid.

    Returns
    -------
    sympy.Symbol
        For use in a field's C, or a noise's `spectrum`.

    Examples
    --------
    >>> 1 / (1 + mg.k("x") ** 2)
    1/(k_x**2 + 1)
    """
    if not isinstance(coordinate, sp.Symbol | str):
        raise TypeError(f"k takes a coordinate of the grid, as in k(x), not {coordinate!r:.60}")
    return Wavenumber(f"k_{getattr(coordinate, 'name', coordinate)}", real=True)
