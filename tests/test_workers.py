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
