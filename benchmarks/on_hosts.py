"""Remote workers, each in a network namespace of its own. `run.py remote remote_chaos` runs this script in another."""

import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import rsmatmul as rs

from clusters import CHAOS_JOBS, CHAOS_WORKERS, process_facts, run_chaos
from common import heading, median_race, rng, seconds, show
from tests.support.hosts import Network, Worker, inject_through_files, keys_in, started

GIGABIT = 125e6
SINK = """
import socket
connection, _ = socket.create_server(("", 7451), backlog=print(flush=True)).accept()
while connection.recv(1 << 20):
    pass
"""


@contextmanager
def hosts(count, **keywords):
    """Give a network, a worker on each of its hosts, and a function that makes a cluster of some workers."""
    with ExitStack() as stack:
        folder, network = Path(stack.enter_context(tempfile.TemporaryDirectory())), Network(stack, count)
        master = keys_in(folder, *network.hosts)
        workers = stack.enter_context(started(*(network.worker(index, folder, **keywords) for index in range(count))))
        yield network, workers, lambda some: stack.enter_context(rs.RemoteCluster([x.address for x in some], master))


def overhead():
    heading("Remote workers on loopback beside processes: 6 of each, one thread each; medians over 500 jobs")
    a, b = rng.integers(-1000, 1000, (2, 64, 64))
    with ExitStack() as stack:
        master = keys_in(Path(stack.enter_context(tempfile.TemporaryDirectory())), "127.0.0.1")
        workers = stack.enter_context(started(*(Worker(master.with_name("127.0.0.1.pem")) for _ in range(6))))
        clusters = {
            "remote": stack.enter_context(rs.RemoteCluster([worker.address for worker in workers], master)),
            "processes": stack.enter_context(rs.ProcessCluster(6)),
        }
        jobs = {name: partial(rs.matmul, a, b, cluster=cluster) for name, cluster in clusters.items()}
        # Spare workers are still busy when a job ends, so a job that follows the other cluster's runs into them.
        for run in (1, 25):
            times = median_race({name: partial(repeat, job, run) for name, job in jobs.items()}, 500 // run)
            note = " and ".join(f"{1e3 * taken / run:.1f} ms" for taken in times.values())
            label = f"a 64 x 64 job, remote over processes, in runs of {run}"
            show(label, times["remote"] / times["processes"], 2, note=note)


def repeat(job, count):
    for _ in range(count):
        job()


def plain_tcp_rate(network):
    with subprocess.Popen([*network.inside(0), sys.executable, "-c", SINK], stdout=subprocess.PIPE) as sink:
        sink.stdout.readline()
        time.sleep(0.1)
        with socket.create_connection((network.hosts[0], 7451)) as connection:
            data, began = bytes(500_000_000), time.perf_counter()
            connection.sendall(data)
            connection.shutdown(socket.SHUT_WR)
            connection.recv(1)
            return len(data) / (time.perf_counter() - began)


def bytes_sent_by_this_host():
    line = next(line for line in Path("/proc/net/dev").read_text().splitlines() if line.split()[0] == "own:")
    return int(line.split()[9])


def sending_seconds(job):
    """Run a job, and return its report and the time from the first megabyte on the link to the last."""
    samples = []
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(job)
        while not running.done():
            samples.append((time.perf_counter(), bytes_sent_by_this_host()))
            time.sleep(0.005)
    times, counts = np.array(samples).T
    first, last = np.searchsorted(counts, [counts[0] + 1e6, counts[-1] - 1e6])
    return running.result()[1], times[last] - times[first - 1]


def bandwidth():
    heading("The master's link shaped to 1 Gbit/s: the part of that which shares fill; the median of 3")
    with hosts(6) as (network, workers, cluster_of):
        network.shape("1gbit")
        show("plain TCP, for comparison", plain_tcp_rate(network) / GIGABIT)
        for count, split in ((1, (1, 1)), (6, (2, 2))):
            # So thin a product has little to compute, and almost nothing to send back.
            a = rng.integers(0, 65521, (8, 16_000_000 * split[0] // count), np.uint16)
            keywords = {"modulus": 65521, "split": split, "cluster": cluster_of(workers[:count]), "audit": True}
            runs = [sending_seconds(partial(rs.matmul, a, a.T, return_report=True, **keywords)) for _ in range(3)]
            report, sending = sorted(runs, key=lambda run: run[1])[1]
            at_full_rate = report.bytes_sent / GIGABIT
            note = f"{report.bytes_sent / 1e6:.0f} MB; {at_full_rate / report.times['total']:.2f} over the whole call"
            show(f"to {count} of the workers, while sending", at_full_rate / sending, at_least=0.85, note=note)


def lost_hosts():
    heading("Six hosts of which one is lost, over six sound ones; they take turns, medians")
    with hosts(7) as (network, workers, cluster_of):
        sound, harmed, victim = cluster_of(workers[1:]), cluster_of(workers[:6]), workers[0]
        troubles = {
            "dead": (victim.kill, lambda: victim.start().ready()),
            "frozen": (victim.freeze, victim.thaw),
            "cut off": (partial(network.cut, 0), partial(network.mend, 0)),
        }
        for size, rounds in ((64, 800), (1500, 15)):
            a, b = rng.integers(0, 65537, (2, size, size))
            job = partial(rs.matmul, a, b, modulus=65537)
            for name, (harm, mend) in troubles.items():
                for cluster in (sound, harmed):
                    job(cluster=cluster, audit=True)
                harm()
                first = seconds(partial(job, cluster=harmed))
                times = median_race({"sound": partial(job, cluster=sound), name: partial(job, cluster=harmed)}, rounds)
                note = f"the first job after the loss: {first / times['sound']:.2f}"
                show(f"{size} x {size}, one host {name}", times[name] / times["sound"], 1.1, note=note)
                mend()


class Disturber:
    """A disturber kills, freezes and cuts off up to three hosts at a time, and checks a stored operand meanwhile."""

    # These hosts are never killed, so that their memory can be compared over the whole run.
    SURVIVORS = range(3)

    def __init__(self, network, workers, cluster):
        self._network, self._workers, self._cluster = network, workers, cluster
        self._chance = np.random.default_rng(18)
        self._repairs = {}  # Each harmed host has the job before which it is repaired, and how.
        self._recovering = {}  # Each repaired host has its count of right results at that moment.
        self._stored = self._a = None
        self.tally, self.sizes = Counter(), []

    def __call__(self, index):
        self._repair(index)
        harmed = self._repairs.keys() | self._recovering.keys()
        if len(harmed) < 3 and self._chance.random() < 0.05:
            victim = int(self._chance.choice(sorted(set(range(CHAOS_WORKERS)) - harmed)))
            # One outage in six is long enough for the master to give the connection up.
            length = self._chance.integers(5, 60) if self._chance.random() < 5 / 6 else 400
            self._repairs[victim] = index + length, self._harm(victim)
        if index % 10 == 0:
            self._query_stored(index)
        if index % 100 == 99:
            self.sizes.append([process_facts(self._workers[host].process.pid)[1] / 1e6 for host in self.SURVIVORS])
        return self._repairs.keys() | self._recovering.keys()

    def _harm(self, host):
        """Harm a host, and return the function that repairs it."""
        worker = self._workers[host]
        troubles = {
            "freezes": (worker.freeze, worker.thaw),
            "cut links": (partial(self._network.cut, host), partial(self._network.mend, host)),
        } | ({} if host in self.SURVIVORS else {"kills and restarts": (worker.kill, worker.start)})
        name = str(self._chance.choice(list(troubles)))
        self.tally[name] += 1
        harm, repair = troubles[name]
        harm()
        return repair

    def _repair(self, index):
        health = self._cluster.health
        self._recovering = {host: right for host, right in self._recovering.items() if health[host].right == right}
        for host in [host for host, (due, _) in self._repairs.items() if due <= index]:
            self._repairs.pop(host)[1]()
            self._recovering[host] = health[host].right
            self.tally["repairs"] += 1

    def _query_stored(self, index):
        if index % 100 == 0:
            self._a = self._chance.integers(0, 65521, (1000, 1000))
            self._stored = self._cluster.store(self._a, modulus=65521, split=(16 if index % 200 else 4, 1))
        b = self._chance.integers(0, 65521, 1000)
        self.tally["wrong stored products"] += not np.array_equal(
            self._stored.matmul(b, timeout=30), self._a @ b % 65521
        )


def chaos():
    heading(f"Chaos: {2 * CHAOS_JOBS} seeded jobs on remote workers")
    with hosts(CHAOS_WORKERS, injectable=True) as (network, workers, cluster_of):
        inject_through_files(cluster := cluster_of(workers), workers)
        disturber = Disturber(network, workers, cluster)
        run_chaos(cluster, "remote", most_kills=0, jobs=2 * CHAOS_JOBS, disturb=disturber)
    show("remote: wrong products of stored operands", disturber.tally.pop("wrong stored products"), 0)
    print("remote:", ", ".join(f"{count} {name}" for name, count in sorted(disturber.tally.items())))
    early, late = np.array(disturber.sizes)[[len(disturber.sizes) // 4 - 1, -1]]
    show("remote: a worker's most growth in MB over the last 3/4", max(late - early), note=f"of {max(late):.0f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        globals()[sys.argv[1]]()
