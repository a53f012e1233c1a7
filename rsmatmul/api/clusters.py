"""The public clusters. Each is a transport with a lifetime, and with `store`."""

from __future__ import annotations

import os
import sys
import weakref
from collections import Counter
from collections.abc import Iterable
from types import TracebackType
from typing import Any, Self, Unpack

from ..arguments import import_extra, positive_number, whole_number
from ..display.table import Table, Tabular
from ..display.words import counted
from ..field.kernels.devices import Device
from ..health import Health, HealthLog
from ..operands.part import Part
from ..transports.in_threads import ThreadTransport
from ..transports.interface import Transport
from .keywords import StoreKeywords
from .stored import StoredOperand


class Cluster(Tabular):
    """A cluster is a set of workers that serves many calls. Pass one to `matmul` as `cluster=`."""

    def __init__(self, transport: Transport | None) -> None:
        self._transport = transport
        self._health: tuple[HealthLog, Iterable[int]] = HealthLog(), ()  # The health stays as it was at closing.

    def _open_transport(self) -> Transport:
        if self._transport is None:
            raise ValueError(f"this {type(self).__name__} is not open; use it inside its with block")
        return self._transport

    @property
    def size(self) -> int:
        return self._open_transport().size or 0

    @property
    def health(self) -> Health:
        """Return each worker's address, and how often it was right, wrong, late or dead. This outlasts `close`."""
        if self._transport is None:
            return self._health[0].snapshot(self._health[1])
        transport, size = self._transport, self.size
        transport.health.add(Counter(), transport.addresses())
        return transport.health.snapshot(transport.members or range(size))

    def store(self, a: Any, **keywords: Unpack[StoreKeywords]) -> StoredOperand:
        """Leave the coded shares of `a` on the workers, for many products `a @ b`.

        Args:
            a: A matrix or a vector. The master keeps a copy, so it may change afterwards.
            keywords: `matmul`'s modulus, split, workers, scheme, inner, secret, colluders, precision, nan_policy,
                memory and timeout. The default split suits a `b` with few columns. The secret "b" is each later `b`.
                The timeout is for storing alone.

        Returns:
            A `StoredOperand`, whose `@` and `matmul` send only the shares of `b`.

        Raises:
            ValueError, TypeError: The cluster is not open, or `a` or a keyword is not valid.
            MemoryError: The smallest window of `a` does not fit the memory.
            NotEnoughResults: Too few workers have their shares when the timeout ends. Or too many remote workers
                could not be reached, or refused their shares.

        Examples:
            >>> with rs.ThreadCluster(4) as cluster, cluster.store([[1, 2], [3, 4]]) as stored:
            ...     (stored @ [1, 1]).tolist()
            [3, 7]
        """
        return StoredOperand(self._open_transport, a, keywords)

    def close(self) -> None:
        """End the workers. Leaving the cluster's `with` block does this too."""
        transport, self._transport = self._transport, None
        if transport is not None:
            self._health = transport.health, transport.addresses()
            transport.health.add(Counter(), transport.addresses())
            transport.close()

    def _table(self) -> Table:
        name = type(self).__name__
        if self._transport is None:
            return Table(f"{name}, not open", self.health.summary() if self.health else ())
        # `size` may ask a scheduler, which showing a cluster must not wait for.
        known = self._transport.addresses()
        title = f"{name} of {counted(len(known), 'worker')}" if known else name
        return Table(title, self._transport.health.snapshot(known).summary())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self.close()


class ThreadCluster(Cluster):
    """A thread cluster's workers are threads of this process, as `matmul` uses by default, but it can `store`.

    Args:
        workers: The number of workers.
        device: Where they multiply: "cpu", "cuda" for the machine's GPUs in turn, or one GPU such as "cuda:1".

    Raises:
        ValueError, TypeError: `workers` is no whole number of at least 1, or `device` is not valid.
        ImportError, OSError, MemoryError: CuPy is not installed, or a GPU cannot be used or is full.

    Examples:
        >>> with rs.ThreadCluster(4) as cluster:
        ...     rs.matmul([[2]], [[3]], cluster=cluster).tolist()
        [[6]]
    """

    def __init__(self, workers: int, *, device: str = "cpu") -> None:
        super().__init__(ThreadTransport(whole_number("workers", workers, least=1), Device.parse(device)))


