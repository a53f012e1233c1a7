"""`test_mpi.py` runs these functions on every rank. Usage: mpi_scripts.py NAME [ARGUMENT]"""

import os
import pickle
import signal
import sys
import tempfile
import threading
import tracemalloc
from pathlib import Path

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_info

import rsmatmul as rs
from rsmatmul.runtime import threads
from rsmatmul.transports.links import wire
from rsmatmul.transports.mpi import joining
from rsmatmul.transports.mpi import polling as mpi_messages
from rsmatmul.transports.mpi import worker_rank as mpi_worker

from tests.support.harness import Gate, complain, state, until

WORLD = MPI.COMM_WORLD


def job(cluster, shift=0, **keywords):
    a = np.arange(300 * 300).reshape(300, 300) % 999 + shift  # too large for MPI to send eagerly
    product, report = rs.matmul(a, a, cluster=cluster, return_report=True, **keywords)
    assert np.array_equal(product, a.astype(float) @ a)
    return report


def on_rank_zero(trial, comm=None):
    with rs.MPICluster(comm, grace=0.5) as cluster:
        if cluster is not None:
            trial(cluster)
            print("passed", flush=True)


def strand_a_rank(cluster, how):
    def stall(result):
        gate.folder.joinpath("reached").touch()
        os.kill(os.getpid(), signal.SIGSTOP) if how == "frozen" else threading.Event().wait()

    with tempfile.TemporaryDirectory() as folder:
        gate = Gate(Path(folder))
        job(cluster, inject=dict.fromkeys(range(cluster.size), gate.after) | {0: stall})


def ending(how):
    stranded, _, end = how.partition(",")

    def trial(cluster):
        strand_a_rank(cluster, stranded) if stranded else job(cluster)
        if end == "raise":
            raise KeyError("the user's own mistake")
        if end == "interrupt":
            hung = dict.fromkeys(range(1, cluster.size), rs.adversary.Hang())
            job(
                cluster,
                inject=hung,
                audit=True,
                timeout=600,
                progress=lambda event: os.kill(os.getpid(), signal.SIGINT),
            )

    on_rank_zero(trial)
    if WORLD.rank == 0:
        global left_open
        left_open = open("left-open.txt", "w")  # noqa: SIM115
        left_open.write("flushed")
        if end == "exit":
            sys.exit(7)


def killed(moment):
    """Rank 2 dies while idle, with a transfer under way in either direction, or just after one."""

    def die(*ignored):
        os.kill(os.getpid(), signal.SIGKILL)

    mpi_messages.MESSAGE_BYTES = 1 << 16

    def start_replying(channel, master, header, result):
        channel._comm.Send(header, 0, mpi_messages.Tag.HEADER)
        channel._comm.Send(mpi_messages.pieces(result)[0], 0, mpi_messages.Tag.RESULT)
        die()

    reply = mpi_worker._MpiChannel.reply
    if WORLD.rank == 2 and moment == "receiving":
        wire.ArraySpec.empty = die
    if WORLD.rank == 2 and moment in ("sending", "after"):
        mpi_worker._MpiChannel.reply = (
            start_replying if moment == "sending" else lambda own, *sent: die(reply(own, *sent), own.flush())
        )

    def trial(cluster):
        if moment == "idle":
            pid = cluster._transport.links[1].identity.pid
            os.kill(pid, signal.SIGKILL)
            until(lambda: state(pid) == "Z")
        for shift in range(3):
            report = job(cluster, shift, audit=True)
            assert report.faulty == ()
        assert report.missing == (1,)
        assert report.reasons[1].endswith("died")

    on_rank_zero(trial)


def thousand_jobs_past_a_frozen_rank():
    def trial(cluster):
        os.kill(cluster._transport.links[0].identity.pid, signal.SIGSTOP)
        a, sizes = np.ones((64, 64), int), []
        tracemalloc.start()
        for count in range(1000):
            assert rs.matmul(a, a, cluster=cluster, split=(1, 1), workers=2, verify=False, faults=0)[0, 0] == 64
            if count in (200, 999):
                sizes.append(tracemalloc.get_traced_memory()[0])
        assert sizes[1] - sizes[0] < 500_000  # one share for each job would be 50 MB

    on_rank_zero(trial)


def hostile(kind):
    def lie(channel, master, header, result):
        messages = {
            "pickle": [pickle.dumps(result[:2])],
            "long": [header, np.zeros(result.nbytes + 64, np.uint8)],
            "short": [header, b"x"],
        }[kind]
        for tag, message in zip((mpi_messages.Tag.HEADER, mpi_messages.Tag.RESULT), messages, strict=False):
            channel._comm.Send(message, 0, tag)
        mpi_worker._MpiChannel.reply = reply

    reply = mpi_worker._MpiChannel.reply
    if WORLD.rank == 3:
        mpi_worker._MpiChannel.reply = lie

    def trial(cluster):
        assert job(cluster, audit=True).faulty == (2,)
        assert job(cluster, audit=True).missing == (2,)

    on_rank_zero(trial)


