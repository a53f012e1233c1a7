"""A whole call leaves the process as it found it: after a fork, an interrupt, or calls from many threads."""

import ctypes
import itertools
import os
import signal
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import rsmatmul as rs
from rsmatmul.runtime import blas_threads, scope, threads

from tests.support.harness import rsmatmul_under, until
from tests.support.process_state import interrupted_at_every_moment, python

# This code imports this module in another process.
THIS = "from tests.api import test_process_state as this; this"
A = np.arange(16.0).reshape(4, 4)
SQUARE = (A @ A).tolist()  # small whole numbers, so nothing rounds
THREADED = {"split": (2, 1), "workers": 3}


def state():
    settings = [library.get_num_threads() for library in blas_threads.libraries()]
    return settings, threads.budget(), np.geterr()


def test_calls_from_many_threads_leave_the_users_blas_setting(kernel, rng):
    a = rng.integers(-100, 100, (150, 150)).astype(float)
    with threadpool_limits(3), ThreadPoolExecutor(3) as pool:  # not one, which is what a call lowers it to
        before = state()
        for product in pool.map(lambda _: rs.matmul(a, a), range(6)):
            assert np.array_equal(product, a @ a)
        assert state() == before
        with threadpool_limits(1):  # the pool's threads are alive, and must not have taken this right
            assert threads.budget() == 1


def test_the_native_kernels_never_change_the_blas_setting(kernel, rng, monkeypatch):
    if kernel.name == "blas":
        pytest.skip("this kernel does")
    written = []
    monkeypatch.setattr(
        blas_threads, "_thread_counts", lambda: [blas_threads._ThreadCount(lambda: 2, written.append, per_thread=False)]
    )
    rs.matmul(*rng.normal(size=(2, 100, 100)))
    rs.matmul(*rng.integers(-(2**25), 2**25, (2, 100, 100)))
    assert written == []


@pytest.mark.skipif(scope.DEFAULT_ENVIRONMENT is None, reason="needs the C extension")
@pytest.mark.parametrize("keywords", [{}, THREADED], ids=["default", "threaded"])
def test_an_exception_at_any_moment_of_a_call(modes_library, keywords):
    """The calls run in a process of their own, since an interrupt can leave Python's own locks held."""
    python(f"{THIS}.interrupt_calls(sys.argv[1], {keywords})", modes_library)


def interrupt_calls(modes_library, keywords):
    library = ctypes.CDLL(modes_library)
    rs.matmul(A, A, **keywords)
    library.set_mode(0)
    before = state(), library.fingerprint()
    moments = 0
    for _ in interrupted_at_every_moment(lambda: rs.matmul(A, A, **keywords)):
        assert (state(), library.fingerprint()) == before
        moments += 1
    assert moments > 50
    assert rs.matmul(A, A, **keywords).tolist() == SQUARE


def test_an_exception_at_any_moment_of_a_job_on_processes():
    python(f"{THIS}.interrupt_jobs(this.rs.ProcessCluster(2), step=23)")


@pytest.mark.cluster
def test_an_exception_at_any_moment_of_a_job_on_remote_workers():
    python(f"from tests.support.hosts import injectable_cluster; {THIS}.interrupt_jobs(injectable_cluster(2), step=23)")


def interrupt_jobs(unopened, step):
    with unopened as cluster:

        def job():
            keywords = {"split": (1, 1), "audit": True, "timeout": 30, "return_report": True}
            product, report = rs.matmul(A, A, cluster=cluster, **keywords)
            assert (product.tolist(), report.used) == (SQUARE, (0, 1))
            return report.addresses

        workers = job()
        moments = 0
        for _ in interrupted_at_every_moment(job, step):
            assert job() == workers  # a worker that had been left in mid-task would be replaced
            moments += 1
        assert moments > 20
    until(lambda: not any(thread.is_alive() for thread in threading.enumerate() if thread.daemon))


def fork_during_calls():
    """Stop a thread at moments spread over its calls, and at each have a fork of the process make the same calls."""
    stopped, resumed = threading.Semaphore(0), threading.Semaphore(0)
    events = itertools.count()

    def calls():
        return [rs.matmul(A, A, **THREADED).tolist(), rs.modmatmul(A.astype(int), A.astype(int), 1009).tolist()]

    def stop_here(frame, event, argument):
        # A fork while an import is running can hang in Python itself.
        if next(events) % 151 == 0 and "rsmatmul" in frame.f_code.co_filename and not is_importing(frame):
            stopped.release()
            resumed.acquire()

    def stopping_calls():
        sys.setprofile(stop_here)
        try:
            return calls()
        finally:
            sys.setprofile(None)

    forks = 0
    with threadpool_limits(3), ThreadPoolExecutor(1) as pool:
        before = state()
        running = pool.submit(stopping_calls)
        while not running.done():
            if not stopped.acquire(timeout=0.01):
                continue
            child = os.fork()
            if child == 0:
                signal.alarm(30)  # turns a hang into a failure
                os._exit(int((calls(), state()) != ([SQUARE, SQUARE], before)))
            status = os.waitpid(child, 0)[1]
            if status:
                print("a child ended with status", status, flush=True)
                os._exit(1)
            forks += 1
            resumed.release()
        assert running.result() == [SQUARE, SQUARE]
    assert forks > 10


def is_importing(frame):
    return any("importlib" in outer.f_code.co_filename for outer, _ in traceback.walk_stack(frame))


@pytest.mark.parametrize("name", ["", "blas"], ids=["default", "blas"])
def test_a_fork_while_another_thread_is_in_a_call(name):
    python(f"{THIS}.fork_during_calls()", env=os.environ | {"RSMATMUL_KERNEL": name})


def test_a_limit_on_file_size_is_named_by_a_process_cluster():
    code = """
import resource, numpy as np, rsmatmul as rs
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
try:
    with rs.ProcessCluster(1) as cluster:
        print(rs.matmul(np.ones((300, 300), int), np.ones((300, 300), int), cluster=cluster).max())
except OSError as error:
    print(error)
"""
    output = python(code, env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"})  # .pyc files would be cut off
    assert output == "300\n" or "ulimit -f" in output


def test_the_command_when_no_thread_can_be_started(tmp_path):
    (tmp_path / "a.csv").write_text("1,2\n3,4\n")
    limits = {"stack": 1 << 30, "as": 1 << 30}  # A thread's stack is as large as the first limit.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    words = ["multiply", "a.csv", "a.csv", "--split", "2x2", "--workers", "6", "-q"]
    done = rsmatmul_under(limits, *words, cwd=tmp_path, env=environment)
    assert "Traceback" not in done.stderr
    assert (done.returncode, done.stdout) == (0, "7,10\n15,22\n") or (done.returncode == 2 and "ulimit" in done.stderr)
