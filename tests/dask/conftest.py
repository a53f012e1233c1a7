"""These fixtures give a real Dask cluster, and steer which of its workers gets a step."""

import pytest

from rsmatmul.dask.pool import WorkerPool

from tests.dask import faults
from tests.dask.cluster import WORKERS, silent_workers
from tests.support.harness import dask_client, until


def make_healthy(client):
    """Wait until all workers are connected and send heartbeats, and remove the faults that a test has planted."""
    client.wait_for_workers(WORKERS, timeout=60)
    client.run(faults.heal)  # A new worker imports the package here, and sends no heartbeat meanwhile.
    until(lambda: not silent_workers(client))


@pytest.fixture(scope="module")
def shared_client():
    with dask_client(WORKERS) as client:
        make_healthy(client)
        yield client


@pytest.fixture
def client(shared_client):
    """Every test finds four healthy workers."""
    yield shared_client
    make_healthy(shared_client)


@pytest.fixture
def worker_0_goes_first(monkeypatch):
    """Prefer worker 0, so that it has a part in every step."""
    idle = WorkerPool.idle_workers

    def favouring(pool, excluded, rank=lambda worker: 0):
        return idle(pool, excluded, lambda worker: (worker != 0, rank(worker)))

    monkeypatch.setattr(WorkerPool, "idle_workers", favouring)
