"""A call on Dask survives workers that lie, freeze, leave or join, at any step."""

import itertools
import math
import os
import signal
import threading
from contextlib import nullcontext

import dask.array as da
import distributed
import numpy as np
import pytest

import rsmatmul as rs
import rsmatmul.dask
from rsmatmul.adversary import BitFlip, Collude, Crash, Delay, Garbage, Hang, Malformed
from rsmatmul.dask.pool import WorkerPool

from tests.dask import faults
from tests.dask.cluster import (
    WORKERS,
    XY,
    A,
    B,
    X,
    Y,
    addresses,
    assert_same_bits,
    freeze,
    lazy,
    product,
    retiring,
    silent_workers,
    thawed_afterwards,
    tile,
)
from tests.support.harness import complain, state, until
from tests.support.tiling import true_wide_product, wide_floats

pytestmark = pytest.mark.cluster


@pytest.fixture
def slow_workers_are_heard(monkeypatch):
    """Make a call use and wait for every worker, so that even a slow liar is in its report.

    On a busy machine a worker misses heartbeats, and would be taken for frozen and given no share.
    """
    monkeypatch.setattr("rsmatmul.dask.pool.heartbeat_timeout", lambda workers: math.inf)
    wait = WorkerPool.wait

    def wait_for_all(pool):
        wait(pool)
        while any(attempt.futures for attempt in pool.running):
            wait(pool)

    monkeypatch.setattr(WorkerPool, "wait", wait_for_all)


@pytest.mark.parametrize("scheme", ["polynomial", "uncoded", "replication", "mds", "product", "random"])
def test_every_scheme_survives_a_liar(client, scheme, slow_workers_are_heard):
    found, report = product(client, scheme=scheme, split=(2, 2), inject={2: BitFlip()})
    assert_same_bits(found, A @ B)
    assert (report.scheme, report.split, report.faulty) == (scheme, (2, 2), (2,))
    assert report.addresses == dict(enumerate(addresses(client)))


def test_one_worker_that_computes_undecided_entries_wrongly_is_outvoted(
    client, worker_0_goes_first, slow_workers_are_heard
):
    client.run(faults.skip_undecided_entries, workers=addresses(client)[:1])
    a, b = wide_floats(False)
    found, report = product(client, lazy(a, 50), lazy(b, 50))
    assert_same_bits(found, true_wide_product(False))
    assert report.faulty == (0,)


def test_an_operand_that_differs_on_every_worker_accuses_nobody(client):
    a = lazy(A).map_blocks(lambda chunk: chunk + os.getpid(), meta=A[:0, :0])
    with pytest.raises(rs.CorruptionDetected, match="all disagree in surveying a") as caught:
        product(client, a)
    assert caught.value.report.faulty == ()


# ---- Wrong workers ----


@pytest.mark.parametrize("step", faults.ARITHMETIC)
def test_one_faulty_worker_is_outvoted_at_any_step(
    client, step, worker_0_goes_first, slow_workers_are_heard, monkeypatch
):
    tile(monkeypatch, 1, 26, 7 if step == "adding" else 14, 24)
    client.run(faults.corrupt, step, workers=addresses(client)[:1])
    found, report = product(client, X, Y, split=(2, 1))
    assert_same_bits(found, XY)
    assert report.faulty == (0,)


@pytest.mark.parametrize("lie", [Garbage(), Malformed(), Collude(), lambda result: result + np.uint64(2**63)])
def test_spare_shares_need_no_retries(client, lie, slow_workers_are_heard):
    found, report = product(client, split=(2, 1), inject={1: lie, 3: Hang()}, retries=0)
    assert_same_bits(found, A @ B)
    assert (report.faulty, report.second_tries) == ((1,), 0)
    assert 3 in report.missing


