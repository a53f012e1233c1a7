import logging
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from ..api.clusters import ProcessCluster, RemoteCluster
from ..arguments import import_extra

BACKENDS = ("threads", "processes", "mpi", "dask")


@contextmanager
def local_cluster(backend: str, workers: int, device: str = "cpu") -> Iterator[Any]:
    if backend == "processes":
        with ProcessCluster(workers, device=device) as cluster:
            yield cluster
    elif backend == "dask":
        distributed = import_extra("distributed", "dask", "--backend dask")
        settings = {"host": "127.0.0.1", "threads_per_worker": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
        dashboard = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
        pool = distributed.LocalCluster(n_workers=workers, **settings, **dashboard)
        with pool, distributed.Client(pool) as client:
            yield client
    else:
        yield None


@contextmanager
def loopback_workers(
    count: int, injections: Mapping[int, str]
) -> Iterator[tuple[RemoteCluster, list[subprocess.Popen[str]]]]:
    """Give a cluster of remote workers on loopback, and their processes. `injections` has some workers' `--inject`."""
    from ..transports.remote.authority import make_keys

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rsmatmul-")))
        _, master, host = (key.path for key, _ in make_keys(folder, [IPv4Address("127.0.0.1")], days=1))
        processes = []
        for worker in range(count):
            command = [sys.executable, "-m", "rsmatmul", "worker", "--key", host, "--listen", "127.0.0.1:0"]
            command += ["--inject", injections[worker]] if worker in injections else []
            processes.append(stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True)))
            stack.callback(processes[-1].kill)
        cluster = stack.enter_context(RemoteCluster([_address_in_log(process) for process in processes], master))
        yield cluster, processes


def _address_in_log(process: subprocess.Popen[str]) -> str:
    line = "it said nothing"
    for line in process.stderr or ():
        if listening := re.search(r"listening on (\S+)", line):
            return listening[1]
    raise OSError(f"a worker did not start: {line.strip()}")
