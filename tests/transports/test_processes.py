"""`ProcessCluster` replaces its children, distrusts them, and leaves nothing behind."""

import fcntl
import gc
import mmap
import os
import signal
import struct
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.transports.links import wire
from rsmatmul.transports.processes import parent as processes

from tests.support.harness import Gate, freeze, open_and_mapped_files, resident_bytes, run, state, until
from tests.transports.suite import TRUTH, A, B, job

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def pids(cluster):
    return [int(address.split()[1]) for address in job(cluster, audit=True).addresses.values()]


def own_channel():
    return next(thing for thing in gc.get_objects() if type(thing).__name__ == "_ProcessChannel")


@pytest.fixture
def cluster():
    with rs.ProcessCluster(6) as opened:
        yield opened


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_child_is_replaced_and_gets_its_stored_share_again(cluster, number):
    stored, before = cluster.store(A, split=(6, 1)), pids(cluster)
    os.kill(before[3], number)
    until(lambda: state(before[3]) in "ZT")
    assert job(cluster, audit=True).faulty == ()
    first, second = (stored.matmul(B, return_report=True) for _ in range(2))
    assert np.array_equal(first[0], TRUTH)
    assert first[1].bytes_sent > second[1].bytes_sent
    assert [old == new for old, new in zip(before, pids(cluster), strict=True)] == [True] * 3 + [False] + [True] * 2
    until(lambda: state(before[3]) == "Z")


def test_a_child_stopped_in_mid_job_is_an_erasure(cluster):
    assert "was stopped" in job(cluster, inject={0: freeze}, audit=True).reasons[0]


def test_a_child_stuck_in_an_abandoned_job_is_replaced(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "_STUCK_SECONDS", 0.05)
    gate = Gate(tmp_path)
    job(cluster, inject={0: gate} | dict.fromkeys(range(1, 6), gate.after))
    assert 0 in job(cluster, workers=4).used


def test_a_result_cannot_be_changed_after_it_was_checked(cluster, tmp_path):
    def rewrite_later(result):
        def rewrite():
            until((tmp_path / "checked").exists)
            os.pwrite(own_channel()._outbox, bytes(result.nbytes), 0)
            (tmp_path / "open").touch()

        threading.Thread(target=rewrite).start()
        return result

    inject = {0: rewrite_later, 1: Gate(tmp_path)}
    job(cluster, workers=4, inject=inject, progress=lambda event: event.worker == 0 and (tmp_path / "checked").touch())


def try_to_write_shared_memory(result):
    """Answer wrongly if the task's segments can be changed in any way, or if there are none."""
    tries = []
    for name in os.listdir("/proc/self/fd"):
        with suppress(OSError):  # Only sealed files have more than one seal.
            if "memfd" in os.readlink(f"/proc/self/fd/{name}") and fcntl.fcntl(int(name), fcntl.F_GET_SEALS) > 1:
                descriptor = os.open(f"/proc/self/fd/{name}", os.O_RDWR)
                tries += [partial(os.pwrite, descriptor, b"x", 0), partial(os.ftruncate, descriptor, 0)]
                tries += [partial(mmap.mmap, descriptor, 0)]
    refused = 0
    for change in tries:
        try:
            change()
        except PermissionError:
            refused += 1
    return result if refused == len(tries) > 0 else result ^ 1


def test_large_shares_travel_in_memory_that_no_child_can_change_and_that_is_reused(cluster):
    def segments():
        return {os.fstat(descriptor).st_ino for descriptor in cluster._transport._shared._addresses.copy()}

    a, b = np.random.default_rng(0).integers(0, 65521, (2, 800, 800))
    keywords = {"modulus": 65521, "split": (1, 2), "cluster": cluster, "audit": True, "return_report": True}
    product, report = rs.matmul(a, b, inject={3: try_to_write_shared_memory}, **keywords)
    assert (report.faulty, np.array_equal(product, rs.modmatmul(a, b, 65521))) == ((), True)
    assert all(os.fstat(link._inbox).st_size < 1000_000 for link in cluster._transport.links)
    first = segments()
    assert np.array_equal(rs.matmul(b, a, **keywords)[0], rs.modmatmul(b, a, 65521))
    assert segments() == first != set()
    shared = cluster._transport._shared
    cluster.close()
    assert not shared._addresses


def test_a_share_that_a_child_may_be_reading_is_not_overwritten(cluster, tmp_path):
    a, gate = np.ones((800, 800), int), Gate(tmp_path)
    job_of = partial(rs.matmul, modulus=65521, split=(1, 1), cluster=cluster)
    job_of(a, a, inject={0: gate} | dict.fromkeys(range(1, 6), gate.after))
    lent = cluster._transport.links[0]._lent
    assert job_of(2 * a, 2 * a).max() == 3200
    assert [share.max() for share in lent] == [1, 1]
    gate.open()


def forge(make_header, result):
    channel = own_channel()
    os.ftruncate(channel._outbox, 0)
    channel._control.sendall(make_header())
    threading.Event().wait()


@pytest.mark.parametrize(
    "make_header",
    [
        lambda: os.urandom(wire.HEADER_BYTES),
        lambda: wire.pack_header(99, wire.ReplyKind.RESULT),
        lambda: wire.pack_header(1, wire.ReplyKind.RESULT),
        lambda: struct.pack("<4sQBH1000s", b"rsmm", 1, 2, 65535, b""),
    ],
)
def test_a_worker_that_breaks_the_protocol_is_faulty(cluster, make_header):
    assert job(cluster, inject={2: partial(forge, make_header)}, audit=True).faulty == (2,)
    assert job(cluster, audit=True).used == tuple(range(6))


