"""Hosts that come and go, that are reached through a tunnel, and that are sent a task while they compute."""

import socket
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.codes.matrix_product import MatrixProduct
from rsmatmul.runtime.silence import Silence
from rsmatmul.transports.links.wire import ArraySpec, TaskRequest
from rsmatmul.transports.remote import protocol
from rsmatmul.transports.remote.addresses import Address
from rsmatmul.transports.remote.link import RemoteLink
from rsmatmul.transports.remote.quota import MemoryQuota
from rsmatmul.transports.remote.requests import RequestParser
from rsmatmul.transports.task import WorkerTask

from tests.secrecy.views import recorded_tasks
from tests.support.harness import rsmatmul, until
from tests.support.hosts import Worker, keys_in, started
from tests.support.tiling import cut_into

pytestmark = pytest.mark.cluster

NAMES = ["alice.example.org", "bob.example.org", "carol.example.org", "192.0.2.7"]
A, B = np.random.default_rng(6).integers(0, 251, (2, 24, 24))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return keys_in(tmp_path_factory.mktemp("named"), *NAMES).parent


@pytest.fixture(scope="module")
def hosts(folder):
    """Give the addresses of four honest workers, and then of one that hangs and one that lies."""
    names, flags = [*NAMES, *NAMES[:2]], [[]] * 4 + [["--inject", "hang"], ["--inject", "garbage"]]
    with started(*(Worker(folder / f"{name}.pem", *more) for name, more in zip(names, flags, strict=True))) as workers:
        yield [f"{name}@{worker.address}" for name, worker in zip(names, workers, strict=True)]


@pytest.fixture
def connect(folder):
    with ExitStack() as stack:
        yield lambda *addresses: stack.enter_context(rs.RemoteCluster(addresses, folder / "master.pem"))


def job(cluster, **keywords):
    product, report = rs.matmul(A, B, modulus=251, cluster=cluster, return_report=True, **keywords)
    assert np.array_equal(product, A @ B % 251)
    return report


def query(stored, **keywords):
    product, report = stored.matmul(B, return_report=True, **keywords)
    assert np.array_equal(product, A @ B % 251)
    assert report.faulty == ()
    return report


@contextmanager
def relay(address):
    """Give an address on loopback whose connections are passed on to a worker's, as `ssh -R` does."""

    def copy(source, target):
        with suppress(OSError), source:
            while data := source.recv(1 << 16):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def accept():
        with suppress(OSError):
            while near := listener.accept()[0]:
                far = socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=copy, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        listener.shutdown(socket.SHUT_RDWR)


# ---- Tunnels ----


