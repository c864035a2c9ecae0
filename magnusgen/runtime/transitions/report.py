"""What a call tells its user of how the steps were taken."""

from dataclasses import dataclass
from typing import NamedTuple


class StepError(NamedTuple):
    """The largest estimated error of a force or a path integral, and where it was."""

    size: float = 0.0  # as a share of a step's move
    component: int = 0  # a state, or past those a path integral
    path: int = 0


@dataclass(frozen=True)
class Report:
    """What there is to say of some steps. `|` merges two reports."""

    kernels: frozenset[str] = frozenset()  # the names of those that took the steps
    warning: str | None = None  # why the result should not be trusted
    step_error: StepError = StepError()
    clipped: float = 0.0  # the largest share of steps with a negative number under a root

    def __or__(self, later: "Report") -> "Report":
        return Report(
            self.kernels | later.kernels,
            self.warning or later.warning,
            max(self.step_error, later.step_error),
            max(self.clipped, later.clipped),
        )
