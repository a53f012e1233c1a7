"""The public clusters: a transport, with a lifetime and with `store`."""

from __future__ import annotations

import sys
import weakref
from types import TracebackType
from typing import Any, Self, Unpack

from numpy.typing import ArrayLike

from ..arguments import import_extra, positive_number, whole_number
from ..clusters.base import Transport
from ..clusters.threads import Threads
from .options import StoreKeywords
from .stored import StoredOperand


class Cluster:
    """Workers that serve many jobs. Pass one to `matmul` as `cluster=`."""

    def __init__(self, transport: Transport | None) -> None:
        self._transport = transport

    def _open_transport(self) -> Transport:
        if self._transport is None:
            raise ValueError(f"this {type(self).__name__} is not open; use it inside its with block")
        return self._transport

    @property
    def size(self) -> int:
        """The number of workers."""
        return self._open_transport().size or 0

    def store(self, a: ArrayLike, **keywords: Unpack[StoreKeywords]) -> StoredOperand:
        """Leave the coded shares of `a` on the workers, for many products `a @ b`.

        It takes `matmul`'s keywords modulus, split, workers, scheme, inner and precision. The
        default split suits a `b` with few columns.
        """
        return StoredOperand(self._open_transport, a, **keywords)

    def close(self) -> None:
        """End the workers. Leaving the with block does this."""
        transport, self._transport = self._transport, None
        if transport is not None:
            transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self.close()


class ThreadCluster(Cluster):
    """Threads of this process, as `matmul` uses by default, but able to `store`."""

    def __init__(self, workers: int) -> None:
        super().__init__(Threads(whole_number("workers", workers, least=1)))


class ProcessCluster(Cluster):
    """Worker processes on this machine. One that dies or is stopped is an erasure, and is replaced."""

    def __init__(self, workers: int) -> None:
        from ..clusters.processes.master import Processes

        transport = Processes(whole_number("workers", workers, least=1))
        super().__init__(transport)
        weakref.finalize(self, transport.close)


class DaskCluster(Cluster):
    """The workers of a `distributed.Client`, able to `store`. Closing it leaves the client open."""

    def __init__(self, client: Any) -> None:
        from ..clusters.dask import OnDask

        if not _is_dask_client(client):
            raise TypeError(f"DaskCluster takes a distributed.Client, not a {type(client).__name__}")
        super().__init__(OnDask(client))


class MPICluster(Cluster):
    """The other ranks of an MPI communicator, COMM_WORLD by default. Worker i is rank i + 1.

    Every rank enters the with block. Rank 0 gets the cluster; the others serve it, and get None once
    it is closed. Closing waits at most `grace` seconds for ranks that do not respond.
    """

    def __init__(self, comm: Any = None, grace: float = 5.0) -> None:
        super().__init__(None)
        self._comm, self._grace = comm, positive_number("grace", grace)

    def __enter__(self) -> Self | None:  # type: ignore[override]
        import_extra("mpi4py.MPI", "mpi", "MPICluster")
        from ..clusters.mpi.master import join

        self._transport = join(self._comm, self._grace)
        return None if self._transport is None else self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        from ..clusters.mpi.ending import note_exit

        note_exit(error)
        self.close()


def _is_dask_client(thing: object) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(thing, distributed.Client)


def transport_for(cluster: object) -> Transport:
    """The transport behind the `cluster` keyword."""
    if cluster is None:
        return Threads()
    if _is_dask_client(cluster):
        cluster = DaskCluster(cluster)
    if isinstance(cluster, Cluster):
        return cluster._open_transport()
    from concurrent.futures import Executor

    from ..clusters.executor import OnExecutor

    if not isinstance(cluster, Executor):
        raise TypeError(
            f"cluster must be one of rsmatmul's clusters, an Executor or a Dask Client, not a {type(cluster).__name__}"
        )
    return OnExecutor(cluster)
