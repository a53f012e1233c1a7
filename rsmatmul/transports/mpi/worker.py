"""A worker rank's end of its links."""

from __future__ import annotations

import itertools
import pickle
from collections import deque

from mpi4py import MPI

from ...field.elementwise import Array
from ..links.wire import Envelope, Outcome, pack_header
from ..links.worker import Message, serve
from .messages import FAREWELL, Doorbell, Outbox, Pace, Tag, pieces

# Pieces of a share that are asked for at one time. With more, they would all get through only at the end.
_PIECES_AT_ONCE = 4


class _Inbox:
    """What one master sends."""

    def __init__(self, comm: MPI.Intracomm, master: int, pace: Pace) -> None:
        self._comm, self._master, self._pace = comm, master, pace
        self.is_open = True
        self._opening: tuple[int, bytearray] | None = None  # the tag and the content of a message's first part
        self._message: Message | None = None
        self._unfilled: deque[Array] = deque()
        self._receiving: deque[tuple[MPI.Request, int]] = deque()

    @property
    def is_receiving(self) -> bool:
        return self._opening is not None

    def step(self) -> Message | None:
        """The next message, once it is all here. A master that stops takes back its last envelope."""
        if (opening := self.first_part()) is None:
            return None
        if self._message is None:
            self._message = self._open(*opening)
        if not self._has_received():
            return None
        message, self._message, self._opening = self._message, None, None
        return message

    def first_part(self) -> tuple[int, bytearray] | None:
        """The tag and the content of what comes next, once it is here."""
        if self._opening is None:
            status = MPI.Status()
            if not self._comm.Iprobe(self._master, MPI.ANY_TAG, status):
                return None
            self._opening = status.tag, bytearray(status.count)
            self._receiving.append((self._comm.Irecv(self._opening[1], self._master, status.tag), status.count))
        return self._opening if self._message is not None or self._has_received() else None

    def _open(self, tag: int, content: bytearray) -> Message:
        if tag != Tag.ENVELOPE:
            self.is_open = tag != Tag.STOP
            return Message(self._master)
        envelope: Envelope = pickle.loads(content)
        arrays = tuple(layout.empty() for layout in envelope.layouts if layout is not None)
        self._unfilled.extend(piece for array in arrays for piece in pieces(array))
        return Message(self._master, envelope, arrays)

    def _has_received(self) -> bool:
        while self._unfilled or self._receiving:
            while self._unfilled and len(self._receiving) < _PIECES_AT_ONCE:
                piece = self._unfilled.popleft()
                self._receiving.append((self._comm.Irecv(piece, self._master, Tag.SHARE), len(piece)))
                self._pace.moved(len(piece))
            if not self._receiving[0][0].Test():
                return False
            self._pace.moved(self._receiving.popleft()[1])
        return True


class _Channel:
    def __init__(self, comm: MPI.Intracomm, masters: int) -> None:
        self.masters = masters
        self._comm = comm
        self._pace = Pace(masters)
        self._doorbell = Doorbell(comm)
        self._inboxes = [_Inbox(comm, master, self._pace) for master in range(masters)]
        self._outboxes = [Outbox(comm, master, self._pace) for master in range(masters)]
        self._messages: deque[Message] = deque()

    def receive(self) -> Message | None:
        self._pace.wait_until(self._look)
        return self._messages.popleft() if self._messages else None

    def _look(self) -> bool:
        """Take a step on every link, and say whether there is a message or never will be."""
        if self._messages:
            return True
        self._has_sent_all()
        open_masters = [master for master, inbox in enumerate(self._inboxes) if inbox.is_open]
        receiving = [master for master in open_masters if self._inboxes[master].is_receiving]
        for master in itertools.chain(receiving, self._doorbell.ringing(open_masters)):
            self._listen_to(master)
        return bool(self._messages) or not any(inbox.is_open for inbox in self._inboxes)

    def _listen_to(self, master: int) -> None:
        inbox = self._inboxes[master]
        try:
            message = inbox.step() if inbox.is_open else None
        except MPI.Exception:
            if master == 0:  # only it can say how the job ends
                raise
            inbox.is_open, message = False, Message(master)
        if message is not None:
            self._messages.append(message)

    def abandoned(self, wait: float) -> bool:
        # Nothing but a cancellation or the end is sent to a rank that has a task.
        return self._pace.wait_until(self._look, wait)

    def reply(self, master: int, header: bytes, result: Array | None) -> None:
        try:
            self._outboxes[master].post(Tag.HEADER, [header])
            self._outboxes[master].post(Tag.RESULT, [] if result is None else pieces(result))
        except MPI.Exception:
            if master == 0:
                raise

    def _has_sent_all(self) -> bool:
        return all([outbox.has_sent_all() for outbox in self._outboxes if outbox])  # noqa: C419

    def flush(self) -> None:
        """Wait until every reply has left."""
        self._pace.wait_until(self._has_sent_all)

    def ending(self) -> bytearray:
        """Rank 0's last word. It waits for no reply to leave, since another master may have stopped listening."""
        self._pace.wait_until(lambda: (self._has_sent_all(), self._inboxes[0].first_part())[1])
        last = self._inboxes[0].first_part()
        assert last is not None
        return last[1]


def serve_masters(comm: MPI.Intracomm, masters: int) -> list[tuple[str, int]] | None:
    """Answer tasks until the cluster is closed. If it ends damaged, give the ranks that were stranded."""
    channel = _Channel(comm, masters)
    serve(channel)
    for master in range(masters):
        channel.reply(master, pack_header(FAREWELL, Outcome.DONE), None)
    stranded: list[tuple[str, int]] | None = pickle.loads(channel.ending())
    if stranded is None:
        channel.flush()
    return stranded
