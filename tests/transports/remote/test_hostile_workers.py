"""Whatever a worker with a valid key sends costs it its place, and costs the master nothing else."""

import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.transports.links.wire import ArraySpec, ProtocolBroken
from rsmatmul.transports.remote import link as remote_link
from rsmatmul.transports.remote.addresses import Address
from rsmatmul.transports.remote.protocol import Message, MessageKind

from tests.support.harness import ROOT, peak_resident_bytes, rsmatmul, until
from tests.transports.remote import hostile
from tests.transports.remote import specification as spec

pytestmark = pytest.mark.cluster

A = np.random.default_rng(0).integers(0, 251, (600, 2))  # The result has two pieces.
TRUTH = A @ A.T % 251
ENDED = {
    "one_byte_more": ("faulty", "97,857 bytes of a result where 97,856 were due"),
    "one_byte_less": ("faulty", "97,855 bytes"),
    "oversized": ("faulty", "larger than any"),
    "one_message_of_4_gib": ("faulty", "larger than any"),
    "endless": ("faulty", "262,144 bytes of a result where 97,856"),
    "byte_by_byte": ("faulty", "where 262,144 were due"),
    "compressed": ("faulty", "compressed"),
    "compression_bomb": ("faulty", "compressed"),
    "misaddressed": ("faulty", "answered task 2 where task 1 was due"),
    "first_piece_twice": ("faulty", "were due"),
    "empty": ("faulty", "none of the protocol's"),
    "pickled": ("faulty", "none of the protocol's"),
    "a_task_in_return": ("faulty", "in place of a reply"),
    "long_text": ("faulty", "100,000 bytes in place of a reply"),
    "past_the_window": (None, ""),  # gRPC or the parser may be the first to object.
    "endless_headers": ("missing", ""),
    "invalid_trailers": ("missing", ""),
    "noise_after_ready": ("missing", ""),
    "noise": ("missing", "no rsmatmul worker"),
    "noise_in_tls": ("missing", ""),
    "version_2": ("missing", "another version of the protocol"),
}
ENDLESS = ["half_a_result", "trickled", "endless_pings", "never_ready", "silence"]


@pytest.fixture(scope="module")
def servers(worker_key):
    command = [sys.executable, "-m", hostile.__name__, worker_key]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT) as process:
        yield {name: f"127.0.0.1:{port}" for name, port in json.loads(process.stdout.readline()).items()}


def job(cluster, **keywords):
    product, report = rs.matmul(A, A.T, modulus=251, split=(1, 1), cluster=cluster, return_report=True, **keywords)
    assert np.array_equal(product, TRUTH)
    return report


def test_a_worker_that_was_written_from_the_specification_serves(servers, master_key):
    with rs.RemoteCluster([servers["honest"]], master_key) as cluster:
        job(cluster)
        with cluster.store(A * 0.5) as stored:
            assert np.array_equal(stored @ [2, 4], A @ [1, 2])
        assert np.array_equal(rs.convolve(*A.T, cluster=cluster), np.convolve(*A.T))


@pytest.mark.parametrize("name", ENDED)
def test_a_bad_reply_costs_its_worker_its_place_and_no_memory(name, servers, honest, master_key):
    status, words = ENDED[name]
    with rs.RemoteCluster([honest[0].address, servers[name]], master_key) as cluster:
        job(cluster, workers=1)
        before = peak_resident_bytes(os.getpid(), reset=True)
        report = job(cluster, audit=True, memory="20MB")
        assert peak_resident_bytes(os.getpid()) - before < 20_000_000
    assert report.used == (0,)
    assert status in (report.status(1), None)
    assert report.reasons[1].startswith(servers[name])
    assert words in report.reasons[1]
    assert len(report.reasons[1]) < 1100


def test_workers_that_never_finish_hold_up_nothing(servers, honest, master_key):
    with rs.RemoteCluster([*(servers[name] for name in ENDLESS), honest[0].address], master_key) as cluster:
        until(lambda: job(cluster) and all(link.serial for link in cluster._transport.links[:3]))
        for _ in range(10):
            assert job(cluster).used == (len(ENDLESS),)


