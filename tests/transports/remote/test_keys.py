"""The keys are standard, each serves in one role, and whatever is wrong with one is named."""

import re
import shutil
import signal
import ssl
import stat
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

import rsmatmul as rs
from rsmatmul.cli.main import main
from rsmatmul.transports.remote import keys as key_files
from rsmatmul.transports.remote import transport as remote_transport
from rsmatmul.transports.remote.authority import issue, write_key
from rsmatmul.transports.remote.keys import Key, load_key

from tests.support.harness import rsmatmul, run
from tests.support.hosts import Worker, keys_in, started
from tests.transports.remote import hostile

LOOPBACK = ip_address("127.0.0.1")
CLIENT, SERVER = ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def handshake(server_key, client_key, host):
    """Shake hands in memory with OpenSSL, which shares nothing with gRPC or with the keys' maker."""
    ends, (up, down) = [], (ssl.MemoryBIO(), ssl.MemoryBIO())
    for key, is_server in ((client_key, False), (server_key, True)):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
        context.load_cert_chain(key)
        context.load_verify_locations(cadata=hostile.pem_parts(key)[2].decode())
        context.verify_mode, context.verify_flags = ssl.CERT_REQUIRED, ssl.VERIFY_X509_STRICT
        ends.append(context.wrap_bio(up, down, True) if is_server else context.wrap_bio(down, up, False, host))
    for end in ends * 3:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    assert all(end.getpeercert() for end in ends)


def organisations_key(path, issuer, *extensions, days=(-1, 1)):
    """Write an RSA key as another tool would, and return it."""
    private_key, name = rsa.generate_private_key(65537, 2048), x509.Name.from_rfc4514_string(f"CN={path.stem}")
    issuers = issuer.certificates if issuer else []
    start, end = (datetime.now(UTC) + timedelta(days=count) for count in days)
    builder = x509.CertificateBuilder(
        issuers[0].subject if issuer else name, name, private_key.public_key(), 1, start, end
    )
    for extension in extensions:
        builder = builder.add_extension(extension, critical=False)
    certificate = builder.sign(issuer.private_key if issuer else private_key, hashes.SHA256())
    write_key(key := Key(str(path), private_key, [certificate, *issuers]))
    return key


def test_the_command_makes_private_files_and_never_overwrites_one(tmp_path):
    folder = tmp_path / "new" / "keys"
    done = rsmatmul("keys", folder, "Alice.example.org", "192.0.2.7")
    assert re.findall(r"made .*/(.*), valid until", done.stdout) == [
        "authority.pem",
        "master.pem",
        "alice.example.org.pem",
        "192.0.2.7.pem",
    ]
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()} == {0o600}
    before = contents(folder)
    done = rsmatmul("keys", folder, "192.0.2.7", "2001:db8::1", "--days", 10**20)
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["kept", "kept", "kept", "made"]
    assert before.items() < contents(folder).items()
    authority_secret = hostile.pem_parts(folder / "authority.pem")[0]
    assert [name for name, data in contents(folder).items() if authority_secret in data] == ["authority.pem"]
    for host in ("alice.example.org", "192.0.2.7", "2001:db8::1"):
        handshake(folder / f"{host}.pem", folder / "master.pem", host)


def test_a_key_serves_in_one_role_and_for_one_host(tmp_path):
    master, alice, bob = keys_in(tmp_path, "alice", "bob"), tmp_path / "alice.pem", tmp_path / "bob.pem"
    for server, client, words in [(bob, master, "mismatch"), (alice, bob, "purpose"), (master, master, "purpose")]:
        with pytest.raises(ssl.SSLError, match=words):
            handshake(server, client, "alice")


