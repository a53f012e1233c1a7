"""Notes between masters.

Masters trust each other, so notes are pickles. They travel on a communicator that no worker belongs to.
"""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Callable

from mpi4py import MPI

from ..base import MasterGone
from .messages import Doorbell, Outbox, Pace, Tag


class Notes:
    """Nothing here blocks. Each note that comes is handed to `deliver`, with its sender."""

    def __init__(self, comm: MPI.Intracomm, pace: Pace, deliver: Callable[[int, object], None]) -> None:
        self._comm, self._pace, self._deliver = comm, pace, deliver
        self._doorbell = Doorbell(comm)
        self._outboxes = {master: Outbox(comm, master, pace) for master in range(comm.size) if master != comm.rank}
        self._receiving: dict[int, tuple[MPI.Request, bytearray]] = {}
        self.dead: set[int] = set()

    def send(self, master: int, note: object) -> None:
        """Start sending."""
        try:
            self._outboxes[master].post(Tag.NOTE, [pickle.dumps(note, pickle.HIGHEST_PROTOCOL)])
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
        self._deliver(master, pickle.loads(buffer))
        return True

    def _lose(self, master: int) -> None:
        if master not in self.dead:
            self.dead.add(master)
            self._receiving.pop(master, None)
            self._deliver(master, MasterGone("died"))
