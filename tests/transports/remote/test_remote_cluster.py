"""Hosts come and go, and none of them holds the master up."""

import os
import re
import socket
import sys
import threading
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.transports.links.session import LinkedSession
from rsmatmul.transports.remote import link as remote_link

from tests.support.harness import rsmatmul, run, until
from tests.support.hosts import Worker, keys_in, started

pytestmark = pytest.mark.cluster

A, B = np.random.default_rng(2).integers(-999, 999, (2, 60, 60))
# This is more than the buffers between a master and a worker can hold.
LONG = np.ones((1, 40_000_000), np.uint8)


def job(cluster, **keywords):
    product, report = rs.matmul(A, B, cluster=cluster, return_report=True, **{"split": (1, 1)} | keywords)
    assert np.array_equal(product, A @ B)
    return report


@pytest.fixture
def closed_ports():
    """Give three addresses at which nothing listens, and at which nothing else can begin to."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(3)]
        for bound in sockets:
            bound.bind(("127.0.0.1", 0))
        yield [f"127.0.0.1:{bound.getsockname()[1]}" for bound in sockets]


@pytest.fixture
def victim(worker_key):
    with started(Worker(worker_key)) as (worker,):
        yield worker


@pytest.fixture
def cluster(honest, victim, master_key):
    with rs.RemoteCluster([honest[0].address, victim.address], master_key) as opened:
        job(opened, audit=True)
        yield opened


def test_a_host_that_is_down_at_the_start_is_used_once_it_is_up(honest, victim, master_key):
    victim.kill()
    with rs.RemoteCluster([honest[0].address, victim.address], master_key) as cluster:
        assert job(cluster, audit=True).missing == (1,)
        # A job that does not wait for the next try to connect still gives the cause.
        assert job(cluster).reasons == {1: f"{victim.address} refused the connection, so no worker listens there"}
        assert cluster.health[1].dead == 2
        victim.start().ready()
        assert job(cluster, split=(2, 1)).used == (0, 1)


def test_a_worker_that_was_killed_gets_its_stored_share_again(cluster, victim):
    def bytes_sent():
        product, report = stored.matmul(B[0], return_report=True)
        assert np.array_equal(product, A @ B[0] % 65521)
        return report.bytes_sent

    stored, query_bytes = cluster.store(A, modulus=65521, split=(2, 1)), 2 * 2 * 60
    assert bytes_sent() == query_bytes
    victim.kill()
    with pytest.raises(rs.NotEnoughResults, match=victim.address):
        bytes_sent()
    victim.start().ready()
    assert [bytes_sent(), bytes_sent()] == [query_bytes + 2 * 30 * 60, query_bytes]


@pytest.mark.parametrize("call", [partial(job, audit=True), lambda cluster, split: cluster.store(A, split=split)])
def test_too_few_hosts_are_each_listed_with_their_cause(call, closed_ports, honest, master_key):
    hosts = [*closed_ports, honest[0].address]
    with rs.RemoteCluster(hosts, master_key) as cluster, pytest.raises(rs.NotEnoughResults) as caught:
        call(cluster, split=(3, 1))
    assert str(caught.value).splitlines()[1:] == [
        f"  worker {worker}: {address} refused the connection, so no worker listens there"
        for worker, address in enumerate(closed_ports)
    ]


def test_connecting_early_leaves_nothing_that_would_pass_for_silence(honest, master_key):
    with rs.RemoteCluster([honest[0].address], master_key) as cluster:
        session = cluster._transport.open()
        with session.lease:
            session.kernels(1, 1, deadline=0)
            until(lambda: cluster._transport.links[0].is_connected and not cluster._transport.links[0].awaits_reply)
        session.close()
    assert not session._arrivals


def test_a_frozen_worker_is_given_up_and_used_again(honest, victim, master_key, monkeypatch):
    with monkeypatch.context() as hasty, rs.RemoteCluster([victim.address], master_key) as cluster:
        hasty.setattr(remote_link, "_PING_SECONDS", 0.5)
        hasty.setattr(remote_link, "_SILENCE_SECONDS", 1.5)
        job(cluster)
        hasty.undo()
        victim.freeze()
        with pytest.raises(rs.NotEnoughResults, match="frozen or cut off"):
            job(cluster)
        victim.thaw()
        job(cluster)


@pytest.fixture
def patient(monkeypatch):
    """Keep the master from ever giving a worker up, so that only not waiting for it lets a test end."""
    monkeypatch.setattr(remote_link, "_SILENCE_SECONDS", 3600)
    monkeypatch.setattr(remote_link, "_CONNECTING_SECONDS", 3600)


def test_what_a_frozen_worker_no_longer_needs_is_not_sent(patient, cluster, victim):
    victim.freeze()
    assert rs.matmul(LONG, LONG.T, modulus=251, split=(1, 1), cluster=cluster).item() == LONG.size % 251
    assert [message.kind.name for message in cluster._transport.links[1]._outbox] == ["CANCEL"]
    victim.thaw()
    assert job(cluster, split=(2, 1)).used == (0, 1)


def test_a_slow_worker_gets_its_stored_share_once_without_being_waited_for(patient, cluster, victim):
    victim.freeze()
    stored = cluster.store(LONG, modulus=251, split=(1, 1))
    assert stored.matmul(LONG[0], return_report=True)[1].used == (0,)
    victim.thaw()
    report = stored.matmul(LONG[0], audit=True, return_report=True)[1]
    assert (report.used, report.bytes_sent) == ((0, 1), 2 * LONG.size)


def test_a_released_share_stops_on_its_way(patient, cluster, victim):
    victim.freeze()
    stored, link = cluster.store(LONG, modulus=251, split=(1, 1)), cluster._transport.links[1]
    assert len(link._outbox) > 50
    stored.release()
    until(lambda: len(link._outbox) == 2)
    victim.thaw()
    job(cluster, audit=True)
    cluster.close()
    victim.logged("0 B of shares freed")


@pytest.mark.parametrize("ending", ["cluster.close()", "pass", "raise KeyboardInterrupt"])
def test_frozen_workers_hold_up_neither_closing_nor_the_exit(ending, honest, victim, master_key):
    script = f"""if True:
        import os, signal, socket, numpy as np, rsmatmul as rs
        from rsmatmul.transports.remote import link as remote_link
        remote_link._SILENCE_SECONDS = remote_link._CONNECTING_SECONDS = 3600
        silent = socket.create_server(("127.0.0.1", 0))
        hosts = ["{honest[0].address}", "{victim.address}", f"127.0.0.1:{{silent.getsockname()[1]}}"]
        cluster = rs.RemoteCluster(hosts, "{master_key}")
        rs.matmul([[1]], [[1]], cluster=cluster, workers=2, audit=True)
        os.kill({victim.process.pid}, signal.SIGSTOP)
        stored = cluster.store(np.ones((1, 20_000_000), np.uint8), modulus=251, split=(1, 1))
        print(rs.matmul([[2]], [[3]], cluster=cluster, split=(1, 1)), "GRPC_VERBOSITY" in os.environ)
        {ending}
    """
    done = run(sys.executable, "-c", script)
    assert done.stdout == "[[6]] False\n"
    if "raise" in ending:
        assert (done.returncode, done.stderr.splitlines()[-1]) == (-2, "KeyboardInterrupt")
    else:
        assert (done.returncode, done.stderr) == (0, "")


def test_closing_leaves_no_thread_and_no_socket(honest, master_key):
    def open_and_close():
        with rs.RemoteCluster([worker.address for worker in honest], master_key) as cluster:
            job(cluster, audit=True)
        return len(os.listdir("/proc/self/fd"))

    threads = set(threading.enumerate())
    descriptors = open_and_close()
    for _ in range(5):
        open_and_close()
    until(lambda: set(threading.enumerate()) <= threads and len(os.listdir("/proc/self/fd")) <= descriptors)


def test_a_call_that_starts_as_the_cluster_closes_raises(master_key, monkeypatch):
    def close_and_submit(session, assignments):
        cluster.close()
        submit(session, assignments)

    submit, cluster = LinkedSession.submit, rs.RemoteCluster(["127.0.0.1"], master_key)
    monkeypatch.setattr(LinkedSession, "submit", close_and_submit)
    with pytest.raises(ValueError, match="closed"):
        job(cluster)


def test_a_fork_cannot_use_the_cluster_and_does_not_harm_it(honest, master_key):
    script = f"""if True:
        import os, rsmatmul as rs
        with rs.RemoteCluster(["{honest[0].address}"], "{master_key}") as cluster:
            stored = cluster.store([[2]], modulus=7)
            if os.fork() == 0:
                try:
                    stored @ [3]
                except ValueError as error:
                    print(error, flush=True)
            else:
                print(os.wait()[1], stored.matmul([3], return_report=True)[1].bytes_sent)
    """
    done = run(sys.executable, "-c", script)
    assert done.stdout == "a RemoteCluster belongs to the process that made it, and this is a fork\n0 1\n"


def test_inject_is_refused(master_key):
    with rs.RemoteCluster(["127.0.0.1"], master_key) as cluster, pytest.raises(ValueError, match="worker --inject"):
        job(cluster, inject={0: rs.adversary.Hang()})


def test_a_proxy_is_not_asked_for_loopback(honest, master_key, closed_ports, monkeypatch):
    monkeypatch.setenv("grpc_proxy", f"http://{closed_ports[0]}")
    with rs.RemoteCluster([honest[0].address], master_key) as cluster:
        job(cluster)


@pytest.mark.parametrize(
    ("change", "words"),
    [("sys.modules['grpc'] = None", "'remote' extra"), ("import grpc; grpc.__version__ = '1.83.0'", "1.84 or later")],
)
def test_a_missing_or_unsafe_grpc_is_named(change, words, master_key):
    done = run(sys.executable, "-c", f"import sys, rsmatmul as rs; {change}; rs.RemoteCluster(['a'], '{master_key}')")
    assert words in done.stderr.splitlines()[-1]


def test_the_commands_use_hosts(honest, master_key, tmp_path):
    np.save(tmp_path / "a.npy", A[0])
    hosts, key = ["--hosts", ",".join(worker.address for worker in honest)], ["--key", master_key]
    done = rsmatmul("convolve", "a.npy", "a.npy", "-o", "c.npy", *hosts, *key, cwd=tmp_path)
    assert np.array_equal(np.load(tmp_path / "c.npy"), np.convolve(A[0], A[0])), done.stderr
    for flags, words in [
        (hosts, "needed together"),
        ([*hosts, *key, "--backend", "mpi"], "leave out --backend"),
        ([*hosts, *key, "--inject", "0:hang"], "--inject cannot reach remote workers"),
    ]:
        done = rsmatmul("multiply", "a.npy", "a.npy", *flags, cwd=tmp_path)
        assert (done.returncode, words in done.stderr) == (2, True)


def test_the_demo_survives_a_kill_and_names_the_liar(tmp_path):
    done = rsmatmul("demo", "remote", env=os.environ | {"TMPDIR": str(tmp_path)})
    assert (done.returncode, done.stderr) == (0, "")
    assert re.search(
        r"worker 1 missing: 127\.0\.0\.1.*Unprotected +WRONG.*Verified +exact.*lying: worker 3\n", done.stdout, re.S
    )
    assert list(tmp_path.iterdir()) == []


@pytest.mark.heavy
def test_a_share_past_2_gib(worker_key, master_key):
    p, rows, terms = 2**61 - 1, 2**14 + 1, 2**14
    a = np.broadcast_to(np.arange(rows)[:, None], (rows, terms))
    with (
        Worker(worker_key, "--memory", "3GB") as worker,
        rs.RemoteCluster([worker.ready().address], master_key) as cluster,
    ):
        product, report = rs.matmul(a, np.ones(terms, int), modulus=p, cluster=cluster, return_report=True)
    assert np.array_equal(product, terms * np.arange(rows))
    assert (report.tiles, report.bytes_sent > 2**31) == (1, True)


def test_a_share_that_is_refused_holds_up_nothing_else(tmp_path, monkeypatch):
    """The pause before a refused share is sent again would outlast the test."""
    monkeypatch.setattr(remote_link, "_RESENDING_FACTOR", 10**9)
    a, key = np.random.default_rng(0).standard_normal((300, 300)), keys_in(tmp_path, "127.0.0.1")
    wide = np.exp(-np.linspace(0, 700, 300))
    worker = Worker(tmp_path / "127.0.0.1.pem", "--memory", "12MB")
    with started(worker), rs.RemoteCluster([worker.address], key) as cluster:
        with pytest.raises(rs.NotEnoughResults, match="refused"):
            cluster.store(np.tile(a, (3, 3)))
        job(cluster, timeout=60)
        stored = cluster.store(a)
        with pytest.raises(rs.NotEnoughResults, match="refused"):
            stored.matmul(wide, timeout=60)
        product, report = stored.matmul(a[0], timeout=60, return_report=True)
    assert np.array_equal(product, rs.matmul(a, a[0]))
    assert report.bytes_sent < a.size
