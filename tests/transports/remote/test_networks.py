"""Workers serve from hosts of their own. Each scenario runs as a script, in a network namespace that is made for it."""

import os
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.transports.remote import link as remote_link

from tests.project import manual
from tests.support.harness import ROOT, isolation, rsmatmul, run
from tests.support.hosts import Network, Worker, keys_in, started
from tests.support.process_state import compile_library

A = np.random.default_rng(3).integers(0, 251, (200, 200))
PAGE = ROOT / "docs" / "remote.md"
HASTY_WORKER = "from rsmatmul.transports.remote import server; server._PING_SECONDS, server._SILENCE_SECONDS = 0.5, 2"


def cluster_on(network, stack, folder, **keywords):
    master = keys_in(folder, *network.hosts)
    starting = [network.worker(index, folder, **keywords) for index in range(len(network.hosts))]
    workers = stack.enter_context(started(*starting))
    return workers, stack.enter_context(rs.RemoteCluster([worker.address for worker in workers], master))


def a_cut_link_is_noticed_on_both_sides_and_used_again(network, stack, folder):
    def query(**keywords):
        product, report = stored.matmul(A[0], return_report=True, **keywords)
        assert np.array_equal(product, A @ A[0] % 251)
        return report

    remote_link._PING_SECONDS, remote_link._SILENCE_SECONDS, remote_link._CONNECTING_SECONDS = 0.5, 2, 3
    workers, cluster = cluster_on(network, stack, folder, setup=HASTY_WORKER)
    stored = cluster.store(A, modulus=251, split=(1, 1))
    query(audit=True)
    network.cut(0)
    assert query().used == (1,)
    workers[0].logged("left after .*; 40 kB of shares freed")
    assert query(audit=True).reasons[0].startswith(workers[0].address)
    network.mend(0)
    report = query(audit=True)
    assert (report.used, report.bytes_sent) == ((0, 1), A.size + 2 * len(A))


def a_very_slow_link_holds_up_nothing_and_is_not_given_up(network, stack, folder):
    remote_link._PING_SECONDS, remote_link._SILENCE_SECONDS = 0.5, 3
    workers, cluster = cluster_on(network, stack, folder)
    rs.matmul([[1]], [[1]], cluster=cluster, audit=True)
    network.shape("2mbit", 0)
    a = np.ones((1300, 1000), np.uint8)  # Sending it takes longer than a worker may stay silent.
    stored = cluster.store(a, modulus=251, split=(1, 1))
    assert stored.matmul(a[0], return_report=True)[1].used == (1,)
    report = stored.matmul(a[0], audit=True, return_report=True)[1]
    assert (report.used, report.bytes_sent) == ((0, 1), 2000)
    assert workers[0].log.count("connected") == 1


def proxy_variables_are_followed(network, stack, folder):
    _, cluster = cluster_on(network, stack, folder)
    os.environ.update(https_proxy="http://127.0.0.1:1")  # Nothing listens in this namespace.
    with pytest.raises(rs.NotEnoughResults, match="https_proxy is set"):
        rs.matmul([[2]], [[3]], cluster=cluster)
    os.environ.update(no_grpc_proxy=",".join(network.hosts))
    assert rs.matmul([[2]], [[3]], cluster=cluster, audit=True, return_report=True)[1].used == (0, 1)


def the_manual_goes_from_bare_machines_to_a_product(network, stack, folder):
    from tests.project.test_manual import ENVIRONMENT, broken_promises  # That module reads the manual when imported.

    def start_worker(index, words):
        command = [*network.inside(index), *words]
        process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=ENVIRONMENT))
        stack.callback(process.kill)
        assert any("listening on" in line for line in process.stderr)

    os.chdir(folder)
    np.save("A.npy", A)
    np.save("B.npy", A.T)
    lines = next(iter(manual.blocks(PAGE, "sh").values())).splitlines()
    assert "\n".join(lines[1:]) in (ROOT / "README.md").read_text()
    install, make_keys, copy, serve, multiply = (shlex.split(line, comments=True) for line in lines)
    assert (install[:2], copy[0], copy[2]) == (["pip", "install"], "scp", f"{network.hosts[0]}:")
    subprocess.run(make_keys, check=True, env=ENVIRONMENT)
    shutil.copy(copy[1], folder)
    start_worker(0, serve)
    subprocess.run(multiply, check=True, env=ENVIRONMENT)
    assert np.array_equal(np.load("C.npy"), A @ A.T)

    # The rest of the page has a second host, whose worker has the flags of the systemd unit.
    keys_in(folder / "keys", network.hosts[1])
    (unit,) = manual.blocks(PAGE, "ini").values()
    command = next(line for line in unit.splitlines() if line.startswith("ExecStart="))
    start_worker(
        1, ["rsmatmul", *command.replace("${CREDENTIALS_DIRECTORY}/key", f"keys/{network.hosts[1]}.pem").split()[1:]]
    )
    assert broken_promises(PAGE, manual.blocks(PAGE, "python"), folder) == {}


def the_ipv4_wildcard_leaves_ipv6_closed(network, stack, folder):
    master = keys_in(folder, "127.0.0.1")
    (worker,) = stack.enter_context(started(Worker(folder / "127.0.0.1.pem", host="0.0.0.0")))
    port = int(worker.address.rpartition(":")[2])
    with rs.RemoteCluster([f"127.0.0.1:{port}"], master) as cluster:
        assert rs.matmul([2], [3], cluster=cluster) == 6
    with pytest.raises(OSError, match=r"refused|[Aa]ddress"):
        socket.create_connection(("::1", port))


RESOLVER = r"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <string.h>
int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    __typeof__(getaddrinfo) *usual = dlsym(RTLD_NEXT, "getaddrinfo");
    return usual(name && !strcmp(name, "pi.local") ? "127.0.0.1" : name, service, hints, found);
}
"""


def a_name_that_only_the_system_resolves_is_found(network, stack, folder):
    master = keys_in(folder, "pi.local", "absent.invalid")
    (worker,) = stack.enter_context(started(Worker(folder / "pi.local.pem")))
    (folder / "a.csv").write_text("3\n")
    environment = os.environ | {"LD_PRELOAD": compile_library(folder / "resolver.so", RESOLVER)}
    for name, words in (("pi.local", "9"), ("absent.invalid", "could not be resolved")):
        flags = "--hosts", worker.address.replace("127.0.0.1", name), "--key", master
        done = rsmatmul("multiply", "a.csv", "a.csv", "-q", *flags, cwd=folder, env=environment)
        assert done.stdout == "9\n" if words == "9" else words in done.stderr, done.stderr


SCENARIOS = [
    the_ipv4_wildcard_leaves_ipv6_closed,
    a_name_that_only_the_system_resolves_is_found,
    a_cut_link_is_noticed_on_both_sides_and_used_again,
    a_very_slow_link_holds_up_nothing_and_is_not_given_up,
    proxy_variables_are_followed,
    the_manual_goes_from_bare_machines_to_a_product,
]


@pytest.mark.cluster
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_on_hosts(scenario, tmp_path):
    if not isolation():
        pytest.skip("needs network namespaces")
    done = run(sys.executable, __file__, scenario.__name__, tmp_path, isolated=True)
    assert done.returncode == 0, done.stdout + done.stderr


if __name__ == "__main__":
    with ExitStack() as exits:
        globals()[sys.argv[1]](Network(exits, 2), exits, Path(sys.argv[2]))
