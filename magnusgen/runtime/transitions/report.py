"""What a call tells its user of how the steps were taken."""

from dataclasses import dataclass
from typing import NamedTuple


class Strain(NamedTuple):
    """The largest measured error of a walk's steps, and where it was."""

    size: float = 0.0
    row: int = 0  # a state, or past those a path integral
    path: int = 0


@dataclass(frozen=True)
class Report:
    kernels: frozenset[str] = frozenset()  # the names of those that took steps
    doubt: str | None = None  # why a fixed step should not be trusted
    strain: Strain = Strain()

    def __or__(self, later: "Report") -> "Report":
        strain = max(self.strain, later.strain)
        return Report(self.kernels | later.kernels, self.doubt or later.doubt, strain)
