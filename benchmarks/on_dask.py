"""`rsmatmul.dask.matmul` beside `dask.array`, on one machine. DASK_SIZE sets the side, for a quick look."""

import multiprocessing
import os
import signal
import tempfile
import threading
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import distributed
import numpy as np

import rsmatmul as rs
import rsmatmul.dask
from rsmatmul.adversary import Crash
from rsmatmul.cli.backends import local_cluster

from clusters import CHAOS_JOBS, CHAOS_WORKERS, LIES, chaos_job, process_facts
from common import heading, rng, show

SIZE = int(os.environ.get("DASK_SIZE", "4096"))
WORKERS = 6
# dask.array waits for a frozen worker until the scheduler drops it, after five minutes. We stop watching sooner.
GIVE_UP = 20


def stored(folder, shape, dtype):
    """A random array in Zarr, in chunks of a quarter of SIZE. The workers make it."""
    generator, chunks = da.random.default_rng(rng.integers(1 << 32)), SIZE // 4
    if dtype == np.int8:
        array = generator.integers(-128, 128, shape, chunks=chunks, dtype=np.int8)
    else:
        array = generator.standard_normal(shape, chunks=chunks)
    path = Path(tempfile.mkdtemp(dir=folder), "array.zarr")
    array.to_zarr(path)
    return da.from_zarr(path)


def with_dask(a, b, timeout=None):
    product = (a @ b).persist()
    distributed.wait(product, timeout)
    return product


def timed(pids, work):
    """Seconds on the clock, seconds of CPU in all processes, and the result."""
    cpu, start = sum(process_facts(pid)[0] for pid in pids), time.perf_counter()
    result = work()
    return time.perf_counter() - start, sum(process_facts(pid)[0] for pid in pids) - cpu, result


def growth(work):
    """The most MB by which this process grows. It holds the scheduler too."""
    before, done = process_facts(os.getpid())[1], threading.Event()
    sizes = [before]

    def watch():
        while not done.wait(0.02):
            sizes.append(process_facts(os.getpid())[1])

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        done.set()
        watcher.join()
    return (max(sizes) - before) / 1e6


@contextmanager
def frozen(pid, after):
    timer = threading.Timer(after, os.kill, (pid, signal.SIGSTOP))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        os.kill(pid, signal.SIGCONT)


def dask_arrays():
    heading(f"Dask arrays of {SIZE} x {SIZE} from Zarr, on {WORKERS} workers of one thread; the better of two runs")
    with local_cluster("dask", WORKERS) as client, tempfile.TemporaryDirectory() as folder:
        workers = [pid for _, pid in sorted(client.run(os.getpid).items())]
        pids = [os.getpid(), *workers]
        small, floats = ([stored(folder, (SIZE, SIZE), dtype) for _ in "ab"] for dtype in (np.int8, np.float64))
        client.run(exec, "import rsmatmul.dask, zarr")
        rsmatmul.dask.matmul(floats[0][:64], floats[1][:, :64])
        contestants = {
            "dask.array": lambda: with_dask(*floats).shape,
            # Its integer product wraps and has no BLAS. In float64 these sums are exact.
            "dask.array on int8": lambda: with_dask(*(x.astype(float) for x in small)).shape,
            "int8": lambda: rsmatmul.dask.matmul(*small, return_report=True)[1],
            "float64": lambda: rsmatmul.dask.matmul(*floats, return_report=True)[1],
        }
        first_growth = growth(contestants["float64"])
        runs = [{name: timed(pids, work) for name, work in contestants.items()} for _ in range(2)]
        best = {name: min((run[name] for run in runs), key=lambda found: found[0]) for name in contestants}
        for name, its_peer, target in (("int8", "dask.array on int8", 1.0), ("float64", "dask.array", 4)):
            (seconds, cpu, report), (peer, peer_cpu, _) = best[name], best[its_peer]
            note = f"{seconds:.2f} s over {peer:.2f} s; CPU {cpu:.1f} s over {peer_cpu:.1f} s"
            show(f"{name}, over dask.array on the same arrays", seconds / peer, target, note=note)
            stages = ", ".join(f"{stage} {spent:.1f}" for stage, spent in report.times.items() if stage != "total")
            print(f"  {len(report.moduli)} primes, {len(report.dispatches)} workers multiplied; their s: {stages}")

        show("the client's growth in MB", first_growth, 50)
        tall = stored(folder, (10 * SIZE, SIZE), np.int8)
        larger = growth(lambda: rsmatmul.dask.matmul(tall, small[1]))
        show("the same with ten times the entries in a and the result, int8", larger, 50)

        usual = best["float64"][0]
        for part, when in ((0, "from the start"), (0.5, "half way")):
            with frozen(workers[0], part * usual):
                seconds, cpu, _ = timed(pids, contestants["float64"])
            note = f"{seconds:.2f} s; CPU {cpu:.1f} s"
            show(f"float64, one worker frozen {when}, over none", seconds / usual, 2, note=note)
            client.run(os.getpid)
        with frozen(workers[0], 0):
            try:
                print(f"dask.array with one worker frozen: {timed(pids, lambda: with_dask(*floats, GIVE_UP))[0]:.1f} s")
            except TimeoutError:
                print(f"dask.array with one worker frozen: not done after {GIVE_UP} s")


