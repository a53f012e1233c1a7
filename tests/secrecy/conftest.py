import pytest

import rsmatmul as rs
from rsmatmul.master import dispatcher


@pytest.fixture(scope="package")
def processes():
    with rs.ProcessCluster(4) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def storing_waits_for_every_worker(monkeypatch):
    """A worker that was slow would get its share with the first product, and the tests compare what is sent when."""
    monkeypatch.setattr(dispatcher, "_STORING_SECONDS", 600)
