"""Small calls beside the same calls in earlier releases. It needs a git checkout and a compiler.

As a script, it makes one measurement of the release in a given folder.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import rsmatmul as rs

WORKERS, TURNS, JOBS = 6, 21, 200
ROOT = Path(__file__).parents[1]


@contextmanager
def built(commit):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        build = [sys.executable, "setup.py", "build_ext", "--inplace"]
        subprocess.run(build, cwd=folder, check=True, capture_output=True)
        yield folder


def measured(folder, *what, launcher=()):
    command = [sys.executable, *launcher, __file__, folder, *what]
    return float(subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)}))


def compare(label, earlier, at_most, *what, launcher=()):
    from common import show  # The first release lacks what that module imports.

    # The machine's speed drifts, so each turn is compared with the one just before it.
    turns = [[measured(folder, *what, launcher=launcher) for folder in (earlier, ROOT)] for _ in range(TURNS)]
    old, new = np.median(turns, axis=0)
    ratio = statistics.median(new / old for old, new in turns)
    show(label, ratio, at_most, note=f"{1e3 * new:.2f} ms and {1e3 * old:.2f} ms")


def small_jobs():
    from common import heading

    heading(f"A 64 x 64 job on {WORKERS} workers, over commit a457572; they take turns, medians")
    with built("a457572") as first:
        compare("processes", first, 1.1, "time_jobs", "processes")
        compare("MPI", first, 1.1, "time_jobs", "MPI", launcher=["-m", "rsmatmul", "launch", "-n", str(WORKERS + 1)])


def small_calls():
    from common import heading, show

    heading("Warm calls over commit 9df8dbd; they take turns, medians")
    with built("9df8dbd") as released:
        old, new = (measured(folder, "count_functions") for folder in (released, ROOT))
        show("named functions that an 8 x 8 float64 call enters", new, 200, note=f"9df8dbd has {old:.0f}")
        compare("that call's time", released, 0.5, "time_call")
        compare("the master's CPU, a stored 64 x 64 times a vector, 5 processes", released, 0.4, "time_query")


def median_seconds(work, clock=time.perf_counter):
    marks = []
    for _ in range(JOBS):
        marks.append(clock())
        work()
    return np.median(np.diff(marks))


def time_jobs(backend):
    a, b = np.random.default_rng(0).integers(-1000, 1000, (2, 64, 64))
    with rs.MPICluster() if backend == "MPI" else rs.ProcessCluster(WORKERS) as cluster:
        if cluster is not None:
            print(median_seconds(partial(rs.matmul, a, b, cluster=cluster)))


def small_call():
    return partial(rs.matmul, *np.random.default_rng(0).standard_normal((2, 8, 8)))


def time_call():
    print(median_seconds(small_call()))


def count_functions():
    call, entered = small_call(), set()
    call()
    sys.setprofile(lambda frame, event, _: event == "call" and entered.add(frame.f_code))
    call()
    sys.setprofile(None)
    package = str(Path(rs.__file__).parent)
    print(sum(code.co_filename.startswith(package) and code.co_name[0] != "<" for code in entered))


def time_query():
    a = np.random.default_rng(0).standard_normal((65, 64))
    with rs.ProcessCluster(5) as cluster, cluster.store(a[1:]) as stored:
        print(median_seconds(partial(stored.matmul, a[0]), time.process_time))


if __name__ == "__main__":
    assert Path(rs.__file__).is_relative_to(sys.argv[1])
    with threadpool_limits(1):
        globals()[sys.argv[2]](*sys.argv[3:])