def own_communicator():
    """Rank 0 stays out, rank 1 is the master, and the user's own messages pass untouched."""
    comm = WORLD.Split(WORLD.rank > 0)

    def report_threads(result):
        raise RuntimeError(f"threads {threads.budget()} {threadpool_info()[0]['num_threads']}")

    def trial(cluster):
        assert cluster.size == 6
        report = job(cluster, inject={0: report_threads, 4: complain}, audit=True)
        share = max(threads.usable_cores() // 7, 1)
        assert f"threads {share} {share} " in report.reasons[0]
        assert report.reasons[4].startswith(f"rank 5 on {MPI.Get_processor_name()} raised")

    if WORLD.rank > 0:
        mine = comm.isend("mine", 1, tag=1) if comm.rank == 0 else None
        on_rank_zero(trial, comm)
        on_rank_zero(job, comm)
        assert mine.wait() is None if mine else comm.rank != 1 or comm.recv(tag=1) == "mine"


def large_share_flows():
    """The spell without sleep after a piece is made long, so that no race decides. It must have begun."""
    pauses, pause = [], mpi_messages.Backoff.pause

    def counting(self, quiet_for):
        seconds = pause(self, quiet_for)
        pauses.append(seconds)
        return seconds

    def trial(cluster):
        a = np.ones((1 << 13, 1 << 13), np.uint8)
        mpi_messages.Backoff.pause = counting
        assert set(rs.matmul(a, a[0], modulus=251, cluster=cluster).tolist()) == {(1 << 13) % 251}
        assert pauses.count(0) > 0
        assert pauses[pauses.index(0) :] == [0] * (len(pauses) - pauses.index(0))

    mpi_messages._SPIN_SECONDS = 600
    on_rank_zero(trial)


def funneled():
    assert MPI.Query_thread() == MPI.THREAD_FUNNELED
    with rs.MPICluster(masters=2) as cluster:
        if cluster is not None:
            seen = []
            keywords = {"inject": {0: rs.adversary.Hang()}, "retries": 1, "split": (2, 1)}
            keywords["progress"] = lambda event: seen.append(threading.active_count())
            rows = cluster.part(np.full((3, 6), cluster.masters.rank + 1))
            assert rs.matmul(rows, rows, cluster=cluster, **keywords)[0, 0] == 9 * (cluster.masters.rank + 1)
            assert set(seen) == {1}
            print("passed", flush=True)


def share_over_two_gibibytes():
    def trial(cluster):
        a = np.broadcast_to(np.arange(1 << 15, dtype=np.uint16), ((1 << 15) + 9, 1 << 15))
        product, report = rs.matmul(a, a[0], modulus=65521, cluster=cluster, return_report=True)
        assert report.bytes_sent > 2**31
        assert set(product.tolist()) == {sum(x * x for x in range(1 << 15)) % 65521}

    on_rank_zero(trial)


def secret_on_hosts():
    a = np.arange(16, dtype=np.int8).reshape(4, 4)

    def attempt(hosts, masters=1, **keywords):
        MPI.Get_processor_name = lambda: f"host-{hosts[WORLD.rank]}"
        with rs.MPICluster(masters=masters) as cluster:
            if cluster is None:
                return None
            rows = np.array_split(a, masters)[WORLD.rank]
            try:
                product = rs.matmul(cluster.part(rows), cluster.part(rows + 1), cluster=cluster, secret="a", **keywords)
            except ValueError as error:
                return str(error)
            return "exact" if np.array_equal(product, rows.astype(int) @ (a + 1)) else "wrong"

    outcomes = [attempt("aabbcc"), attempt("aabbcc", colluders=2), attempt("aaabcd"), attempt("abcdee", workers=4)]
    outcomes += [attempt("ababab", masters=2), attempt("abcdef", masters=2)]
    if WORLD.rank == 0:
        assert "the host host-b has 2 workers" in outcomes[0]
        assert "every worker's host has a master" in outcomes[4]
        assert [outcomes[index] for index in (1, 2, 3, 5)] == ["exact"] * 4
        print("passed", flush=True)


def killed_at_the_start(moment):
    def die(*arguments):
        os.kill(os.getpid(), signal.SIGKILL)

    if WORLD.rank == 2:
        die() if moment == "join" else setattr(joining, moment, die)
    on_rank_zero(job)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
