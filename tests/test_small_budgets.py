"""A small `memory=` cuts a call in proportion, and a budget that is too small is refused before any work."""

import tracemalloc

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.master.dispatcher import Dispatcher

from support import assert_same


@pytest.fixture
def jobs(monkeypatch):
    """A list that grows by one for each job that is started."""
    started, start = [], Dispatcher.start
    monkeypatch.setattr(Dispatcher, "start", lambda *arguments: started.append(None) or start(*arguments))
    return started


@pytest.mark.parametrize(("memory", "most_jobs"), [(12e6, 2), (6e6, 6), (2e6, 40)])
def test_the_number_of_jobs_follows_the_budget_on_every_kernel(kernel, jobs, rng, memory, most_jobs):
    a, b = rng.standard_normal((2, 200, 200))
    whole = rs.matmul(a, b)
    jobs.clear()
    tracemalloc.start()
    try:
        cut = rs.matmul(a, b, memory=memory)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (len(jobs) <= most_jobs, peak <= memory) == (True, True), (len(jobs), peak)
    assert_same(cut, whole)


def cancelling(rng):
    """The leading bits of these decide nothing, and all bits take many primes."""
    large, small = rng.standard_normal((2, 4, 2)) * [[[1e100]], [[1e-100]]]
    return np.hstack([large, -large, small]), np.tile(rng.standard_normal((2, 4)), (3, 1))


def wide_in_the_last_row(rng):
    a = np.ones((1000, 2))
    a[-1] = 1e250, 1e-250
    return a, np.ones((2, 1))


@pytest.mark.parametrize("make", [cancelling, wide_in_the_last_row])
def test_a_budget_that_is_too_small_for_all_bits_is_refused_before_any_work(kernel, jobs, rng, make):
    a, b = make(rng)
    whole, memory = rs.matmul(a, b), 200_000
    while True:
        jobs.clear()
        try:
            assert_same(rs.matmul(a, b, memory=memory), whole)
            break
        except MemoryError:
            assert jobs == []
        memory *= 1.3
    assert memory > 200_000