def test_a_worker_that_never_gets_ready_is_given_up(servers, master_key, monkeypatch):
    monkeypatch.setattr(remote_link, "_CONNECTING_SECONDS", 0.2)
    with rs.RemoteCluster([servers["never_ready"], servers["silence"]], master_key) as cluster:
        with pytest.raises(rs.NotEnoughResults) as caught:
            job(cluster)
        assert str(caught.value).count("did not answer within 0.2 s") == 3  # The first is in the headline too.


def test_a_repeated_reply_counts_once_and_ends_the_connection(servers, master_key):
    with rs.RemoteCluster([servers["repeated"]], master_key) as cluster:
        job(cluster)
        assert "nobody asked for" in str(until(lambda: cluster._transport.links[0].cause))
        assert cluster.health[0].right == 1


def test_a_loss_right_after_a_reply_is_noticed(servers, master_key, monkeypatch):
    def connect_and_wait_for_the_loss(link):
        """Hold the session up, as a long encoding would, until the reply and the loss are both there."""
        connect(link)
        link._thread.join()

    connect = remote_link.RemoteLink.connect
    monkeypatch.setattr(remote_link.RemoteLink, "connect", connect_and_wait_for_the_loss)
    cluster = rs.RemoteCluster([servers["leaves_once_ready"]], master_key)
    with cluster, pytest.raises(rs.NotEnoughResults, match="ended the stream"):
        job(cluster)


@pytest.mark.parametrize("name", ["refuses", "empty"])
def test_a_worker_that_wastes_its_stored_share_is_not_sent_it_with_every_query(
    name, servers, honest, master_key, monkeypatch
):
    monkeypatch.setattr(remote_link, "_RESENDING_FACTOR", 10**9)
    with rs.RemoteCluster([servers[name], honest[0].address], master_key) as cluster:
        stored = cluster.store(A, modulus=251, split=(1, 1))
        links = cluster._transport.links
        until(lambda: stored.matmul(A[0]) is not None and links[0]._resend_times and not links[0].cached)
        for _ in range(50):
            assert stored.matmul(A[0], return_report=True)[1].bytes_sent == len(A[0])


def test_connections_that_cannot_be_ended_do_not_pile_up(servers, honest, master_key):
    def threads_of_the_link():
        return sum(thread.name == f"rsmatmul-{address}" for thread in threading.enumerate())

    address, long = servers["violation_without_reading"], np.ones(4_000_000, np.uint8)
    with rs.RemoteCluster([honest[0].address, address], master_key) as cluster:
        for _ in range(4):
            rs.matmul(long, long, modulus=251, split=(1, 1), cluster=cluster, audit=True, timeout=1)
        assert threads_of_the_link() <= 3


def test_a_worker_cannot_answer_a_task_that_has_not_left():
    link = remote_link.RemoteLink(Address.parse("127.0.0.1"), None, lambda: None)
    link._take(spec.message(spec.READY))
    link._parser.expect(1, ArraySpec((1, 1), "u1"))
    link._outbox.append(Message(MessageKind.TASK, 1))
    with pytest.raises(ProtocolBroken, match="had not been sent"):
        link._take(spec.message(spec.FAILED, 1))


def test_a_workers_text_stays_text(servers, master_key, tmp_path):
    hosts = [servers[name] for name in ("terminal_codes", "terminal_codes_in_status", "terminal_codes_in_goaway")]
    (tmp_path / "a.csv").write_text("1")
    flags = ["--hosts", ",".join(hosts), "--key", master_key, "--split", "1x1", "--report", "report.json"]
    done = rsmatmul("multiply", "a.csv", "a.csv", *flags, cwd=tmp_path)
    assert done.returncode == 3
    assert r"raised \x1b]0;owned\x07\x1b[2J\r\nworker 9: forged" in done.stderr
    for text in (done.stderr, (tmp_path / "report.json").read_text()):
        assert text.replace("\n", "").isprintable()
        assert "\nworker 9" not in text