def host_cluster(pipe):
    """Start a Dask cluster, send its address through the pipe, and keep it running until a message comes back."""
    with local_cluster("dask", CHAOS_WORKERS) as client:
        pipe.send(client.scheduler.address)
        pipe.recv()


@contextmanager
def cluster_in_another_process():
    """Yield a Dask client and its scheduler's process id, so that the memory of each can be measured apart."""
    ours, theirs = multiprocessing.Pipe()
    host = multiprocessing.get_context("spawn").Process(target=host_cluster, args=(theirs,))
    host.start()
    try:
        with distributed.Client(ours.recv()) as client:
            yield client, host.pid
    finally:
        ours.send(None)
        host.join()


def dask_chaos():
    heading(f"Chaos: {CHAOS_JOBS} seeded products of Dask arrays, split 2 x 2 on {CHAOS_WORKERS} workers")
    chance, tally, sizes = np.random.default_rng(2017), Counter(), []
    with cluster_in_another_process() as (client, scheduler_pid):
        for index in range(CHAOS_JOBS):
            a, b = chance.integers(-999, 999, (2, 48, 48))
            retries, modulus = 2 * (index % 2), [None, 65537][index // 2 % 2]
            inject = chaos_job(chance, retries)
            if len(inject) == CHAOS_WORKERS - 1:  # two honest workers must live, to check each other
                inject.popitem()
            if inject and chance.random() < 0.03:
                inject[next(iter(inject))] = Crash()
                tally["kills"] += 1
            client.wait_for_workers(CHAOS_WORKERS)
            operands = (da.from_array(x, chunks=int(chance.integers(10, 49))) for x in (a, b))
            keywords = {"modulus": modulus, "split": (2, 2), "inject": inject, "retries": retries, "timeout": 30}
            try:
                product, report = rsmatmul.dask.matmul(*operands, return_report=True, **keywords)
                tally["wrong products"] += not np.array_equal(product.compute(), a @ b % modulus if modulus else a @ b)
            except rs.DecodingError as error:
                report = error.report
                tally["failures"] += 1
            tally["hangs"] += report.times["total"] >= 30
            tally["honest workers accused"] += sum(inject.get(worker) not in LIES for worker in report.faulty)
            tally["caught"] += len(report.faulty)
            tally["retries"] += report.second_tries
            if index + 1 in (CHAOS_JOBS // 4, CHAOS_JOBS):
                sizes.append([process_facts(pid)[1] / 1e6 for pid in (os.getpid(), scheduler_pid)])
        product = None
        time.sleep(1)
        tally["tasks left"] = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    print(f"{tally['kills']} kills, {tally['caught']} liars caught, {tally['retries']} retries")
    for label in ("wrong products", "failures", "hangs", "honest workers accused", "tasks left"):
        show(label, tally[label], 0)
    for name, early, late in zip(("client", "scheduler"), *sizes, strict=True):
        show(f"the {name}'s growth in MB over the last 3/4", late - early, note=f"of {late:.0f}")
