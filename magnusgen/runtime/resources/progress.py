"""Progress bars."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from magnusgen.runtime.native.waiting import is_watched
from magnusgen.runtime.resources.limits import current_resources

_SHOW_AFTER = 1.0  # seconds, unless a bar was asked for
_POLL_EVERY = 0.1  # seconds, which is how often tqdm redraws


def _is_shown(wanted: bool | None) -> bool:
    return is_watched() if wanted is None else wanted


@contextmanager
def progress_bar(
    total: int | None, wanted: bool | None, unit: str = "path"
) -> Iterator[Callable[[float], object]]:
    """Yield a function that counts finished work. By default only long, watched runs show it."""
    if not _is_shown(wanted):
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit, unit_scale=True, delay=0 if wanted else _SHOW_AFTER) as bar:
        yield bar.update


@contextmanager
def polled_progress(total: int, unit: str, done: Callable[[], float]) -> Iterator[None]:
    """Show the progress of kernels, which cannot report it, by asking `done` now and then."""
    resources = current_resources()
    wanted = resources.progress if resources else None
    if not _is_shown(wanted):
        yield
        return
    ended = threading.Event()

    def poll() -> None:
        shown = 0.0
        has_ended = False
        with progress_bar(total, wanted, unit) as advance:
            while not has_ended:
                has_ended = ended.wait(_POLL_EVERY)
                now = max(min(done(), total), shown)
                advance(now - shown)
                shown = now

    poller = threading.Thread(target=poll, name="magnusgen progress")
    poller.start()
    try:
        yield
    finally:
        ended.set()
        poller.join()
