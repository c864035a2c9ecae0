"""What all results have."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from magnusgen.extras import optional
from magnusgen.runtime.results.labels import Labels
from magnusgen.runtime.results.plots import plain_text
from magnusgen.runtime.results.storage import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


@dataclass(frozen=True, eq=False, repr=False)
class Result(Storable, ABC):
    """A result that knows its model's names, and can be drawn and labelled."""

    labels: Labels

    @property
    def params(self) -> dict[str, Any]:
        """The parameter values of the run, by name. A swept one is an array."""
        return self.labels.params

    @property
    def kernels(self) -> tuple[str, ...]:
        """The names of the kernels that took the run's steps."""
        return self.labels.kernels

    def plot(self, ax: "Axes | None" = None, **options: object) -> "Axes":
        """Draw the result.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        **options
            `states` picks among a system's, by name or number. `paths` is how many sampled ones
            to draw. For a field, `time` is an index into `t`, and `spectrum=True` draws the
            spectrum, averaged over directions. With data, `residuals=True` draws those.

        Returns
        -------
        matplotlib.axes.Axes

        Raises
        ------
        ModuleNotFoundError
            If matplotlib, the `plot` extra, is not installed.

        Examples
        --------
        >>> import magnusgen as mg
        >>> decay = mg.build(mg.System(L=-1, C=1))
        >>> decay.moments([2], [0, 0.5, 1]).plot().get_xlabel()
        't'
        """
        if ax is None:
            ax = optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        ax.set_title(plain_text(self.labels.name))
        self._draw(ax, **options)
        return ax

    def to_xarray(self) -> "Dataset":
        """Return the result with named states, times and coordinates.

        Returns
        -------
        xarray.Dataset
            It always saves as netCDF: names are spelt in ASCII, a complex variable is split into
            `_real` and `_imag`, and a seed past 2³¹ is text.

        Raises
        ------
        ModuleNotFoundError
            If xarray, the `xarray` extra, is not installed.

        Examples
        --------
        >>> import magnusgen as mg
        >>> decay = mg.build(mg.System(L=-1, C=1))
        >>> decay.moments([2], [0, 0.5, 1]).to_xarray()["mean"].dims
        ('t', 'state')
        """
        return self._dataset()

    @abstractmethod
    def _draw(self, ax: "Axes", *unused: Any, **options: Any) -> None:
        """Draw the result on these axes."""

    @abstractmethod
    def _dataset(self) -> "Dataset":
        """Return the result as a dataset."""
