"""A stored operand keeps to the budget, is not read again by its products, and serves several threads."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from unittest import mock

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Crash, Garbage, Hang
from rsmatmul.field.kernels import dispatch
from rsmatmul.master import call
from rsmatmul.master import stored as stored_module
from rsmatmul.master.sources import StreamedSource
from rsmatmul.numbers.embedding import Embedding

from tests.support.harness import peak_of
from tests.support.oracles import assert_same
from tests.support.tiling import KINDS, cut_into, operands, true_product


@pytest.mark.parametrize("kind", ["floats", "integers"])
@pytest.mark.parametrize("kernel", dict.fromkeys([dispatch.current().name, "blas"]), indirect=True)
def test_a_stored_operand_keeps_the_budget(processes, kernel, kind):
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


def test_a_budget_that_is_too_small_for_a_product_is_the_only_error_shown(processes):
    with processes.store(np.ones((300, 300))) as stored, pytest.raises(MemoryError, match="smallest tile") as caught:
        stored.matmul(np.ones(300), memory=100_000)
    assert caught.value.__context__ is None


@contextmanager
def a_is_not_read():
    def copy(self, *arguments):
        assert self.spec.side == 1, "a was read"
        return usual(self, *arguments)

    usual, no_rows = StreamedSource._copy, mock.Mock(side_effect=AssertionError("a was read"))
    with mock.patch.object(StreamedSource, "_copy", copy), mock.patch.object(stored_module, "_read_rows", no_rows):
        yield


@pytest.mark.parametrize(
    ("shape", "memory", "one_job"),
    [((900, 700), None, True), ((900, 700), "16MB", True), ((20_000, 30), "4MB", False), ((6, 100_000), "4MB", False)],
)
def test_a_product_does_not_read_the_stored_operand_whatever_the_budget(processes, shape, memory, one_job):
    a, b, _ = operands("floats", *shape, 1)
    with processes.store(a, memory=memory, split=(3, 1)) as stored, a_is_not_read():
        (product, report), peak = peak_of(stored.matmul, b, return_report=True)
        with pytest.raises(rs.CorruptionDetected):
            stored.matmul(b, inject={1: BitFlip()})
    assert np.array_equal(product, rs.matmul(a, b))
    assert peak <= 4e6
    if one_job:
        assert (report.tiles, report.bytes_received * b.size * 3) == (1, report.bytes_sent * product.size)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("split", "inner"), [((2, 1), 1), ((1, 2), 1), ((1, 1), 2)])
def test_strips_serve_every_kind_of_number(processes, kind, split, inner):
    a, b, keywords = operands(kind, 37, 9, 3)
    with cut_into(30, 9, 3, strip_rows=4), processes.store(a, split=split, inner=inner, **keywords) as stored:
        assert np.array_equal(stored @ b, true_product(a, b, **keywords))


@pytest.mark.parametrize("kind", ["integers", "prime", "floats"])
def test_a_sketch_from_before_the_strips_holds_for_their_padding_too(processes, kind):
    a, b, keywords = operands(kind, 41, 8, 3)
    with cut_into(41, 4, 3), processes.store(a, split=(2, 1), **keywords) as stored, cut_into(41, 4, 3, strip_rows=10):
        assert np.array_equal(stored @ b, true_product(a, b, **keywords))


def test_a_new_worker_gets_its_strips_within_the_budget(processes):
    a, b, _ = operands("floats", 900, 700, 1)
    with processes.store(a, memory="8MB", split=(2, 1)) as stored:
        stored.matmul(b, inject={0: Crash()}, audit=True)
        (product, report), peak = peak_of(stored.matmul, b, inject={1: Hang()}, return_report=True)
        assert stored.matmul(b, audit=True, return_report=True)[1].bytes_sent < a.size < report.bytes_sent
    assert np.array_equal(product, rs.matmul(a, b))
    assert (report.used, peak <= 8e6) == ((0, 2), True)


@pytest.mark.parametrize(
    ("shape", "store_memory", "memory", "exponent"),
    [((700, 600), None, 8e6, 0), ((1500, 200), 16e6, 16e6, 700), ((20_000, 30), 12e6, 7e6, 0)],
)
def test_a_product_that_needs_smaller_strips_sends_them_only_once(processes, shape, store_memory, memory, exponent):
    a, b, _ = operands("floats", *shape, 1)
    wide = b.copy()
    wide[0] *= 2.0**-exponent
    with processes.store(a, memory=store_memory, split=(2, 1)) as stored:
        first, peak = peak_of(stored.matmul, wide, memory=memory, audit=True)
        with a_is_not_read():
            again, report = stored.matmul(wide, memory=memory, audit=True, return_report=True)
            usual, usual_report = stored.matmul(b, audit=True, return_report=True)
    assert peak <= memory
    assert max(report.bytes_sent, usual_report.bytes_sent) < a.size
    assert_same(np.hstack([first, again, usual]), rs.matmul(a, np.hstack([wide, wide, b])))


def cached_by(cluster):
    """Return the keys that each worker has cached, once a call has told it of all evictions."""
    rs.matmul([[1]], [[1]], cluster=cluster, audit=True)
    return [link.cached.copy() for link in cluster._transport.links]


def test_workers_drop_the_shares_that_smaller_strips_replace(processes):
    a, b, _ = operands("floats", 20, 9, 1)
    with cut_into(20, 9, 1, strip_rows=10), processes.store(a, split=(2, 1), timeout=60) as stored:
        stored.matmul(b, audit=True)
        before = cached_by(processes)
        with cut_into(20, 9, 1, strip_rows=4):
            assert np.array_equal(stored.matmul(b, audit=True), true_product(a, b))
        assert [len(keys) for keys in before] == [2] * 3
        assert [(len(now), now & old) for now, old in zip(cached_by(processes), before, strict=True)] == [
            (5, set())
        ] * 3


@pytest.mark.parametrize(
    ("kind", "keywords"),
    [("floats", {}), ("complex", {}), ("floats", {"nan_policy": "propagate"})],
    ids=["floats", "complex", "with an infinity"],
)
def test_ever_wider_queries_send_each_lane_once(processes, kind, keywords):
    a, b, _ = operands(kind, 60, 50, 1)
    a[7, 7] = np.inf if keywords else 1
    with processes.store(a, split=(2, 1), **keywords) as stored:
        sent = []
        for exponent in [*range(0, 1000, 25), 0, 500]:
            b[0] = 2.0**-exponent
            before = cached_by(processes)[0]
            product, report = stored.matmul(b, audit=True, return_report=True)
            assert np.array_equal(product, rs.matmul(a, b, **keywords), equal_nan=True)
            assert cached_by(processes)[0] >= before
            sent.append(report.bytes_sent - report.bytes_received * 50 // 30)  # A share of b has 50 rows, a result 30.
        shares = [shares.encoder for shares in stored._stored.shares.values()]
        primes = [p for encoder in shares for p in encoder.lanes.primes]
    assert len(primes) - len(set(primes)) <= 2 * bool(keywords)  # The infinities have lanes of their own.
    assert sum(sent) <= 3 * 30 * 50 * sum(len(x.lanes) * x.lanes.dtype.itemsize for x in shares)
    assert sum(map(bool, sent)) <= len(shares) <= 12


@pytest.mark.parametrize("smaller_strips", [False, True])
def test_a_failed_query_leaves_the_operand_as_it_was(processes, smaller_strips):
    a, b, _ = operands("floats", 40, 30, 1)
    wide = b * np.exp(-np.linspace(0, 700, 30))[:, None]
    with processes.store(a, split=(2, 1)) as stored:
        usual, before = stored.matmul(b, audit=True, return_report=True)[1].bytes_sent, cached_by(processes)
        with cut_into(40, 30, 1, strip_rows=8 if smaller_strips else None), pytest.raises(rs.CorruptionDetected):
            stored.matmul(wide, inject=dict.fromkeys(range(3), Garbage()), audit=True)
        assert cached_by(processes) == before
        with a_is_not_read():
            product, report = stored.matmul(b, audit=True, return_report=True)
    assert np.array_equal(product, true_product(a, b))
    assert report.bytes_sent <= usual


def test_lanes_that_a_query_does_not_need_do_not_push_it_off_the_grid(processes, rng):
    a, b = rng.standard_normal((200, 200)), np.r_[2.0**-550, [1] * 199] * 1.1
    with processes.store(a, memory=3e6, split=(2, 1)) as stored:
        for _ in range(2):
            (product, report), peak = peak_of(stored.matmul, b, audit=True, return_report=True)
            assert peak <= 3e6
    assert np.array_equal(product, rs.matmul(a, b))
    assert report.bytes_sent < a.nbytes


def test_a_stored_operand_keeps_its_plan_though_it_took_the_free_memory(monkeypatch):
    a, b, _ = operands("floats", 900, 700, 1)
    with rs.ThreadCluster(3) as cluster, cluster.store(a) as stored:
        monkeypatch.setattr(call, "plannable_memory", lambda is_small_call: 20 << 20)
        with a_is_not_read():
            product = stored @ b
    assert np.array_equal(product, rs.matmul(a, b))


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
