"""`rsmatmul.dask.matmul` gives the bits of `rsmatmul.matmul`, on one real cluster of four workers."""

import gc
from functools import partial

import dask
import dask.array as da
import distributed
import numpy as np
import pytest

import rsmatmul as rs
import rsmatmul.dask
from rsmatmul.adversary import BitFlip, Hang
from rsmatmul.dask.pool import WorkerPool
from rsmatmul.dask.step_sizes import StepSizing
from rsmatmul.engine.regions import Sizes

from tests.dask import faults
from tests.dask.cluster import XY, A, B, X, Y, _rng, addresses, assert_same_bits, lazy, product, tile
from tests.support.harness import until
from tests.support.tiling import true_wide_product, wide_floats

pytestmark = pytest.mark.cluster


def task_count(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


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
def test_a_window_is_converted_in_batches(client, split):
    client.run(faults.narrow_the_batches)
    a, b = X * _WIDE, Y / _WIDE[:, None]
    found, _ = product(client, a, b, split=split)
    assert_same_bits(found, rs.matmul(a, b))


def test_decoding_leaves_a_lone_result_as_it_was(client, monkeypatch, worker_0_goes_first):
    """The result's holder finishes the tile before the other worker is asked to."""
    tile(monkeypatch, 1, 26, 7, 24)
    idle = WorkerPool.idle_workers
    monkeypatch.setattr(WorkerPool, "idle_workers", lambda pool, *given: [] if pool.running else idle(pool, *given)[:1])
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
    client.run(faults.record_peaks)
    found, report = product(client, a, a, memory="8MB")
    assert_same_bits(found, rs.matmul(values, values))
    assert report.tiles > 1
    assert 1e6 < max(client.run(faults.highest_peak).values()) < 8e6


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


def test_labels_are_aligned_or_refused(client):
    xarray = pytest.importorskip("xarray")
    a = xarray.DataArray([[1, 2], [3, 4]], dims=["i", "k"], coords={"k": ["p", "q"]}).chunk()
    b = xarray.DataArray([100, 1], [("k", ["q", "p"])])
    for right in (b, b.chunk(), b.to_series()):
        assert rsmatmul.dask.matmul(a, right, client).compute().tolist() == [201, 403]
    with pytest.raises(ValueError, match="label 'p'"):
        rsmatmul.dask.matmul(a, b.assign_coords(k=["q", "r"]), client)
    with pytest.raises(ValueError, match="transpose"):
        rsmatmul.dask.matmul(a.T, b, client)
