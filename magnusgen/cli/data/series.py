"""Refusing a table that holds several series, which sorting by time would shuffle into one."""

import itertools
import warnings
from collections.abc import Sequence

import numpy as np

from magnusgen.cli.data.columns import Column, loosely

_SERIES = "path subject id record run trial patient series replicate rep animal individual track"
_SHORTEST_RUN = 3  # rows in order; shorter runs are those of a table in no order at all
_LONG_RUNS = 6  # rows on average, among which a short one changes nothing


def _overlap(groups: Sequence[np.ndarray]) -> bool:
    """Return whether some two of these sets of times cover the same span."""
    spans = sorted((x.min(), x.max()) for x in groups if x.min() < x.max())
    return any(start < end for (_, end), (start, _) in itertools.pairwise(spans))


def _groups(times: np.ndarray, column: Column) -> list[np.ndarray]:
    """Return the times that go with each of the column's values."""
    _, index, counts = np.unique(column.cells, return_inverse=True, return_counts=True)
    return np.split(times[np.argsort(index, kind="stable")], np.cumsum(counts)[:-1])


def _names_series(column: Column) -> bool:
    heading = loosely(column.heading)
    return heading in _SERIES.split() or heading.removesuffix("id") in _SERIES.split()


def _restart(times: np.ndarray) -> int | None:
    """Return the first row at which runs of ordered times start over, if they do."""
    steps = np.diff(times)
    direction = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
    starts = np.flatnonzero(direction * steps < 0) + 1
    runs = np.split(times, starts)
    long_runs = [run for run in runs if len(run) >= _SHORTEST_RUN]
    is_orderly = len(long_runs) == len(runs) or len(times) >= _LONG_RUNS * len(runs)
    return int(starts[0]) if is_orderly and _overlap(long_runs) else None


def require_one_series(times: np.ndarray, column: Column, unused: Sequence[Column]) -> None:
    """Refuse, or warn of, rows that seem to be of several subjects or runs."""
    for other in filter(_names_series, unused):
        groups = _groups(times, other)
        if _overlap(groups):
            raise ValueError(
                f"column {other.heading!r} tells of {len(groups)} series over the same times, and "
                "a fit takes one unless it has --record; give that, "
                "or delete the column if they are one"
            )
    row = _restart(times)
    if row is not None:
        raise column.error(
            row,
            "goes back, and the times start again, as for another series; "
            "label them for --record, or sort them by time if they are one",
        )
    if len(np.unique(times)) * 3 > len(times) * 2:
        return
    for other in unused:  # Most times repeat. Does some column tell the repeats apart?
        groups = _groups(times, other)
        if (
            len(groups) * 2 <= len(times)
            and all(len(np.unique(x)) == len(x) for x in groups)
            and _overlap(groups)
        ):
            warnings.warn(
                f"each time has a row for several values of {other.heading!r}, which are taken for "
                "repeated readings of one series; if they are several, give --record",
                stacklevel=1,
            )
            return
