"""What handing a product out costs the master: its CPU time, with all threads and the system's, over NumPy's time.

As a script, it runs the named part: on MPI ranks, or in a network namespace.
"""

import itertools
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import rsmatmul as rs

from clusters import in_a_namespace, on_mpi
from common import heading, rng, show

WORKERS, SPLIT, SIZES = 5, (4, 1), (1024, 2048, 4096)
# A ratio within this factor of 1 may fall on either side in another run.
NOISE = 1.25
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
    return float(np.diff(marks).min())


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
    in_a_namespace("remote_query", __file__)


@contextmanager
def remote_cluster():
    from tests.support.hosts import Worker, keys_in, started

    with ExitStack() as stack:
        key = keys_in(Path(stack.enter_context(tempfile.TemporaryDirectory())), "127.0.0.1")
        workers = stack.enter_context(started(*(Worker(key.with_name("127.0.0.1.pem")) for _ in range(WORKERS))))
        yield stack.enter_context(rs.RemoteCluster([worker.address for worker in workers], key))


def remote_query():
    a, vector = rng.standard_normal((8192, 8192)), rng.standard_normal(8192)
    with remote_cluster() as cluster, cluster.store(a, split=SPLIT) as stored:
        stored.matmul(vector, audit=True)
        show_cost("stored 8192 x 8192 times a vector, on remote workers", lambda: stored @ vector, a, vector, 0.15)


def planned(a, b, is_stored, is_remote, **keywords):
    """Return the plan for the split that was measured. A stored operand has the split that takes the least memory."""
    keywords |= {"dtype": a.dtype, "stragglers": 1, "liars": int(not is_stored), "stored": is_stored}
    if is_stored:
        keywords["memory"] = 1.5 * rs.plan(a.shape, b.shape[:1], WORKERS, **keywords).bytes_per_worker
    return rs.plan(a.shape, b.shape, WORKERS, remote=is_remote, **keywords)


def measure_kinds(cluster, sizes=SIZES):
    """Show each kind of number at each size, beside what the planner says of it."""
    name, disagreements = type(cluster).__name__, 0
    heading(f"The master's CPU over NumPy's time, on a {name} of {WORKERS}. For integers, NumPy multiplies in float64.")
    for (kind, (make, keywords, numpy_type)), size in itertools.product(KINDS.items(), sizes):
        a, b = make(size=(2, size, size))
        with cluster.store(a, split=SPLIT, **keywords) as stored:
            cases = {"stored x 1": (b[0], stored.matmul), "stored x 64": (b[:, :64].copy(), stored.matmul)}
            cases["whole"] = b, partial(rs.matmul, a, cluster=cluster, **keywords)
            for case, (right, multiply) in cases.items():
                ours, numpy = cpu_seconds(partial(multiply, right), 2, 1.0), numpy_seconds(a, right, numpy_type)
                plan = planned(a, right, case != "whole", name == "RemoteCluster", **keywords)
                is_wrong = ours > NOISE * numpy if plan.spares_master else NOISE * ours < numpy
                disagreements += is_wrong
                note = f"{1e3 * ours:.4g} ms; planned {1e3 * plan.master_seconds:.3g} ms, "
                note += f"{plan.master_seconds / plan.alone_seconds:.2g} of alone{': DISAGREES' * is_wrong}"
                show(f"{kind}, {size}, {case}", ours / numpy, note=note)
    show("verdicts of the planner that disagree beyond the noise", disagreements, 0)


def kinds_on_processes():
    with rs.ProcessCluster(WORKERS) as cluster:
        measure_kinds(cluster)


def kinds_on_mpi():
    on_mpi(WORKERS, "on_ranks", script=__file__)


def on_ranks():
    with rs.MPICluster() as cluster:
        if cluster is not None:
            measure_kinds(cluster)


def kinds_on_remote_workers():
    in_a_namespace("on_loopback", __file__)


def on_loopback():
    with remote_cluster() as cluster:
        measure_kinds(cluster, SIZES[:2])


if __name__ == "__main__":
    with threadpool_limits(1):
        globals()[sys.argv[1]]()