def test_the_command_refuses_what_would_give_keys_that_do_not_match(tmp_path, capsys, monkeypatch):
    def refusal(*hosts):
        before = contents(tmp_path / "a")
        assert main(["keys", str(tmp_path / "a"), *hosts]) == 2
        assert contents(tmp_path / "a") == before
        return capsys.readouterr().err

    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    monkeypatch.setattr("sys.set_int_max_str_digits", lambda digits: None)
    keys_in(tmp_path / "a")
    keys_in(tmp_path / "b", "bob")
    assert "cannot be called master" in refusal("alice", "Master")
    assert "without a port" in refusal("alice", "bob:7450")
    assert "no master can connect to 0.0.0.0" in refusal("0.0.0.0")
    assert "a host must be" in refusal("../alice")
    shutil.copy(tmp_path / "b" / "bob.pem", tmp_path / "a")
    assert "bob.pem is from another authority" in refusal("bob")
    (tmp_path / "a" / "authority.pem").unlink()
    assert "no authority.pem" in refusal("alice")


def test_a_forgotten_folder_is_noticed(tmp_path):
    assert "comes first" in rsmatmul("keys", "192.0.2.7", "192.0.2.8", cwd=tmp_path).stderr
    assert contents(tmp_path) == {}


def test_each_flaw_of_a_file_is_named(keys, master_key, worker_key, tmp_path):
    authority = load_key(keys / "authority.pem", "authority")
    secret, certificate, root = hostile.pem_parts(master_key)
    foreign = hostile.pem_parts(keys_in(tmp_path / "foreign"))
    password = serialization.BestAvailableEncryption(b"x")
    encrypted = authority.private_key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, password
    )
    client = x509.ExtendedKeyUsage([CLIENT])
    for index, (words, data) in enumerate(
        [
            ("no private key", b""),
            ("no private key", certificate + root),
            ("no private key", master_key.read_text().encode("utf-16")),
            ("has a password", encrypted + certificate + root),
            ("no certificate", secret),
            ("or a damaged one", secret + certificate[:100] + certificate[165:] + root),
            ("does not end with the certificate of a root", secret + certificate),
            ("not that of its private key", foreign[0] + certificate + root),
            ("was not issued by the one after it", secret + certificate + foreign[2]),
            ("is a worker's key, but a master's is needed", worker_key.read_bytes()),
            ("is the authority's key", b"".join(authority.as_pem())),
            (r"expired on 20\d\d-", b"".join(issue("", "master", authority, days=-0.5).as_pem())),
            (
                "not valid until",
                b"".join(organisations_key(tmp_path / "early", authority, client, days=(1, 2)).as_pem()),
            ),
            ("exactly one of the extended", b"".join(organisations_key(tmp_path / "unlimited", authority).as_pem())),
            ("larger than", bytes(2 << 20)),
        ]
    ):
        (path := tmp_path / f"{index}.pem").write_bytes(data)
        with pytest.raises(ValueError, match=words) as caught:
            rs.RemoteCluster(["127.0.0.1"], path)
        assert str(path) in str(caught.value)
    with pytest.raises(FileNotFoundError, match=r"absent\.pem"):
        rs.RemoteCluster(["127.0.0.1"], tmp_path / "absent.pem")
    with pytest.raises(TypeError, match="path"):
        rs.RemoteCluster(["127.0.0.1"], None)
    with pytest.raises(ValueError, match="not its content") as caught:
        rs.RemoteCluster(["127.0.0.1"], master_key.read_text())
    assert "PRIVATE" not in str(caught.value)


def test_a_key_may_have_passed_through_an_editor(master_key, tmp_path):
    text = master_key.read_text()
    for data in (text.replace("\n", "\r\n").encode("utf-8-sig"), f"# A note\n{text}".rstrip().encode()):
        (tmp_path / "key.pem").write_bytes(data)
        assert b"".join(load_key(tmp_path / "key.pem", "master").as_pem()) == master_key.read_bytes()


def test_a_masters_key_that_expires_later_is_named_by_the_next_call(master_key, monkeypatch):
    class Later(datetime):
        @classmethod
        def now(cls, zone):
            return datetime.now(zone) + timedelta(days=3)

    with rs.RemoteCluster(["127.0.0.1"], master_key) as cluster:
        monkeypatch.setattr(key_files, "datetime", Later)
        with pytest.raises(ValueError, match=r"master\.pem expired on"):
            rs.matmul([[1]], [[1]], cluster=cluster)


