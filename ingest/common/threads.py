"""Helpers for threads, which run side by side here: the decoders, compressors and Arrow release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def cpu_count() -> int:
    """Return the number of CPUs that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def prefetch(items: Iterable[T], depth: int = 2) -> Generator[T, None, None]:
    """Yield the items, while another thread makes the next `depth` of them. No item may be None."""
    iterator = iter(items)
    pool = ThreadPoolExecutor(1)
    try:
        pending = deque(pool.submit(next, iterator, None) for _ in range(depth))
        while True:
            item = pending.popleft().result()
            if item is None:
                return
            pending.append(pool.submit(next, iterator, None))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)


class OrderedExecutor:
    """Runs calls in other threads, in order for each key. With no threads, it simply makes each call."""

    def __init__(self, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads, "ticklake-lane") if threads else None
        self._pending: deque[Future[None]] = deque()
        self._latest_by_key: dict[object, Future[None]] = {}

    def run(self, key: object, call: Callable[[], None]) -> None:
        """Make a call once the earlier calls with the same key have finished."""
        if self._pool is None:
            call()
            return
        previous = self._latest_by_key.get(key)

        def call_after_previous() -> None:
            # This cannot deadlock: the pool starts calls in order, so the previous one is running or done.
            if previous:
                previous.result()
            call()

        future = self._pool.submit(call_after_previous)
        self._latest_by_key[key] = future
        self._pending.append(future)

    def wait(self, leaving: int = 0) -> None:
        """Wait until at most `leaving` calls are unfinished. If a call failed, raise its error."""
        while len(self._pending) > leaving:
            self._pending.popleft().result()

    def close(self) -> None:
        """Drop the calls that have not started, and wait for those that have."""
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