class ProcessCluster(Cluster):
    """A process cluster's workers are processes on this machine. One that dies or is stopped is replaced.

    Args:
        workers: The number of processes, which are started at once.
        device: Where they multiply: "cpu", "cuda" for the machine's GPUs in turn, or one GPU such as "cuda:1".

    Raises:
        ValueError, TypeError: `workers` is no whole number of at least 1, or `device` is not valid.
        OSError: The system is not POSIX, or a process could not start, or could not use its GPU.

    Examples:
        >>> with rs.ProcessCluster(3) as cluster:
        ...     rs.matmul([[2]], [[3]], cluster=cluster, inject={0: rs.adversary.Crash()}).tolist()
        [[6]]
    """

    def __init__(self, workers: int, *, device: str = "cpu") -> None:
        from ..transports.processes.parent import ProcessTransport

        transport = ProcessTransport(whole_number("workers", workers, least=1), Device.parse(device))
        super().__init__(transport)
        weakref.finalize(self, transport.close)


class RemoteCluster(Cluster):
    """A remote cluster's workers are `rsmatmul worker` commands on any machines, reached over mutual TLS.

    Each is connected to when a call first needs it, and again whenever it has been lost. Closing the cluster frees
    what it has stored, and leaves the workers running.

    Args:
        hosts: The workers' addresses, each as HOST:PORT or [IPv6]:PORT. The default port is 7450. Put NAME@ in
            front where the worker's key is for another name, as with a tunnel.
        key: The path of the master's key, which `rsmatmul keys` writes as master.pem.

    Raises:
        ValueError, TypeError: An address is not valid or is repeated, or the file is no valid key of a master.
        OSError: The key cannot be read.
        ImportError: The extra `remote` is not installed.

    Examples:
        >>> with rs.RemoteCluster(hosts, key="keys/master.pem") as cluster:
        ...     rs.matmul([[2]], [[3]], cluster=cluster).tolist()
        [[6]]
    """

    def __init__(self, hosts: Iterable[str], key: str | os.PathLike[str]) -> None:
        from ..transports.remote.transport import RemoteTransport

        self._remote = transport = RemoteTransport(hosts, key)
        super().__init__(transport)
        weakref.finalize(self, transport.close)

    def add(self, address: str) -> int:
        """Add a worker. Any thread may do so, during a call too.

        Args:
            address: An address such as those in `hosts`.

        Returns:
            The worker's number, which no worker of this cluster has had before.

        Raises:
            ValueError, TypeError: The address is not valid or is a worker's already, or the cluster is closed.

        Examples:
            >>> with rs.RemoteCluster(hosts[:1], key="keys/master.pem") as cluster:
            ...     cluster.add(hosts[1]), cluster.size
            (1, 2)
        """
        return self._remote.add(address)

    def remove(self, address: str) -> None:
        """Disconnect a worker, which then frees its shares. A call that is running counts it as missing.

        Args:
            address: The address under which it was added.

        Raises:
            ValueError, TypeError: No worker has that address, or the cluster is closed.

        Examples:
            >>> with rs.RemoteCluster(hosts[:2], key="keys/master.pem") as cluster:
            ...     cluster.remove(hosts[0])
            ...     rs.matmul([[2]], [[3]], cluster=cluster, return_report=True)[1].used
            (1,)
        """
        self._remote.remove(address)


class DaskCluster(Cluster):
    """A Dask cluster's workers are those of a `distributed.Client`, which only multiply. It can `store`.

    Args:
        client: A running client. Closing the cluster leaves it open.

    Raises:
        TypeError: `client` is no `distributed.Client`.

    Examples:
        >>> with rs.DaskCluster(client) as cluster:
        ...     rs.matmul([[2]], [[3]], cluster=cluster).tolist()
        [[6]]
    """

    def __init__(self, client: Any) -> None:
        from ..transports.dask_tasks import DaskTransport

        if not _is_dask_client(client):
            raise TypeError(f"DaskCluster takes a distributed.Client, not a {type(client).__name__}")
        super().__init__(DaskTransport(client))


