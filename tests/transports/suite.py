"""Every back end must pass these scenarios, on six workers. As a script, this module runs them on MPI ranks."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Collude, Crash, Delay, Garbage, Hang, Malformed, Spy

from tests.support.harness import Gate, complain, freeze
from tests.support.tiling import cut_into, operands, true_product

A, B = np.random.default_rng(5).integers(-999, 999, (2, 300, 300))  # too large for MPI to send eagerly
TRUTH = A @ B


def job(cluster, shift=0, **keywords):
    keywords = {"split": (2, 2), "workers": 6} | keywords
    product, report = rs.matmul(A + shift, B, cluster=cluster, return_report=True, **keywords)
    assert np.array_equal(product, TRUTH + shift * B.sum(axis=0))
    return report


def widen(result):
    return result.astype(np.int64)


def overflow(result):
    return result.astype(np.int64) - 2**60


def every_kind_of_number(cluster, folder):
    a, b = A[:9, :7], B[:7, :5]
    for x, keywords in [
        (a, {"modulus": 65537}),
        (a.astype(object) ** 30, {}),
        (a * 0.1, {"split": (1, 2), "inner": 2}),
        (a * 0.3j, {"scheme": "mds"}),
    ]:
        assert np.array_equal(rs.matmul(x, b, cluster=cluster, workers=6, **keywords), rs.matmul(x, b, **keywords))
    assert np.array_equal(rs.convolve(A[0], B[0], cluster=cluster, workers=6), np.convolve(A[0], B[0]))


def liars_are_named(cluster, folder):
    for first, second in [(BitFlip(), Garbage()), (Collude(), Collude()), (Malformed(), overflow)]:
        report = job(cluster, inject={0: first, 2: widen, 5: second}, audit=True)
        assert (report.faulty, report.missing) == ((0, 5), ())
    assert job(cluster, inject={3: Garbage()}, verify=False, audit=True).faulty == (3,)


def a_spy_saves_what_it_is_sent(cluster, folder):
    for keywords in ({"modulus": 65537}, {}):
        seen = folder / str(len(keywords))
        inject = dict.fromkeys((0, 5), Spy(seen))
        _, report = rs.matmul(
            A, B, cluster=cluster, split=(1, 1), workers=6, inject=inject, audit=True, return_report=True, **keywords
        )
        assert len(report.used) == 6
        assert [path.name[:9] for path in sorted(seen.iterdir())] == ["worker-0-", "worker-5-"]
        with np.load(max(seen.iterdir())) as task:
            moduli = task["modulus"][..., None, None]
            assert (moduli.ravel().tolist(), task["a"].ndim) == (list(report.moduli), moduli.ndim)
            assert np.array_equal((task["a"], task["b"]), (A % moduli, B % moduli))


def a_secret_survives_the_same_troubles(cluster, folder):
    inject = {0: Hang(), 1: Garbage(), 2: Spy(folder)}
    assert job(cluster, split=(2, 1), secret="a", colluders=2, inject=inject).used == (2, 3, 4, 5)
    with (
        cut_into(100, 300, 1, strip_rows=30),
        cluster.store(0 * A, modulus=65537, split=(1, 1), secret="both") as stored,
    ):
        assert not stored.matmul(0 * B[0], inject={0: Hang(), 1: Garbage(), 2: Hang(), 3: Spy(folder / "3")}).any()
    for path in (folder / "3").glob("*.npz"):
        with np.load(path) as task:
            assert min(len(np.unique(task["a"][-1])), len(np.unique(task["b"]))) > 280
    assert len(list((folder / "3").glob("*.npz"))) == 3


def stragglers_are_not_waited_for(cluster, folder):
    for worker in range(5):
        assert job(cluster, inject={worker: Hang(), worker + 1: Delay(1000)}).missing == (worker, worker + 1)
    assert job(cluster, workers=4, inject={2: Delay(0.05)}).arrivals[2] >= 0.05


def an_exception_is_an_erasure(cluster, folder):
    report = job(cluster, inject={4: complain}, audit=True)
    assert report.missing == (4,)
    assert "RuntimeError: out of \x1b[31mluck" in report.reasons[4]
    assert "\x1b" not in str(report)


def a_failed_job_leaves_the_cluster_usable(cluster, folder):
    with pytest.raises(rs.CorruptionDetected):
        job(cluster, inject=dict.fromkeys(range(3), Garbage()))
    with pytest.raises(rs.NotEnoughResults):
        job(cluster, inject=dict.fromkeys(range(3), Hang()), timeout=0.1)
    assert job(cluster, audit=True).used == tuple(range(6))


def a_late_answer_stays_out_of_later_jobs(cluster, folder):
    gate = Gate(folder)
    assert 0 in job(cluster, inject={0: gate} | dict.fromkeys(range(1, 6), gate.after)).missing
    for shift in range(1, 4):
        assert job(cluster, shift).faulty == ()
    # This job cannot finish without worker 0, which is let go only once the others have answered.
    report = job(cluster, 9, workers=4, progress=lambda event: event.heard == 3 and gate.open())
    assert (report.used, report.faulty) == ((0, 1, 2, 3), ())


def one_honest_worker_is_enough_with_retries(cluster, folder):
    inject = {0: Hang(), 1: Garbage(), 2: complain, 3: Delay(1000), 5: Malformed()}
    report = job(cluster, inject=inject, retries=1)
    assert (report.used, report.second_tries) == ((4,), 3)
    assert set(report.faulty) <= {1, 5}
    with pytest.raises(rs.CorruptionDetected):
        job(cluster, inject=dict.fromkeys(range(6), Garbage()), retries=1)


def tiles_survive_the_same_troubles(cluster, folder):
    for sizes in [(150, 300, 100), (300, 100, 150)]:
        with cut_into(*sizes):
            report = job(cluster, inject={0: Hang(), 1: Garbage(), 2: Hang()}, retries=1)
        # An honest worker that happens to be slow is not waited for either, so not all three need be used.
        assert set(report.used) <= {3, 4, 5}
        assert (report.status(0), report.status(2)) == ("missing", "missing")
        assert report.second_tries >= report.tiles > 1


def an_interrupted_call_goes_on_from_its_checkpoint(cluster, folder):
    def interrupt(event):
        if event.tiles_done == 2:
            raise KeyboardInterrupt

    keywords = {"out": np.zeros_like(TRUTH), "checkpoint": folder / "checkpoint"}
    with cut_into(100, 300, 150):
        with pytest.raises(KeyboardInterrupt):
            job(cluster, progress=interrupt, **keywords)
        report = job(cluster, inject={1: Garbage()}, **keywords)
    assert report.tiles > report.tiles_resumed >= 2


def shares_are_dealt_while_one_honest_worker_lives(cluster, folder):
    assert sum(job(cluster, split=(4, 4)).shares.values()) == 16
    inject = {0: Hang(), 1: Garbage(), 2: complain, 3: Delay(1000), 5: Malformed()}
    for shift, split in enumerate([(3, 3), (1, 8), (8, 1)]):
        report = job(cluster, shift, split=split, inject=inject)
        assert (report.used, report.shares[4], set(report.faulty) <= {1, 5}) == ((4,), report.threshold, True)
    with pytest.raises(rs.CorruptionDetected):
        job(cluster, split=(3, 3), inject=dict.fromkeys(range(6), Garbage()))
    assert job(cluster, split=(3, 3), inject={0: Collude(), 3: Collude()}, audit=True).faulty == (0, 3)
    assert np.array_equal(rs.convolve(A[0], B[0], cluster=cluster, workers=2, split=(4, 4)), np.convolve(A[0], B[0]))


def dealt_tiles_go_on_from_a_checkpoint(cluster, folder):
    def interrupt(event):
        if event.tiles_done == 2:
            raise KeyboardInterrupt

    keywords = {"out": np.zeros_like(TRUTH), "checkpoint": folder / "checkpoint", "inject": {0: Hang(), 1: Garbage()}}
    with cut_into(100, 150, 150):
        with pytest.raises(KeyboardInterrupt):
            job(cluster, split=(3, 3), progress=interrupt, **keywords)
        report = job(cluster, split=(1, 8), **keywords)
    assert report.tiles > report.tiles_resumed >= 2
    assert set(report.used) <= {2, 3, 4, 5}


def a_stored_operand_is_dealt(cluster, folder):
    for strip_rows, split in ((None, (8, 1)), (100, (8, 1)), (None, (1, 7))):
        with cut_into(300, 300, 300, strip_rows=strip_rows), cluster.store(A, split=split) as stored:
            for inject in ({}, dict.fromkeys(range(4), Hang()) | {5: Garbage()}, {}):
                product, report = stored.matmul(B[:, :7], inject=inject, return_report=True)
                assert np.array_equal(product, TRUTH[:, :7])
                assert set(report.faulty) <= inject.keys()
    with cluster.store(A, split=(8, 1), modulus=65537) as stored:
        sent = [stored.matmul(B[0], inject=dict.fromkeys(range(5), Hang()), return_report=True)[1] for _ in range(3)]
        assert sent[0].bytes_sent > A.size > sent[-1].bytes_sent


def a_worker_is_killed_with_a_task_on_its_way(cluster, folder):
    inject = dict.fromkeys(range(6), Delay(0.05)) | {1: Crash()}
    for shift, split in enumerate([(1, 12), (4, 4)]):
        assert 1 in job(cluster, shift, split=split, inject=inject).missing


def health_shows_the_bad_worker(cluster, folder):
    before = cluster.health
    report = job(cluster, inject={1: Garbage(), 2: complain}, audit=True)
    job(cluster, workers=5, inject={0: Hang()})
    counts = [
        [getattr(cluster.health[worker], name) - getattr(before[worker], name) for worker in range(6)]
        for name in ("right", "wrong", "late", "dead")
    ]
    assert counts == [[1, 1, 1, 2, 2, 1], [0, 1, 0, 0, 0, 0], [1, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0]]
    assert all(cluster.health[worker].address == address for worker, address in report.addresses.items())


def a_stored_operand_is_sent_once(cluster, folder):
    for modulus in (None, 65537, 2**32):
        with cluster.store(A, modulus=modulus, split=(4, 1)) as stored:
            stored.matmul(B[0], audit=True)
            for b in (B[0], B[:, :3] * 2**30):
                product, report = stored.matmul(b, inject={1: Garbage()}, audit=True, return_report=True)
                assert np.array_equal(product, A @ b % modulus if modulus else A @ b)
                assert report.faulty == (1,)
                assert report.bytes_sent == 6 * b.size * sum(np.min_scalar_type(p).itemsize for p in report.moduli)
        with pytest.raises(ValueError, match="released"):
            stored @ B


def a_retry_is_not_of_the_share_that_the_worker_has_cached(cluster, folder):
    with cluster.store(A, split=(4, 1), workers=4) as stored:
        for inject in ({0: Garbage()}, {}):
            product, report = stored.matmul(B[:, :3], inject=inject, retries=1, return_report=True)
            assert np.array_equal(product, TRUTH[:, :3])
            assert set(report.faulty) <= inject.keys()


def a_stored_operand_in_strips_survives_the_same_troubles(cluster, folder):
    a, b, _ = operands("floats", 131, 30, 2)
    wide = b * [[2.0**-150], *[[1]] * 29]
    with cut_into(100, 20, 2, strip_rows=12), cluster.store(a, split=(4, 1), workers=4) as stored:
        for right, inject in ((b, {0: Garbage()}), (wide, {}), (wide, {2: complain}), (b, {})):
            product, report = stored.matmul(right, inject=inject, retries=1, return_report=True)
            assert np.array_equal(product, true_product(a, right))
            assert report.faulty == (0,) * (0 in inject)


def a_stored_operand_serves_any_right_side(cluster, folder):
    a = A[:20, :10].copy()
    stored, small = cluster.store(a), B[:10, :2]
    original, a[...] = a.copy(), 0
    for b in (small, small.astype(object) ** 40, small * 0.1, small * (0.1 + 1j), small):
        assert np.array_equal(stored @ b, rs.matmul(original, b))
    with pytest.raises(TypeError, match="store"):
        stored.matmul(small, modulus=7)


def a_killed_worker_is_an_erasure(cluster, folder):
    stored = cluster.store(A, split=(4, 1))
    with cut_into(300, 300, 300, strip_rows=100):
        in_strips = cluster.store(A, split=(4, 1))
    report = job(cluster, inject={1: Crash()}, audit=True)
    assert (report.missing, report.faulty) == ((1,), ())
    for shift in range(3):
        assert job(cluster, shift).faulty == ()
        assert np.array_equal(stored @ B, TRUTH)
        assert np.array_equal(in_strips @ B, TRUTH)


def a_frozen_worker_holds_up_nothing(cluster, folder):
    def leave_word_and_freeze(result):
        (folder / "pid").write_text(str(os.getpid()))
        (folder / "reached").touch()
        return freeze(result)

    after = Gate(folder).after
    assert 2 in job(cluster, inject=dict.fromkeys(range(6), after) | {2: leave_word_and_freeze}).missing
    for shift in range(20):
        assert job(cluster, shift).faulty == ()


ANYWHERE = [
    every_kind_of_number,
    liars_are_named,
    a_spy_saves_what_it_is_sent,
    stragglers_are_not_waited_for,
    an_exception_is_an_erasure,
    a_failed_job_leaves_the_cluster_usable,
    a_late_answer_stays_out_of_later_jobs,
    one_honest_worker_is_enough_with_retries,
    tiles_survive_the_same_troubles,
    an_interrupted_call_goes_on_from_its_checkpoint,
    shares_are_dealt_while_one_honest_worker_lives,
    dealt_tiles_go_on_from_a_checkpoint,
]
STORING = [
    a_retry_is_not_of_the_share_that_the_worker_has_cached,
    health_shows_the_bad_worker,
    a_stored_operand_is_sent_once,
    a_stored_operand_in_strips_survives_the_same_troubles,
    a_stored_operand_serves_any_right_side,
    a_stored_operand_is_dealt,
]
SECRET = [a_secret_survives_the_same_troubles]
DEADLY = [a_killed_worker_is_an_erasure, a_worker_is_killed_with_a_task_on_its_way, a_frozen_worker_holds_up_nothing]

if __name__ == "__main__":
    with rs.MPICluster(grace=1, device=os.environ.get("SUITE_DEVICE", "cpu")) as ranks:
        if ranks is not None:
            for name in sys.argv[1:]:
                with tempfile.TemporaryDirectory() as scratch:
                    globals()[name](ranks, Path(scratch))
            print("passed")
