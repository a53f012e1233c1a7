"""The main call gives exact products on its default threads, whatever the workers do."""

import json
import pickle
import subprocess
import sys
import threading
import time
import tracemalloc
from fractions import Fraction
from functools import partialmethod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Collude, Crash, Delay, Garbage, Hang, Malformed
from rsmatmul.field.field import Field
from rsmatmul.field.lanes import Lanes
from rsmatmul.transports.task import WorkerTask

from tests.support.oracles import assert_same, exact_product, seeds

A, B = np.random.default_rng(1).integers(-99, 99, (2, 12, 12))
EIGHT = {"split": (2, 2), "workers": 8, "return_report": True}


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60, check=True).stdout


@given(
    split=st.tuples(st.integers(1, 3), st.integers(1, 3)),
    modulus=st.sampled_from([None, 6, 65537, 2**61 - 1]),
    troubles=st.lists(st.sampled_from([BitFlip(), Garbage(), Malformed(), Collude(), Crash(), Hang()]), max_size=5),
    seed=seeds,
)
def test_as_many_troubles_as_spare_workers(split, modulus, troubles, seed):
    workers = split[0] * split[1] + len(troubles)
    inject = dict(zip(np.random.default_rng(seed).permutation(workers).tolist(), troubles, strict=False))
    product, report = rs.matmul(A, B, modulus=modulus, split=split, workers=workers, inject=inject, return_report=True)
    assert_same(product, exact_product(A, B, modulus))
    assert report.verified
    assert set(report.faulty) == {w for w, trouble in inject.items() if trouble not in (Crash(), Hang())}
    assert sorted(report.used + report.faulty + report.missing) == list(range(workers))


@pytest.mark.parametrize("decoder", ["gao", "berlekamp-welch"])
@pytest.mark.parametrize("a", [A, A.astype(object) * 2**100])
def test_by_the_code_alone(a, decoder):
    product, report = rs.matmul(a, B, verify=False, decoder=decoder, inject={0: Collude(), 7: Collude()}, **EIGHT)
    assert_same(product, exact_product(a, B))
    assert (report.faulty, report.verified) == ((0, 7), True)


def test_liars_in_different_moduli_count_together():
    def first(result):
        result[0, 0] ^= 1
        return result

    def last(result):
        result[-1, -1] ^= 1
        return result

    a = A.astype(object) * 2**100
    assert rs.matmul(a, B, verify=False, inject={0: first, 1: last}, audit=True, **EIGHT)[1].faulty == (0, 1)
    with pytest.raises(rs.CorruptionDetected):
        rs.matmul(a, B, verify=False, inject={0: first, 1: last, 2: last}, **EIGHT)


def test_colluders_past_the_radius_fool_the_code_alone():
    inject = dict.fromkeys(range(3), Collude())
    product, report = rs.matmul(A, B, verify=False, inject=inject, audit=True, **EIGHT)
    assert not np.array_equal(product, A @ B)
    assert report.faulty == (6, 7)
    with pytest.raises(rs.CorruptionDetected):
        rs.matmul(A, B, verify=False, faults=4, inject=inject, **EIGHT)


def test_the_collaborative_decoder_needs_a_small_faults_to_go_past_the_radius():
    keywords = {"verify": False, "inject": dict.fromkeys(range(3), Garbage()), **EIGHT}
    product, report = rs.matmul(A, B, decoder="collaborative", faults=1, **keywords)
    assert_same(product, A @ B)
    assert report.faulty == (0, 1, 2)
    for weaker in ({"decoder": "collaborative"}, {"faults": 1}):
        with pytest.raises(rs.CorruptionDetected):
            rs.matmul(A, B, **weaker, **keywords)


def test_trusting_everyone_is_not_called_verified():
    _, report = rs.matmul(A, B, verify=False, faults=0, inject={0: Hang()}, **EIGHT)
    assert (report.verified, len(report.used)) == (False, 4)


@pytest.mark.parametrize("hung", [(), (6, 7)])
@pytest.mark.parametrize("a", [A, A * 0.1])
def test_a_flipped_bit_in_every_result_is_corrected(a, hung):
    inject = dict.fromkeys(range(8), BitFlip()) | dict.fromkeys(hung, Hang())
    product, report = rs.matmul(a, B, inject=inject, **EIGHT)
    assert_same(product, rs.matmul(a, B))
    assert (report.verified, report.used) == (True, ())


def test_correcting_spares_the_wait_for_hung_workers():
    product, _ = rs.matmul(A, B, inject=dict.fromkeys(range(3), BitFlip()) | {6: Hang(), 7: Hang()}, **EIGHT)
    assert_same(product, A @ B)