def test_colluders_answer_from_one_polynomial(client, tmp_path, slow_workers_are_heard):
    def saving(result):
        np.save(tmp_path / f"{os.getpid()}.npy", result)
        return result

    job = rs.PolynomialCode(2, 1, WORKERS, 65521).encode(A, B)
    inject = dict.fromkeys(range(3), (Collude(), saving))
    with pytest.raises(rs.DecodingError):  # one honest worker cannot be checked
        product(client, modulus=65521, split=(2, 1), inject=inject)
    # Each lie is off by a constant. Those of the first three shares, and the last share's 0, lie on one line.
    truths = [job.tasks[share]().astype(int) for share in range(3)]
    offsets = [0] * WORKERS
    for path, (share, truth) in itertools.product(tmp_path.iterdir(), enumerate(truths)):
        if len(differences := np.unique((np.load(path) - truth) % 65521)) == 1:
            offsets[share] = differences.item()
    assert all(offsets[:3])
    assert not rs.ReedSolomon(rs.PolynomialCode(2, 1, WORKERS, 65521).points, 2, 65521).detect(offsets)


@pytest.mark.parametrize("trouble", [Hang(), Delay(600), complain])
def test_an_uncoded_share_gets_a_retry(client, trouble, slow_workers_are_heard):
    found, report = product(client, scheme="uncoded", split=(2, 1), inject={0: trouble})
    assert_same_bits(found, A @ B)
    assert report.second_tries >= 1
    assert (report.status(0), report.faulty) == ("missing", ())


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"inject": {0: BitFlip()}, "retries": 0}, rs.CorruptionDetected, "worker 0 failed the check"),
        ({"inject": dict.fromkeys(range(4), complain)}, rs.NotEnoughResults, "raised RuntimeError"),
        ({"inject": dict.fromkeys(range(3), Garbage())}, rs.CorruptionDetected, r"workers \[0, 1, 2\] are wrong"),
        ({"inject": {0: Hang()}, "retries": 0, "timeout": 0.5}, rs.NotEnoughResults, "no answer within 0.5 s"),
    ],
)
def test_too_many_failures_raise(client, keywords, error, words, slow_workers_are_heard):
    with pytest.raises(error, match=words) as caught:
        product(client, scheme="uncoded", split=(2, 2), **keywords)
    assert not caught.value.report.verified


def test_two_workers_find_a_fault_but_cannot_place_it(client):
    client.run(faults.corrupt, "rounding", workers=addresses(client)[:1])
    with pytest.raises(rs.CorruptionDetected, match="all disagree in decoding and rounding") as caught:
        product(client, X, Y, workers=2)
    assert caught.value.report.faulty == ()


def test_one_worker_alone_is_not_verified(client):
    found, report = product(client, workers=1)
    assert_same_bits(found, A @ B)
    assert (report.verified, report.workers) == (False, 1)
    client.run(faults.corrupt, "decoding", workers=addresses(client)[:1])
    with pytest.raises(rs.CorruptionDetected, match="the decoded product fails"):
        product(client, workers=1)


# ---- Lost workers ----


@pytest.fixture(scope="module")
def from_zarr(tmp_path_factory):
    zarr, folder = pytest.importorskip("zarr"), tmp_path_factory.mktemp("zarr")
    for name, values in (("a", A), ("b", B)):
        zarr.create_array(folder / name, data=values, chunks=(20, 20))
    return da.from_zarr(folder / "a"), da.from_zarr(folder / "b")


@pytest.mark.parametrize("step", ["SurveyStep", "SketchStep", "FinishStep"])
@pytest.mark.parametrize("how", ["frozen", "killed", "retired"])
def test_a_worker_may_be_lost_at_any_step(client, from_zarr, how, step, worker_0_goes_first, tmp_path, monkeypatch):
    is_straggling = WorkerPool.is_straggling
    monkeypatch.setattr(
        WorkerPool, "is_straggling", lambda *given: (tmp_path / "reached").exists() and is_straggling(*given)
    )
    with thawed_afterwards(client) as (address, _):
        client.run(faults.stop_at, step, how, tmp_path, workers=[address])
        with retiring(client, address, tmp_path) if how == "retired" else nullcontext():
            found, report = product(client, *from_zarr, split=(2, 1))
    assert (tmp_path / "reached").exists()
    assert_same_bits(found, A @ B)
    assert report.faulty == ()
    if how != "frozen":
        until(lambda: address not in client.nthreads())


