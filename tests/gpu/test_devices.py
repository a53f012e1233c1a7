"""Workers get the GPU that was asked for, and keep their shares there. One that cannot says why in a line."""

import gc
import os
import re
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.field.kernels.cuda import cuda_kernel

from tests.support.harness import on_mpi, rsmatmul, run, until
from tests.support.hosts import Worker, keys_in, started

A = np.arange(400).reshape(20, 20)
FULL = {"taken": (1 << 30) - 1000}
UNUSABLE = {
    "none": ({"count": 0}, OSError, r"no GPU can be used here \(cudaErrorNoDevice.*nvidia-smi"),
    "old": ({"capability": [6, 1]}, OSError, r"cuda:0 \(Emulated GPU\).* 6\.1 is too old.* 7\.5"),
    "full": (FULL, MemoryError, r"cuda:0 \(Emulated GPU\) is full \(1 kB are free"),
    "wrong": ({"miscounts": True}, OSError, "gave a wrong answer to a small test"),
    "spoilt": ({"error": "cudaErrorIllegalAddress: oh\nno"}, OSError, r"\(cudaErrorIllegalAddress: oh\).*start the"),
}


def assert_one_line(text, pattern):
    assert len(text.splitlines()) == 1, text
    assert re.search(pattern, text), text


@pytest.mark.parametrize("state", UNUSABLE)
def test_a_gpu_that_cannot_be_used_is_an_error_and_is_tried_again(emulator, state):
    settings, kind, pattern = UNUSABLE[state]
    emulator.set(**settings)
    for start, expected in [
        (lambda: rs.matmul(A, A, device="cuda"), kind),
        (lambda: rs.ThreadCluster(2, device="cuda"), kind),
        (lambda: rs.ProcessCluster(1, device="cuda"), OSError),
    ]:
        with pytest.raises(expected) as caught:
            start()
        assert_one_line(str(caught.value), pattern)
    emulator.set()
    assert np.array_equal(rs.matmul(A, A, device="cuda"), A @ A)


@pytest.mark.parametrize("backend", ["threads", "processes", pytest.param("mpi", marks=pytest.mark.cluster)])
def test_the_command_says_it_in_one_line(emulator, tmp_path, backend):
    emulator.set(count=2)
    np.save(tmp_path / "a.npy", A)
    flags = "--device", "cuda:2", "--backend", backend, "--split", "1x1", "--workers", 2
    done = rsmatmul("multiply", "a.npy", "a.npy", *flags, cwd=tmp_path, isolated=backend == "mpi")
    assert (done.returncode, done.stdout) == (2, "")
    ours = [line for line in done.stderr.splitlines() if backend != "mpi" or "cuda" in line or "Traceback" in line]
    assert_one_line("\n".join(ours), "there is no cuda:2, since the last GPU here is cuda:1")


def test_without_cupy_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ImportError) as caught:
        rs.matmul(A, A, device="cuda")
    assert_one_line(str(caught.value), r"needs cupy.*'cuda' extra")


def test_the_cpu_imports_none_of_it():
    script = "import sys, rsmatmul as rs; rs.matmul([[1]], [[1]]); print([x for x in sys.modules if 'cuda' in x])"
    assert run(sys.executable, "-c", script).stdout == "[]\n"


@pytest.mark.parametrize("device", ["gpu", "CUDA", "cuda:", "cuda:-1", "cuda:0,1", "cpu:0", "", 0, b"cuda"])
def test_what_is_no_device_is_refused(device):
    for start in (rs.ThreadCluster, rs.ProcessCluster, lambda _, device: rs.matmul(A, A, device=device)):
        with pytest.raises(ValueError if isinstance(device, str) else TypeError, match="device must be 'cpu', 'cuda'"):
            start(1, device=device)


