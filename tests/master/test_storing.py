"""A stored operand keeps to the budget, and serves several threads."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.numbers.embedding import Embedding

from tests.support.harness import peak_of
from tests.support.oracles import assert_same
from tests.support.tiling import operands


@pytest.mark.parametrize("kind", ["floats", "integers"])
def test_a_stored_operand_keeps_the_budget(processes, kind):
    a, b, _ = operands(kind, 1500, 700, 2)
    given, budget = a.copy(), 8_000_000
    stored, peak = peak_of(lambda: processes.store(given, memory=budget, split=(2, 1)))
    assert peak <= budget < a.nbytes
    given[...] = 0
    with stored:
        stored.matmul(b[:, 0], audit=True)
        (product, report), peak = peak_of(lambda: stored.matmul(b, return_report=True))
    assert peak <= budget
    assert np.array_equal(product, rs.matmul(a, b))
    assert report.bytes_sent < a.size  # and so no share of a


def test_python_integers_that_cannot_be_stored_are_refused_by_name():
    with rs.ThreadCluster(3) as cluster, pytest.raises(MemoryError, match="Python integers cannot go to a file"):
        cluster.store(np.ones((400, 400), object), memory="1MB")


def test_a_stored_operand_that_does_not_fit_its_threads_is_still_exact():
    a, b, _ = operands("floats", 500, 500, 2)
    with rs.ThreadCluster(3) as cluster:
        stored, peak = peak_of(lambda: cluster.store(a, memory="3MB"))
        assert peak <= 3e6
        assert np.array_equal(stored @ b, rs.matmul(a, b))


def test_threads_that_share_a_stored_operand_build_its_blocks_one_at_a_time(monkeypatch):
    entered, blocks = threading.Barrier(2), Embedding.residues

    def meet_if_both_get_in(self, factor, *arguments):
        if factor.side == 0:
            with suppress(threading.BrokenBarrierError):
                entered.wait(0.3)
        return blocks(self, factor, *arguments)

    a, wide = np.arange(6).reshape(3, 2) * (1 + 2j), np.array([2.0**200, 1])
    with rs.ThreadCluster(4) as cluster, ThreadPoolExecutor(2) as pool:
        stored = cluster.store(a)
        monkeypatch.setattr(Embedding, "residues", meet_if_both_get_in)
        list(pool.map(stored.matmul, [wide, wide]))
        assert_same(stored @ (wide * (1 + 1j)), rs.matmul(a, wide * (1 + 1j)))
