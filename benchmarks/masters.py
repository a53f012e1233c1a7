"""Does coding pay? Seventeen hosts on 100 Mbit/s links, each with a worker, and up to seventeen with a master.

    RATE=100mbit benchmarks/namespaces.sh 17 -n 34 --host "$(seq -s, -f host%g:2 17)" --map-by node \
        benchmarks/masters.py --plot docs/masters.png

The workers are paced: two cores cannot give each its own, so each really computes and then holds
its result until 1 s has passed, and one of them 2 s. A time is from the call to its return on the
slowest master. Bytes are all that a master hands to MPI, its notes to the other masters included.
"""

import argparse
import gc
import statistics
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

import rsmatmul as rs
from rsmatmul.adversary import Delay
from rsmatmul.runtime.memory import trim_heap
from rsmatmul.transports.mpi.polling import Outbox

from common import describe_machine, heading, show

HOSTS, SIZE, MODULUS, BANDWIDTH = 17, 2000, 65521, 100e6 / 8
SCHEMES = {"polynomial": 17, "uncoded": 16}
WORLD = MPI.COMM_WORLD
sent = [0]


def counting_post(self, tag, buffers, post=Outbox.post):
    sent[0] += sum(map(len, buffers))
    post(self, tag, buffers)


def memory(field):
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) * 1024


def quiet_barrier(comm):
    """MPI's own would spin, and take the cores from the ranks that are being timed."""
    request = comm.Ibarrier()
    while not request.Test():
        time.sleep(0.002 if comm is not WORLD else 0.25)


def trial(cluster, a, b, scheme, slow):
    """The product; and the seconds, the bytes sent and the growth in memory, each of the master with the most."""
    workers = SCHEMES[scheme]
    inject = dict.fromkeys(range(workers), Delay(1)) | {slow: Delay(2)}
    gc.collect()
    trim_heap()
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    quiet_barrier(cluster.masters)
    sent[0], before, start = 0, memory("VmRSS"), time.perf_counter()
    keywords = {"modulus": MODULUS, "split": (4, 4), "scheme": scheme, "workers": workers, "inject": inject}
    rows = rs.matmul(cluster.part(a), cluster.part(b), cluster=cluster, **keywords)
    own = time.perf_counter() - start, sent[0], memory("VmHWM") - before
    quiet_barrier(cluster.masters)
    return rows, np.max(cluster.masters.allgather(own), axis=0)


def measure(cluster, trials):
    """For each scheme, the medians of `trial`'s figures."""
    masters = cluster.masters
    height = len(np.array_split(range(SIZE), masters.size)[masters.rank])
    a, b = np.random.default_rng(masters.rank).integers(0, MODULUS, (2, height, SIZE))
    probe = np.random.default_rng(0).integers(0, MODULUS, SIZE)
    expected = a @ np.concatenate(masters.allgather(b @ probe % MODULUS)) % MODULUS
    small = cluster.part(np.ones((4, 4 * masters.size), int))
    rs.matmul(small, small, cluster=cluster, modulus=MODULUS, audit=True)  # MPI opens its connections at first use
    figures = {scheme: [] for scheme in SCHEMES}
    for slow in np.random.default_rng(1).integers(16, size=trials).tolist():
        for scheme in SCHEMES:
            rows, found = trial(cluster, a, b, scheme, slow)
            if not np.array_equal(rows @ probe % MODULUS, expected):
                raise SystemExit(f"the {scheme} scheme gave a wrong product")
            figures[scheme].append(found)
            del rows
    return {scheme: [statistics.median(x) for x in zip(*found, strict=True)] for scheme, found in figures.items()}


def predicted(masters):
    rate = (SIZE // 4) ** 2 * SIZE  # one task a second
    keywords = {"stragglers": 1, "liars": 0, "modulus": MODULUS, "rate": rate, "bandwidth": BANDWIDTH, "tail": 0}
    plan = rs.plan((SIZE, SIZE), (SIZE, SIZE), HOSTS, masters=masters, **keywords)
    return {"polynomial": plan.expected_seconds, "uncoded": plan.uncoded_seconds}


def report(results):
    describe_machine()
    for masters, figures in results.items():
        heading(f"{masters} masters, paced")
        seconds, most_sent, growth = figures["polynomial"]
        is_headline = masters == HOSTS
        show("coded, seconds", seconds, 2.0 if is_headline else None)
        note = f"uncoded {figures['uncoded'][0]:.2f} s"
        show("coded over uncoded", seconds / figures["uncoded"][0], 0.75 if is_headline else None, note=note)
        for scheme, expected in predicted(masters).items():
            error = abs(expected / figures[scheme][0] - 1)
            show(f"the planner's error for the {scheme} scheme", error, 0.2, note=f"it says {expected:.2f} s")
        if 1 in results:
            _, alone_sent, alone_growth = results[1]["polynomial"]
            show(
                "bytes sent, times k, over one master's",
                masters * most_sent / alone_sent,
                1.2,
                note=f"{most_sent / 1e6:.2f} MB",
            )
            show("growth in memory, likewise", masters * growth / alone_growth, 1.2, note=f"{growth / 1e6:.1f} MB")


def plot(path, results):
    from matplotlib.figure import Figure

    figure = Figure((7, 3.6), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(results))
    for shift, scheme, label, colour in (
        (-0.2, "uncoded", "uncoded", "#999999"),
        (0.2, "polynomial", "coded", "#0072B2"),
    ):
        bars = axes.bar(places + shift, [x[scheme][0] for x in results.values()], 0.38, label=label, color=colour)
        axes.bar_label(bars, fmt="%.1f", padding=2)
    axes.set_xticks(places, map(str, results))
    axes.set(xlabel="masters", ylabel="seconds for the whole call")
    axes.set_title("2000 x 2000 on 17 hosts at 100 Mbit/s; workers paced to 1 s, and one to 2 s", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--masters", type=int, nargs="+", default=[1, 2, 4, 8, HOSTS])
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--plot", metavar="FILE")
    options = parser.parse_args()
    Outbox.post = counting_post
    results = {}
    for masters in options.masters:
        # Ranks r and 17 + r are on one host. The first are masters if they are needed, and the others are the workers.
        comm = WORLD.Split(0 if WORLD.rank < masters or WORLD.rank >= HOSTS else MPI.UNDEFINED)
        if comm:
            with rs.MPICluster(comm, masters=masters) as cluster:
                if cluster is not None:
                    results[masters] = measure(cluster, options.trials)
        quiet_barrier(WORLD)
    if WORLD.rank == 0:
        report(results)
        if options.plot:
            plot(options.plot, results)


main()
