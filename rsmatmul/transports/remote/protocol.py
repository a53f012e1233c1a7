"""The messages between a master and a remote worker. docs/protocol.md is its specification.

Every message starts with its kind and the serial number of its task. Arrays travel as raw bytes, in pieces of one
fixed size, so that no message is large and no peer can keep the other busy with tiny ones.
"""

from __future__ import annotations

import math
import struct
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Shape, consecutive, spans
from ..links.wire import TEXT_BYTES, ArraySpec, ProtocolBroken, Reply, ReplyKind, encode_text, raw
from ..task import WorkerTask

#: The version of the protocol is a part of the service's name.
SERVICE, METHOD = "rsmatmul.v1.Worker", "Serve"
#: A worker may name its kernel under this key of the stream's initial metadata.
KERNEL_KEY = "rsmatmul-kernel"
#: A worker that has this key there takes in one task ahead.
AHEAD_KEY = "rsmatmul-ahead"
PIECE_BYTES = 1 << 18

_PREFIX = struct.Struct("<BQ")
_TASK = struct.Struct("<BQ")
_SHARE = struct.Struct("<BBQQQQ")
TASK_HEADER_BYTES = _TASK.size + 2 * _SHARE.size
LARGEST_MESSAGE_BYTES = _PREFIX.size + TASK_HEADER_BYTES + PIECE_BYTES
#: Moduli and cache keys have this type.
WORD = np.dtype("<u8")


class MessageKind(IntEnum):
    TASK, DATA, CANCEL, EVICT = 1, 2, 3, 4  # A master sends these.
    READY, RESULT, CANCELLED, REFUSED, FAILED = 5, 6, 7, 8, 9  # A worker sends these.


class TaskKind(IntEnum):
    STORE, PRODUCT, CONVOLUTION = 1, 2, 3


class ShareSource(IntEnum):
    ABSENT, SENT, SENT_TO_STORE, STORED, STORED_IN_STRIPS = 0, 1, 2, 3, 4


class ShareHeader(NamedTuple):
    """A share's header describes the bytes that follow for it. Only a share that is sent has a type and a shape.

    A share that is stored in strips has their number in place of its rows.
    """

    source: ShareSource
    entry_bytes: int = 0
    key: int = 0
    shape: Shape = (0, 0, 0)

    @property
    def is_sent(self) -> bool:
        return self.source in (ShareSource.SENT, ShareSource.SENT_TO_STORE)

    @property
    def stored_keys(self) -> range:
        return range(self.key, self.key + (self.shape[1] if self.source is ShareSource.STORED_IN_STRIPS else 1))

    @property
    def nbytes(self) -> int:
        return self.entry_bytes * math.prod(self.shape) if self.is_sent else 0


class TaskHeader(NamedTuple):
    """A task's header describes its body: a modulus for each lane, and then the shares that are sent."""

    kind: TaskKind
    lanes: int
    shares: tuple[ShareHeader, ShareHeader]

    @property
    def body_bytes(self) -> int:
        return WORD.itemsize * self.lanes + sum(share.nbytes for share in self.shares)

    def ends_of_stored(self) -> dict[int, int]:
        """Map the key of each share that the task stores to the offset in the body at which that share ends."""
        ends = consecutive([WORD.itemsize * self.lanes, *(share.nbytes for share in self.shares)])[1:]
        pairs = zip(self.shares, ends, strict=True)
        return {share.key: span.stop for share, span in pairs if share.source is ShareSource.SENT_TO_STORE}

    def pack(self) -> bytes:
        shares = (_SHARE.pack(share.source, share.entry_bytes, share.key, *share.shape) for share in self.shares)
        return _TASK.pack(self.kind, self.lanes) + b"".join(shares)

    @classmethod
    def unpack(cls, payload: memoryview) -> TaskHeader:
        try:
            kind, lanes = _TASK.unpack_from(payload)
            a, b = (_SHARE.unpack_from(payload, _TASK.size + side * _SHARE.size) for side in (0, 1))
            shares = [ShareHeader(ShareSource(source), size, key, tuple(shape)) for source, size, key, *shape in (a, b)]
            return cls(TaskKind(kind), lanes, (shares[0], shares[1]))
        except (struct.error, ValueError):
            raise ProtocolBroken("sent a task whose header is short or has an unknown code") from None


class Message(NamedTuple):
    """A message is made into bytes only when it is sent. Until then its payload is views of the arrays."""

    kind: MessageKind
    serial: int = 0
    payload: Sequence[bytes | memoryview] = ()
    #: A message that has a piece of a task's body has it from this offset.
    offset: int = 0

    def pack(self) -> bytes:
        return b"".join([_PREFIX.pack(self.kind, self.serial), *self.payload])


def unpack_message(data: bytes) -> tuple[MessageKind, int, memoryview]:
    try:
        kind, serial = _PREFIX.unpack_from(data)
        return MessageKind(kind), serial, memoryview(data)[_PREFIX.size :]
    except (struct.error, ValueError):
        raise ProtocolBroken("sent a message that is compressed, or is none of the protocol's") from None


def unsigned(entry_bytes: int) -> np.dtype[Any]:
    """Return the type in which residues of so many bytes travel."""
    return np.dtype(f"<u{entry_bytes}")


def _pieces(arrays: Iterable[Array]) -> Iterator[list[memoryview]]:
    """Cut the bytes of the arrays, one after the other, into pieces. A piece may have views of several arrays."""
    piece, room = list[memoryview](), PIECE_BYTES
    for array in arrays:
        rest = raw(np.ascontiguousarray(array, unsigned(array.itemsize))).data
        while len(rest):
            if not room:
                yield piece
                piece, room = [], PIECE_BYTES
            piece.append(rest[:room])
            rest, room = rest[room:], room - len(piece[-1])
    yield piece


