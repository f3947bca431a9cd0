"""Running kernels on several cores. They release the GIL, so plain threads do."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def available_cores() -> int:
    """The cores that this process may use, but no more than four, as in ``pm.sample``."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(4, count or 1)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[object]:
    """BLAS keeps its idle threads spinning, which takes cores from ours, and our products are small."""
    return _libraries().limit(limits=1, user_api="blas")


def map_in_threads(function: Callable[[Item], Result], items: Iterable[Item], cores: int) -> list[Result]:
    """``function`` of each item, in order. No thread outlives the call, so a later fork is safe."""
    items = list(items)
    if cores <= 1 or len(items) <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(cores)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
