"""What a call tells its user of how the steps were taken."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    kernels: frozenset[str] = frozenset()  # the names of those that took steps
    doubt: str | None = None  # why a fixed step should not be trusted

    def __or__(self, later: "Report") -> "Report":
        return Report(self.kernels | later.kernels, self.doubt or later.doubt)
