"""Runs a job's tasks: in this process's threads, or on a cluster."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Protocol, TypeVar

from medcomp.errors import UsageError
from medcomp.jobs.progress import Meter
from medcomp.workers import Workers

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")
_Given_co = TypeVar("_Given_co", covariant=True)


class Task(Protocol[_Given_co]):
    """It can be pickled, reads and writes storage itself, and does no harm if it is run twice."""

    @property
    def size(self) -> int:
        """How far it moves the meter."""

    def perform(self, workers: Workers, meter: Meter) -> _Given_co: ...

    def failed(self, cause: str) -> _Given_co:
        """The outcome if it could not be performed."""


class Runner:
    def __init__(self, workers: Workers) -> None:
        self.workers = workers

    def run(self, tasks: Iterable[Task[_Outcome]], meter: Meter) -> Iterator[_Outcome]:
        """Outcomes in any order. `tasks` is read a little ahead, in the caller's thread."""
        return self.workers.map(lambda task: task.perform(self.workers, meter), tasks)


@contextlib.contextmanager
def open_runner(jobs: int | None, scheduler: str | None = None) -> Iterator[Runner]:
    with Workers(jobs) as workers:
        if scheduler is None:
            yield Runner(workers)
            return
        try:
            from medcomp.jobs.cluster import Cluster
        except ImportError:
            raise UsageError("a scheduler needs an extra: pip install 'medcomp[dask]'") from None
        with contextlib.closing(Cluster(workers, scheduler)) as cluster:
            yield cluster


def batched(items: Iterable[_Item], size: int) -> Iterator[list[_Item]]:
    remaining = iter(items)
    return iter(lambda: list(itertools.islice(remaining, size)), [])
