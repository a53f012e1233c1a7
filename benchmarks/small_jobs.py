"""A small job on a warm cluster, beside the same job in the first release. It needs a git checkout and a compiler.

As a script, it times the release in a given folder.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import rsmatmul as rs

FIRST_RELEASE, WORKERS, TURNS, JOBS = "a457572", 6, 21, 200
ROOT = Path(__file__).parents[1]


def small_jobs():
    from common import heading, show  # The first release lacks what that module imports.

    heading(f"A 64 x 64 job on {WORKERS} workers, over commit {FIRST_RELEASE}; they take turns, medians")
    with tempfile.TemporaryDirectory() as first:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=first, check=True)
        subprocess.run(
            [sys.executable, "setup.py", "build_ext", "--inplace"], cwd=first, check=True, capture_output=True
        )
        launchers = {"processes": [], "MPI": ["-m", "rsmatmul", "launch", "-n", str(WORKERS + 1)]}
        for name, launcher in launchers.items():
            times = {first: [], str(ROOT): []}
            for folder in [*times] * TURNS:
                command = [sys.executable, *launcher, __file__, folder, name]
                times[folder].append(
                    float(subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}))
                )
            # The machine's speed drifts, so each turn is compared with the one just before it.
            ratio = statistics.median(new / old for old, new in zip(*times.values(), strict=True))
            old, new = map(statistics.median, times.values())
            show(name, ratio, 1.1, note=f"{1e3 * new:.2f} ms and {1e3 * old:.2f} ms")


def time_jobs(folder, backend):
    assert Path(rs.__file__).is_relative_to(folder)
    a, b = np.random.default_rng(0).integers(-1000, 1000, (2, 64, 64))
    with threadpool_limits(1), rs.MPICluster() if backend == "MPI" else rs.ProcessCluster(WORKERS) as cluster:
        if cluster is not None:
            marks = []
            for _ in range(JOBS):
                marks.append(time.perf_counter())
                rs.matmul(a, b, cluster=cluster)
            print(np.median(np.diff(marks)))


if __name__ == "__main__":
    time_jobs(*sys.argv[1:])
