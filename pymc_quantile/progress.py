"""A progress bar that appears only once the work proves long, and leaves nothing behind."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from threading import Lock
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0


class _Bar(tqdm):
    monitor_interval = 0  # a thread left running would make a later fork unsafe


@contextmanager
def progress(description: str, total: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yields the function to call with each amount of finished work, from any thread."""
    lock = Lock()
    layout = "{desc}: {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
    with _Bar(
        desc=description, total=total, disable=not show, delay=_QUIET_SECONDS, leave=False, bar_format=layout
    ) as bar:

        def advance(amount: int) -> None:
            with lock:
                bar.update(amount)

        yield advance


def with_progress(items: Iterable[Item], total: int, description: str, show: bool) -> Iterator[Item]:
    """The items, unchanged, each counted as one unit of work."""
    with progress(description, total, show) as advance:
        for item in items:
            yield item
            advance(1)
