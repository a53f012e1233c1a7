from __future__ import annotations

import itertools
import pickle
from collections import deque

from mpi4py import MPI

from ...arrays import Array
from ...field.kernels.devices import Device
from ..links.serving import Received, serve
from ..links.wire import ArraySpec, ReplyKind, TaskRequest, pack_header
from .polling import LAST_SERIAL, Backoff, Outbox, Prober, Tag, pieces, probe

# This many pieces of a share are asked for at one time. With more, they would all get through only at the end.
_PIECES_AT_ONCE = 4


class _Inbox:
    def __init__(self, comm: MPI.Intracomm, master: int, backoff: Backoff) -> None:
        self._comm, self._master, self._backoff = comm, master, backoff
        self.is_open = True
        # These are the tag and the content of a message's first part.
        self._opening: tuple[int, bytearray] | None = None
        self._message: Received | None = None
        self._unfilled: deque[Array] = deque()
        self._receiving: deque[tuple[MPI.Request, int]] = deque()

    @property
    def is_receiving(self) -> bool:
        return self._opening is not None

    def step(self) -> Received | None:
        """Return the next message, once it is all here. A master that stops takes back its last request."""
        if (opening := self.first_part()) is None:
            return None
        if self._message is None:
            self._message = self._open(*opening)
        if not self._has_received():
            return None
        message, self._message, self._opening = self._message, None, None
        return message

    def first_part(self) -> tuple[int, bytearray] | None:
        """Return the tag and the content of what comes next, once it is here."""
        if self._opening is None:
            status = MPI.Status()
            if not probe(self._comm, self._master, MPI.ANY_TAG, status):
                return None
            self._opening = status.tag, bytearray(status.count)
            self._receiving.append((self._comm.Irecv(self._opening[1], self._master, status.tag), status.count))
        return self._opening if self._message is not None or self._has_received() else None

    def _open(self, tag: int, content: bytearray) -> Received:
        if tag != Tag.TASK:
            self.is_open = tag != Tag.STOP
            return Received(self._master, None, int.from_bytes(content))
        return Received(self._master, TaskRequest.unpack(content, self._await_share))

    def _await_share(self, spec: ArraySpec, is_cached: bool) -> Array:
        share = spec.empty()
        self._unfilled.extend(pieces(share))
        return share

    def _has_received(self) -> bool:
        while self._unfilled or self._receiving:
            while self._unfilled and len(self._receiving) < _PIECES_AT_ONCE:
                piece = self._unfilled.popleft()
                self._receiving.append((self._comm.Irecv(piece, self._master, Tag.SHARE), len(piece)))
                self._backoff.moved(len(piece))
            if not self._receiving[0][0].Test():
                return False
            self._backoff.moved(self._receiving.popleft()[1])
        return True


class _MpiChannel:
    def __init__(self, comm: MPI.Intracomm, masters: int) -> None:
        self.masters = masters
        self._comm = comm
        self._backoff = Backoff(masters)
        self._prober = Prober(comm)
        self._inboxes = [_Inbox(comm, master, self._backoff) for master in range(masters)]
        self._outboxes = [Outbox(comm, master, self._backoff) for master in range(masters)]
        self._messages: deque[Received] = deque()
        self._serials: dict[int, int] = {}  # The worker has last been given these requests of each master.

    def receive(self) -> Received | None:
        self._backoff.wait_until(lambda: self._messages or self._poll() or self._messages)
        message = self._messages.popleft() if self._messages else None
        if message and message.request:
            self._serials[message.master] = message.request.serial
        return message

    def _poll(self) -> bool:
        self._has_sent_all()
        open_masters = [master for master, inbox in enumerate(self._inboxes) if inbox.is_open]
        receiving = [master for master in open_masters if self._inboxes[master].is_receiving]
        for master in itertools.chain(receiving, self._prober.senders(open_masters)):
            self._listen_to(master)
        return not any(inbox.is_open for inbox in self._inboxes)

    def _listen_to(self, master: int) -> None:
        inbox = self._inboxes[master]
        try:
            message = inbox.step() if inbox.is_open else None
        except MPI.Exception:
            if master == 0:  # Only master 0 can say how the job ends.
                raise
            inbox.is_open, message = False, Received(master)
        if message is not None:
            self._messages.append(message)

    def abandoned(self, wait: float) -> bool:
        return self._backoff.wait_until(lambda: self._poll() or any(map(self._cancels, self._messages)), wait)

    def _cancels(self, message: Received) -> bool:
        return message.request is None and message.serial in (0, self._serials.get(message.master))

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
        self._backoff.wait_until(self._has_sent_all)

    def ending(self) -> bytearray:
        """Return rank 0's last message. Replies need not have left, since another master may have stopped listening."""
        self._backoff.wait_until(lambda: (self._has_sent_all(), self._inboxes[0].first_part())[1])
        last = self._inboxes[0].first_part()
        assert last is not None
        return last[1]


def serve_masters(comm: MPI.Intracomm, masters: int, device: Device) -> list[tuple[str, int]] | None:
    """Answer tasks until the cluster is closed. If it ends damaged, return the ranks that were unresponsive."""
    channel = _MpiChannel(comm, masters)
    serve(channel, device)
    for master in range(masters):
        channel.reply(master, pack_header(LAST_SERIAL, ReplyKind.DONE), None)
    unresponsive: list[tuple[str, int]] | None = pickle.loads(channel.ending())
    if unresponsive is None:
        channel.flush()
    return unresponsive