def test_tunnels_that_all_end_on_one_address_keep_a_secret(hosts, folder, tmp_path):
    np.save(tmp_path / "a", A)
    with relay(hosts[0]) as first, relay(hosts[3]) as second:
        flags = "--hosts", f"{NAMES[0]}@{first},{NAMES[3]}@{second}", "--key", folder / "master.pem", "--secret", "b"
        np.save(tmp_path / "b", B)
        done = rsmatmul("multiply", "a.npy", "b.npy", "-o", "c.npy", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert np.array_equal(np.load(tmp_path / "c.npy"), A @ B)


@pytest.mark.parametrize("prefix", ["", "bob.example.org@", "192.0.2.7@"])
def test_a_tunnel_leads_only_to_the_key_that_is_named(hosts, connect, prefix):
    with relay(hosts[0]) as near, pytest.raises(rs.NotEnoughResults, match="has a key for another name"):
        job(connect(prefix + near))


@pytest.mark.parametrize("text", ["@a:1", "a:1@b:2", "a@b@c:1", "a@", "ä@b"])
def test_a_name_that_is_not_valid_is_refused(connect, text):
    with pytest.raises(ValueError, match="name"):
        connect(text)


# ---- Coming and going ----


def test_a_workers_number_is_never_used_again(hosts, connect):
    cluster = connect(*hosts[:2])
    job(cluster, audit=True)
    cluster.remove(hosts[0].upper())
    assert (cluster.add(hosts[2]), cluster.add(hosts[0]), cluster.size) == (2, 3, 3)
    report = job(cluster, audit=True)
    assert report.addresses == {1: hosts[1], 2: hosts[2], 3: hosts[0]}
    assert (report.used, report.missing, report.shares) == ((1, 2, 3), (), {1: 1, 2: 1, 3: 1})
    assert [record.right for record in cluster.health.values()] == [1, 2, 1, 1]
    assert job(cluster, workers=2, split=(4, 1)).shares.keys() == {1, 2}


def test_mistakes_leave_the_cluster_as_it_was(hosts, connect):
    cluster = connect(hosts[0])
    for change, address, words in [
        (cluster.add, hosts[0], "is a worker of the cluster already"),
        (cluster.add, "a:0", "port 0"),
        (cluster.remove, hosts[1], "has no worker bob"),
    ]:
        with pytest.raises(ValueError, match=words):
            change(address)
    assert job(cluster).used == (0,)
    cluster.remove(hosts[0])
    with pytest.raises(ValueError, match="has no workers; add one"):
        job(cluster)
    cluster.close()
    with pytest.raises(ValueError, match="closed"):
        cluster.add(hosts[0])


def test_an_error_names_workers_by_their_numbers(hosts, connect):
    cluster = connect(hosts[0], hosts[5])
    cluster.remove(hosts[0])
    with pytest.raises(rs.CorruptionDetected, match="worker 1 is wrong"):
        job(cluster)


@pytest.mark.parametrize("split", [(1, 1), (3, 3)])
def test_a_call_goes_on_with_a_host_that_joins_while_it_waits(hosts, connect, split):
    cluster = connect(hosts[4])
    with ThreadPoolExecutor(1) as pool, recorded_tasks() as tasks:
        running = pool.submit(job, cluster, split=split, timeout=60)
        until(lambda: tasks)
        cluster.add(hosts[1])
        if split == (1, 1):  # It has only one seat.
            cluster.remove(hosts[4])
        report = running.result()
    assert (report.used, report.missing, report.addresses[1]) == ((1,), (0,), hosts[1])


@pytest.mark.parametrize("split", [(1, 1), (3, 3)])
def test_a_call_ends_when_its_last_host_is_removed(hosts, connect, split):
    cluster = connect(hosts[4])
    with ThreadPoolExecutor(1) as pool, recorded_tasks() as tasks:
        running = pool.submit(job, cluster, split=split)
        until(lambda: tasks)
        cluster.remove(hosts[4])
        with pytest.raises(rs.NotEnoughResults, match="was removed from the cluster"):
            running.result(60)


@pytest.mark.parametrize("keywords", [{"split": (3, 3)}, {"split": (1, 2)}, {"split": (1, 1), "verify": False}])
def test_every_host_is_replaced_in_the_course_of_one_call(hosts, connect, keywords):
    def swap(event):
        if len(swapped) < 6 and event.tiles_done > 3 * len(swapped):
            swapped.append(present.pop(0))
            present.append(next(host for host in hosts[:4] if host not in (*present, swapped[-1])))
            cluster.add(present[-1])
            cluster.remove(swapped[-1])

    cluster, present, swapped = connect(*hosts[:3]), hosts[:3], []
    with cut_into(4, 24, 4):
        report = job(cluster, progress=swap, **keywords)
    assert (report.faulty, report.workers, max(report.used) > 5) == ((), 9, True)


def test_a_stored_share_goes_to_the_host_that_takes_a_vacant_seat(hosts, connect):
    cluster = connect(*hosts[:2])
    stored = cluster.store(A, modulus=251, split=(2, 1))
    cluster.remove(hosts[0])
    with pytest.raises(rs.NotEnoughResults, match=r"removed from the cluster.*add a worker"):
        query(stored)
    assert query(stored, retries=1).shares == {1: 2}
    cluster.add(hosts[2])
    assert query(stored).used == (1, 2)
    assert query(stored).bytes_sent == 2 * B.size


def test_a_stored_operand_that_is_dealt_outlives_all_its_hosts(hosts, connect):
    cluster = connect(*hosts[:2])
    stored = cluster.store(A, modulus=251, split=(6, 1))
    cluster.add(hosts[2])
    for host in hosts[:2]:
        cluster.remove(host)
    assert query(stored).shares == query(stored).shares == {2: 6}
    assert query(stored).bytes_sent == B.size


def test_dealt_shares_are_stored_while_one_host_lives(hosts, connect):
    assert query(connect("127.0.0.1:1", hosts[0]).store(A, modulus=251, split=(6, 1), timeout=60)).used == (1,)
    with pytest.raises(rs.NotEnoughResults, match="1 of 2 workers must store"):
        connect("127.0.0.1:1", "127.0.0.1:2").store(A, split=(6, 1))


def test_a_host_that_comes_back_gets_no_second_share_of_a_stored_secret(hosts, connect):
    cluster, seen = connect(*hosts[:3]), defaultdict(set)
    with recorded_tasks() as tasks, relay(hosts[1]) as near:
        stored = cluster.store(A, modulus=251, split=(1, 1), secret="a")
        query(stored, audit=True)
        for host in hosts[:2]:
            cluster.remove(host)
        cluster.add(f"{NAMES[1]}@{near}")  # The first vacant seat is not its own.
        assert query(stored, audit=True).used == (2, 3)
        cluster.add(hosts[3])
        assert query(stored, audit=True).used == (2, 3, 4)
        cluster.add(hosts[0])  # Its seat is taken now, and another is about to be vacant.
        cluster.remove(hosts[2])
        assert query(stored, audit=True).used == (3, 4)
    for worker, sent in tasks.items():
        name = cluster.health[worker].address.partition("@")[0]
        seen[name].update(task.shares[0].tobytes() for task in sent if task.shares[0] is not None)
    assert [len(shares) for shares in seen.values()] == [1] * 4


# ---- Liars ----


@pytest.mark.parametrize("split", [(2, 1), (2, 2)])
def test_a_host_that_lies_is_sent_ever_fewer_tasks(hosts, connect, split):
    cluster = connect(hosts[5], *hosts[2:4])
    reports = [job(cluster, split=split) for _ in range(100)]
    heard = [index for index, report in enumerate(reports) if report.faulty]
    assert 0 < len(heard) <= 6
    assert (reports[heard[0] + 1].reasons[0], 0 in reports[heard[0] + 1].dispatches) == (
        "not asked, since it has lied of late",
        False,
    )
    assert job(cluster, split=split, audit=True).faulty == (0,)


# ---- Tasks that go ahead ----


@pytest.mark.parametrize("is_told", [True, False])
def test_the_next_task_is_sent_while_the_first_is_unanswered_if_the_worker_allows(hosts, connect, monkeypatch, is_told):
    if not is_told:
        monkeypatch.setattr(protocol, "AHEAD_KEY", "a-key-that-no-worker-has")
    cluster = connect(hosts[4])
    with ThreadPoolExecutor(1) as pool, recorded_tasks() as tasks:
        running = pool.submit(job, cluster, split=(3, 3), timeout=60)
        until(lambda: len(tasks[0]) == 2)
        link = cluster._transport.links[0]
        until(lambda: (link.serial, link.ahead is not None) == (1, is_told) and link.has_sent_all())
        cluster.add(hosts[0].replace("alice", "ALICE"))
        assert running.result().used == (1,)
    job(cluster, split=(3, 3))
    assert (cluster._transport.links[0], link.lost, link.cause) == (link, None, None)


def test_large_tasks_that_are_cancelled_on_their_way_leave_the_links_in_order(hosts, connect):
    a, cluster = np.random.default_rng(0).integers(0, 251, (24, 200_000), np.uint8), connect(*hosts[2:5])
    truth = a.astype(int) @ a.T % 251
    for split in [(2, 2), (1, 4), (4, 1)] * 4:
        assert np.array_equal(rs.matmul(a, a.T, modulus=251, split=split, cluster=cluster), truth)
    assert [(record.wrong, record.dead) for record in cluster.health.values()] == [(0, 0)] * 3


def test_a_worker_with_room_for_one_task_still_does_them_all(folder, connect):
    a = np.random.default_rng(0).integers(0, 251, (8, 4_000_000), np.uint8)
    with started(Worker(folder / "192.0.2.7.pem", "--memory", "60MB", "--inject", "delay=0.3")) as (one,):
        product = rs.matmul(a, a.T, modulus=251, split=(2, 2), cluster=connect(f"192.0.2.7@{one.address}"))
    assert np.array_equal(product, rs.modmatmul(a, a.T, 251))


def test_a_task_that_has_no_room_ahead_does_not_keep_a_cancellation_from_being_read(folder, connect):
    a = np.random.default_rng(0).integers(0, 251, (8, 4_000_000), np.uint8)
    with started(Worker(folder / "192.0.2.7.pem", "--memory", "60MB", "--inject", "hang")) as (one,):
        cluster = connect(f"192.0.2.7@{one.address}")

        def interrupt_once_both_are_sent(*arguments):
            until(lambda: (link := cluster._transport.links[0]).ahead and link.has_sent_all())
            raise KeyboardInterrupt

        with (
            mock.patch.object(Silence, "log_if_long", interrupt_once_both_are_sent),
            pytest.raises(KeyboardInterrupt),
        ):
            rs.matmul(a, a.T, modulus=251, split=(2, 2), cluster=cluster)
        until(cluster._transport.links[0].is_idle)


def test_an_operand_that_the_workers_cannot_hold_together_is_not_stored(folder, connect):
    with started(*(Worker(folder / "192.0.2.7.pem", "--memory", "10MB") for _ in range(2))) as workers:
        cluster = connect(*(f"192.0.2.7@{worker.address}" for worker in workers))
        with pytest.raises(rs.NotEnoughResults, match=r"(?s)must store its shares.*--memory is 10 MB"):
            cluster.store(np.ones((4000, 4000), np.uint8), modulus=251, split=(8, 1), timeout=60)


@given(st.permutations([0] * 7 + [1, 2]), st.integers(0, 2))
def test_two_tasks_may_be_cancelled_at_any_point_of_their_way(events, cancelled_at_most):
    """An event of 0 sends a message, and any other cancels the task with that serial number."""
    link, sent = RemoteLink(Address.parse("127.0.0.1"), None, lambda: None), []
    shares = np.ones((1, 1, protocol.PIECE_BYTES), np.uint8), np.ones((1, protocol.PIECE_BYTES, 1), np.uint8)
    link.expected, cancelled = ArraySpec((1, 1), "u1"), [serial for serial in events if serial][:cancelled_at_most]
    for serial in (1, 2):
        link.send(TaskRequest(serial, (5,), WorkerTask(MatrixProduct, (7,), shares, (None, None))))
    for event in [*events, *[0] * 10]:
        if event in cancelled:
            link.cancel(event)
        elif not event and link._outbox:
            sent.append(link._next_to_send())

    def messages():
        yield from sent
        assert [(x.cancelled.is_set() or x.task is None) for x in tasks] == [1 in cancelled, 2 in cancelled]

    tasks = []
    for received in RequestParser(MemoryQuota(10**8), lambda: True).tasks(messages()):
        tasks.append(received)
