"""What handing a product out costs the master: its CPU time, with all threads and the system's, over NumPy's time.

As a script, it is the part that runs on MPI ranks.
"""

import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import rsmatmul as rs

from clusters import in_a_namespace, on_mpi
from common import heading, rng, show

WORKERS, SPLIT, SIZES = 5, (4, 1), (1024, 2048, 4096)
# Each kind has a way to make an operand, its keywords, and the type in which NumPy multiplies for comparison.
KINDS = {
    "float64": (rng.standard_normal, {}, np.float64),
    "float32": (partial(rng.standard_normal, dtype=np.float32), {}, np.float32),
    "int8": (partial(rng.integers, -128, 128, dtype=np.int8), {}, np.float64),
    "mod 65521": (partial(rng.integers, 0, 65521, dtype=np.uint16), {"modulus": 65521}, np.float64),
}


def cpu_seconds(work, at_least=3, seconds=2.0):
    """Return the least CPU time of some calls that follow a first one. Each lasts until the next begins."""
    work()
    marks, until = [time.process_time()], time.perf_counter() + seconds
    while len(marks) <= at_least or time.perf_counter() < until:
        work()
        marks.append(time.process_time())
    return np.diff(marks).min()


def numpy_seconds(a, b, dtype=np.float64):
    return cpu_seconds(partial(np.matmul, a.astype(dtype), b.astype(dtype)), 2, 0.5)


def show_cost(label, work, a, b, at_most):
    ours, numpy = cpu_seconds(work), numpy_seconds(a, b)
    show(label, ours / numpy, at_most, note=f"{1e3 * ours:.4g} ms over {1e3 * numpy:.4g} ms")


def master():
    heading(f"The master's CPU over NumPy's time: float64 on {WORKERS} processes, verified, the best of warm calls")
    a, b = rng.standard_normal((2, 4096, 4096))
    vector, columns = b[0], b[:, :64].copy()
    with rs.ProcessCluster(WORKERS) as cluster:
        with cluster.store(a, split=SPLIT) as stored:
            show_cost("stored 4096 x 4096, split 4 x 1, times a vector", lambda: stored @ vector, a, vector, 0.3)
            show_cost("the same, times 64 columns", lambda: stored @ columns, a, columns, 0.25)
        with cluster.store(a, split=SPLIT, memory="100MB") as stored:
            show_cost('the same with memory="100MB", times a vector', lambda: stored @ vector, a, vector, 0.4)
        show_cost("a whole 4096^3 product", partial(rs.matmul, a, b, cluster=cluster), a, b, 0.4)
    in_a_namespace("master_of_remote_workers", __file__)


def master_of_remote_workers():
    from tests.support.hosts import Worker, keys_in, started

    a, vector = rng.standard_normal((8192, 8192)), rng.standard_normal(8192)
    with ExitStack() as stack:
        key = keys_in(Path(stack.enter_context(tempfile.TemporaryDirectory())), "127.0.0.1")
        workers = stack.enter_context(started(*(Worker(key.with_name("127.0.0.1.pem")) for _ in range(WORKERS))))
        cluster = stack.enter_context(rs.RemoteCluster([worker.address for worker in workers], key))
        stored = cluster.store(a, split=SPLIT)
        stored.matmul(vector, audit=True)
        show_cost("stored 8192 x 8192 times a vector, on remote workers", lambda: stored @ vector, a, vector, 0.15)


def measure_kinds(cluster, name, sizes=SIZES):
    """Show each kind of number at each size, beside the same exact product without a cluster, and beside the plan."""
    for kind, (make, keywords, numpy_type) in KINDS.items():
        for size in sizes:
            a, b = make(size=(2, size, size))
            with cluster.store(a, split=SPLIT, **keywords) as stored:
                cases = {"stored x 1": (b[0], stored.matmul), "stored x 64": (b[:, :64].copy(), stored.matmul)}
                cases["whole"] = b, partial(rs.matmul, a, cluster=cluster, **keywords)
                for case, (right, multiply) in cases.items():
                    ours, numpy = cpu_seconds(partial(multiply, right), 2, 1.0), numpy_seconds(a, right, numpy_type)
                    alone = cpu_seconds(partial(rs.matmul, a, right, **keywords), 1, 0.5)
                    note = (
                        f"{1e3 * ours:.4g} ms; {ours / alone:.2g} of the call without a cluster, {1e3 * alone:.4g} ms"
                    )
                    show(f"{name}: {kind}, {size}, {case}", ours / numpy, note=note)


def master_by_kind():
    heading(f"The master's CPU over NumPy's time, on {WORKERS} workers. For integers, NumPy multiplies in float64.")
    with rs.ProcessCluster(WORKERS) as cluster:
        measure_kinds(cluster, "processes")


def master_on_mpi():
    heading(f"The master's CPU over NumPy's time, on {WORKERS} workers. For integers, NumPy multiplies in float64.")
    on_mpi(WORKERS, "measure_kinds", script=__file__)


if __name__ == "__main__":
    with threadpool_limits(1):
        if sys.argv[1] == "master_of_remote_workers":
            master_of_remote_workers()
        else:
            with rs.MPICluster() as ranks:
                if ranks is not None:
                    measure_kinds(ranks, "MPI")
