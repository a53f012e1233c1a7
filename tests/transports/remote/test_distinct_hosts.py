"""A secret goes to remote workers only if each has a host and a key of its own."""

import ipaddress
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes

import rsmatmul as rs
from rsmatmul.transports.remote import distinct_hosts, peer_keys
from rsmatmul.transports.remote.authority import write_key
from rsmatmul.transports.remote.keys import load_key

from tests.secrecy.views import recorded_tasks
from tests.support.harness import rsmatmul, until
from tests.support.hosts import Worker, keys_in, started

pytestmark = pytest.mark.cluster

HOSTS = [f"127.0.0.{number}" for number in range(1, 5)]
A = np.arange(6).reshape(2, 3)
UNSPLIT = {"secret": "a", "split": (1, 1)}


def write_key_for_two_hosts(folder):
    """Issue the third host's key again for the fourth host too, as an organisation might."""
    authority, key = load_key(folder / "authority.pem", "authority"), load_key(folder / f"{HOSTS[2]}.pem", "worker")
    old, now = key.certificates[0], datetime.now(UTC)
    dates = now - timedelta(days=1), now + timedelta(days=1)
    builder = x509.CertificateBuilder(old.issuer, old.subject, old.public_key(), x509.random_serial_number(), *dates)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(host)) for host in HOSTS[2:]])
    for extension in old.extensions:
        builder = builder.add_extension(names if extension.oid == names.oid else extension.value, extension.critical)
    certificates = [builder.sign(authority.private_key, hashes.SHA256()), *authority.certificates]
    write_key(key._replace(path=str(folder / "two.pem"), certificates=certificates))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = keys_in(tmp_path_factory.mktemp("hosts"), *HOSTS[:3]).parent
    write_key_for_two_hosts(folder)
    return folder


@pytest.fixture(scope="module")
def workers(folder):
    """Give four workers on four addresses. The first is a spy, and the last two have one key."""
    keys, flags = [*HOSTS[:2], "two", "two"], [["--inject", f"spy={folder / 'Seen'}"], [], [], []]
    with started(*(Worker(folder / f"{k}.pem", *f, host=h) for k, f, h in zip(keys, flags, HOSTS, strict=True))) as all:
        yield all


@pytest.fixture
def connect(folder, workers):
    with ExitStack() as stack:
        yield lambda count: stack.enter_context(
            rs.RemoteCluster([worker.address for worker in workers[:count]], folder / "master.pem")
        )


def test_two_ports_of_one_host_are_refused_without_connecting(folder):
    with rs.RemoteCluster(["localhost:1", "127.0.0.2:1", "LOCALHOST:2"], folder / "master.pem") as cluster:
        for work in (
            lambda: rs.matmul(A, A.T.copy(), cluster=cluster, **UNSPLIT),
            lambda: cluster.store(A, secret="b"),
        ):
            with pytest.raises(
                ValueError, match="localhost:1 and localhost:2 are one host, which would get two shares"
            ):
                work()
        assert [link._thread for link in cluster._transport.links] == [None] * 3


def test_two_addresses_with_one_key_are_refused_before_anything_is_sent(connect, workers, monkeypatch):
    def let_the_last_connect(targets):
        workers[3].thaw()
        return peer_keys.public_keys(targets)

    monkeypatch.setattr(distinct_hosts, "_GRACE_SECONDS", 600)
    monkeypatch.setattr(distinct_hosts, "public_keys", let_the_last_connect)
    cluster = connect(4)
    workers[3].freeze()
    with recorded_tasks() as tasks:
        for work in (lambda: rs.matmul(A, A.T.copy(), cluster=cluster, **UNSPLIT), lambda: cluster.store(A, **UNSPLIT)):
            with pytest.raises(ValueError, match=r"127.0.0.[34]:\d+ and 127.0.0.[34]:\d+ have the same key"):
                work()
    assert not tasks
    assert rs.matmul(A, A.T.copy(), cluster=cluster, audit=True, return_report=True)[1].used == (0, 1, 2, 3)


def test_a_frozen_host_holds_up_nothing_and_is_checked_when_it_comes(connect, workers):
    cluster = connect(4)
    workers[3].freeze()
    with recorded_tasks() as tasks:
        try:
            with cluster.store(A, **UNSPLIT) as stored:
                assert (stored @ A.T.copy()).tolist() == (A @ A.T).tolist()
                stored.matmul(A.T.copy(), faults=1)  # Worker 2 has now had its share.
        finally:
            workers[3].thaw()
        with pytest.raises(ValueError, match="have the same key"):
            until(lambda: rs.matmul(A, A.T.copy(), cluster=cluster, audit=True, **UNSPLIT) is None)
    assert sorted(tasks) == [0, 1, 2]


def test_a_worker_whose_key_is_unknown_gets_no_share(connect, workers, monkeypatch):
    def all_but_the_first(targets):
        return peer_keys.public_keys({target for target in targets if workers[0].address not in target})

    monkeypatch.setattr(distinct_hosts, "public_keys", all_but_the_first)
    with recorded_tasks() as tasks:
        _, report = rs.matmul(A, A.T.copy(), cluster=connect(3), audit=True, return_report=True, **UNSPLIT)
    assert (sorted(tasks), report.missing) == ([1, 2], (0,))
    assert "gRPC did not say which key it has" in report.reasons[0]


def test_the_command_hides_an_operand_from_a_remote_spy(folder, workers, tmp_path):
    for name in "ab":
        np.save(tmp_path / name, np.zeros((30, 30), int))
    hosts = ",".join(worker.address for worker in workers[:3])
    flags = "--modulus", 65537, "--secret", "a", "--audit", "--hosts", hosts, "--key", folder / "master.pem"
    done = rsmatmul("multiply", "a.npy", "b.npy", *flags, cwd=tmp_path)
    assert (set(done.stdout), "a from any one worker" in done.stderr) == (set("0,\n"), True), done.stderr
    with np.load(max((folder / "Seen").glob("task-*.npz"))) as task:
        assert (len(np.unique(task["a"])) > 800, task["b"].any(), task["modulus"]) == (True, False, 65537)
