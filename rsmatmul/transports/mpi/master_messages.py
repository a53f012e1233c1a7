"""Carry messages between masters.

Masters trust each other, so their messages are pickles. They travel on a communicator that no worker belongs to. One
MPI message of Open MPI holds less than 2 GiB, so a pickle travels in pieces. Its last piece is short, and may be empty.
"""

import itertools
import pickle
from collections.abc import Callable

from mpi4py import MPI

from ..interface import MasterGone
from .polling import Backoff, Outbox, Prober, Tag

PIECE_BYTES = 1 << 26


class MasterMessages:
    """This class sends and receives without blocking. It hands each message to `deliver`, with its sender."""

    def __init__(self, comm: MPI.Intracomm, backoff: Backoff, deliver: Callable[[int, object], None]) -> None:
        self._comm, self._deliver, self._prober = comm, deliver, Prober(comm)
        self._outboxes = {master: Outbox(comm, master, backoff) for master in range(comm.size) if master != comm.rank}
        self._receiving: dict[int, tuple[MPI.Request, bytearray]] = {}
        # These are the pieces so far of each master's message that is not whole yet.
        self._first_pieces: dict[int, bytearray] = {}
        self.dead: set[int] = set()

    def send(self, master: int, message: object) -> None:
        pickled = memoryview(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
        pieces = [pickled[start : start + PIECE_BYTES] for start in range(0, len(pickled) + 1, PIECE_BYTES)]
        try:
            self._outboxes[master].post(Tag.MASTER_MESSAGE, pieces)
        except MPI.Exception:
            self._lose(master)

    def has_sent_all(self) -> bool:
        return all([outbox.has_sent_all() for outbox in self._outboxes.values() if outbox])  # noqa: C419

    def step(self) -> None:
        self.has_sent_all()
        for master in itertools.chain(list(self._receiving), self._prober.senders(self._outboxes.keys() - self.dead)):
            try:
                while self._receive(master):
                    pass
            except MPI.Exception:
                self._lose(master)

    def _receive(self, master: int) -> bool:
        if master not in self._receiving:
            if not self._comm.Iprobe(master, Tag.MASTER_MESSAGE, status := MPI.Status()):
                return False
            buffer = bytearray(status.count)
            self._receiving[master] = self._comm.Irecv(buffer, master, Tag.MASTER_MESSAGE), buffer
        request, buffer = self._receiving[master]
        if not request.Test():
            return False
        del self._receiving[master]
        message = self._first_pieces.pop(master, buffer)
        if message is not buffer:
            message += buffer
        if len(buffer) == PIECE_BYTES:
            self._first_pieces[master] = message
        else:
            self._deliver(master, pickle.loads(message))
        return True

    def _lose(self, master: int) -> None:
        if master not in self.dead:
            self.dead.add(master)
            self._receiving.pop(master, None)
            self._first_pieces.pop(master, None)
            self._deliver(master, MasterGone("died"))
