"""A call keeps to its memory budget, and one that cannot is refused before any work."""

import gc
import resource
import sys
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import rsmatmul as rs
from rsmatmul.adversary import Garbage
from rsmatmul.caching import cache
from rsmatmul.codes.schemes import dealt_scheme, make_scheme
from rsmatmul.engine import plan
from rsmatmul.engine.regions import Sizes
from rsmatmul.engine.tiling import best_tiling
from rsmatmul.master import call
from rsmatmul.master.dispatcher import Dispatcher

from tests.support.harness import peak_of, run
from tests.support.hosts import injectable_cluster
from tests.support.oracles import assert_same
from tests.support.tiling import Sliced, operands, true_product


@pytest.mark.parametrize("kind", ["floats", "complex", "integers", "prime", "wide modulus"])
@pytest.mark.parametrize("shape", [(300, 300, 300), (4, 40_000, 4), (12_000, 4, 4)], ids=["square", "long", "tall"])
def test_the_budget_is_kept(kind, shape):
    a, b, keywords = operands(kind, *shape)
    expected, untiled = peak_of(lambda: rs.matmul(a, b, split=(2, 2), **keywords))
    budget, out = max(untiled // 3, 2_000_000), np.empty_like(expected)
    _, peak = peak_of(lambda: rs.matmul(a, b, split=(2, 2), memory=budget, out=out, **keywords))
    assert peak <= budget
    assert np.array_equal(out, expected)


@pytest.mark.parametrize(
    "backend",
    [
        lambda: rs.ProcessCluster(3),
        lambda: ThreadPoolExecutor(2),
        pytest.param(lambda: injectable_cluster(3), marks=pytest.mark.cluster),
    ],
)
def test_the_budget_is_kept_with_remote_workers_and_a_result_in_memory(backend):
    a, b, _ = operands("floats", 400, 400, 400)
    keywords = {"split": (2, 1), "workers": 3, "inject": {0: Garbage()}, "return_report": True}
    with backend() as cluster:
        rs.matmul(a[:9], b[:, :9], cluster=cluster, **keywords)
        (product, report), peak = peak_of(lambda: rs.matmul(a, b, cluster=cluster, memory="12MB", **keywords))
    assert peak <= 12e6
    assert np.array_equal(product, rs.matmul(a, b))
    assert (report.used, report.tiles > 1) == ((1, 2), True)


@pytest.mark.parametrize("dtype", [np.uint16, np.int32, np.int64])
def test_the_budget_is_kept_with_a_result_of_residues_in_any_type(rng, dtype):
    a, budget = rng.integers(0, 65521, (2000, 4)), 2000**2 * (np.dtype(dtype).itemsize + 6)
    product, peak = peak_of(lambda: rs.matmul(a, a.T, modulus=65521, dtype=dtype, split=(2, 2), memory=budget))
    assert (peak <= budget, product.dtype, np.array_equal(product, a @ a.T % 65521)) == (True, dtype, True)


@pytest.mark.parametrize(("split", "tile"), [((16, 1), (2048, 512)), ((1, 16), (512, 2048)), ((4, 4), (1024, 1024))])
def test_tiles_repeat_least_the_side_that_each_worker_is_sent_whole(split, tile):
    model = mock.Mock(entry_bytes=1000, peak_array_bytes=lambda job, _: job.rows * job.columns)
    model.problem.scheme = dealt_scheme(make_scheme("polynomial", split, None), 4)
    model.peak_scratch_bytes.return_value = 0
    whole, chunks = Sizes(1, 2048, 2048, 2048), Sizes(1, 512, 512, 512)
    job = best_tiling(model, whole, 1024**2, chunks)
    assert (job.rows, job.columns) == tile


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_large_job_simply_runs_under_a_limit_on_the_process():
    """The limit counts all that the C loops allocate too. Untiled, the job would take over 100 MB."""
    code = f"""
import resource, numpy as np, rsmatmul as rs
from threadpoolctl import threadpool_limits
threadpool_limits(1)
x = np.random.default_rng(0).standard_normal((200_000, 16))
rs.matmul(x[:99].T, x[:99])
rough = x.T @ x
used = int(open("/proc/self/status").read().split("VmData:")[1].split()[0]) * 1024
resource.setrlimit({resource.RLIMIT_DATA}, (used + 40_000_000,) * 2)
print(np.allclose(rs.matmul(x.T, x), rough, rtol=1e-12, atol=1e-9))
"""
    done = run(sys.executable, "-c", code)
    assert done.stdout.strip() == "True", done.stderr


@pytest.mark.parametrize(("length", "memory"), [(1000, 600_000), (20_000, 8_000_000)])
def test_a_convolution_runs_within_a_small_budget(rng, length, memory):
    x = rng.integers(0, 1000, length)
    rs.convolve(x, x)
    with threadpool_limits(1):
        result, peak = peak_of(rs.convolve, x, x, memory=memory)
    assert (np.array_equal(result, np.convolve(x, x)), peak <= memory) == (True, True)


def test_what_cannot_fit_is_refused_before_any_work():
    a = np.ones((400, 400))
    with pytest.raises(MemoryError, match=r"400 x 400 result takes 1,280 kB.*out="):
        rs.matmul(a, a, memory="1MB")
    with pytest.raises(MemoryError, match=r"smallest tile.*raise memory="):
        rs.matmul(a[:9], a[:, :9], memory="5kB")
    with pytest.raises(MemoryError, match="convolution is not cut"):
        rs.convolve(a.ravel(), a.ravel(), memory="5MB")
    column = np.ones((3_000_000, 1), np.int8)
    with pytest.raises(MemoryError, match="3000000 x 3000000"):
        rs.matmul(column, column.T)


@pytest.mark.parametrize("kind", ["floats", "integers"])
def test_a_large_matrix_times_a_vector_goes_by_rows_and_reads_the_vector_once(kind):
    class Changing(Sliced):
        def __getitem__(self, window):
            values = self.values[window]
            self.values = -self.values if values.size else self.values
            return values

    a, b, _ = operands(kind, 2200, 2000, 1)
    product, report = rs.matmul(a, Changing(b[:, 0]), return_report=True)
    assert report.tiles == 5
    assert_same(product[::500], true_product(a[::500], b[:, 0]))


@pytest.fixture
def jobs(monkeypatch):
    """Give a list that grows by one for each job that is started."""
    started, start = [], Dispatcher.start
    monkeypatch.setattr(Dispatcher, "start", lambda *given, **more: started.append(None) or start(*given, **more))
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


def test_calls_that_are_alike_share_their_plan(monkeypatch, rng):
    monkeypatch.setattr(call, "plannable_memory", lambda is_small_call: 1 << 30)
    a = rng.integers(1, 9, (2, 30, 30))
    with rs.ThreadCluster(3) as cluster, cluster.store(a[0]) as stored:
        for product in (partial(rs.matmul, a[0]), stored.matmul):
            cache.clear()
            product(a[1])
            with mock.patch.object(plan, "MasterMemory", side_effect=AssertionError("it was planned again")):
                assert_same(product(-a[1]), -a[0] @ a[1])


def test_a_plan_that_is_kept_keeps_no_data():
    operand, out = Sliced(np.ones((3, 3))), Sliced(np.ones((3, 3)))
    rs.matmul(operand, operand, out=out)
    references = weakref.ref(operand), weakref.ref(out)
    del operand, out
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def cancelling(rng):
    """Return operands whose leading bits decide nothing, and whose full width takes many primes."""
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
