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
        self.opening: tuple[int, bytearray] | None = None
        self._message: Received | None = None
        self._unfilled: deque[Array] = deque()
        self._receiving: deque[tuple[MPI.Request, int]] = deque()

    def step(self) -> Received | None:
        """Return the next message, once it is all here. A master that stops takes back its last request."""
        if (opening := self.first_part()) is None:
            return None
        if self._message is None and opening[0] == Tag.TASK:
            self._message = Received(self._master, TaskRequest.unpack(opening[1], self._await_share))
        elif self._message is None:
            self.is_open = opening[0] != Tag.STOP
            self._message = Received(self._master, None, int.from_bytes(opening[1]))
        if not self._has_received():
            return None
        message, self._message, self.opening = self._message, None, None
        return message

    def first_part(self) -> tuple[int, bytearray] | None:
        """Return the tag and the content of what comes next, once it is here."""
        if self.opening is None:
            if not probe(self._comm, self._master, MPI.ANY_TAG, status := MPI.Status()):
                return None
            self.opening = status.tag, bytearray(status.count)
            self._receiving.append((self._comm.Irecv(self.opening[1], self._master, status.tag), status.count))
        return self.opening if self._message is not None or self._has_received() else None

    def _await_share(self, spec: ArraySpec, is_cached: bool) -> Array:
        self._unfilled.extend(pieces(share := spec.empty()))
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
        self.masters, self._comm, self._backoff, self._prober = masters, comm, Backoff(masters), Prober(comm)
        self._inboxes = [_Inbox(self._comm, master, self._backoff) for master in range(masters)]
        self._outboxes = [Outbox(self._comm, master, self._backoff) for master in range(masters)]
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
        receiving = [master for master in open_masters if self._inboxes[master].opening]
        for master in itertools.chain(receiving, self._prober.senders(open_masters)):
            self._listen_to(master)
        return not any(inbox.is_open for inbox in self._inboxes)

    def _listen_to(self, master: int) -> None:
        try:
            if self._inboxes[master].is_open and (message := self._inboxes[master].step()):
                self._messages.append(message)
        except MPI.Exception:
            if master == 0:  # Only master 0 can say how the job ends.
                raise
            self._inboxes[master].is_open = False
            self._messages.append(Received(master))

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

    def end(self) -> list[tuple[str, int]] | None:
        """Send the last replies, and return what rank 0 says then. Another master may have stopped listening."""
        for master in range(self.masters):
            self.reply(master, pack_header(LAST_SERIAL, ReplyKind.DONE), None)
        self._backoff.wait_until(self._inboxes[0].first_part, step=self._has_sent_all)
        assert self._inboxes[0].opening is not None
        unresponsive: list[tuple[str, int]] | None = pickle.loads(self._inboxes[0].opening[1])
        if unresponsive is None:
            self.flush()
        return unresponsive


def serve_masters(comm: MPI.Intracomm, masters: int, device: Device) -> list[tuple[str, int]] | None:
    """Answer tasks until the cluster is closed. If it ends damaged, return the ranks that were unresponsive."""
    serve(channel := _MpiChannel(comm, masters), device)
    return channel.end()