def test_a_call_cannot_move_a_clusters_workers(emulator):
    with rs.ThreadCluster(2) as on_cpu, rs.ThreadCluster(2, device="cuda") as on_gpu, ThreadPoolExecutor(1) as pool:
        for cluster, own, other in [(on_cpu, "cpu", "cuda"), (pool, "cpu", "cuda"), (on_gpu, "cuda", "cpu")]:
            assert np.array_equal(rs.matmul(A, A, cluster=cluster, device=own), A @ A)
            with pytest.raises(ValueError, match="cannot move a cluster's workers"):
                rs.matmul(A, A, cluster=cluster, device=other)
    for flags in (["--backend", "dask"], ["--hosts", "127.0.0.1:1", "--key", "master.pem"]):
        assert_one_line(rsmatmul("multiply", "a.csv", "b.csv", "--device", "cuda", *flags).stderr, "--device")


@pytest.mark.parametrize("trouble", [FULL, {"error": "cudaErrorLaunchTimeout: too long"}], ids=["full", "error"])
@pytest.mark.parametrize("make", [rs.ThreadCluster, rs.ProcessCluster])
def test_trouble_in_a_task_is_a_missing_result_and_the_worker_goes_on(emulator, rng, make, trouble):
    a = rng.integers(0, 251, (200, 200))
    with make(1, device="cuda") as cluster:
        address = cluster.health[0].address
        emulator.set(**trouble)
        with pytest.raises(rs.NotEnoughResults) as caught:
            rs.matmul(a, a, modulus=251, cluster=cluster)
        assert_one_line(str(caught.value), r"cuda:0 \(Emulated GPU\) (is full|failed \(cudaErrorLaunchTimeout)")
        assert "start the worker again" not in str(caught.value)
        emulator.set()
        assert np.array_equal(rs.matmul(a, a, modulus=251, cluster=cluster), a @ a % 251)
        assert cluster.health[0].address == address


def test_a_card_that_goes_wrong_later_is_caught_as_any_liar(emulator):
    with rs.ThreadCluster(3, device="cuda") as cluster:
        emulator.set(miscounts=True)
        with pytest.raises(rs.CorruptionDetected):
            rs.matmul(A, A, cluster=cluster)


def test_a_hosts_workers_take_its_gpus_in_turn(emulator):
    emulator.set(count=2)
    with rs.ProcessCluster(3, device="cuda") as cluster:
        pids = [int(cluster.health[worker].address.split()[1]) for worker in range(3)]
    assert emulator.cards_by_process() == sorted(zip(pids, (0, 1, 0), strict=True))
    for device, cards in [("cuda:1", [1]), ("cuda", [0, 1])]:
        with rs.ThreadCluster(2, device=device) as cluster:
            rs.matmul(A, A, cluster=cluster, audit=True)
        assert [card for pid, card in emulator.cards_by_process() if pid == os.getpid()] == cards


