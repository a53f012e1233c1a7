"""A call is served by a Dask cluster that has no workers when it begins, or is refused with advice."""

import dask.array as da
import numpy as np
import pytest

import rsmatmul as rs
import rsmatmul.dask

from tests.support.harness import dask_client, until
from tests.support.oracles import assert_same

pytestmark = pytest.mark.cluster

A = np.arange(36).reshape(6, 6)


def on_the_cluster(client, **keywords):
    result, report = rsmatmul.dask.matmul(da.from_array(A, 3), A, client, return_report=True, **keywords)
    return result.compute(), report


def from_here(client, **keywords):
    return rs.matmul(A, A, cluster=client, split=(2, 1), return_report=True, **keywords)


@pytest.mark.parametrize("call", [on_the_cluster, from_here])
def test_an_adaptive_cluster_grows_for_a_call_and_shrinks_after_it(call):
    with dask_client(0) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=2)
        found, report = call(client, timeout=90)
        assert_same(found, A @ A)
        assert (report.verified, report.workers) == (True, 2)
        until(lambda: not client.nthreads())


@pytest.mark.parametrize("call", [on_the_cluster, from_here])
def test_a_cluster_that_starts_no_workers_is_refused_with_advice_that_works(call, monkeypatch):
    with dask_client(0) as client:
        with pytest.raises(rs.NotEnoughResults, match="had no workers within the timeout"):
            call(client, timeout=0.1)
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=r"call its scale\(3\)"):  # noqa: PT012
            patch.setattr("rsmatmul.transports.dask_cluster.GRACE_SECONDS", 0)
            call(client)
        client.cluster.scale(2)
        assert_same(call(client, timeout=90)[0], A @ A)
