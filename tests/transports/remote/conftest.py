import pytest

from tests.support.hosts import Worker, keys_in, started


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    """Give a folder with the keys of a master and of 127.0.0.1."""
    return keys_in(tmp_path_factory.mktemp("keys"), "127.0.0.1").parent


@pytest.fixture(scope="session")
def master_key(keys):
    return keys / "master.pem"


@pytest.fixture(scope="session")
def worker_key(keys):
    return keys / "127.0.0.1.pem"


@pytest.fixture(scope="session")
def honest(worker_key):
    """Give two workers that no test harms."""
    with started(Worker(worker_key), Worker(worker_key)) as workers:
        yield workers