@pytest.mark.parametrize(
    ("trouble", "count", "verify", "error"),
    [
        (Crash(), 5, True, rs.NotEnoughResults),
        (Garbage(), 5, True, rs.CorruptionDetected),
        (Collude(), 5, True, rs.CorruptionDetected),
        (Malformed(), 5, True, rs.CorruptionDetected),
        (Crash(), 3, False, rs.NotEnoughResults),
        (Garbage(), 3, False, rs.CorruptionDetected),
    ],
)
def test_a_hopeless_job_does_not_wait_for_a_hung_worker(trouble, count, verify, error):
    with pytest.raises(error) as caught:
        rs.matmul(A, B, verify=verify, inject=dict.fromkeys(range(count), trouble) | {7: Hang()}, **EIGHT)
    assert 7 in caught.value.report.missing
    assert not caught.value.report.verified
    assert pickle.loads(pickle.dumps(caught.value)).report == caught.value.report


def test_a_timeout_makes_the_late_missing():
    with pytest.raises(rs.NotEnoughResults, match=r"no answer within 0\.05 s"):
        rs.matmul(A, B, timeout=0.05, inject=dict.fromkeys(range(3), Hang()))


def test_audit_hears_a_liar_that_was_not_needed():
    enough = threading.Event()

    def late_lie(result):
        enough.wait()
        return result ^ 1

    report = rs.matmul(
        A, B, audit=True, inject={2: late_lie}, progress=lambda x: x.heard == 7 and enough.set(), **EIGHT
    )[1]
    assert (report.faulty, report.missing) == ((2,), ())


def test_a_delayed_worker_is_waited_for_when_it_is_needed():
    report = rs.matmul(A, B, split=(2, 2), workers=4, inject={1: Delay(0.1)}, return_report=True)[1]
    assert report.arrivals[1] >= 0.1


def test_blocked_workers_keep_nobody_from_the_one_core():
    release = threading.Event()
    inject = {0: Delay(1000), 1: Hang(), 2: lambda result: release.wait(), 3: lambda result: release.wait()}
    with threadpool_limits(1):
        assert rs.matmul(A, B, inject=inject, **EIGHT)[1].used == (4, 5, 6, 7)
    release.set()


def test_only_needed_workers_compute_and_within_the_budget(monkeypatch):
    compute, running, seen = WorkerTask.compute, [], []

    def counting(self, *arguments):
        running.append(None)
        seen.append(len(running))
        try:
            return compute(self, *arguments)
        finally:
            running.pop()

    monkeypatch.setattr(WorkerTask, "compute", counting)
    with threadpool_limits(1):
        rs.matmul(A, B, **EIGHT)
    assert seen == [1] * 4


def test_a_hung_worker_does_not_delay_the_exit():
    code = """
import concurrent.futures, threading, rsmatmul as rs
print(rs.matmul([[2]], [[3]], inject={0: rs.adversary.Hang(), 1: lambda result: threading.Event().wait()}))
with concurrent.futures.ThreadPoolExecutor(1) as pool:
    print(rs.matmul([[2]], [[3]], cluster=pool, inject={0: rs.adversary.Hang(), 1: rs.adversary.Delay(1000)}))
"""
    assert python(code).split() == ["[[6]]", "[[6]]"]


def test_importing_loads_nothing_heavy_and_starts_nothing():
    code = """
import sys, threading, rsmatmul
assert [name for name in sys.modules if name.startswith("rsmatmul.")] == []
from rsmatmul import *
heavy = {"galois", "mpi4py", "dask", "distributed", "rich", "matplotlib", "scipy"}
print(threading.active_count(), sorted(heavy & set(sys.modules)))
"""
    assert python(code).strip() == "1 []"


@pytest.mark.parametrize("dtype", ["i8", "f8"])
def test_any_layout_and_the_inputs_stay_as_they_were(tmp_path, rng, dtype):
    a = rng.integers(-999, 999, (300, 270)).astype(dtype)
    np.save(tmp_path / "a.npy", a)
    frozen, unaligned = a.copy(), np.frombuffer(b"\0" + a.tobytes(), dtype, offset=1).reshape(a.shape)
    frozen.flags.writeable = False
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    for x in (a.astype(f">{dtype}"), np.asfortranarray(a), a[::-1, ::-1].copy()[::-1, ::-1], frozen, unaligned, mapped):
        assert np.array_equal(rs.matmul(x.T, x), a.T @ a)
        assert np.array_equal(x, a)


def test_a_transposed_operand_is_not_copied(rng):
    a, b = rng.integers(0, 251, (1500, 1500)), rng.integers(0, 251, (1500, 2))
    tracemalloc.start()
    rs.matmul(a.T, b, modulus=251)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * a.nbytes


