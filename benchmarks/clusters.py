"""Real clusters: overhead, the simulator against a paced run, and chaos.

As a script, it is the part that runs on MPI ranks.
"""

import os
import statistics
import subprocess
import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Collude, Crash, Delay, Garbage, Hang, Malformed
from rsmatmul.cli.backends import local_cluster

from common import heading, median_race, rng, show

CHAOS_WORKERS = 10


def process_facts(pid):
    """Seconds of CPU and resident bytes."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), int(fields[21]) * os.sysconf("SC_PAGE_SIZE")


def on_mpi(workers, name):
    command = [sys.executable, "-m", "rsmatmul", "launch", "-n", str(workers + 1), __file__, name]
    subprocess.run(command, check=True)


def measure_overhead(cluster, name):
    a, b = rng.integers(-1000, 1000, (2, 64, 64))
    small = median_race({0: partial(rs.matmul, a, b, cluster=cluster)}, 500)[0]
    show(f"{name}: a whole 64 x 64 job, ms", 1e3 * small, 5)
    for size, rounds in ((64, 300), (1500, 15)):
        a, b = rng.integers(0, 65537, (2, size, size))
        job = partial(rs.matmul, a, b, modulus=65537, cluster=cluster)
        times = median_race({"none": job, "hung": partial(job, inject={0: Hang()})}, rounds)
        show(f"{name}: {size} x {size}, one worker hung over none", times["hung"] / times["none"], 1.1)
    if name == "MPI":
        pids = [link.pid for link in cluster._transport.links]
        before = [process_facts(pid)[0] for pid in pids]
        time.sleep(5)
        used = [process_facts(pid)[0] - start for pid, start in zip(pids, before, strict=True)]
        show("MPI: the busiest idle rank, per cent of a core", 100 * max(used) / 5, 5)


def overhead():
    heading("Overhead on a warm cluster of 6 workers, one thread each; medians")
    with rs.ProcessCluster(6) as cluster:
        measure_overhead(cluster, "processes")
    on_mpi(6, "measure_overhead")


def pacing():
    heading("The simulator against 60 real jobs on 9 processes, paced to 0.1 s plus an exponential of mean 0.1 s")
    a = rng.integers(0, 65537, (64, 64))
    with rs.ProcessCluster(9) as cluster:
        for scheme in ("polynomial", "product", "mds", "uncoded"):
            model = rs.simulate((2, 2), 9, scheme=scheme, shift=0.1, tail=1, trials=100_000)
            real = []
            for delays in 0.1 + rng.exponential(0.1, (60, model.workers)):
                keywords = {"split": (2, 2), "scheme": scheme, "inject": dict(enumerate(map(Delay, delays)))}
                real.append(rs.matmul(a, a, cluster=cluster, return_report=True, **keywords)[1].times["total"])
            error = statistics.stdev(real) / len(real) ** 0.5
            note = f"real {statistics.mean(real):.3f} +- {error:.3f} s, simulated {model.mean:.3f} s"
            show(f"{scheme}: mean latency, real over simulated", statistics.mean(real) / model.mean, note=note)


def nap(seconds, result):
    time.sleep(seconds)  # unlike Delay, this goes on after the job has ended
    return result


def run_chaos(cluster, name, most_kills=None):
    """Split 2 x 2 on ten workers. Each job has up to three troubles, and at times a death."""
    chance, tally, sizes = np.random.default_rng(2017), Counter(), {}
    lies = [BitFlip(), Garbage(), Malformed(), Collude()]
    for index in range(1000):
        a, b = chance.integers(-999, 999, (2, 48, 48))
        slow = [Hang(), Delay(chance.exponential(0.01)), partial(nap, chance.exponential(0.01))]
        chosen = chance.permutation(CHAOS_WORKERS)[: chance.integers(4)].tolist()
        inject = {worker: (lies + slow)[chance.integers(7)] for worker in chosen}
        if chosen and chance.random() < (0.03 if most_kills is None else 0.006) and tally["kills"] != most_kills:
            inject[chosen[0]] = Crash()
            tally["kills"] += 1
        liars = {worker for worker, trouble in inject.items() if trouble in lies}
        modulus = [None, 65537][index % 2]
        keywords = {"modulus": modulus, "split": (2, 2), "workers": CHAOS_WORKERS, "inject": inject, "timeout": 30}
        try:
            product, report = rs.matmul(a, b, cluster=cluster, return_report=True, **keywords)
            tally["wrong"] += not np.array_equal(product, a @ b % modulus if modulus else a @ b)
        except rs.DecodingError as error:
            report = error.report
            tally["failed"] += 1
        tally["hung"] += report.times["total"] >= 30
        tally["accused"] += len(set(report.faulty) - liars)
        tally["caught"] += len(report.faulty)
        if index in (249, 999):
            sizes[index] = process_facts(os.getpid())[1] / 1e6
    note = f"{tally['kills']} kills, {tally['caught']} liars caught"
    for key, label in (
        ("wrong", "wrong products"),
        ("failed", "failures"),
        ("hung", "hangs"),
        ("accused", "honest workers accused"),
    ):
        show(f"{name}: {label}", tally[key], 0, note=note * (key == "wrong"))
    show(
        f"{name}: the master's MB after job 1000 less after job 250",
        sizes[999] - sizes[249],
        note=f"of {sizes[999]:.0f}",
    )


def chaos():
    heading("Chaos: 1,000 seeded jobs on each back end")
    for backend in ("threads", "processes", "dask"):
        with local_cluster(backend, CHAOS_WORKERS) as cluster:
            run_chaos(cluster, backend)
    on_mpi(CHAOS_WORKERS, "run_chaos")


if __name__ == "__main__":
    with rs.MPICluster() as ranks:
        if ranks is not None and sys.argv[1] == "run_chaos":
            # A dead rank is not replaced, and only ULFM survives one at all.
            run_chaos(ranks, "MPI", most_kills=3 if "OMPI_MCA_mpi_ft_enable" in os.environ else 0)
        elif ranks is not None:
            measure_overhead(ranks, "MPI")
