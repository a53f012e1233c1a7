"""This fixture gives real worker processes."""

import pytest

import rsmatmul as rs


@pytest.fixture(scope="module")
def processes():
    with rs.ProcessCluster(3) as cluster:
        yield cluster
