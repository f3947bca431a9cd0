"""A progress bar that appears only once the work proves long."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 3.0


def with_progress(items: Iterable[Item], total: int, description: str, show: bool) -> Iterator[Item]:
    """The items, unchanged. The bar leaves nothing behind."""
    remaining, start = iter(items), time.monotonic()
    for done, item in enumerate(remaining, 1):
        yield item
        if show and done < total and time.monotonic() - start > _QUIET_SECONDS:
            from rich.progress import track

            yield from track(remaining, description, total - done, transient=True)
