"""`rsmatmul.dask.matmul`, and a Dask client as `cluster=`, on one real cluster of four workers."""

import asyncio
import gc
import itertools
import os
import signal
import sys
import threading
from contextlib import contextmanager, nullcontext
from fractions import Fraction
from functools import partial

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Collude, Crash, Delay, Garbage, Hang, Malformed
from rsmatmul.engine.regions import Sizes

from harness import Gate, complain, dask_client, run, state, until
from tiling_support import true_wide_product, wide_floats

pytestmark = pytest.mark.cluster
dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

import dask_faults  # noqa: E402

import rsmatmul.dask  # noqa: E402
from rsmatmul.dask.pool import WorkerPool  # noqa: E402
from rsmatmul.dask.step_sizes import StepSizing  # noqa: E402
from rsmatmul.transports import dask_internals  # noqa: E402
from rsmatmul.transports import dask_tasks as transport  # noqa: E402

WORKERS = 4
_rng = np.random.default_rng(11)
A, B = _rng.integers(-999, 999, (45, 31)), _rng.integers(-999, 999, (31, 38))
X, Y = _rng.standard_normal((26, 14)), _rng.standard_normal((14, 24))
_fractions = np.vectorize(Fraction, otypes=[object])
XY = (_fractions(X) @ _fractions(Y)).astype(float)


@pytest.fixture(scope="module")
def shared_client():
    with dask_client(WORKERS) as client:
        yield client


