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
from unittest import mock

import numpy as np

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Collude, Crash, Delay, Garbage, Hang, Malformed
from rsmatmul.cli.backends import local_cluster

from common import heading, median_race, rng, show

CHAOS_WORKERS = 10
CHAOS_JOBS = int(os.environ.get("CHAOS_JOBS", "1000"))
DEALT_SPLITS = [(4, 4), (1, 12), (12, 1)]
LIES = [BitFlip(), Garbage(), Malformed(), Collude()]
# A command after these words runs in a network namespace of its own, which has only loopback.
NAMESPACE = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


def process_facts(pid):
    """Seconds of CPU and resident bytes."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), int(fields[21]) * os.sysconf("SC_PAGE_SIZE")


def on_mpi(workers, name, masters=1, script=__file__):
    command = [sys.executable, "-m", "rsmatmul", "launch", "-n", str(workers + masters), script, name, str(masters)]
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
        pids = [link.identity.pid for link in cluster._transport.links]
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


def chaos_job(chance, with_retries):
    """The troubles of one job, by worker: up to three, or with retries up to all workers but one."""
    slow = [Hang(), Delay(chance.exponential(0.01)), partial(nap, chance.exponential(0.01))]
    chosen = chance.permutation(CHAOS_WORKERS)[: chance.integers(CHAOS_WORKERS if with_retries else 4)]
    return {worker: (LIES + slow)[chance.integers(7)] for worker in chosen.tolist()}


@mock.patch("rsmatmul.codes.dealing._LEAST_CUT_WORK", 1)  # Lanes are dealt apart, as those of large products are.
def run_chaos(cluster, name, most_kills=None, jobs=CHAOS_JOBS, disturb=None):
    """Split 2 x 2 on ten workers. Every other job has retries=1, or else is dealt. At times a worker dies.

    `disturb` is called before each job in place of injecting deaths, and returns the workers that it has harmed.
    """
    chance, tally, sizes, caught = np.random.default_rng(2017), Counter(), {}, Counter()
    masters = getattr(cluster, "masters", None)
    is_parted = masters is not None and masters.size > 1
    wrong = Counter()  # tasks by worker, of which a liar can have several in one job
    killed = set()  # ranks, which nobody replaces
    for index in range(jobs):
        killed = disturb(index) if disturb else killed
        retries, modulus = index % 2, [None, 65537][index // 2 % 2]
        is_dealt = retries and not is_parted and chance.random() < 0.5
        side, memory = (128, "1.5MB") if is_dealt and chance.random() < 0.2 else (48, None)
        a, b = chance.integers(-999, 999, (2, side, side)) * (65537 if is_dealt and not modulus else 1)
        inject = chaos_job(chance, retries)
        if not inject.keys() | killed < set(range(CHAOS_WORKERS)):  # one honest worker must live
            del inject[min(inject.keys() - killed)]
        if inject and chance.random() < (0.03 if most_kills is None else 0.006) and tally["kills"] != most_kills:
            inject[victim := next(iter(inject))] = Crash()
            tally["kills"] += 1
            killed |= {victim} if most_kills else set()
        truth = a @ b % modulus if modulus else a @ b
        if is_parted:
            a, b, truth = (np.array_split(x, masters.size)[masters.rank] for x in (a, b, truth))
            a, b = cluster.part(a), cluster.part(b)
        keywords = {"modulus": modulus, "split": (2, 2), "workers": CHAOS_WORKERS, "inject": inject, "timeout": 30}
        if is_dealt:
            keywords, retries = keywords | {"split": DEALT_SPLITS[chance.integers(3)], "memory": memory}, 0
            tally["dealt"] += 1
        try:
            product, report = rs.matmul(a, b, cluster=cluster, retries=retries, return_report=True, **keywords)
            tally["wrong products"] += not np.array_equal(product, truth)
        except rs.DecodingError as error:
            report = error.report
            tally["failures"] += 1
        tally["hangs"] += report.times["total"] >= 30
        tally["honest workers accused"] += sum(inject.get(worker) not in LIES for worker in report.faulty)
        tally["retries"] += report.second_tries
        tally["lanes"] += is_dealt and len(report.moduli) > 1
        tally["tiles"] += report.tiles * (report.threshold > CHAOS_WORKERS)
        caught.update(report.faulty)
        before, wrong = wrong, Counter({worker: record.wrong for worker, record in cluster.health.items()})
        tally["jobs whose liars differ in health"] += set(wrong - before) != set(report.faulty)
        if index + 1 in (jobs // 4, jobs):
            sizes[index + 1] = process_facts(os.getpid())[1] / 1e6
    if is_parted:
        tally["wrong products"] = masters.allreduce(tally["wrong products"])
    if not is_parted or masters.rank == 0:
        show_chaos(name, tally, caught, sizes)


def show_chaos(name, tally, caught, sizes):
    print(f"{name}: {tally['kills']} injected deaths, {caught.total()} liars caught, {tally['retries']} retries")
    print(f"{name}: {tally['dealt']} jobs were dealt, in {tally['tiles']} tiles; {tally['lanes']} had several primes")
    for label in ("wrong products", "failures", "hangs", "honest workers accused", "jobs whose liars differ in health"):
        show(f"{name}: {label}", tally[label], 0)
    early, late = sizes.values()
    show(f"{name}: the master's growth in MB over the last 3/4", late - early, note=f"of {late:.0f}")


def chaos():
    heading(f"Chaos: {CHAOS_JOBS} seeded jobs on each back end")
    with rs.ThreadCluster(CHAOS_WORKERS) as cluster:
        run_chaos(cluster, "threads")
    with rs.ProcessCluster(CHAOS_WORKERS) as cluster:
        run_chaos(cluster, "processes")
    with local_cluster("dask", CHAOS_WORKERS) as client, rs.DaskCluster(client) as cluster:
        run_chaos(cluster, "dask")
    for masters in (1, 3):
        on_mpi(CHAOS_WORKERS, "run_chaos", masters)
    remote_chaos()


def in_a_namespace(name, file="on_hosts.py"):
    """Run a function of a script in this folder in a network namespace of its own."""
    script = Path(__file__).with_name(Path(file).name)
    subprocess.run(
        [*NAMESPACE, sys.executable, script, name],
        check=True,
        env=os.environ | {"PYTHONPATH": str(script.parents[1])},
    )


def remote():
    for name in ("overhead", "bandwidth", "lost_hosts"):
        in_a_namespace(name)


def remote_chaos():
    in_a_namespace("chaos")


if __name__ == "__main__":
    with rs.MPICluster(masters=int(sys.argv[2])) as ranks:
        if ranks is not None and sys.argv[1] == "run_chaos":
            # A dead rank is not replaced, and only ULFM survives one at all.
            most = 3 if "OMPI_MCA_mpi_ft_enable" in os.environ else 0
            run_chaos(ranks, f"MPI, masters={ranks.masters.size}", most)
        elif ranks is not None:
            measure_overhead(ranks, "MPI")
