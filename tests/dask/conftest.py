"""These fixtures give a real Dask cluster, and steer which of its workers gets a step."""

import pytest

from rsmatmul.dask.pool import WorkerPool

from tests.dask import faults
from tests.dask.cluster import WORKERS
from tests.support.harness import dask_client


@pytest.fixture(scope="module")
def shared_client():
    with dask_client(WORKERS) as client:
        yield client


@pytest.fixture
def client(shared_client):
    """Every test finds four healthy workers."""
    yield shared_client
    shared_client.wait_for_workers(WORKERS, timeout=60)
    shared_client.run(faults.heal)


@pytest.fixture
def worker_0_goes_first(monkeypatch):
    """Prefer worker 0, so that it has a part in every step."""
    idle = WorkerPool.idle_worker

    def favouring(pool, excluded, rank=lambda worker: 0):
        return idle(pool, excluded, lambda worker: (worker != 0, rank(worker)))

    monkeypatch.setattr(WorkerPool, "idle_worker", favouring)
