"""The one suite, over every back end that runs from this process. `test_mpi.py` runs it on MPI."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import rsmatmul as rs

import cluster_suite as suite
from harness import dask_client, until


@contextmanager
def dask_cluster():
    with dask_client(6) as client, rs.DaskCluster(client) as cluster:
        cluster.client = client
        yield cluster


BACKENDS = {
    "threads": lambda: rs.ThreadCluster(6),
    "processes": lambda: rs.ProcessCluster(6),
    "dask": dask_cluster,
    "thread pool": lambda: ThreadPoolExecutor(3),
    "process pool": lambda: ProcessPoolExecutor(3, multiprocessing.get_context("spawn")),
}


def backends(*names):
    return [pytest.param(name, marks=[pytest.mark.cluster] * (name == "dask")) for name in names]


@pytest.fixture(scope="module")
def cluster(request):
    with BACKENDS[request.param]() as opened:
        yield opened


@pytest.mark.parametrize(
    ("cluster", "scenario"),
    [
        pytest.param(name, scenario, marks=[pytest.mark.cluster] * (name == "dask"))
        for name in BACKENDS
        for scenario in suite.ANYWHERE + suite.STORING * ("pool" not in name)
    ],
    indirect=["cluster"],
    scope="module",
)
def test_suite(cluster, scenario, tmp_path):
    scenario(cluster, tmp_path)


@pytest.mark.parametrize("scenario", suite.DEADLY)
@pytest.mark.parametrize("backend", backends("processes", "dask"))
def test_real_failures(backend, scenario, tmp_path):
    with BACKENDS[backend]() as cluster:
        try:
            scenario(cluster, tmp_path)
        finally:
            if backend == "dask" and (tmp_path / "pid").exists():  # Dask's own shutdown would wait for it
                os.kill(int((tmp_path / "pid").read_text()), signal.SIGCONT)


@pytest.mark.cluster
def test_a_dask_client_is_a_cluster_and_nothing_is_left_on_it():
    def tasks():
        return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    with dask_client(3) as client:
        product, report = rs.matmul(suite.A, suite.B, cluster=client, return_report=True)
        assert np.array_equal(product, suite.TRUTH)
        assert sorted(report.addresses.values()) == sorted(client.nthreads())
        until(lambda: tasks() == 0)
        stored = rs.DaskCluster(client).store(suite.A)
        assert tasks() > 0
        stored.release()
        until(lambda: tasks() == 0)


def test_a_broken_executor_loses_its_workers():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(os._exit, 1).exception()
        with pytest.raises(rs.NotEnoughResults, match="BrokenProcessPool"):
            suite.job(pool)