def test_the_result_does_not_lie_on_a_worker_that_froze_after_its_work(client, worker_0_goes_first, monkeypatch):
    tile(monkeypatch, 1, 15, 31, 38)

    def freeze_at_the_end(event):
        if event.tiles_done == event.tiles:
            freeze(pid)
            threading.Event().wait(0.02)  # so that its last answer is no longer fresh

    with thawed_afterwards(client) as (address, pid):
        result = rsmatmul.dask.matmul(lazy(A), lazy(B), progress=freeze_at_the_end)
        assert [address] not in map(list, client.who_has(result).values())
        assert_same_bits(np.concatenate(client.gather(list(dict(result.dask).values()))), A @ B)


def test_a_result_that_freezes_with_its_worker_is_made_up_for_and_takes_no_thread(client, worker_0_goes_first):
    def freeze_once_it_has_multiplied(event):
        if event.worker == 0 and state(pid) != "T":
            freeze(pid)

    def threads_in_use():
        return client.run(lambda dask_worker: dask_worker.state.executing_count, workers=addresses(client)[1:])

    with thawed_afterwards(client) as (_, pid):
        keywords = {"split": (2, 1), "inject": dict.fromkeys((1, 2, 3), Delay(0.2))}
        result = rsmatmul.dask.matmul(lazy(A), lazy(B), progress=freeze_once_it_has_multiplied, **keywords)
        until(lambda: not any(threads_in_use().values()))
    assert_same_bits(result.compute(), A @ B)


def test_a_chunk_that_only_a_lost_worker_holds_is_named_with_it(client, monkeypatch):
    with thawed_afterwards(client) as (address, pid):
        a = da.from_delayed(client.scatter(A, workers=[address], hash=False), A.shape, A.dtype)
        freeze(pid)
        until(lambda: address in silent_workers(client))
        with pytest.raises(rs.NotEnoughResults, match=f"Only {address} holds"):
            product(client, a, timeout=0.5)
        wait = WorkerPool.wait
        monkeypatch.setattr(
            WorkerPool, "wait", lambda pool: (state(pid) == "T" and os.kill(pid, signal.SIGKILL), wait(pool))
        )
        with pytest.raises(rs.NotEnoughResults, match=f"lost with {address}"):
            product(client, a)


def test_a_lost_chunk_of_the_result_is_not_computed_again_unchecked(client):
    result = rsmatmul.dask.matmul(lazy(A), lazy(B))
    (chunk,) = distributed.futures_of(result)
    (holder,) = client.who_has([chunk])[chunk.key]
    os.kill(client.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)
    until(lambda: chunk.status == "error")
    with pytest.raises(RuntimeError, match="lost with its worker"):
        result.compute()


def test_a_chunk_of_the_result_moves_off_a_retiring_worker(client, tmp_path):
    result = rsmatmul.dask.matmul(lazy(A), lazy(B))
    ((holder,),) = client.who_has(result).values()
    with retiring(client, holder, tmp_path):
        (tmp_path / "reached").touch()
        until(lambda: holder not in client.nthreads())
    assert_same_bits(result.compute(), A @ B)


def test_a_worker_that_joins_is_used(client):
    found, report = product(client, inject={0: Crash(), 1: Hang(), 2: Hang(), 3: Hang()}, retries=9)
    assert_same_bits(found, A @ B)
    assert (report.used, report.reasons[0]) == ((4,), "has left the Dask cluster")


@pytest.mark.parametrize("trouble", ["lies", "fails", "freezes"])
def test_an_idle_worker_takes_the_place_of_one_that_is_of_no_use(client, trouble):
    with thawed_afterwards(client) as (_, pid):
        inject = {"lies": {0: Garbage()}, "fails": {0: complain, 1: complain}, "freezes": {}}[trouble]
        if trouble == "freezes":
            freeze(pid)
        found, report = product(client, workers=2, scheme="uncoded", inject=inject, timeout=30)
    assert_same_bits(found, A @ B)
    assert (report.verified, report.workers > 2) == (True, True)