def task_count(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


@pytest.fixture
def client(shared_client):
    """Every test finds four healthy workers."""
    yield shared_client
    shared_client.wait_for_workers(WORKERS, timeout=60)
    shared_client.run(dask_faults.heal)


def addresses(client):
    return sorted(client.nthreads())


def lazy(array, chunks=17):
    return da.from_array(array, chunks=chunks, name=False)


def product(client, a=A, b=B, **keywords):
    """The values and the report. The timeout only turns a hang into a failure."""
    a, b = (x if isinstance(x, da.Array) else lazy(x) for x in (a, b))
    result, report = rsmatmul.dask.matmul(a, b, client, return_report=True, **{"timeout": 60} | keywords)
    values = result.compute(scheduler=client)
    assert (result.shape, result.dtype) == (values.shape, values.dtype)
    return values, report


def assert_same_bits(found, wanted):
    assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
    assert found.tolist() == wanted.tolist() if found.dtype == object else found.tobytes() == wanted.tobytes()


@pytest.fixture
def worker_0_goes_first(monkeypatch):
    """So that it has a part in every step."""
    idle = WorkerPool.idle_worker

    def favouring(pool, excluded, rank=lambda worker: 0):
        return idle(pool, excluded, lambda worker: (worker != 0, rank(worker)))

    monkeypatch.setattr(WorkerPool, "idle_worker", favouring)


@pytest.fixture
def all_are_idle_after_the_survey(monkeypatch):
    """No survey gets a spare try, so the workers that were told to misbehave are sure to get shares."""
    is_straggling = WorkerPool.is_straggling
    monkeypatch.setattr(
        WorkerPool, "is_straggling", lambda pool, x, *rest: x.step.name != "survey" and is_straggling(pool, x, *rest)
    )


def tile(monkeypatch, *sizes):
    monkeypatch.setattr(StepSizing, "job_sizes", lambda *_: Sizes(*sizes))


@contextmanager
def thawed_afterwards(client, worker=0):
    address = addresses(client)[worker]
    pid = client.run(os.getpid, workers=[address])[address]
    try:
        yield address, pid
    finally:
        if state(pid) == "T":
            os.kill(pid, signal.SIGCONT)


def freeze(pid):
    os.kill(pid, signal.SIGSTOP)
    until(lambda: state(pid) == "T")


@contextmanager
def retiring(client, address, folder):
    """Retire a worker once it has reached the gate. Afterwards another takes its place."""
    name = client.run(lambda dask_worker: dask_worker.name, workers=[address])[address]

    def retire():
        until((folder / "reached").exists)
        client.retire_workers([address])

    thread = threading.Thread(target=retire)
    thread.start()
    try:
        yield
    finally:
        thread.join()
        Gate(folder).open()
        client.cluster.worker_spec.update(client.cluster.new_worker_spec())  # first, so that it gets another name
        del client.cluster.worker_spec[name]
        client.cluster.scale(WORKERS)


# ---- Numbers and shapes ----

_WIDE = 2.0 ** _rng.integers(-1000, 1000, 14)
_SPECIAL = X.copy()
_SPECIAL[0, 0], _SPECIAL[20, 3] = np.nan, np.inf
CASES = {
    "booleans": (A > 0, B > 0, {}),
    "int8": (A.astype(np.int8), B.astype(">i2"), {"dtype": np.int32}),
    "a prime": (A, B, {"modulus": 65521, "split": (2, 2)}),
    "any modulus": (A, B, {"modulus": 10**30}),
    "python integers": (A.astype(object) * 10**25, B, {}),
    "float16": (X.astype(np.float16), Y.astype(np.float32), {}),
    "complex": (X + 1j * X[::-1], Y, {"split": (2, 1), "inner": 2}),
    "precision": (X, Y, {"precision": 12}),
    "balanced": (X * _WIDE, Y / _WIDE[:, None], {}),
    "not finite": (_SPECIAL, Y, {"nan_policy": "propagate"}),
    "matrix and vector": (A, B[:, 0], {}),
    "vector and matrix": (X[0], Y, {}),
    "two vectors": (A[0], B[:, 0], {}),
    "stacks": (A[:12, :6].reshape(2, 1, 6, 6), B[:18, :5].reshape(3, 6, 5), {}),
    "no terms": (X[:, :0], Y[:0], {}),
    "no rows": (A[:0], B, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_bits_are_those_of_matmul(client, case):
    a, b, keywords = CASES[case]
    found, report = product(client, a, b, **keywords)
    assert_same_bits(np.asarray(found), np.asarray(rs.matmul(a, b, **keywords)))
    assert (report.verified, report.faulty) == (True, ())


@pytest.mark.parametrize("scheme", ["polynomial", "uncoded", "replication", "mds", "product", "random"])
def test_every_scheme_survives_a_liar(client, scheme, all_are_idle_after_the_survey):
    found, report = product(client, scheme=scheme, split=(2, 2), inject={2: BitFlip()})
    assert_same_bits(found, A @ B)
    assert (report.scheme, report.split, report.faulty) == (scheme, (2, 2), (2,))
    assert report.addresses == dict(enumerate(addresses(client)))


@pytest.mark.parametrize("persisted", [False, True])
@pytest.mark.parametrize("cancels", [False, True])
def test_leading_bits_give_the_bits_of_the_exact_product(client, monkeypatch, cancels, persisted):
    a, b = wide_floats(cancels)
    all_primes = rs.matmul(a, b, audit=True, return_report=True)[1].moduli
    tile(monkeypatch, 1, 60, 25, 130)
    operands = [client.persist(lazy(x, 50)) if persisted else lazy(x, 50) for x in (a, b)]
    found, report = product(client, *operands, inject={1: BitFlip()})
    assert_same_bits(found, true_wide_product(cancels))
    assert (len(report.moduli) < len(all_primes) / 2) != cancels
    assert (report.tiles, set(report.faulty) <= {1}) == (2, True)


def test_one_worker_that_computes_undecided_entries_wrongly_is_outvoted(client, worker_0_goes_first, monkeypatch):
    monkeypatch.setattr(WorkerPool, "is_straggling", lambda *_: False)  # so that it is heard
    client.run(dask_faults.skip_undecided_entries, workers=addresses(client)[:1])
    a, b = wide_floats(False)
    found, report = product(client, lazy(a, 50), lazy(b, 50))
    assert_same_bits(found, true_wide_product(False))
    assert report.faulty == (0,)


def test_a_finite_field_comes_back_as_one(client):
    galois = pytest.importorskip("galois")
    a, b = galois.GF2(A[:5, :4] % 2), galois.GF2(B[:4, :3] % 2)  # any other field would be compiled on each worker
    left, right = (da.from_array(x, chunks=-1, asarray=False, name=False, meta=x[:0, :0]) for x in (a, b))
    result = rsmatmul.dask.matmul(left, right, workers=1)
    twice = result.map_blocks(lambda chunk: np.asarray(chunk + chunk), meta=np.empty((0, 0), np.uint8))
    values, zeros = client.gather(client.compute([result, twice], workers=addresses(client)[:1]))
    assert values.tolist() == (A[:5, :4] @ B[:4, :3] % 2).tolist()
    assert not zeros.any()


def test_tiles_and_chunks_need_not_meet(client, monkeypatch):
    tile(monkeypatch, 1, 20, 9, 13)
    events = []
    a, b = lazy(X, ((1, 0, 20, 5), (3, 11))), lazy(Y.T, (5, 14)).T
    found, report = product(client, a, b, split=(1, 2), progress=events.append)
    assert_same_bits(found, XY)
    assert 0 < report.error_bound < 1e-14
    assert (report.tiles, events[-1].tiles_done, events[-1].tiles) == (4, 4, 4)


def test_a_stack_is_cut_into_tiles(client, monkeypatch):
    tile(monkeypatch, 2, 4, 6, 5)
    a, b, _ = CASES["stacks"]
    found, report = product(client, lazy(a, 4), lazy(b, 2))
    assert_same_bits(found, a @ b)
    assert report.tiles == 8


def test_large_jobs_are_cut_until_the_workers_are_busy(client, monkeypatch):
    assert product(client)[1].tiles == 1
    monkeypatch.setattr("rsmatmul.dask.step_sizes._SMALL_PRODUCT", 1)
    assert product(client)[1].tiles == 2


@pytest.mark.parametrize("split", [(1, 1), (2, 2)])
def test_a_window_is_converted_in_slabs(client, split):
    client.run(dask_faults.narrow_the_slabs)
    a, b = X * _WIDE, Y / _WIDE[:, None]
    found, _ = product(client, a, b, split=split)
    assert_same_bits(found, rs.matmul(a, b))


def test_decoding_leaves_a_lone_result_as_it_was(client, monkeypatch, worker_0_goes_first):
    """Its holder finishes the tile before the other worker is asked to."""
    tile(monkeypatch, 1, 26, 7, 24)
    idle = WorkerPool.idle_worker
    monkeypatch.setattr(WorkerPool, "idle_worker", lambda pool, *given: None if pool.running else idle(pool, *given))
    found, report = product(client, X, Y)
    assert_same_bits(found, XY)
    assert report.faulty == ()


def test_graphs_of_any_kind_are_read(client):
    random = da.random.default_rng(1).integers(-9, 9, (20, 12), chunks=7)
    held = client.persist(lazy(B[:12]))
    scale = client.scatter(3, hash=False)
    scaled = held.map_blocks(lambda chunk, factor: chunk * factor, scale, meta=B[:0, :0])
    found, _ = product(client, random - random.max(), scaled)
    values = random.compute(scheduler=client)
    assert_same_bits(found, (values - values.max()) @ (3 * B[:12]))


def test_arrays_from_a_p2p_rechunk(client):
    rows, columns = (lazy(A, (3, -1)).rechunk((-1, 4), method="p2p"), lazy(B, (-1, 3)).rechunk((4, -1), method="p2p"))
    assert_same_bits(product(client, rows + 0, columns)[0], A @ B)
    assert_same_bits(product(client, rows, rows.T)[0], A @ A.T)
    assert_same_bits(rs.matmul(rows, columns, memory="1MB"), A @ B)


def test_a_chunk_that_only_one_worker_may_read(client):
    address = addresses(client)[2]

    def only_there(chunk):
        assert distributed.get_worker().address == address
        return chunk

    with dask.annotate(workers=[address]):
        a = lazy(A).map_blocks(only_there, meta=A[:0, :0])
    assert_same_bits(product(client, a + 0)[0], A @ B)


def test_whatever_dask_itself_multiplies_is_taken(client):
    xarray = pytest.importorskip("xarray")
    unknown = lazy(A)[lazy(A)[:, 0] > 0]
    for a, b, wanted in [
        (A, lazy(B), A @ B),
        (lazy(A), B[:, 0].tolist(), A @ B[:, 0]),
        (xarray.DataArray(lazy(A)), xarray.DataArray(B), A @ B),
        (unknown, lazy(B), A[A[:, 0] > 0] @ B),
        (unknown.T, unknown, A[A[:, 0] > 0].T @ A[A[:, 0] > 0]),
    ]:
        assert_same_bits(rsmatmul.dask.matmul(a, b, verify=None).compute(), wanted)
    assert np.isnan(unknown.shape[0])


def test_the_result_is_an_operand_and_nothing_else_is_left(client, request):
    gc.collect()  # earlier tests' results
    until(lambda: task_count(client) == 0)
    gc.disable()
    request.addfinalizer(gc.enable)
    square = rsmatmul.dask.matmul(lazy(A), lazy(A).T, inject={1: Hang()})
    until(lambda: task_count(client) == 1)
    assert_same_bits(product(client, square, square)[0], A @ A.T @ A @ A.T)
    del square
    until(lambda: task_count(client) == 0)
    until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()))


def test_an_interrupted_call_leaves_nothing(client):
    def interrupt(event):
        raise KeyboardInterrupt

    before = task_count(client)
    with pytest.raises(KeyboardInterrupt) as caught:
        product(client, split=(2, 2), progress=interrupt)
    until(lambda: task_count(client) <= before)
    assert caught.traceback  # which still holds the call's frames


def test_each_step_keeps_to_the_budget(client, tmp_path):
    zarr = pytest.importorskip("zarr")
    values = _rng.standard_normal((400, 400))
    zarr.create_array(tmp_path / "a", data=values, chunks=(100, 100))
    a = da.from_zarr(tmp_path / "a")
    product(client, a, a[:, :1])  # the imports are no part of it
    client.run(dask_faults.record_peaks)
    found, report = product(client, a, a, memory="8MB")
    assert_same_bits(found, rs.matmul(values, values))
    assert report.tiles > 1
    assert 1e6 < max(client.run(dask_faults.highest_peak).values()) < 8e6


# ---- Bad input ----


@pytest.mark.parametrize(
    ("a", "b", "keywords", "error", "words"),
    [
        (_SPECIAL[1:], Y, {}, ValueError, r"a\[19, 3\] is inf"),
        (A * 2**50, B * 2**50, {}, OverflowError, "int64"),
        (X.astype(object), Y, {}, TypeError, "has the type object but holds floats"),
        (np.ma.masked_less(A, 0), B, {}, TypeError, "masked entries"),
        (A, A, {}, ValueError, "as many columns"),
        (A, B, {"memory": 1000}, MemoryError, "raise memory="),
        (A, B, {"inject": {4: Hang()}}, ValueError, "the workers are 0 to 3"),
        (A, B, {"out": np.empty(1)}, TypeError, "does not take out="),
        (A, B, {"verify": False}, TypeError, "does not take verify="),
        (A, B, {"colour": 1}, TypeError, "unexpected keyword argument 'colour'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(client, a, b, keywords, error, words):
    with pytest.raises(error, match=words):
        product(client, a, b, **keywords)


def test_only_dask_arrays_and_clients_are_taken(client):
    with pytest.raises(TypeError, match="a must be a Dask array, or else b"):
        rsmatmul.dask.matmul(A, B)
    with pytest.raises(TypeError, match=r"must be a distributed\.Client"):
        rsmatmul.dask.matmul(lazy(A), lazy(B), "localhost")


def test_an_operand_that_changes_after_its_survey_is_refused(client, tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", A)
    a = da.map_blocks(partial(np.load, tmp_path / "a.npy"), chunks=((45,), (31,)), meta=A[:0, :0])
    monkeypatch.setattr(
        StepSizing, "job_sizes", lambda *_: np.save(tmp_path / "a.npy", A << 20) or Sizes(1, 45, 31, 38)
    )
    with pytest.raises(ValueError, match="a changed while it was read"):
        product(client, a)


def test_an_operand_that_differs_on_every_worker_accuses_nobody(client):
    a = lazy(A).map_blocks(lambda chunk: chunk + os.getpid(), meta=A[:0, :0])
    with pytest.raises(rs.CorruptionDetected, match="all disagree in surveying a") as caught:
        product(client, a)
    assert caught.value.report.faulty == ()


def test_rsmatmul_itself_does_not_import_dask():
    done = run(sys.executable, "-c", "import rsmatmul, sys; print({'dask', 'distributed'} & set(sys.modules))")
    assert done.stdout == "set()\n"


# ---- Wrong workers ----


@pytest.mark.parametrize("step", dask_faults.ARITHMETIC)
def test_one_faulty_worker_is_outvoted_at_any_step(client, step, worker_0_goes_first, monkeypatch):
    tile(monkeypatch, 1, 26, 7 if step == "adding" else 14, 24)
    monkeypatch.setattr(WorkerPool, "is_straggling", lambda *_: False)  # so that it is heard
    client.run(dask_faults.corrupt, step, workers=addresses(client)[:1])
    found, report = product(client, X, Y, split=(2, 1))
    assert_same_bits(found, XY)
    assert report.faulty == (0,)


@pytest.mark.parametrize("lie", [Garbage(), Malformed(), Collude(), lambda result: result + np.uint64(2**63)])
def test_spare_shares_need_no_retries(client, lie, all_are_idle_after_the_survey):
    found, report = product(client, split=(2, 1), inject={1: lie, 3: Hang()}, retries=0)
    assert_same_bits(found, A @ B)
    assert (report.faulty, report.second_tries) == ((1,), 0)
    assert 3 in report.missing


def test_colluders_answer_from_one_polynomial(client, tmp_path, all_are_idle_after_the_survey):
    def saving(result):
        np.save(tmp_path / f"{os.getpid()}.npy", result)
        until(lambda: len(list(tmp_path.iterdir())) >= 3)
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
def test_an_uncoded_share_gets_a_second_try(client, trouble, all_are_idle_after_the_survey):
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
def test_too_many_failures_raise(client, keywords, error, words, all_are_idle_after_the_survey):
    with pytest.raises(error, match=words) as caught:
        product(client, scheme="uncoded", split=(2, 2), **keywords)
    assert not caught.value.report.verified


def test_two_workers_find_a_fault_but_cannot_place_it(client):
    client.run(dask_faults.corrupt, "rounding", workers=addresses(client)[:1])
    with pytest.raises(rs.CorruptionDetected, match="all disagree in decoding and rounding") as caught:
        product(client, X, Y, workers=2)
    assert caught.value.report.faulty == ()


def test_one_worker_alone_is_not_verified(client):
    found, report = product(client, workers=1)
    assert_same_bits(found, A @ B)
    assert (report.verified, report.workers) == (False, 1)
    client.run(dask_faults.corrupt, "decoding", workers=addresses(client)[:1])
    with pytest.raises(rs.CorruptionDetected, match="the decoded product fails"):
        product(client, workers=1)


# ---- Lost workers ----


@pytest.fixture(scope="module")
def from_zarr(tmp_path_factory):
    zarr, folder = pytest.importorskip("zarr"), tmp_path_factory.mktemp("zarr")
    for name, values in (("a", A), ("b", B)):
        zarr.create_array(folder / name, data=values, chunks=(20, 20))
    return da.from_zarr(folder / "a"), da.from_zarr(folder / "b")


@pytest.mark.parametrize("step", ["SurveyStep", "MultiplyStep", "FinishStep"])
@pytest.mark.parametrize("how", ["frozen", "killed", "retired"])
def test_a_worker_may_be_lost_at_any_step(client, from_zarr, how, step, worker_0_goes_first, tmp_path, monkeypatch):
    is_straggling = WorkerPool.is_straggling
    monkeypatch.setattr(
        WorkerPool, "is_straggling", lambda *given: (tmp_path / "reached").exists() and is_straggling(*given)
    )
    with thawed_afterwards(client) as (address, _):
        client.run(dask_faults.stop_at, step, how, tmp_path, workers=[address])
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
        with pytest.raises(rs.NotEnoughResults, match=f"Only {address} holds"):
            product(client, a, timeout=2.5)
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


def test_an_idle_worker_takes_a_lost_ones_stored_share(client, tmp_path):
    with rs.DaskCluster(client) as cluster, cluster.store(A, split=(3, 1), workers=3) as stored:
        lost, idle = addresses(client)[0], addresses(client)[3]
        with retiring(client, lost, tmp_path):
            (tmp_path / "reached").touch()
            until(lambda: lost not in client.nthreads())
            found, report = stored.matmul(B, return_report=True)
    assert_same_bits(found, A @ B)
    assert report.addresses[0] == idle


def test_a_slow_scatter_is_still_stored_and_a_frozen_worker_is_not_waited_for(client, monkeypatch):
    scatter, polls = client.scatter, threading.Semaphore(0)
    poll = transport._DaskSession.poll

    def counting_silences(*arguments):
        if (arrival := poll(*arguments)) is None:
            polls.release(WORKERS)
        return arrival

    def after_a_silence(things, **keywords):
        if isinstance(things[0], np.ndarray):
            polls.acquire()
        return scatter(things, **keywords)

    monkeypatch.setattr(transport._DaskSession, "poll", counting_silences)
    monkeypatch.setattr(client, "scatter", after_a_silence)
    keywords = {"split": (3, 1), "modulus": 251}
    with thawed_afterwards(client, 3) as (_, pid), rs.DaskCluster(client) as cluster:
        freeze(pid)
        with cluster.store(A, **keywords) as stored:
            monkeypatch.undo()
            assert stored.matmul(B[:, 0], return_report=True)[1].bytes_sent == 3 * len(B)


# ---- Other versions of Dask ----


def test_a_dask_whose_workers_exchange_data_in_another_way_is_named(client):
    client.run(dask_faults.change_the_exchange_of_data)
    with pytest.raises(RuntimeError, match=f"workers of distributed {distributed.__version__}; install a version"):
        product(client)


def test_a_scheduler_that_answers_in_another_form_is_asked_through_the_client(client):
    class Changed:
        class scheduler:
            async def gather(keys):
                return "something else"

        gather = staticmethod(client.gather)

    assert client.sync(dask_internals.gather_alone, Changed, client.submit(abs, -7)) == 7


# ---- The client ----


def test_the_client_need_not_be_the_default_one(client):
    script = f"""
import dask.array as da, distributed, numpy as np, rsmatmul as rs, rsmatmul.dask
with distributed.Client({client.scheduler.address!r}, set_as_default=False) as client:
    print(rs.matmul([[2]], [[3]], cluster=client).item())
    a = da.ones((1, 4), dtype=int)
    print(client.compute(rsmatmul.dask.matmul(a, a.T, client)).result().item())
    try:
        rsmatmul.dask.matmul(a, a.T)
    except ValueError as error:
        print(error)
"""
    done = run(sys.executable, "-c", script)
    assert done.stdout.startswith("6\n4\nthere is no current Dask client"), done.stderr


def test_an_asynchronous_client_is_served_from_another_thread_only(client):
    calls = [partial(rs.matmul, A, B), lambda cluster: product(cluster)[0]]

    async def main():
        async with distributed.Client(client.scheduler.address, asynchronous=True, set_as_default=False) as own:
            for call in calls:
                with pytest.raises(TypeError, match=r"asyncio\.to_thread"):
                    call(cluster=own)
                assert_same_bits(await asyncio.to_thread(call, cluster=own), A @ B)

    asyncio.run(main())


def test_a_needed_worker_that_is_retired_is_missed(client, tmp_path):
    keywords = {"cluster": client, "split": (2, 2), "inject": {0: Gate(tmp_path)}, "timeout": 60}
    with retiring(client, address := addresses(client)[0], tmp_path), pytest.raises(rs.NotEnoughResults) as caught:
        rs.matmul(A, B, **keywords)
    assert caught.value.report.reasons[0] == "has left the Dask cluster"
    until(lambda: address not in client.nthreads())


def test_a_fork_does_not_inherit_a_transfer(client, monkeypatch):
    rs.matmul(A, B, cluster=client)
    sending, condition = transport._transfers[os.getpid()]
    with condition, monkeypatch.context() as child:
        sending.update(addresses(client))
        child.setattr(transport, "os", type("Child", (), {"getpid": staticmethod(lambda: -1)}))
        try:
            assert_same_bits(rs.matmul(A, B, cluster=client, timeout=30), A @ B)
        finally:
            sending.clear()


def test_a_thread_that_cannot_start_is_told_of(client, monkeypatch):
    start = threading.Thread.start

    def refuse(thread):
        if thread.name.startswith("rsmatmul"):
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(OSError, match="ulimit"):
        rs.matmul(A, B, cluster=client)