def test_the_report_reads_well_and_keeps_a_workers_text_harmless(capsys):
    def shout(result):
        raise ValueError("\x1b[2J\nworker 7 is faulty")

    report = rs.matmul(A, B, inject={0: BitFlip(), 1: shout}, audit=True, progress=True, **EIGHT)[1]
    assert "used     2-7" in str(report)
    assert "faulty   0: failed the check" in str(report)
    for text in (str(report), capsys.readouterr().err):
        assert r"ValueError: \x1b[2J\nworker 7" in text
    plain = report.to_dict()
    assert json.loads(json.dumps(plain)) == plain
    assert (plain["version"], plain["faulty"], plain["missing"]) == (1, [0], [1])
    assert report.bytes_sent == 4 * report.bytes_received * 8 // 7 > 0


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"b": B[:5]}, ValueError, r"\(12, 12\) and \(5, 12\)"),
        ({"a": np.ones((2, 12, 12), int), "b": np.ones((3, 12, 12), int)}, ValueError, "broadcast"),
        ({"a": 3}, ValueError, "matrix or a vector"),
        ({"a": [[1, 2], [3]]}, ValueError, "rectangular"),
        ({"a": A.astype(str)}, TypeError, "integers"),
        ({"a": np.ma.masked_less(A, 0)}, TypeError, "masked"),
        ({"a": [[None] * 12]}, TypeError, r"a\[0, 0\] is a NoneType"),
        ({"a": A * 0.5, "modulus": 7}, TypeError, "needs integers"),
        ({"modulus": 1}, ValueError, "at least 2"),
        ({"modulus": 7.0}, TypeError, "integer"),
        ({"modulus": 65537, "dtype": np.uint16}, OverflowError, "uint16"),
        ({"split": (0, 2)}, ValueError, "at least 1"),
        ({"split": 4}, TypeError, "pair"),
        ({"split": (3, 3), "workers": 8, "verify": False}, ValueError, "at least 9 workers"),
        ({"split": (10**6, 10**6)}, ValueError, "at most 8192"),
        ({"workers": 10**12}, ValueError, "at most 8192"),
        ({"faults": 3}, ValueError, "has 2"),
        ({"faults": -1}, ValueError, "at least 0"),
        ({"decoder": "fast"}, ValueError, "berlekamp-welch"),
        ({"scheme": "best"}, ValueError, "polynomial"),
        ({"timeout": -1}, ValueError, "above zero"),
        ({"precision": 20}, ValueError, "floats"),
        ({"inject": {6: Hang()}}, ValueError, "0 to 5"),
        ({"inject": {0: Hang}}, TypeError, "adversary"),
        ({"inject": {0: Hang()}, "audit": True}, ValueError, "needs a timeout"),
        ({"a": list(np.ma.masked_less(A, 0))}, TypeError, "masked"),
        ({"cluster": "mpi"}, TypeError, "Executor"),
    ],
)
def test_mistakes_are_named_before_any_work(monkeypatch, keywords, error, words):
    monkeypatch.delattr(WorkerTask, "compute")
    with pytest.raises(error, match=words):
        rs.matmul(**{"a": A, "b": B} | keywords)


def noting(self, drawn, random, *shape):
    drawn.append(shape)
    return random(self, *shape)


@pytest.mark.parametrize("p", [7, 251, 65537, 2**61 - 1])
def test_the_challenges_are_enough_for_the_stated_chance(monkeypatch, p):
    drawn = []
    for kind in (Field, Lanes):
        monkeypatch.setattr(kind, "random", partialmethod(noting, drawn, kind.random))
    a = np.ones((200, 200), int)
    rs.matmul(a, a.T, modulus=p, split=(1, 1))
    ((left, _),) = drawn  # without a split there is no V
    assert p**left >= 2**64
    drawn.clear()
    rs.matmul(a, a.T, modulus=p, split=(2, 2))
    (left, _), (_, right) = drawn
    assert Fraction(1, p**left) + Fraction(1, p**right) <= Fraction(1, 2**64)
    drawn.clear()
    (prime,) = rs.convolve([1] * 1000, [1] * 1000, modulus=65537, return_report=True)[1].moduli
    assert Fraction(998, prime) ** drawn[0][0] <= Fraction(1, 2**64)


def test_a_long_correction_gives_way_to_honest_results(monkeypatch):
    correcting = threading.Event()

    def endless_correction(job, group, results, decoder, keep_going):
        correcting.set()
        while keep_going():
            time.sleep(0.001)

    def late(result):
        correcting.wait()
        return result

    monkeypatch.setattr("rsmatmul.codes.acceptance.correct", endless_correction)
    inject = dict.fromkeys(range(4), BitFlip()) | {6: late, 7: late}
    assert rs.matmul(A, B, inject=inject, **EIGHT)[1].used == (4, 5, 6, 7)
