"""What long work shows: a bar that appears only once the work proves long, and a note when kernels compile."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock
from typing import TypeVar

with warnings.catch_warnings(action="ignore"):  # in a notebook without ipywidgets, tqdm warns on import
    from tqdm.auto import tqdm

Item = TypeVar("Item")

# A shorter wait needs no bar.
_QUIET_SECONDS = 2.0
# The kernels of one call compile one after another, and share a note.
_SECONDS_BETWEEN_NOTES = 60.0
_LAYOUT = "{desc}: {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
_is_silenced = ContextVar("is_silenced", default=False)
_last_note = 0.0


class _Bar(tqdm):
    monitor_interval = 0  # a thread left running would make a later fork unsafe

    def __init__(self, description: str, total: int) -> None:
        # With None, tqdm shows the bar in a terminal or a notebook, and not in a log file or a pipe.
        disable = True if _is_silenced.get() else None
        super().__init__(
            desc=description,
            total=total,
            disable=disable,
            delay=_QUIET_SECONDS,
            leave=False,
            bar_format=_LAYOUT,
        )


@contextmanager
def silenced(quiet: bool) -> Iterator[None]:
    """If ``quiet``, nothing inside shows progress."""
    token = _is_silenced.set(quiet or _is_silenced.get())
    try:
        yield
    finally:
        _is_silenced.reset(token)


def may_show_bars() -> bool:
    """Whether a bar of ours would show."""
    with _Bar("", 1) as bar:
        return not bar.disable


def note_compiling() -> None:
    """Explain the wait for a kernel, unless that was done a moment ago."""
    global _last_note
    if time.time() > _last_note + _SECONDS_BETWEEN_NOTES and not _is_silenced.get():
        logging.getLogger("pymc").info("Compiling pymc-quantile's kernels. Later runs reuse them.")
        _last_note = time.time()


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields the function to call with each amount of finished work, from any thread."""
    lock = Lock()
    with _Bar(description, total) as bar:

        def advance(amount: int) -> None:
            with lock:
                bar.update(amount)

        yield advance


def with_progress(items: Iterable[Item], total: int, description: str) -> Iterator[Item]:
    """The items, unchanged, each counted as one unit of work."""
    with progress(description, total) as advance:
        for item in items:
            yield item
            advance(1)
