"""This module starts the cluster that the `--backend` flag names."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..api.clusters import ProcessCluster
from ..arguments import import_extra

BACKENDS = ("threads", "processes", "mpi", "dask")


@contextmanager
def local_cluster(backend: str, workers: int) -> Iterator[Any]:
    """Give a `cluster=` with so many workers on this machine, for any back end but MPI."""
    if backend == "processes":
        with ProcessCluster(workers) as cluster:
            yield cluster
    elif backend == "dask":
        distributed = import_extra("distributed", "dask", "--backend dask")
        settings = {
            "host": "127.0.0.1",
            "dashboard_address": None,
            "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        }
        with (
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                **settings,
            ) as pool,
            distributed.Client(pool) as client,
        ):
            yield client
    else:
        yield None