def test_a_worker_does_not_start_with_the_masters_key(master_key):
    done = rsmatmul("worker", "--key", master_key, "--listen", "127.0.0.1:0")
    assert done.returncode == 2
    assert "is a master's key, but a worker's is needed" in done.stderr


@pytest.mark.cluster
def test_the_master_says_what_is_wrong_with_each_workers_key(keys, master_key, tmp_path):
    authority = load_key(keys / "authority.pem", "authority")
    foreign = load_key(keys_in(tmp_path).with_name("authority.pem"), "authority")
    impostors = {
        "has a key from another authority": ("worker", foreign, 1, LOOPBACK),
        "has a key for another name or address": ("worker", authority, 1, "alice.example.org"),
        "has a key that has expired": ("worker", authority, -0.5, LOOPBACK),
        "has a key that is no worker's": ("master", authority, 1, LOOPBACK),
    }
    servers = {}
    for index, (cause, arguments) in enumerate(impostors.items()):
        write_key(key := issue(str(tmp_path / f"{index}.pem"), *arguments))
        servers[cause] = hostile.serve_grpc(key.path, hostile.stream_of(hostile.honest))
    hosts = {cause: f"127.0.0.1:{port}" for cause, (_, port) in servers.items()}
    with rs.RemoteCluster(hosts.values(), master_key) as cluster, pytest.raises(rs.NotEnoughResults) as caught:
        rs.matmul([[1]], [[1]], cluster=cluster, split=(1, 1))
    for worker, (cause, address) in enumerate(hosts.items()):
        servers[cause][0].stop(None)
        assert f"\n  worker {worker}: {address} {cause}" in str(caught.value)
    assert "(gRPC: " in str(caught.value)
    assert not re.search("add workers|more time|retries", str(caught.value))


@pytest.mark.cluster
def test_a_worker_ends_when_its_key_expires(worker_key):
    setup = """if True:
        import datetime, signal, rsmatmul.cli.remote_commands as commands, rsmatmul.transports.remote.keys as keys
        class Later(datetime.datetime):
            now = staticmethod(lambda zone: datetime.datetime.now(zone) + datetime.timedelta(days=3))
        def let_time_pass(*arguments):
            keys.datetime = commands.datetime = Later
        signal.signal(signal.SIGUSR1, let_time_pass)
    """
    with started(Worker(worker_key, setup=setup)) as (worker,):
        worker.process.send_signal(signal.SIGUSR1)
        assert worker.process.wait() == 2
    assert "127.0.0.1.pem expired on" in worker.log


@pytest.mark.cluster
def test_only_a_masters_key_opens_a_worker(keys, worker_key, honest, tmp_path, monkeypatch):
    authority = load_key(keys / "authority.pem", "authority")
    stranger = load_key(keys_in(tmp_path), "master")
    both = organisations_key(tmp_path / "both", authority, x509.ExtendedKeyUsage([CLIENT, SERVER]))
    # An attacker's master makes none of the checks of its own key.
    monkeypatch.setattr(remote_transport, "load_key", lambda key, role: key)
    monkeypatch.setattr(Key, "check_dates", lambda key: None)
    for key, words in [
        (load_key(worker_key, "worker"), "may not accept the master's key"),
        (issue("", "master", authority, days=-0.5), "may not accept the master's key"),
        (stranger._replace(certificates=[stranger.certificates[0], *authority.certificates]), "may not accept"),
        (both, "not for a master alone"),
    ]:
        with rs.RemoteCluster([honest[0].address], key) as cluster, pytest.raises(rs.NotEnoughResults, match=words):
            rs.matmul([[1]], [[1]], cluster=cluster)