class MPICluster(Cluster):
    """An MPI cluster's masters and workers are the ranks of a communicator.

    Every rank enters the `with` block. The masters get the cluster. Worker i is rank `masters` + i: it serves them,
    and gets None once they have all closed the cluster.

    Args:
        comm: An mpi4py intracommunicator. The default is COMM_WORLD.
        grace: The most seconds that closing waits for ranks that do not respond.
        masters: How many of the first ranks are masters.
        device: Where this rank multiplies if it is a worker: "cpu", "cuda" for its host's GPUs in turn, or one GPU
            such as "cuda:1". Ranks may differ.

    Raises:
        OSError: On the masters, if a worker cannot use its GPU. The workers then get None at once.
        ValueError: The communicator has no rank left for a worker, or the ranks disagree on `masters`.
        RuntimeError: An earlier cluster of this job lost ranks.

    Examples:
        >>> with rs.MPICluster() as cluster:
        ...     if cluster is not None:
        ...         assert rs.matmul([[2]], [[3]], cluster=cluster).tolist() == [[6]]
    """

    def __init__(self, comm: Any = None, grace: float = 5.0, *, masters: int = 1, device: str = "cpu") -> None:
        super().__init__(None)
        self._comm, self._grace = comm, positive_number("grace", grace)
        self._master_count, self._device = whole_number("masters", masters, least=1), Device.parse(device)

    def __enter__(self) -> Self | None:  # type: ignore[override]
        import_extra("mpi4py.MPI", "mpi", "MPICluster")
        from ..transports.mpi.joining import join

        self._transport = ranks = join(self._comm, self._grace, self._master_count, self._device)
        if ranks is None:
            return None
        self._masters = ranks.users_comm
        return self

    @property
    def masters(self) -> Any:
        """Return an mpi4py communicator of the masters, for the caller's own collectives."""
        self._open_transport()
        return self._masters

    def part(self, data: Any, axis: int = 0) -> Part:
        """Mark data as this master's part of an operand. The parts lie in the order of the ranks.

        Args:
            data: This master's rows of a matrix or a vector, or its columns of a matrix.
            axis: 0 for rows, or 1 for columns.

        Returns:
            A part to pass to `matmul` or `store`. Its `T` is this master's part of the transpose.

        Raises:
            ValueError: The cluster is not open. The data are validated in the call that gets them.

        Examples:
            >>> with rs.MPICluster(masters=2) as cluster:
            ...     if cluster is not None:
            ...         rows = cluster.part([[1, 2]])
            ...         assert rs.matmul(rows, rows, cluster=cluster).tolist() == [[3, 6]]
        """
        self._open_transport()
        return Part(data, axis)

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        from ..transports.mpi.ending import note_exit

        note_exit(error)
        self.close()


def _is_dask_client(thing: object) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(thing, distributed.Client)


# Calls without a cluster share this.
_THREADS = ThreadTransport()


def transport_for(cluster: object, device: object = None) -> Transport:
    if cluster is None:
        return _THREADS if device is None else ThreadTransport(None, Device.parse(device))
    transport = _transport_of(cluster)
    if device is not None and Device.parse(device).name != transport.device.name:
        raise ValueError(
            f"device={device!r} cannot move a cluster's workers. Give it to ThreadCluster, ProcessCluster or "
            "MPICluster, or start `rsmatmul worker --device`; Dask's workers and an Executor's have only the CPU"
        )
    return transport


def as_cluster(given: object) -> object:
    return DaskCluster(given) if _is_dask_client(given) else given


def _transport_of(cluster: object) -> Transport:
    if isinstance(cluster := as_cluster(cluster), Cluster):
        return cluster._open_transport()
    from concurrent.futures import Executor

    from ..transports.executor import ExecutorTransport

    if not isinstance(cluster, Executor):
        kinds = "one such as rsmatmul.ProcessCluster(4), an Executor or a Dask Client"
        raise TypeError(f"cluster must be {kinds}, not a {type(cluster).__name__}")
    return ExecutorTransport(cluster)
