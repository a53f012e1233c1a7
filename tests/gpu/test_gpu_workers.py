"""Workers on a GPU pass the suite of every back end, alone and beside workers on the CPU."""

import os

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.adversary import Garbage

from tests.project import manual
from tests.project.test_manual import broken_promises
from tests.support.harness import ROOT, on_mpi, rsmatmul
from tests.support.hosts import injectable_cluster
from tests.support.oracles import assert_same, exact_product, fraction_product
from tests.transports import suite

BACKENDS = {
    "threads": lambda: rs.ThreadCluster(6, device="cuda"),
    "processes": lambda: rs.ProcessCluster(6, device="cuda"),
    "remote": lambda: injectable_cluster(6, ("cuda", "cpu", "cuda:0")),
}
SCENARIOS = suite.ANYWHERE + suite.STORING + suite.SECRET


@pytest.fixture(
    scope="module", params=[pytest.param(name, marks=[pytest.mark.cluster] * (name != "threads")) for name in BACKENDS]
)
def cluster(request, gpu):
    with BACKENDS[request.param]() as opened:
        yield opened


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_suite(cluster, scenario, tmp_path):
    scenario(cluster, tmp_path)


@pytest.mark.cluster
def test_a_killed_process_is_replaced_by_one_on_the_gpu(gpu, tmp_path):
    with BACKENDS["processes"]() as cluster:
        suite.a_killed_worker_is_an_erasure(cluster, tmp_path)
        assert suite.job(cluster, audit=True).used == tuple(range(6))
    assert gpu is None or len({pid for pid, _ in gpu.cards_by_process()} - {os.getpid()}) >= 7


@pytest.mark.cluster
def test_suite_on_mpi(gpu):
    names = [scenario.__name__ for scenario in SCENARIOS]
    done = on_mpi("launch", 7, suite.__file__, *names, env=os.environ | {"SUITE_DEVICE": "cuda"})
    assert (done.returncode, "passed" in done.stdout) == (0, True), done.stdout + done.stderr


def test_every_kind_of_number_has_the_exact_product(gpu, rng):
    a, b = rng.standard_normal((2, 3, 19, 19))
    assert_same(rs.matmul(a, b, device="cuda"), fraction_product(a, b).astype(float))
    for x in (a.astype(np.float32), a + 1j * b, np.where(a > 2, np.inf, a)):
        on_cpu, on_gpu = (rs.matmul(x, b, nan_policy="propagate", device=device) for device in ("cpu", "cuda"))
        assert on_gpu.tobytes() == on_cpu.tobytes()
    a, b = rng.integers(-(2**63), 2**63, (2, 21, 21))
    for modulus in (None, 2, 256, 65537, 2**61 - 1, 2**63 - 25, 2**64, 10**30):
        assert_same(rs.matmul(a, b, modulus=modulus, dtype=object, device="cuda"), exact_product(a, b, modulus))
    assert_same(rs.convolve(a[0] >> 40, b[0] >> 40, device="cuda"), np.convolve(a[0] >> 40, b[0] >> 40))


@pytest.mark.parametrize("backend", ["threads", "processes", pytest.param("mpi", marks=pytest.mark.cluster)])
def test_the_command(gpu, tmp_path, backend):
    np.save(tmp_path / "a.npy", suite.A[:40, :40])
    flags = "--device", "cuda", "--backend", backend, "--split", "1x1", "--workers", 2
    used_before = gpu and gpu.cards_by_process()
    done = rsmatmul("multiply", "a.npy", "a.npy", "-o", "c.npy", *flags, cwd=tmp_path, isolated=backend == "mpi")
    assert done.returncode == 0, done.stderr
    assert np.array_equal(np.load(tmp_path / "c.npy"), suite.A[:40, :40] @ suite.A[:40, :40])
    assert gpu is None or len(gpu.cards_by_process()) - len(used_before) == (1 if backend == "threads" else 2)


def test_a_secret_with_a_liar(gpu, rng):
    a, b = rng.integers(-128, 128, (2, 200, 200), np.int8)
    keywords = {"secret": "both", "workers": 9, "inject": {0: Garbage()}, "audit": True, "return_report": True}
    product, report = rs.matmul(a, b, split=(2, 1), device="cuda", **keywords)
    assert np.array_equal(product, a.astype(int) @ b)
    assert report.faulty == (0,)


def test_the_manual(gpu, tmp_path):
    page = ROOT / "docs" / "gpu.md"
    assert broken_promises(page, manual.blocks(page, "python"), tmp_path) == {}