# ---- What a master sends ----


def task_header(task: WorkerTask) -> TaskHeader:
    """Return the header of a task. A share that is None in the task is one that the worker has stored."""
    shares = [ShareHeader(ShareSource.ABSENT)] * 2
    for side, (share, key) in enumerate(zip(task.shares, task.cache_keys, strict=True)):
        if side == 0 and task.strips > 1:
            shares[side] = ShareHeader(ShareSource.STORED_IN_STRIPS, key=key or 0, shape=(0, task.strips, 0))
        elif share is None:
            shares[side] = ShareHeader(ShareSource.STORED, key=key or 0)
        else:
            source = ShareSource.SENT if key is None else ShareSource.SENT_TO_STORE
            shares[side] = ShareHeader(source, share.itemsize, key or 0, share.shape)
    kind = TaskKind.PRODUCT if task.operation.is_matrix_product else TaskKind.CONVOLUTION
    return TaskHeader(TaskKind.STORE if task.only_stores else kind, len(task.moduli), (shares[0], shares[1]))


def task_messages(serial: int, header: TaskHeader, task: WorkerTask) -> list[Message]:
    """Return the messages of a task. The first has the header, and all of a small task."""
    first, *others = _pieces([np.array(task.moduli, WORD), *(share for share in task.shares if share is not None)])
    data = [Message(MessageKind.DATA, serial, piece, index * PIECE_BYTES) for index, piece in enumerate(others, 1)]
    return [Message(MessageKind.TASK, serial, [header.pack(), *first]), *data]


def eviction_messages(keys: Sequence[int]) -> list[Message]:
    words = [np.array(keys[span], WORD) for span in spans(len(keys), PIECE_BYTES // WORD.itemsize)]
    return [Message(MessageKind.EVICT, payload=[some.tobytes()]) for some in words]


# ---- What a worker sends ----

# Each of these messages ends a reply without a result.
_ENDINGS = {
    MessageKind.CANCELLED: ReplyKind.DONE,
    MessageKind.REFUSED: ReplyKind.REFUSED,
    MessageKind.FAILED: ReplyKind.RAISED,
}
_ENDING_OF_REPLY = {kind: ending for ending, kind in _ENDINGS.items()}


def reply_messages(serial: int, reply: Reply) -> list[Message]:
    if reply.result is not None:
        return [Message(MessageKind.RESULT, serial, piece) for piece in _pieces([reply.result])]
    if reply.kind is ReplyKind.MALFORMED:  # An injected malformed result travels as one of the wrong size.
        return [Message(MessageKind.RESULT, serial)]
    return [Message(_ENDING_OF_REPLY[reply.kind], serial, [encode_text(reply.text)])]


class ReplyParser:
    """A reply parser takes a worker's messages one by one, and accepts only those that the master has asked for."""

    def __init__(self) -> None:
        # These replies are due, in this order. READY answers the serial number 0.
        self._due = deque([(0, ArraySpec((), "u1"))])
        self._unwanted: set[int] = set()
        self._result: Array | None = None
        self._received_bytes = 0
        #: The last reply that was complete has this serial number.
        self.answered = 0

    def expect(self, serial: int, result: ArraySpec) -> None:
        """Await the reply to a task. The size of its result comes from here, and never from the worker."""
        self._due.append((serial, result._replace(dtype=unsigned(np.dtype(result.dtype).itemsize).str)))

    def discard_result(self, serial: int | None = None) -> None:
        self._unwanted.update(due for due, _ in self._due if serial in (due, None))
        if self._due and self._due[0][0] in self._unwanted:
            self._result = None

    def feed(self, data: bytes) -> Reply | None:
        kind, serial, payload = unpack_message(data)
        if not self._due:
            raise ProtocolBroken("sent a message that nobody asked for")
        if serial != self._due[0][0]:
            raise ProtocolBroken(f"answered task {serial} where task {self._due[0][0]} was due")
        if serial == 0 and (kind is not MessageKind.READY or len(payload)):
            raise ProtocolBroken("did not begin with READY")
        if (reply := self._reply(kind, payload) if serial else Reply(ReplyKind.DONE)) is None:
            return None
        self._unwanted.discard(self._due.popleft()[0])
        self._result, self._received_bytes, self.answered = None, 0, serial
        return reply

    def _reply(self, kind: MessageKind, payload: memoryview) -> Reply | None:
        if kind is MessageKind.RESULT:
            return self._add_piece(payload)
        if kind not in _ENDINGS or len(payload) > TEXT_BYTES:
            raise ProtocolBroken(f"sent {kind.name} with {len(payload):,} bytes in place of a reply")
        return Reply(_ENDINGS[kind], bytes(payload).decode(errors="replace"))

    def _add_piece(self, payload: memoryview) -> Reply | None:
        (serial, expected), start = self._due[0], self._received_bytes
        total, is_wanted = expected.nbytes, serial not in self._unwanted
        if len(payload) != (due := min(total - start, PIECE_BYTES)):
            raise ProtocolBroken(f"sent {len(payload):,} bytes of a result where {due:,} were due")
        self._received_bytes += due
        if is_wanted:
            if self._result is None:
                self._result = expected.empty()
            raw(self._result)[start : start + due] = np.frombuffer(payload, np.uint8)
        if self._received_bytes < total:
            return None
        return Reply(ReplyKind.RESULT, result=self._result) if is_wanted else Reply(ReplyKind.DONE)
