"""Notes between masters.

Masters trust each other, so notes are pickles. They travel on a communicator that no worker belongs to.
One message of Open MPI holds less than 2 GiB, so a note travels in pieces. Its last piece is short, and may be empty.
"""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Callable

from mpi4py import MPI

from ..base import MasterGone
from .messages import Doorbell, Outbox, Pace, Tag

PIECE_BYTES = 1 << 26


class Notes:
    """Nothing here blocks. Each note that comes is handed to `deliver`, with its sender."""

    def __init__(self, comm: MPI.Intracomm, pace: Pace, deliver: Callable[[int, object], None]) -> None:
        self._comm, self._pace, self._deliver = comm, pace, deliver
        self._doorbell = Doorbell(comm)
        self._outboxes = {master: Outbox(comm, master, pace) for master in range(comm.size) if master != comm.rank}
        self._receiving: dict[int, tuple[MPI.Request, bytearray]] = {}
        self._first_pieces: dict[int, bytearray] = {}  # of each master's note that is not whole yet
        self.dead: set[int] = set()

    def send(self, master: int, note: object) -> None:
        """Start sending."""
        pickled = memoryview(pickle.dumps(note, pickle.HIGHEST_PROTOCOL))
        pieces = [pickled[start : start + PIECE_BYTES] for start in range(0, len(pickled) + 1, PIECE_BYTES)]
        try:
            self._outboxes[master].post(Tag.NOTE, pieces)
        except MPI.Exception:
            self._lose(master)

    def has_sent_all(self) -> bool:
        """Whether every note has left."""
        return all([outbox.has_sent_all() for outbox in self._outboxes.values() if outbox])  # noqa: C419

    def step(self) -> None:
        """Move every note along."""
        self.has_sent_all()
        for master in itertools.chain(list(self._receiving), self._doorbell.ringing(self._outboxes.keys() - self.dead)):
            try:
                while self._receive(master):
                    pass
            except MPI.Exception:
                self._lose(master)

    def _receive(self, master: int) -> bool:
        if master not in self._receiving:
            status = MPI.Status()
            if not self._comm.Iprobe(master, Tag.NOTE, status):
                return False
            buffer = bytearray(status.count)
            self._receiving[master] = self._comm.Irecv(buffer, master, Tag.NOTE), buffer
        request, buffer = self._receiving[master]
        if not request.Test():
            return False
        del self._receiving[master]
        note = self._first_pieces.pop(master, buffer)
        if note is not buffer:
            note += buffer
        if len(buffer) == PIECE_BYTES:
            self._first_pieces[master] = note
        else:
            self._deliver(master, pickle.loads(note))
        return True

    def _lose(self, master: int) -> None:
        if master not in self.dead:
            self.dead.add(master)
            self._receiving.pop(master, None)
            self._first_pieces.pop(master, None)
            self._deliver(master, MasterGone("died"))
