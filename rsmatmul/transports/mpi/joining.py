import os
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from ...display.words import printable
from ...field.kernels.devices import Device
from ...runtime import threads
from ..links.wire import TEXT_BYTES, encode_text
from . import ending
from .master_rank import MpiTransport, RankIdentity
from .polling import Backoff
from .worker_rank import serve_masters

# A rank tells the number of masters that it asked for, its process id and its host.
_IDENTITY = struct.Struct("<QQ120s")
# A rank then tells the name of its kernel, and why that could not start.
_KERNEL = struct.Struct(f"<32s{TEXT_BYTES}s")


def _thread_budget(comm: MPI.Intracomm, formed: list[MPI.Intracomm]) -> int:
    """Return this rank's part of the cores that it may run on, each divided among the ranks that may run there."""
    formed.append(node := MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED)))
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    sharers = np.zeros(1 << 13, np.int32)
    sharers[cores] = 1
    node.Allreduce(MPI.IN_PLACE, sharers)
    formed.pop().Free()
    return max(min(int((1 / sharers[cores]).sum() + 1e-6), threads.budget()), 1)


def _text(padded: bytes) -> str:
    return padded.rstrip(b"\0").decode(errors="replace")


def _allgather(comm: MPI.Intracomm, layout: struct.Struct, *values: object) -> Iterator[tuple[Any, ...]]:
    packed = bytearray(layout.size * comm.size)
    comm.Allgather(layout.pack(*values), packed)
    return layout.iter_unpack(packed)


def _start_kernels(comm: MPI.Intracomm, masters: int, hosts: list[str], device: Device) -> list[str] | None:
    """Return the name of each worker's kernel. If one cannot start, the masters say why, and the workers get None."""
    failure = "" if comm.rank < masters else device.failure()
    told = list(_allgather(comm, _KERNEL, device.kernel_name.encode(), encode_text(failure)))
    for rank, (_, why) in enumerate(told):
        if _text(why) and comm.rank < masters:
            raise OSError(printable(f"rank {rank} on {hosts[rank]} could not start: {_text(why)}"))
        if _text(why):
            return None
    return [_text(name) for name, _ in told[masters:]]


def _give_up(formed: list[MPI.Intracomm], rank: int, error: MPI.Exception) -> NoReturn:
    """End this rank, and release the others from the collective calls in which they wait for it."""
    for comm in reversed(formed):
        with suppress(MPI.Exception, NotImplementedError):
            comm.Revoke()
    ending.watch(rank == 0)
    ending.mark_damaged([("", 0)])  # Nobody knows yet where the lost rank ran.
    if rank == 0:
        print(f"rsmatmul: a rank died at the start, before the cluster was formed ({error})", file=sys.stderr)
    # mpiexec stops reading rank 0's output once another rank has failed. An agreement outlasts deaths and revoking.
    with suppress(MPI.Exception, NotImplementedError):
        formed[0].Agree(1)
    sys.exit(1)


def join(parent: MPI.Intracomm | None, grace: float, masters: int, device: Device) -> MpiTransport | None:
    """Join the cluster, as every rank must. The masters get the transport; the others serve them and then get None."""
    parent = MPI.COMM_WORLD if parent is None else parent
    if not isinstance(parent, MPI.Intracomm) or not parent:
        raise TypeError(f"comm must be an mpi4py intracommunicator, not {parent!r}")
    if parent.size <= masters:
        raise ValueError(
            f"an MPICluster needs {'a master' if masters == 1 else f'{masters} masters'} and workers, but has "
            f"{parent.size} rank{'s' * (parent.size > 1)}; use: rsmatmul launch -n {masters + 6} script.py"
        )
    ending.check_intact()
    formed = [parent]
    try:
        comm, duplicated = parent.Idup()
        Backoff().wait_until(duplicated.Test)
        formed.append(comm)
        comm.Set_errhandler(MPI.ERRORS_RETURN)
        budget = _thread_budget(comm, formed)
        told = list(_allgather(comm, _IDENTITY, masters, os.getpid(), MPI.Get_processor_name().encode()))
        for rank, (asked, _, _) in enumerate(told):
            if asked != masters:
                raise ValueError(f"rank {rank} asked for masters={asked}, but rank {comm.rank} for masters={masters}")
        identities = [RankIdentity(_text(host), pid) for _, pid, host in told]
        hosts = [host for host, _ in identities]
        device = device.of_worker(hosts[masters : comm.rank].count(hosts[comm.rank]))
        if (kernels := _start_kernels(comm, masters, hosts, device)) is None:
            return None
        among_masters = comm.Split(0 if comm.rank < masters else MPI.UNDEFINED)
        if comm.rank < masters:
            formed.append(among_masters := MPI.Intracomm(among_masters))
            ending.watch(True, among_masters)
            return MpiTransport(comm, among_masters, identities, kernels, device, grace)
    except MPI.Exception as error:
        _give_up(formed, parent.rank, error)
    ending.watch(False)
    with ending.fatal_errors(), threadpool_limits(budget), threads.limited(budget):
        try:
            unresponsive = serve_masters(comm, masters, device)
        except MPI.Exception as error:  # Only master 0 can say how the job ends.
            print(f"rsmatmul: rank {comm.rank} has lost master 0: {error}", file=sys.stderr, flush=True)
            os._exit(1)
    if unresponsive is None:
        comm.Free()
    else:
        ending.mark_damaged(unresponsive)
    return None
