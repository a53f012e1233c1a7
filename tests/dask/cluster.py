"""These are the operands and helpers of the tests on one real Dask cluster."""

import os
import signal
import threading
from contextlib import contextmanager

import dask.array as da
import numpy as np

import rsmatmul.dask
from rsmatmul.dask.step_sizes import StepSizing
from rsmatmul.engine.regions import Sizes
from rsmatmul.transports.dask_cluster import heartbeat_timeout, list_workers

from tests.support.harness import Gate, state, until
from tests.support.oracles import fraction_product

WORKERS = 4
_rng = np.random.default_rng(11)
A, B = _rng.integers(-999, 999, (45, 31)), _rng.integers(-999, 999, (31, 38))
X, Y = _rng.standard_normal((26, 14)), _rng.standard_normal((14, 24))
XY = fraction_product(X, Y).astype(float)


def addresses(client):
    return sorted(client.nthreads())


def silent_workers(client):
    """Return the addresses that a call would take to be frozen, since their heartbeats are overdue."""
    return [address for address, info in list_workers(client).items() if info.silence >= heartbeat_timeout(WORKERS)]


def lazy(array, chunks=17):
    return da.from_array(array, chunks=chunks, name=False)


def product(client, a=A, b=B, **keywords):
    """Return a product's values and its report. The timeout only turns a hang into a failure."""
    a, b = (x if isinstance(x, da.Array) else lazy(x) for x in (a, b))
    result, report = rsmatmul.dask.matmul(a, b, client, return_report=True, **{"timeout": 60} | keywords)
    values = result.compute(scheduler=client)
    assert (result.shape, result.dtype) == (values.shape, values.dtype)
    return values, report


def assert_same_bits(found, wanted):
    assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
    assert found.tolist() == wanted.tolist() if found.dtype == object else found.tobytes() == wanted.tobytes()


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
