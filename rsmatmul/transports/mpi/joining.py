"""This module forms a cluster from the ranks of a communicator."""

from __future__ import annotations

import os
import struct
import sys
from contextlib import suppress
from typing import NoReturn

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from ...runtime import threads
from . import ending
from .master_rank import MpiTransport, RankIdentity
from .polling import Backoff
from .worker_rank import serve_masters

# A rank tells the number of masters that it asked for, its process id and its host.
_IDENTITY = struct.Struct("<QQ120s")


def _thread_budget(comm: MPI.Intracomm, formed: list[MPI.Intracomm]) -> int:
    """Return this rank's part of the cores that it may run on, each divided among the ranks that may run there."""
    formed.append(node := MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED)))
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    sharers = np.zeros(1 << 13, np.int32)
    sharers[cores] = 1
    node.Allreduce(MPI.IN_PLACE, sharers)
    formed.pop().Free()
    return max(min(int((1 / sharers[cores]).sum() + 1e-6), threads.budget()), 1)


def _identities(comm: MPI.Intracomm, masters: int) -> list[RankIdentity]:
    """Return every rank's identity. All ranks must have asked for the same cluster."""
    packed = bytearray(_IDENTITY.size * comm.size)
    comm.Allgather(_IDENTITY.pack(masters, os.getpid(), MPI.Get_processor_name().encode()), packed)
    identities = []
    for rank, (asked, pid, host) in enumerate(_IDENTITY.iter_unpack(packed)):
        if asked != masters:
            raise ValueError(f"rank {rank} asked for masters={asked}, but rank {comm.rank} for masters={masters}")
        identities.append(RankIdentity(host.rstrip(b"\0").decode(errors="replace"), pid))
    return identities


def _give_up(formed: list[MPI.Intracomm], rank: int, error: MPI.Exception) -> NoReturn:
    """End this rank, and release the others from the collective calls in which they wait for it."""
    for comm in reversed(formed):
        with suppress(MPI.Exception, NotImplementedError):
            comm.Revoke()
    ending.watch(rank == 0)
    ending.mark_damaged([("", 0)])  # Nobody knows yet where the lost rank ran.
    if rank == 0:
        print(f"rsmatmul: a rank died at the start, before the cluster was formed ({error})", file=sys.stderr)
    sys.exit(1)


def join(parent: MPI.Intracomm | None, grace: float, masters: int) -> MpiTransport | None:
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
        identities = _identities(comm, masters)
        among_masters = comm.Split(0 if comm.rank < masters else MPI.UNDEFINED)
        if comm.rank < masters:
            formed.append(among_masters := MPI.Intracomm(among_masters))
            ending.watch(True, among_masters)
            return MpiTransport(comm, among_masters, identities, grace)
    except MPI.Exception as error:
        _give_up(formed, parent.rank, error)
    ending.watch(False)
    with ending.fatal_errors(), threadpool_limits(budget), threads.limited(budget):
        try:
            unresponsive = serve_masters(comm, masters)
        except MPI.Exception as error:  # Only master 0 can say how the job ends.
            print(f"rsmatmul: rank {comm.rank} has lost master 0: {error}", file=sys.stderr, flush=True)
            os._exit(1)
    if unresponsive is None:
        comm.Free()
    else:
        ending.mark_damaged(unresponsive)
    return None
