"""A Dask client serves as `cluster=`, whatever its state and whatever happens to its workers."""

import asyncio
import os
import sys
import threading
from functools import partial

import distributed
import numpy as np
import pytest

import rsmatmul as rs
import rsmatmul.dask
from rsmatmul.transports import dask_tasks as transport

from tests.dask.cluster import (
    WORKERS,
    A,
    B,
    addresses,
    assert_same_bits,
    freeze,
    product,
    retiring,
    thawed_afterwards,
)
from tests.support.harness import Gate, run, until

pytestmark = pytest.mark.cluster


def test_an_idle_worker_takes_a_lost_ones_stored_share(client, tmp_path):
    with rs.DaskCluster(client) as cluster, cluster.store(A, split=(3, 1), workers=3) as stored:
        lost, idle = addresses(client)[0], addresses(client)[3]
        with retiring(client, lost, tmp_path):
            (tmp_path / "reached").touch()
            until(lambda: lost not in client.nthreads())
            found, report = stored.matmul(B, return_report=True)
    assert_same_bits(found, A @ B)
    assert report.addresses[0] == idle


def test_a_slow_scatter_is_still_stored_and_a_frozen_worker_is_not_waited_for(client, monkeypatch):
    scatter, polls = client.scatter, threading.Semaphore(0)
    poll = transport._DaskSession.poll

    def counting_silences(*arguments):
        if (arrival := poll(*arguments)) is None:
            polls.release(WORKERS)
        return arrival

    def after_a_silence(things, **keywords):
        if isinstance(things[0], np.ndarray):
            polls.acquire()
        return scatter(things, **keywords)

    monkeypatch.setattr(transport._DaskSession, "poll", counting_silences)
    monkeypatch.setattr(client, "scatter", after_a_silence)
    keywords = {"split": (3, 1), "modulus": 251}
    with thawed_afterwards(client, 3) as (_, pid), rs.DaskCluster(client) as cluster:
        freeze(pid)
        with cluster.store(A, **keywords) as stored:
            monkeypatch.undo()
            assert stored.matmul(B[:, 0], return_report=True)[1].bytes_sent == 3 * len(B)


# ---- The client ----


def test_the_client_need_not_be_the_default_one(client):
    script = f"""
import dask.array as da, distributed, numpy as np, rsmatmul as rs, rsmatmul.dask
with distributed.Client({client.scheduler.address!r}, set_as_default=False) as client:
    print(rs.matmul([[2]], [[3]], cluster=client).item())
    a = da.ones((1, 4), dtype=int)
    print(client.compute(rsmatmul.dask.matmul(a, a.T, client)).result().item())
    try:
        rsmatmul.dask.matmul(a, a.T)
    except ValueError as error:
        print(error)
"""
    done = run(sys.executable, "-c", script)
    assert done.stdout.startswith("6\n4\nthere is no current Dask client"), done.stderr


def test_an_asynchronous_client_is_served_from_another_thread_only(client):
    calls = [partial(rs.matmul, A, B), lambda cluster: product(cluster)[0]]

    async def main():
        async with distributed.Client(client.scheduler.address, asynchronous=True, set_as_default=False) as own:
            for call in calls:
                with pytest.raises(TypeError, match=r"asyncio\.to_thread"):
                    call(cluster=own)
                assert_same_bits(await asyncio.to_thread(call, cluster=own), A @ B)

    asyncio.run(main())


def test_a_needed_worker_that_is_retired_is_missed(client, tmp_path):
    keywords = {"cluster": client, "split": (2, 2), "inject": {0: Gate(tmp_path)}, "timeout": 60}
    with retiring(client, address := addresses(client)[0], tmp_path), pytest.raises(rs.NotEnoughResults) as caught:
        rs.matmul(A, B, **keywords)
    assert caught.value.report.reasons[0] == "has left the Dask cluster"
    until(lambda: address not in client.nthreads())


def test_a_fork_does_not_inherit_a_transfer(client, monkeypatch):
    rs.matmul(A, B, cluster=client)
    sending, condition = transport._transfers[os.getpid()]
    with condition, monkeypatch.context() as child:
        sending.update(addresses(client))
        child.setattr(transport, "os", type("Child", (), {"getpid": staticmethod(lambda: -1)}))
        try:
            assert_same_bits(rs.matmul(A, B, cluster=client, timeout=30), A @ B)
        finally:
            sending.clear()


def test_a_thread_that_cannot_start_is_told_of(client, monkeypatch):
    start = threading.Thread.start

    def refuse(thread):
        if thread.name.startswith("rsmatmul"):
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(OSError, match="ulimit"):
        rs.matmul(A, B, cluster=client)
