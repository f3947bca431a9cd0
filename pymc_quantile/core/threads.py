"""Running kernels on several cores. They release the GIL, so plain threads do."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from contextvars import ContextVar, copy_context
from functools import cache
from threading import Event
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Work that is cut into calls of a kernel, so that Ctrl-C is heard and threads can share it, has about this many cells
# or updates in each. Fewer would not repay the call.
CELLS_PER_CALL = 2**15
UPDATES_PER_CALL = 400_000
# One event for each pool that the present thread works for, directly or not.
_stops: ContextVar[tuple[Event, ...]] = ContextVar("stops", default=())
_libraries = cache(ThreadpoolController)


def available_cores() -> int:
    """The cores that this process may use, but no more than four, as in ``pm.sample``."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(4, count or 1)


def batches(n_rows: int, n_cells: int) -> list[slice]:
    """The rows for each call of a kernel, if each row has ``n_cells``."""
    size = max(1, CELLS_PER_CALL // n_cells)
    return [slice(start, start + size) for start in range(0, n_rows, size)]


def single_threaded_blas() -> AbstractContextManager[object]:
    """BLAS keeps its idle threads spinning, which takes cores from ours, and our products are small."""
    return _libraries().limit(limits=1, user_api="blas")


def stop_if_abandoned() -> None:
    """Long loops call this between kernels, as only the main thread hears Ctrl-C."""
    if any(stop.is_set() for stop in _stops.get()):
        raise CancelledError


def _in_threads(function: Callable[[Item], Result], items: list[Item], n_threads: int) -> list[Result]:
    pool, stop, is_interrupted = ThreadPoolExecutor(n_threads), Event(), False

    def work(item: Item) -> Result:
        _stops.set((*_stops.get(), stop))
        stop_if_abandoned()
        return function(item)

    try:
        try:
            futures = [pool.submit(copy_context().run, work, item) for item in items]
        except RuntimeError as error:
            raise MemoryError("There is no room for another thread.") from error
        waiting = set(futures)
        while waiting:
            # On Windows, a wait with no time limit does not hear Ctrl-C.
            done, waiting = wait(waiting, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
        return [future.result() for future in futures]
    except KeyboardInterrupt:
        is_interrupted = True
        raise
    finally:
        # Ctrl-C does not wait for a thread that is inside a kernel, which ends when that kernel returns.
        stop.set()
        pool.shutdown(wait=not is_interrupted, cancel_futures=True)


def map_in_threads(function: Callable[[Item], Result], items: Iterable[Item], cores: int) -> list[Result]:
    """``function`` of each item, in order. No thread outlives the call, so a later fork is safe."""
    items = list(items)
    if cores > 1 and len(items) > 1:
        return _in_threads(function, items, cores)
    results = []
    for item in items:
        stop_if_abandoned()
        results.append(function(item))
    return results


def interruptibly(work: Callable[[], Result]) -> Result:
    """Do the work in a thread, so that Ctrl-C is heard even while a kernel runs."""
    return _in_threads(lambda _: work(), [None], 1)[0]
