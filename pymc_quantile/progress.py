"""A progress bar that appears only once the work proves long, and leaves nothing behind."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from threading import Lock
from typing import TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0


@contextmanager
def progress(description: str, total: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yields the function to call with each amount of finished work, from any thread."""
    start, lock, done, bar = time.monotonic(), Lock(), 0, None

    def advance(amount: int) -> None:
        nonlocal done, bar
        with lock:
            done += amount
            if bar is None and show and done < total and time.monotonic() - start > _QUIET_SECONDS:
                from rich.progress import Progress

                bar = Progress(transient=True)
                bar.add_task(description, total=total)
                bar.start()
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()


def with_progress(items: Iterable[Item], total: int, description: str, show: bool) -> Iterator[Item]:
    """The items, unchanged, each counted as one unit of work."""
    with progress(description, total, show) as advance:
        for item in items:
            yield item
            advance(1)
