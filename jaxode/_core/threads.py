"""Running compiled programs on all cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from .isolation import on_the_host

T = TypeVar("T")
Item = TypeVar("Item")


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(function: Callable[[Item], T], items: Iterable[Item], threads: int) -> list[T]:
    """A compiled program releases Python's lock, so threads use every core."""
    items = list(items)
    if threads == 1 or len(items) < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(on_the_host()(function), items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
