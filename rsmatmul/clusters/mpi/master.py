"""Workers as MPI ranks: joining the cluster, and rank 0's end of the links.

Rank 0 only ever starts requests and tests them. It cancels none, since cancelling a send can hang,
and it keeps every buffer until its request completes, since MPI may still be using it.
"""

from __future__ import annotations

import os
import pickle
import struct
import sys
from collections.abc import Collection
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from ...field.elementwise import Array
from ...field.machine import threads
from ..links.master import Link, Linked
from ..links.wire import HEADER_BYTES, LinkLost, Outcome, ProtocolBroken, unpack_header
from . import ending
from .messages import FAREWELL, Tag, pause, pieces, wait_until
from .worker import serve_rank_zero

_IDENTITY = struct.Struct("<Q120s")  # process id and host name


class _Rank(Link):
    def __init__(self, comm: MPI.Intracomm, rank: int, identity: bytes) -> None:
        self.pid, name = _IDENTITY.unpack(identity)
        self.host = name.rstrip(b"\0").decode(errors="replace")
        super().__init__(f"rank {rank} on {self.host}")
        self._comm, self._rank = comm, rank
        self._sends: list[tuple[MPI.Request, Any]] = []
        self._receiving = MPI.Request()  # null, and so false, unless a message is on its way in
        self._unfilled: list[Array] = []
        self._header = bytearray(HEADER_BYTES)
        self._reply: tuple[Outcome, str, Array | None] | None = None

    def post(self, tag: Tag, *buffers: Any) -> None:
        """Start sending messages."""
        try:
            for buffer in buffers:
                self._sends.append((self._comm.Isend(buffer, self._rank, tag), buffer))
        except MPI.Exception as error:
            raise LinkLost("died") from error

    def send(self, envelope: bytes, arrays: list[Array]) -> None:
        self.post(Tag.ORDER, envelope)
        self.post(Tag.SHARE, *(piece for array in arrays for piece in pieces(array)))

    def cancel(self) -> None:
        self.post(Tag.CANCEL, b"")

    def is_sending_much(self) -> bool:
        return sum(len(buffer) for _, buffer in self._sends) > 1 << 20

    def has_sent_all(self) -> bool:
        try:
            while self._sends and self._sends[0][0].Test():
                del self._sends[0]
        except MPI.Exception:
            return True
        return not self._sends

    def receive(self, job: int) -> tuple[Outcome, str, Array | None] | None:
        try:
            if self._reply is None:
                if not self._fill(Tag.HEADER, self._header):
                    return None
                outcome, text = unpack_header(bytes(self._header), job)
                if outcome is Outcome.RESULT and self.expected is None:
                    raise ProtocolBroken("sent a result that nobody asked for")
                result = self.expected.empty() if self.expected and outcome is Outcome.RESULT else None
                self._reply, self._unfilled = (outcome, text, result), [] if result is None else pieces(result)
            while self._unfilled:
                if not self._fill(Tag.RESULT, self._unfilled[0]):
                    return None
                del self._unfilled[0]
        except MPI.Exception as error:
            raise LinkLost("died") from error
        self.has_sent_all()  # a worker that has replied has its shares, so this frees them
        reply, self._reply = self._reply, None
        return reply

    def _fill(self, tag: Tag, buffer: Any) -> bool:
        """Take one step towards receiving a message into the buffer, and say whether it is there."""
        if not self._receiving:
            # The size is checked first: Open MPI can write past a buffer that is too small for its message.
            status = MPI.Status()
            if not self._comm.Iprobe(self._rank, tag, status):
                return False
            if status.count != len(buffer):
                raise ProtocolBroken(f"sent {status.count} bytes where {len(buffer)} were due")
            self._receiving = self._comm.Irecv(buffer, self._rank, tag)
        return self._receiving.Test()


class _Ranks(Linked):
    links: list[_Rank]

    def __init__(self, comm: MPI.Intracomm, identities: list[bytes], grace: float) -> None:
        super().__init__()
        self._comm, self._grace = comm, grace
        self.links = [_Rank(comm, rank, identities[rank]) for rank in range(1, comm.size)]

    def with_news(self, timeout: float, quiet_for: float) -> Collection[int]:
        if timeout:
            pause(quiet_for, timeout)
        return [index for index, link in enumerate(self.links) if link.job is not None and link.lost is None]

    def shut_down(self) -> None:
        """Ask every rank to leave, wait for their farewells, and then tell them how the job must end."""
        links, self.links = self.links, []
        staying = set(links)
        _post_to_all(links, Tag.STOP, b"")

        def all_gone() -> bool:
            for link in [link for link in staying if link.lost is None]:
                try:
                    if link.receive(FAREWELL if link.job is None else link.job) is not None:
                        if link.job is None:
                            staying.remove(link)
                        link.job = link.expected = None
                except LinkLost as lost:
                    link.lost = lost
            return all(link.lost is not None for link in staying)

        try:
            wait_until(all_gone, self._grace)
        finally:
            stranded = [(link.host, link.pid) for link in staying]
            damaged = bool(staying) or ending.exit_status(sys.exception()) != 0
            if damaged:
                ending.mark_damaged(stranded, links)
            _post_to_all(links, Tag.ENDING, pickle.dumps(stranded if damaged else None))
            wait_until(lambda: all(link.has_sent_all() for link in links if link not in staying), self._grace)
            if not damaged:
                self._comm.Free()


def _post_to_all(links: list[_Rank], tag: Tag, message: bytes) -> None:
    for link in links:
        try:
            link.post(tag, message)
        except LinkLost as lost:
            link.lost = lost


def _thread_share(comm: MPI.Intracomm) -> int:
    """This rank's part of the cores that it may run on, each divided among the ranks that may run there."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    sharers = np.zeros(1 << 13, np.int32)
    sharers[cores] = 1
    node.Allreduce(MPI.IN_PLACE, sharers)
    node.Free()
    return max(min(int((1 / sharers[cores]).sum() + 1e-6), threads.budget()), 1)


def join(parent: MPI.Intracomm | None, grace: float) -> Linked | None:
    """Called by every rank. Rank 0 gets the transport; the others serve it and then get None."""
    parent = MPI.COMM_WORLD if parent is None else parent
    if not isinstance(parent, MPI.Intracomm) or not parent:
        raise TypeError(f"comm must be an mpi4py intracommunicator, not {parent!r}")
    if parent.size < 2:
        raise ValueError(
            "an MPICluster needs a master and workers, but has 1 rank; use: rsmatmul launch -n 7 script.py"
        )
    ending.check_intact()
    comm, duplicated = parent.Idup()
    wait_until(duplicated.Test)
    comm.Set_errhandler(MPI.ERRORS_RETURN)
    share = _thread_share(comm)
    identities = bytearray(_IDENTITY.size * comm.size if comm.rank == 0 else 0)
    comm.Gather(_IDENTITY.pack(os.getpid(), MPI.Get_processor_name().encode()), identities or None)
    ending.watch(comm.rank == 0)
    if comm.rank == 0:
        size = _IDENTITY.size
        return _Ranks(comm, [bytes(identities[i : i + size]) for i in range(0, len(identities), size)], grace)
    with ending.fatal_errors(), threadpool_limits(share), threads.limited(share):
        stranded = serve_rank_zero(comm)
    if stranded is None:
        comm.Free()
    else:
        ending.mark_damaged(stranded)
    return None
