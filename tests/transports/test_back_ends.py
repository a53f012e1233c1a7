"""Every back end that runs from this process passes the one suite. `test_mpi.py` runs it on MPI."""

import gc
import multiprocessing
import os
import signal
import threading
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.runtime import threads
from rsmatmul.transports.interface import Assignment

from tests.support.harness import dask_client, until
from tests.support.hosts import injectable_cluster
from tests.transports import suite


@contextmanager
def dask_cluster():
    with dask_client(6) as client, rs.DaskCluster(client) as cluster:
        cluster.client = client
        yield cluster


BACKENDS = {
    "threads": lambda: rs.ThreadCluster(6),
    "processes": lambda: rs.ProcessCluster(6),
    "remote": lambda: injectable_cluster(6),
    "dask": dask_cluster,
    "thread pool": lambda: ThreadPoolExecutor(3),
    "process pool": lambda: ProcessPoolExecutor(3, multiprocessing.get_context("spawn")),
}


def backends(*names):
    return [pytest.param(name, marks=[pytest.mark.cluster] * (name in ("dask", "remote"))) for name in names]


@pytest.fixture(scope="module")
def cluster(request):
    with BACKENDS[request.param]() as opened:
        yield opened


# pytest lets tests share a cluster that has the same place in their lists.
@pytest.mark.parametrize("scenario", suite.ANYWHERE)
@pytest.mark.parametrize("cluster", backends(*BACKENDS), indirect=True)
def test_suite(cluster, scenario, tmp_path):
    scenario(cluster, tmp_path)


@pytest.mark.parametrize("scenario", suite.STORING)
@pytest.mark.parametrize("cluster", backends("threads", "processes", "remote", "dask"), indirect=True)
def test_storing(cluster, scenario, tmp_path):
    scenario(cluster, tmp_path)


@pytest.mark.parametrize("scenario", suite.SECRET)
@pytest.mark.parametrize("cluster", backends("threads", "processes", "remote"), indirect=True)
def test_secrets(cluster, scenario, tmp_path):
    scenario(cluster, tmp_path)


@pytest.mark.parametrize("scenario", suite.DEADLY)
@pytest.mark.parametrize("backend", backends("processes", "dask", "remote"))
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


def test_a_thread_that_outlives_its_call_puts_no_share_back_after_release(monkeypatch):
    is_encoded, is_released, shares, task = threading.Event(), threading.Event(), [], Assignment.task

    def slow_on_worker_1(assignment, kept=()):
        encoded = task(assignment, kept)
        if assignment.worker == 1:
            shares.append(weakref.ref(encoded.shares[0]))
            is_encoded.set()
            is_released.wait()
        return encoded

    def after_worker_1(result):
        is_encoded.wait()
        return result

    def interrupt(event):
        raise KeyboardInterrupt

    def is_freed():
        gc.collect()
        return shares[0]() is None

    a = np.arange(8).reshape(4, 2)
    with rs.ThreadCluster(3) as cluster, threads.limited(3):
        stored = cluster.store(a, split=(2, 1))
        monkeypatch.setattr(Assignment, "task", slow_on_worker_1)
        inject = dict.fromkeys(range(3), after_worker_1)
        with pytest.raises(KeyboardInterrupt):  # floats need shares that the workers do not have yet
            stored.matmul([0.5, 0.25], inject=inject, progress=interrupt)
        stored.release()
        is_released.set()
        until(is_freed, 20)