@pytest.mark.cluster
def test_an_organisation_can_issue_its_own_keys(tmp_path):
    may_issue, host = x509.BasicConstraints(True, None), x509.SubjectAlternativeName([x509.IPAddress(LOOPBACK)])
    root = organisations_key(tmp_path / "root.pem", None, may_issue)
    department = organisations_key(tmp_path / "department.pem", root, may_issue)
    master = organisations_key(tmp_path / "master.pem", department, x509.ExtendedKeyUsage([CLIENT]))
    worker = organisations_key(tmp_path / "worker.pem", department, x509.ExtendedKeyUsage([SERVER]), host)
    with started(Worker(worker.path)) as (running,), rs.RemoteCluster([running.address], master.path) as cluster:
        assert np.array_equal(rs.matmul([[2]], [[3]], cluster=cluster), [[6]])


def openssl(folder, *words):
    if not shutil.which("openssl"):
        pytest.skip("needs the openssl command")
    done = run("openssl", *words, cwd=folder)
    assert done.returncode == 0, done.stderr


def key_from_openssl(folder, name, algorithm="P-256", flags="", issuer=None):
    """Write NAME.pem as the openssl command makes it."""
    curve = "" if algorithm in ("RSA", "RSA-PSS", "ED25519") else f"EC -pkeyopt ec_paramgen_curve:{algorithm}"
    openssl(folder, *f"genpkey -algorithm {curve or algorithm} -out {name}.key".split())
    if issuer:
        flags += f" -CA {issuer}.crt -CAkey {issuer}.key -addext basicConstraints=CA:FALSE"
        flags += " -addext extendedKeyUsage=serverAuth -addext subjectAltName=IP:127.0.0.1"
    openssl(folder, *f"req -x509 -key {name}.key -subj /CN={name} -out {name}.crt {flags}".split())
    parts = [f"{name}.key", f"{name}.crt", *[f"{issuer}.crt"] * bool(issuer)]
    (folder / f"{name}.pem").write_bytes(b"".join((folder / part).read_bytes() for part in parts))
    return folder / f"{name}.pem"


@pytest.mark.parametrize(
    ("root", "own", "words"),
    [
        ({}, {"algorithm": "ED25519"}, "another type than RSA, P-256, P-384"),
        ({}, {"algorithm": "P-521"}, "another type"),
        ({}, {"algorithm": "RSA-PSS"}, "another type"),
        ({}, {"algorithm": "brainpoolP256r1"}, "another type"),
        ({"algorithm": "secp256k1"}, {}, "CN=root' has a key of another type"),
        ({"flags": "-addext nameConstraints=permitted;IP:127.0.0.0/255.0.0.0"}, {}, "name constraint"),
        ({}, {"flags": "-sha1"}, "SHA-2"),
        ({"algorithm": "RSA"}, {"flags": "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:max"}, "salt"),
        ({}, {"flags": "-addext 1.2.3.4=critical,DER:0500"}, "critical extension 1.2.3.4"),
        ({}, {"flags": "-addext keyUsage=keyEncipherment"}, "digitalSignature"),
    ],
)
def test_a_key_that_grpc_cannot_use_is_refused_with_the_cause(tmp_path, root, own, words):
    key_from_openssl(tmp_path, "root", **root)
    with pytest.raises(ValueError, match=words):
        load_key(key_from_openssl(tmp_path, "own", issuer="root", **own), "worker")


@pytest.mark.cluster
@pytest.mark.parametrize(
    "root",
    [{"algorithm": "RSA", "flags": "-sha1"}, {"algorithm": "P-521", "flags": "-addext subjectKeyIdentifier=0102"}],
)
def test_keys_work_under_an_authority_from_elsewhere(tmp_path, root):
    key_from_openssl(tmp_path, "authority", **root)
    master = keys_in(tmp_path, "127.0.0.1")
    with (
        started(Worker(tmp_path / "127.0.0.1.pem")) as (worker,),
        rs.RemoteCluster([worker.address], master) as cluster,
    ):
        assert np.array_equal(rs.matmul([[2]], [[3]], cluster=cluster), [[6]])