@pytest.mark.cluster
def test_mpi_ranks_take_gpus_in_turn_and_may_stay_on_the_cpu(emulator, tmp_path):
    emulator.set(count=2)
    script = """
    import numpy as np, rsmatmul as rs
    from mpi4py import MPI

    with rs.MPICluster(masters=2, device="cpu" if MPI.COMM_WORLD.rank == 5 else "cuda") as cluster:
        if cluster is not None:
            assert [name == "cuda" for name in cluster._transport.kernels()] == [True, True, True, False]
            a = np.arange(400).reshape(20, 20) / 7
            own = np.split(a, 2)[cluster.masters.rank]
            with cluster.store(cluster.part(own), split=(2, 1)) as stored:
                product, report = stored.matmul(cluster.part(own), audit=True, return_report=True)
            assert np.array_equal(product, rs.matmul(own, a)) and len(report.used) == 4
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    done = on_mpi("launch", 6, tmp_path / "script.py")
    assert done.returncode == 0, done.stderr
    assert sorted(card for _, card in emulator.cards_by_process()) == [0, 0, 1]


def test_stored_shares_stay_on_the_card_until_they_are_released(emulator, rng):
    a, vector, cupy = rng.standard_normal((400, 400)), rng.standard_normal(400), emulator.cupy
    with rs.ThreadCluster(3, device="cuda") as cluster:
        stored = cluster.store(a, split=(2, 1))
        cupy.traffic.clear()
        product, report = stored.matmul(vector, audit=True, return_report=True)
        assert np.array_equal(product, rs.matmul(a, vector))
        assert report.bytes_sent <= cupy.traffic["up"] < 2 * report.bytes_sent
        with_shares = cupy.used_bytes()
        stored.release()
        until(lambda: gc.collect() >= 0 and with_shares - cupy.used_bytes() >= 3 * 200 * 400 * 20)


def test_the_masters_budget_counts_the_pinned_memory_of_its_threads(emulator, rng, monkeypatch):
    a = rng.integers(0, 251, (600, 600))
    assert rs.matmul(a, a, modulus=251, device="cuda", memory="30MB", return_report=True)[1].tiles == 1
    monkeypatch.setattr(cuda_kernel, "staging_bytes", lambda: 30_000_000)
    with pytest.raises(MemoryError, match="memory= leaves"):
        rs.matmul(a, a, modulus=251, device="cuda", memory="30MB")


def test_a_fork_does_not_share_its_parents_kernel(emulator, monkeypatch):
    parents = cuda_kernel.kernel_on(None, 0)
    assert cuda_kernel.kernel_on(0, 1) is parents
    monkeypatch.setattr(os, "getpid", lambda: 1)
    assert cuda_kernel.kernel_on(None, 0) is not parents


def test_info_shows_the_gpus(emulator):
    emulator.set(count=2, capability=[7, 0])
    card = "(Emulated GPU), 1.07 GB, compute capability 7.0, which is too old"
    assert f"GPUs      cuda:0 {card}\n          cuda:1 {card}\n" in rsmatmul("info").stdout
    emulator.set(count=0)
    assert "GPUs      none: no GPU can be used here" in rsmatmul("info").stdout


@pytest.mark.cluster
def test_a_remote_worker_keeps_its_shares_and_its_memory_and_outlives_a_full_card(emulator, tmp_path, rng):
    key, own_key = keys_in(tmp_path, "127.0.0.1"), tmp_path / "127.0.0.1.pem"
    for flags, pattern in [(("cuda:1",), "no cuda:1"), (("cuda", "--memory", "5MB"), "the GPU's transfers take")]:
        done = rsmatmul("worker", "--key", own_key, "--listen", "127.0.0.1:0", "--device", *flags)
        assert done.returncode == 2
        assert_one_line(done.stderr, pattern)

    a = rng.integers(0, 251, (1000, 1000))
    with (
        started(Worker(own_key, "--device", "cuda", "--memory", "12MB")) as (worker,),
        rs.RemoteCluster([worker.address], key) as cluster,
    ):
        worker.logged(r"on cuda:0 \(Emulated GPU\)")
        with cluster.store(a, modulus=251) as stored:
            assert np.array_equal(stored @ a[0], a @ a[0] % 251)
            # Only a share that is on the card already leaves room for this product.
            emulator.set(taken=1 << 30)
            assert np.array_equal(stored @ a[1], a @ a[1] % 251)
            with pytest.raises(rs.NotEnoughResults, match="is full"):
                rs.matmul(a[:500], a[0], modulus=251, cluster=cluster)
        assert_one_line(worker.log[worker.logged("task 4 of .* failed").start() :], "is full")
        emulator.set()
        assert np.array_equal(rs.matmul(a[:500], a[0], modulus=251, cluster=cluster), a[:500] @ a[0] % 251)
        with pytest.raises(rs.NotEnoughResults, match=r"stored shares and connections take 9\.\d+ MB"):
            rs.matmul(np.tile(a, (5, 1)), a[0], modulus=251, cluster=cluster)
