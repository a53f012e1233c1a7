"""The public clusters: a transport, with a lifetime and with `store`."""

from __future__ import annotations

import sys
import weakref
from collections import Counter
from types import TracebackType
from typing import Any, Self, Unpack

from ..arguments import import_extra, positive_number, whole_number
from ..display.table import Table, Tabular
from ..display.words import counted
from ..health import Health, HealthLog
from ..master.parts import Part
from ..transports.in_threads import ThreadTransport
from ..transports.interface import Transport
from .keywords import StoreKeywords
from .stored import StoredOperand


class Cluster(Tabular):
    """Workers that serve many jobs. Pass one to `matmul` as `cluster=`."""

    def __init__(self, transport: Transport | None) -> None:
        self._transport = transport
        self._health: tuple[HealthLog, int] = HealthLog(), 0  # as it was at closing

    def _open_transport(self) -> Transport:
        if self._transport is None:
            raise ValueError(f"this {type(self).__name__} is not open; use it inside its with block")
        return self._transport

    @property
    def size(self) -> int:
        """The number of workers."""
        return self._open_transport().size or 0

    @property
    def health(self) -> Health:
        """For each worker, its address and how often it was right, wrong, late or dead. It outlasts the cluster."""
        if self._transport is None:
            return self._health[0].snapshot(self._health[1])
        self._transport.health.add(Counter(), self._transport.addresses())
        return self._transport.health.snapshot(self.size)

    def store(self, a: Any, **keywords: Unpack[StoreKeywords]) -> StoredOperand:
        """Leave the coded shares of `a` on the workers, for many products `a @ b`.

        It takes `matmul`'s keywords modulus, split, workers, scheme, inner, precision, nan_policy
        and memory. The default split suits a `b` with few columns.
        """
        return StoredOperand(self._open_transport, a, **keywords)

    def close(self) -> None:
        """End the workers. Leaving the with block does this."""
        transport, self._transport = self._transport, None
        if transport is not None:
            self._health = transport.health, len(transport.addresses())
            transport.health.add(Counter(), transport.addresses())
            transport.close()

    def _table(self) -> Table:
        name = type(self).__name__
        if self._transport is None:
            return Table(f"{name}, not open", self.health.summary() if self.health else ())
        # `size` may ask a scheduler, which showing a cluster must not wait for.
        known = len(self._transport.addresses())
        title = f"{name} of {counted(known, 'worker')}" if known else name
        return Table(title, self._transport.health.snapshot(known).summary())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self.close()


class ThreadCluster(Cluster):
    """Threads of this process, as `matmul` uses by default, but able to `store`."""

    def __init__(self, workers: int) -> None:
        super().__init__(ThreadTransport(whole_number("workers", workers, least=1)))


class ProcessCluster(Cluster):
    """Worker processes on this machine. One that dies or is stopped is an erasure, and is replaced."""

    def __init__(self, workers: int) -> None:
        from ..transports.processes.parent import ProcessTransport

        transport = ProcessTransport(whole_number("workers", workers, least=1))
        super().__init__(transport)
        weakref.finalize(self, transport.close)


class DaskCluster(Cluster):
    """The workers of a `distributed.Client`, able to `store`. Closing it leaves the client open."""

    def __init__(self, client: Any) -> None:
        from ..transports.dask_tasks import DaskTransport

        if not _is_dask_client(client):
            raise TypeError(f"DaskCluster takes a distributed.Client, not a {type(client).__name__}")
        super().__init__(DaskTransport(client))


class MPICluster(Cluster):
    """The ranks of an MPI communicator, COMM_WORLD by default. The first `masters` of them are masters.

    Every rank enters the with block. The masters get the cluster. Worker i is rank `masters` + i: it
    serves them, and gets None once they have all closed it. Closing waits at most `grace` seconds for
    ranks that do not respond.
    """

    def __init__(self, comm: Any = None, grace: float = 5.0, *, masters: int = 1) -> None:
        super().__init__(None)
        self._comm, self._grace = comm, positive_number("grace", grace)
        self._master_count = whole_number("masters", masters, least=1)

    def __enter__(self) -> Self | None:  # type: ignore[override]
        import_extra("mpi4py.MPI", "mpi", "MPICluster")
        from ..transports.mpi.joining import join

        self._transport = ranks = join(self._comm, self._grace, self._master_count)
        if ranks is None:
            return None
        self._masters = ranks.users_comm
        return self

    @property
    def masters(self) -> Any:
        """An mpi4py communicator of the masters, for the caller's own collectives."""
        self._open_transport()
        return self._masters

    def part(self, data: Any, axis: int = 0) -> Part:
        """This master's rows of an operand, or with `axis=1` its columns. Parts lie in the order of the ranks."""
        self._open_transport()
        return Part(data, axis)

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        from ..transports.mpi.ending import note_exit

        note_exit(error)
        self.close()


def _is_dask_client(thing: object) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(thing, distributed.Client)


def transport_for(cluster: object) -> Transport:
    """The transport behind the `cluster` keyword."""
    if cluster is None:
        return ThreadTransport()
    if _is_dask_client(cluster):
        cluster = DaskCluster(cluster)
    if isinstance(cluster, Cluster):
        return cluster._open_transport()
    from concurrent.futures import Executor

    from ..transports.executor import ExecutorTransport

    if not isinstance(cluster, Executor):
        raise TypeError(
            "cluster must be one such as rsmatmul.ProcessCluster(4), an Executor or a Dask Client, "
            f"not a {type(cluster).__name__}"
        )
    return ExecutorTransport(cluster)
