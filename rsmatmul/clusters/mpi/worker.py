"""A worker rank's end of its link."""

from __future__ import annotations

import pickle
from functools import partial

from mpi4py import MPI

from ...field.elementwise import Array
from ..links.wire import Envelope, Outcome, pack_header
from ..links.worker import serve
from .messages import FAREWELL, Tag, pieces, wait_until


class _Channel:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._sends: list[MPI.Request] = []  # mpi4py keeps each one's buffer alive

    def next_message(self) -> tuple[int, bytearray]:
        """The tag and content of whatever rank 0 sends next."""
        status = MPI.Status()

        def has_come() -> bool:
            if self._sends and MPI.Request.Testall(self._sends):
                self._sends.clear()
            return self._comm.Iprobe(0, MPI.ANY_TAG, status)

        wait_until(has_come)
        message = bytearray(status.count)
        wait_until(self._comm.Irecv(message, 0, status.tag).Test)
        return status.tag, message

    def receive(self) -> tuple[Envelope, list[Array]] | None:
        tag, message = self.next_message()
        while tag == Tag.CANCEL:  # it may come after the reply that it was meant to stop
            tag, message = self.next_message()
        if tag == Tag.STOP:
            return None
        envelope: Envelope = pickle.loads(message)
        arrays = [layout.empty() for layout in envelope.layouts if layout is not None]
        requests = [self._comm.Irecv(piece, 0, Tag.SHARE) for array in arrays for piece in pieces(array)]
        wait_until(partial(MPI.Request.Testall, requests))
        return envelope, arrays

    def abandoned(self, wait: float) -> bool:
        # Nothing but a cancellation or the end is sent to a rank that has an order.
        return wait_until(partial(self._comm.Iprobe, 0, MPI.ANY_TAG), wait)

    def reply(self, header: bytes, result: Array | None) -> None:
        self._sends.append(self._comm.Isend(header, 0, Tag.HEADER))
        self._sends += [self._comm.Isend(piece, 0, Tag.RESULT) for piece in ([] if result is None else pieces(result))]

    def flush(self) -> None:
        """Wait until every reply has left."""
        wait_until(partial(MPI.Request.Testall, self._sends))


def serve_rank_zero(comm: MPI.Intracomm) -> list[tuple[str, int]] | None:
    """Answer orders until the cluster is closed. If it ends damaged, give the ranks that were stranded."""
    channel = _Channel(comm)
    serve(channel)
    channel.reply(pack_header(FAREWELL, Outcome.DONE), None)
    channel.flush()
    stranded: list[tuple[str, int]] | None = pickle.loads(channel.next_message()[1])
    return stranded
