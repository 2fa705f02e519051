"""Threads for work that nests: packs hold slabs, and slabs hold parts."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Self, TypeVar

from medcomp.errors import UsageError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Workers:
    """Each depth of nesting has its own `jobs` threads.

    A task waits only for deeper ones, so none can deadlock, and at most `jobs` tasks of one depth
    hold memory at a time. With one job, everything runs in the caller's thread.
    """

    def __init__(self, jobs: int | None = None) -> None:
        if jobs is not None and jobs < 1:
            raise UsageError(f"jobs must be at least 1, not {jobs}")
        self.jobs = jobs or _usable_cores()
        self._pools: dict[int, ThreadPoolExecutor] = {}
        self._lock = threading.Lock()
        self._thread = threading.local()
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Abandon work that has not started, and wait for the rest."""
        with self._lock:
            self._closed = True
        for pool in self._pools.values():
            pool.shutdown()

    def map(
        self, task: Callable[[_Item], _Result], items: Iterable[_Item]
    ) -> Generator[_Result, None, None]:
        """Results in order, computed a little ahead. `items` is read in the caller's thread."""
        if self.jobs == 1:
            yield from map(task, items)
            return
        depth = getattr(self._thread, "depth", 0)
        pending: deque[Future[_Result]] = deque()
        try:
            for item in items:
                pending.append(self._pool(depth).submit(self._run, task, item, depth))
                if len(pending) > 2 * self.jobs:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except Exception:
            # The caller is about to release what running tasks still use.
            wait([future for future in pending if not future.cancel()])
            raise
        finally:
            for future in pending:
                future.cancel()

    def _pool(self, depth: int) -> ThreadPoolExecutor:
        with self._lock:
            if self._closed:
                raise CancelledError
            if depth not in self._pools:
                self._pools[depth] = ThreadPoolExecutor(self.jobs, f"medcomp-{depth}")
            return self._pools[depth]

    def _run(self, task: Callable[[_Item], _Result], item: _Item, depth: int) -> _Result:
        if self._closed:
            raise CancelledError
        self._thread.depth = depth + 1
        return task(item)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