def test_releasing_frees_the_workers_memory():
    with rs.ProcessCluster(1) as cluster:
        stored = cluster.store(np.ones((4000, 4000), np.uint8), modulus=65537)
        pid = int(stored.matmul(np.ones(4000, int), return_report=True)[1].addresses[0].split()[1])
        holding = resident_bytes(pid)
        del stored
        until(lambda: resident_bytes(pid) < holding - 50_000_000)


def test_jobs_from_several_threads_take_turns(cluster):
    with ThreadPoolExecutor(3) as pool:
        assert all(report.faulty == () for report in pool.map(partial(job, cluster), range(9)))


def test_closing_leaves_no_process_or_descriptor():
    descriptors = os.listdir("/proc/self/fd")
    with rs.ProcessCluster(6) as cluster:
        children = pids(cluster)
        job(cluster, inject={0: rs.adversary.Crash(), 1: freeze}, audit=True)
    assert not any(Path(f"/proc/{pid}").exists() for pid in children)
    assert len(os.listdir("/proc/self/fd")) <= len(descriptors)
    with pytest.raises(ValueError, match="not open"):
        job(cluster)


def test_nothing_outlives_a_killed_master():
    code = """
import time, rsmatmul as rs
cluster = rs.ProcessCluster(4)
report = rs.matmul([[1]], [[1]], cluster=cluster, inject={0: lambda r: time.sleep(999)}, return_report=True)[1]
print(*(address.split()[1] for address in report.addresses.values()), flush=True)
time.sleep(999)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as master:
        children = list(map(int, master.stdout.readline().split()))
        held = [path for pid in (master.pid, *children) for path in open_and_mapped_files(pid)]
        os.kill(children[1], signal.SIGSTOP)
        master.kill()
    assert len(children) == 4
    until(lambda: all(state(pid) == "Z" for pid in children))
    # Shared memory that has a name would stay. Other programs use /dev/shm too, so its listing cannot tell.
    assert any(path.startswith("/memfd:") for path in held)
    assert [path for path in held if path.startswith("/dev/shm/")] == []


def test_from_an_interactive_prompt_without_closing():
    typed = """import rsmatmul as rs
cluster = rs.ProcessCluster(6)
def liar(result): return result ^ 1

print(rs.matmul([[2]], [[3]], cluster=cluster, inject={1: liar}, audit=True, return_report=True)[1].faulty)
"""
    done = run(sys.executable, "-i", input=typed)
    assert (done.stdout.strip(), "Traceback" in done.stderr) == ("(1,)", False)


def test_mistakes(cluster):
    with pytest.raises(ValueError, match="has 6"):
        job(cluster, workers=7)
    with pytest.raises(TypeError, match="picklable"):
        job(cluster, inject={0: threading.Lock().acquire})
    assert job(cluster).verified


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_child_lost_between_jobs_costs_the_next_job_nothing(cluster, number):
    first = pids(cluster)[0]
    os.kill(first, number)
    until(lambda: os.waitid(os.P_PID, first, os.WEXITED | os.WSTOPPED | os.WNOHANG | os.WNOWAIT))
    assert job(cluster, workers=4).used == (0, 1, 2, 3)


def test_ctrl_c_in_mid_message_leaves_the_link_whole(cluster, monkeypatch):
    before, notify = pids(cluster), processes._ChildLink._notify

    def interrupted(self, *arguments):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        notify(self, *arguments)

    monkeypatch.setattr(processes._ChildLink, "_notify", interrupted)
    with pytest.raises(KeyboardInterrupt):
        job(cluster)
    assert pids(cluster) == before


def test_a_queued_job_keeps_its_timeout_and_closing_ends_a_running_one(cluster, tmp_path):
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(job, cluster, inject={0: Gate(tmp_path)}, audit=True)
        until((tmp_path / "reached").exists)
        with pytest.raises(rs.NotEnoughResults, match="not even sent"):
            job(cluster, timeout=0.05)
        cluster.close()
        with pytest.raises(ValueError, match="closed while"):
            running.result()


def test_a_callback_cannot_start_a_job_on_the_same_cluster(cluster):
    with pytest.raises(RuntimeError, match="one job at a time"):
        job(cluster, progress=lambda event: job(cluster))
    assert job(cluster).verified


def test_a_fork_is_refused_and_disturbs_nothing():
    code = """
import os, rsmatmul as rs
with rs.ProcessCluster(2) as cluster:
    if os.fork() == 0:
        try:
            rs.matmul([[1]], [[1]], cluster=cluster)
        except ValueError as error:
            print(error, flush=True)
        raise SystemExit
    os.wait()
    print(rs.matmul([[1]], [[1]], cluster=cluster, audit=True, return_report=True)[1].used)
"""
    refusal, used = run(sys.executable, "-c", code).stdout.splitlines()
    assert (refusal.endswith("this is a fork"), used) == (True, "(0, 1)")


def test_shared_memory_shrinks_after_a_large_job():
    with rs.ProcessCluster(1) as cluster:
        inbox = cluster._transport.links[0]._inbox
        for size in (3000, 3):
            rs.matmul(np.ones((size, size), np.uint8), np.ones(size, int), modulus=65537, cluster=cluster, memory="1GB")
            assert 4 * size**2 < os.fstat(inbox).st_size < 5 * size**2 + 1000
