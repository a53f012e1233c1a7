"""Unequal hosts: remote workers on loopback, each held to a part of a core by SIGSTOP and SIGCONT."""

import multiprocessing
import os
import signal
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

import rsmatmul as rs
from rsmatmul.cli.backends import loopback_workers

from common import heading, median_race, rng, seconds, show

# A host of speed 1 has half a core. The four then have one core together, and the master has the other.
SPEEDS, CORES_AT_SPEED_1 = (1, 1 / 2, 1 / 3, 1 / 6), 0.5
TICK = 0.004


def throttle(pids, cores):
    """Stop each process while it has used more than its `cores`. One that is idle saves up next to nothing."""
    clocks = [~pid << 3 | 2 for pid in pids]  # Linux has this CPU-time clock for each process.
    used, credit, last = [*map(time.clock_gettime, clocks)], [0.0] * len(pids), time.monotonic()
    while True:
        time.sleep(TICK)
        elapsed, last = time.monotonic() - last, time.monotonic()
        for host, pid in enumerate(pids):
            before, used[host] = used[host], time.clock_gettime(clocks[host])
            credit[host] = min(credit[host] + cores[host] * elapsed - (used[host] - before), 5 * TICK * cores[host])
            os.kill(pid, signal.SIGCONT if credit[host] > 0 else signal.SIGSTOP)


@contextmanager
def hosts(count, injections=()):
    """Give a cluster of one-thread hosts, and the part of a core that each has, which may be changed."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    context = multiprocessing.get_context("spawn")
    with loopback_workers(count, dict(injections)) as (cluster, processes), ExitStack() as stack:
        rs.matmul([[1]], [[1]], cluster=cluster, audit=True, retries=1)
        cores = context.RawArray("d", [2.0] * count)
        keeper = context.Process(target=throttle, args=([process.pid for process in processes], cores))
        keeper.start()
        stack.callback(keeper.kill)
        yield cluster, cores


def compare(label, call, unit, target, rounds, note=""):
    """Show the median of a default call, beside one uncoded run with retries, and one in the same split."""
    reports = sorted((call(return_report=True)[1] for _ in range(rounds)), key=lambda report: report.times["total"])
    report = reports[rounds // 2]
    retried, dealt = (
        seconds(partial(call, scheme="uncoded", **x)) / unit for x in ({"retries": 1}, {"split": report.split})
    )
    facts = f"{report.times['total']:.1f} s, split {report.split}, {report.tiles} tiles, {[*report.shares.values()]}"
    show(label, report.times["total"] / unit, target, note=f"uncoded {retried:.2f}, dealt {dealt:.2f}; {facts}{note}")


@contextmanager
def on_unequal_hosts(a, b, **keywords):
    """Give a call, the hosts' cores, and the ideal. The work is the same call's best time on the fastest host alone."""
    bare = rs.matmul(a, b, return_report=True, **keywords)[1].times["wait"] / (CORES_AT_SPEED_1 * sum(SPEEDS))
    with hosts(4) as (cluster, cores):
        call = partial(rs.matmul, a, b, cluster=cluster, **keywords)
        call()
        cores[:] = [CORES_AT_SPEED_1 * speed for speed in SPEEDS]
        ideal = min(seconds(partial(call, workers=1)) for _ in range(3)) / sum(SPEEDS)
        yield call, cores, ideal, f"; multiplying is {bare / ideal:.2f} of the ideal"


def in_one_job(a, b, rounds, **keywords):
    with on_unequal_hosts(a, b, **keywords) as (call, cores, ideal, note):
        compare("one job, over the ideal", call, ideal, 1.25, rounds, note)

        def freezing(**more):
            timer = threading.Timer(ideal / 2, cores.__setitem__, (0, 0))
            timer.start()
            try:
                return call(**more)
            finally:
                timer.join()
                cores[0] = CORES_AT_SPEED_1

        ideal_of_the_rest = ideal / 2 + ideal / 2 * sum(SPEEDS) / sum(SPEEDS[1:])
        compare("the fastest frozen half way, over the ideal", freezing, ideal_of_the_rest, 1.3, rounds)


def in_tiles(a, b, rounds, **keywords):
    budget = {"out": np.empty_like(a), "memory": (1 if keywords else 8) * a.nbytes}
    with on_unequal_hosts(a, b, **keywords, **budget) as (call, _, ideal, note):
        compare("many tiles, over the ideal", call, ideal, 1.25, rounds, note)


def on_two_hosts(a, b, rounds, **keywords):
    with hosts(2) as (cluster, cores):
        call = partial(rs.matmul, a, b, cluster=cluster, **keywords)
        alone = min(seconds(partial(call, workers=1)) for _ in range(3))
        compare("two hosts with a core each, over one", call, alone, 0.65, rounds)
        cores[1] = 0.01
        compare("one of them 100 times slower, over the fast one alone", call, alone, 1.1, rounds)


def run_cases(cases, rounds, *experiments):
    rounds = int(os.environ.get("UNEQUAL_ROUNDS", rounds))
    for case in os.environ.get("UNEQUAL_CASES", cases).split():
        size, modulus = (int(number or 0) for number in case.split(":"))
        keywords = {"modulus": modulus} if modulus else {}
        heading(f"Unequal hosts: {size}^3, {f'mod {modulus}' if modulus else 'float64'}; medians of {rounds}")
        a, b = rng.integers(0, modulus, (2, size, size)) if modulus else rng.standard_normal((2, size, size))
        for experiment in experiments:
            experiment(a, b, rounds, **keywords)


def unequal():
    run_cases("8192:65521 4096: 2048:", 5, in_one_job, in_tiles, on_two_hosts)


def unequal_large_tiles():
    run_cases("16384:65521", 3, in_tiles)


def unequal_stored():
    heading("A stored 4096 x 4096 float64 times 64 columns on the four unequal hosts; medians of 9")
    a, b = rng.standard_normal((4096, 4096)), rng.standard_normal((4096, 64))
    with (
        hosts(4) as (cluster, cores),
        cluster.store(a, split=(2, 1)) as covered,
        cluster.store(a, split=(16, 1)) as dealt,
    ):
        cores[:] = [CORES_AT_SPEED_1 * speed for speed in SPEEDS]
        for _ in range(5):  # The fastest host takes over some shares meanwhile.
            report = dealt.matmul(b, return_report=True)[1]
        times = median_race({"covered": partial(covered.matmul, b), "dealt": partial(dealt.matmul, b)}, 9)
        held = [len(dealt._stored.holdings.of(worker)) for worker in range(4)]
        note = f"{times['dealt']:.2f} s; results {[*report.shares.values()]}, shares held {held}"
        show("split 16 x 1, over 2 x 1", times["dealt"] / times["covered"], note=note)


def liar():
    heading("300 calls of 256^3 mod 65521 on four hosts, of which one always lies")
    a = rng.integers(0, 65521, (256, 256))
    with hosts(4, {0: "garbage"}) as (cluster, _):
        reports = [rs.matmul(a, a, modulus=65521, cluster=cluster, return_report=True)[1] for _ in range(300)]
        show("calls in which the liar is sent a task", sum(0 in report.dispatches for report in reports))
