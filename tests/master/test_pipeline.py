"""Any tiling gives the true product, with one report for all tiles."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.adversary import Crash, Hang
from rsmatmul.field.kernels import memory

from tests.support.harness import until
from tests.support.oracles import assert_same, exact_product, seeds
from tests.support.tiling import KINDS, Sliced, cut_into, lazily, operands, true_product


@settings(max_examples=2 * settings().max_examples)
@given(
    kind=st.sampled_from(sorted(KINDS)),
    shape=st.tuples(*[st.integers(1, 7)] * 3),
    sizes=st.tuples(*[st.integers(2, 7)] * 3),
    section=st.sampled_from([3, 100]),
    keywords=st.sampled_from([{}, {"split": (2, 3)}, {"split": (1, 2), "inner": 2}, {"scheme": "mds"}]),
    seed=seeds,
)
def test_any_tiling_gives_the_true_product(kind, shape, sizes, section, keywords, seed):
    a, b, more = operands(kind, *shape, seed)
    with cut_into(*sizes, section=section):
        product, report = rs.matmul(lazily(a), np.asfortranarray(b), return_report=True, **keywords, **more)
    assert_same(product, true_product(a, b, **more))
    assert product.dtype == rs.matmul(a, b, **more).dtype
    assert report.tiles >= -(-shape[0] // sizes[0]) * -(-shape[2] // sizes[2])


def test_no_operand_is_read_whole():
    a, b = (Sliced(x) for x in operands("floats", 300, 300, 300)[:2])
    rs.matmul(a, b, memory="2MB", out=np.empty((300, 300)))
    assert 0 < max(a.largest, b.largest) <= 300 * 300 // 2


def test_shares_that_the_next_tile_needs_stay_on_the_workers(processes):
    a, b, keywords = operands("prime", 40, 30, 50)
    with cut_into(20, 30, 10):
        product, report = rs.matmul(a, b, cluster=processes, split=(2, 1), audit=True, return_report=True, **keywords)
    assert_same(product, true_product(a, b, **keywords))
    assert report.bytes_sent == 3 * 4 * (a.size // 2 + 2 * b.size)  # a once, and b for each of two rows of tiles
    until(lambda: not any(link.cached for link in processes._transport.links) or processes._transport.evict([]))


def test_workers_go_on_while_the_master_reads_and_writes(processes, tmp_path):
    def leave_word(result):
        with open(tmp_path / "answers", "a") as file:
            file.write(".")
        return result

    class Waiting(Sliced):
        def __setitem__(self, window, values):
            if window[0].start == 0:  # the first tile is not written until the second has been computed
                until(lambda: len((tmp_path / "answers").read_text()) == 2)
            super().__setitem__(window, values)

    a, b, _ = operands("integers", 4, 4, 4)
    out = Waiting(np.zeros((4, 4), int))
    with cut_into(2, 4, 4):
        rs.matmul(a, b, cluster=processes, workers=1, inject={0: leave_word}, out=out)
    assert_same(out.values, exact_product(a, b))


@pytest.mark.parametrize(
    ("kind", "split", "entry_bytes"), [("prime", (2, 1), 8), ("prime", (3, 1), 4 + 8), ("floats", (1, 1), 8)]
)
def test_the_result_is_faulted_in_while_the_workers_compute(processes, monkeypatch, tmp_path, kind, split, entry_bytes):
    def faulting_in(stacks):
        yield from real(stacks)
        touched.extend(stacks)
        if sum(stack.nbytes for stack in touched) >= entry_bytes * 8 * 9:
            (tmp_path / "touched").touch()

    def held_until_then(result):
        until((tmp_path / "touched").exists)
        return result

    (a, b, keywords), real, touched = operands(kind, 8, 5, 9), memory.faulting_in, []
    monkeypatch.setattr(memory, "faulting_in", faulting_in)
    inject = dict.fromkeys(range(3), held_until_then)
    product = rs.matmul(a, b, cluster=processes, workers=3, split=split, inject=inject, **keywords)
    assert np.array_equal(product, true_product(a, b, **keywords))
    assert np.shares_memory(product, touched[-1])


def test_an_audit_with_a_silent_worker_leaves_time_for_every_tile():
    class Done(Exception):
        pass

    def stop_in_the_last(event):
        if event.tiles_done == 2 and event.heard == 4:
            raise Done

    a, b, _ = operands("floats", 6, 4, 4)
    with cut_into(2, 4, 4), pytest.raises(Done):
        rs.matmul(a, b, inject={1: Hang()}, audit=True, timeout=1000, progress=stop_in_the_last)


def test_an_audit_needs_no_second_round(rng):
    half = rng.standard_normal((100, 40)) * np.ldexp(1.0, -rng.integers(0, 200, (100, 40)))
    a, b = np.hstack([half, half]), np.vstack([half.T, -half.T])
    events = []
    assert not rs.matmul(a, b, audit=True, progress=events.append).any()
    assert len(events) == 6


def test_one_report_and_progress_cover_all_tiles():
    a, b, _ = operands("floats", 6, 4, 4)
    lies = iter([lambda result: result, lambda result: result ^ 1])
    inject = {1: Crash(), 2: lambda result: next(lies, lambda result: result)(result)}
    events = []
    with cut_into(2, 2, 4):
        _, report = rs.matmul(a, b, inject=inject, audit=True, progress=events.append, return_report=True)
    assert (report.tiles, report.faulty, report.missing, report.verified) == (3, (2,), (1,), True)
    assert report.error_bound > 0
    done = [event.tiles_done for event in events]
    assert (done == sorted(done), done[0], done[-1], {event.tiles for event in events}) == (True, 0, 3, {3})
    assert (events[0].seconds_left, events[-1].seconds_left) == (None, 0)
    assert events[len(events) // 2].seconds_left > 0


def test_floats_that_need_balancing_are_balanced_in_tiles_too(rng):
    scales = np.ldexp(1.0, rng.integers(-1000, 1000, 9))
    scales[:2] = 2.0**1000, 2.0**-1000
    a, b = rng.standard_normal((5, 9)) * scales, rng.standard_normal((9, 4)) / scales[:, None]
    with cut_into(2, 4, 3):
        assert_same(rs.matmul(a, b), true_product(a, b))


@pytest.mark.parametrize("terms", [20, 64])
def test_tiles_with_undecided_entries_are_completed_or_done_again(rng, terms):
    a = rng.standard_normal((128, 32)) * np.ldexp(1.0, -rng.integers(0, 200, (128, 32)))
    b = rng.standard_normal((32, 128))
    a, b = np.hstack([a, a]), np.vstack([b, b])
    b[32:, 100:] *= -1  # whole columns cancel
    b[32:, 0] *= -1
    with cut_into(128, terms, 50):
        product, report = rs.matmul(a, b, return_report=True)
    assert report.tiles == 3
    assert_same(product[:4], true_product(a[:4], b))
    assert np.array_equal(product, rs.matmul(a, b))


def test_finite_fields_in_tiles():
    field = pytest.importorskip("galois").GF(2**8, compile="python-calculate")
    a, b = field.Random((5, 4), seed=1), field.Random((4, 3), seed=2)
    out = field.Zeros((5, 3))
    with cut_into(2, 3, 2):
        product = rs.matmul(a, b)
        rs.matmul(a, b, out=out)
    assert type(product) is field
    assert_same(product, a @ b)
    assert_same(out, a @ b)
