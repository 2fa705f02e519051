import multiprocessing
import os
import threading

import pytest

from medcomp.workers import Workers


@pytest.mark.parametrize("jobs", [1, 2, 5])
def test_nested_maps_keep_their_order_and_do_not_deadlock(jobs):
    with Workers(jobs) as workers:
        rows = workers.map(lambda i: list(workers.map(lambda j: (i, j), range(20))), range(20))
        assert list(rows) == [[(i, j) for j in range(20)] for i in range(20)]


def test_tasks_run_at_the_same_time():
    barrier = threading.Barrier(3, timeout=60)
    with Workers(3) as workers:
        assert sorted(workers.map(lambda _: barrier.wait(), range(3))) == [0, 1, 2]


def test_an_error_stops_the_work_that_has_not_started():
    started = []
    with Workers(2) as workers, pytest.raises(ZeroDivisionError):
        list(workers.map(lambda n: started.append(n) or 1 / n, range(1000)))
    assert len(started) <= 5


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="this system has no CPU affinity")
def test_pinning_touches_neither_the_caller_nor_later_work():
    cores = os.sched_getaffinity(0)
    with Workers() as workers:
        pinned = workers.compute(lambda _: os.sched_getaffinity(0), range(len(cores)))
        later = list(workers.map(lambda _: os.sched_getaffinity(0), range(len(cores))))
    assert {len(allowed) for allowed in pinned} == {1}
    assert [*later, os.sched_getaffinity(0)] == [cores] * (len(cores) + 1)


def sum_in_threads(count):
    with Workers(2) as workers:
        return sum(workers.map(abs, range(count)))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_does_not_wait_for_its_parents_threads():
    assert sum_in_threads(10) == 45
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(sum_in_threads, [10]).get(60) == 45
