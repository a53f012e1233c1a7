"""Read one master's messages on a worker, and check each task before it takes memory or time.

A message that breaks the protocol ends the stream. A task that is well-formed, but invalid or too large, is refused.
"""

import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Shape
from ...codes.convolution import Convolution
from ...codes.matrix_product import MatrixProduct
from ...codes.operation import Operation
from ...field.elementwise import MODULUS_LIMIT
from ...field.lanes import Lanes
from ...field.primes import is_prime
from ...field.transform import can_convolve
from ...runtime.memory import trim_heap
from ..links.wire import ProtocolBroken, raw
from ..task import WorkerTask
from .protocol import (
    PIECE_BYTES,
    TASK_HEADER_BYTES,
    WORD,
    MessageKind,
    ShareHeader,
    ShareSource,
    TaskHeader,
    TaskKind,
    unpack_message,
    unsigned,
)
from .quota import MemoryQuota, Refusal, Reservation

# Python's objects take this much for a share, and this much for each lane's modulus.
_SHARE_OBJECT_BYTES, _LANE_OBJECT_BYTES = 1000, 200
# gRPC's buffers leave holes in the heap, which add up over time. They are given back before a task that takes this
# fraction of the quota. A smaller one has room beside them, and would only have to fault their pages in again.
_TRIMMING_FRACTION = 1 / 8


class _Share(NamedTuple):
    values: Array
    #: This is the largest entry of each lane, so that a stored share is checked against later moduli without a pass.
    largest: Array
    reservation: Reservation


@dataclass
class ReceivedTask:
    """A received task is to be answered once. One that has neither a `task` nor a `refusal` was cancelled."""

    serial: int
    task: WorkerTask | None = None
    refusal: str | None = None
    reservations: list[Reservation] = field(default_factory=list)
    cancelled: threading.Event = field(default_factory=threading.Event)
    #: This must be set before the reply's last message leaves, since the next task may follow it at once.
    is_answered: bool = False


class _Cancelled(Exception):
    """The master cancelled a task, or left, in the middle of its body."""


class _Body:
    def __init__(self, messages: Iterator[bytes], serial: int, size: int, first_piece: memoryview) -> None:
        self._messages, self._serial, self._unsent = messages, serial, size
        self._piece = self._checked(first_piece)

    def _checked(self, piece: memoryview) -> memoryview:
        due = min(self._unsent, PIECE_BYTES)
        if len(piece) != due or not due:
            raise ProtocolBroken(f"sent {len(piece):,} bytes of a task where {due:,} were due")
        self._unsent -= due
        return piece

    def skip(self, serial: int, piece: memoryview) -> None:
        """Check a piece of this body that was on its way when the task was refused."""
        if serial != self._serial:
            raise ProtocolBroken(f"sent data for task {serial} in task {self._serial}")
        self._checked(piece)

    def read(self, shape: Shape, entry_bytes: int) -> Array:
        array = np.empty(shape, unsigned(entry_bytes))
        unfilled = raw(array).data
        while len(unfilled):
            piece = self._piece or self._next_piece()
            count = min(len(piece), len(unfilled))
            unfilled[:count] = piece[:count]
            unfilled, self._piece = unfilled[count:], piece[count:]
        return array

    def _next_piece(self) -> memoryview:
        if (data := next(self._messages, None)) is None:
            raise _Cancelled
        kind, serial, piece = unpack_message(data)
        if serial != self._serial or kind not in (MessageKind.DATA, MessageKind.CANCEL):
            raise ProtocolBroken(f"sent {kind.name} {serial} in the middle of task {self._serial}")
        if kind is MessageKind.CANCEL:
            raise _Cancelled
        return self._checked(piece)


class RequestParser:
    def __init__(self, quota: MemoryQuota, is_connected: Callable[[], bool]) -> None:
        self._quota, self._is_connected = quota, is_connected
        self._stored: dict[int, _Share] = {}
        self._refused_body: _Body | None = None
        #: This is the last task that was received. It has come ahead if the one before it is not answered yet.
        self.last = self._previous = ReceivedTask(0, is_answered=True)

    def tasks(self, messages: Iterable[bytes]) -> Iterator[ReceivedTask]:
        """Yield each task once it can be answered. When the messages end, those that are left are cancelled."""
        messages = itertools.filterfalse(self._cancels_previous, messages)
        try:
            for data in messages:
                kind, serial, payload = unpack_message(data)
                if kind is MessageKind.TASK:
                    self._receive(serial, payload, messages)
                    yield self.last
                else:
                    self._follow(kind, serial, payload)
        finally:
            self._previous.cancelled.set()
            self.last.cancelled.set()
            self._refused_body = None  # It leads back here, and such a cycle would keep memory reserved.

    def _cancels_previous(self, data: bytes) -> bool:
        """Follow a cancellation of the task before the last, which may come in the middle of the last one's body."""
        kind, serial, payload = unpack_message(data)
        if is_so := kind is MessageKind.CANCEL and serial == self._previous.serial > 0 and not payload:
            self._previous.cancelled.set()
        return is_so

    def _may_wait(self) -> bool:
        """A task that has come ahead must not wait for memory, since the last one's cancellation may be behind it."""
        return self._previous.is_answered and self._is_connected()

    def evict_all(self) -> int:
        """Return the bytes of the shares that this frees."""
        return sum(map(self._evict, list(self._stored)))

    def _evict(self, key: int) -> int:
        if (share := self._stored.pop(key, None)) is not None:
            share.reservation.set_persistent(False)
        return 0 if share is None else share.values.nbytes

    def _follow(self, kind: MessageKind, serial: int, payload: memoryview) -> None:
        if kind is MessageKind.EVICT and serial == 0 and len(payload) % WORD.itemsize == 0:
            for key in np.frombuffer(payload, WORD).tolist():
                self._evict(key)
        elif kind is MessageKind.CANCEL and serial == self.last.serial and not payload:
            self.last.cancelled.set()
        elif kind is MessageKind.DATA and self._refused_body is not None:
            self._refused_body.skip(serial, payload)
        else:
            raise ProtocolBroken(f"sent {kind.name} {serial} with {len(payload):,} bytes after task {self.last.serial}")

    def _receive(self, serial: int, payload: memoryview, messages: Iterator[bytes]) -> None:
        if serial != self.last.serial + 1 or not self._previous.is_answered:
            raise ProtocolBroken(f"sent task {serial} out of turn, after task {self.last.serial}")
        header = TaskHeader.unpack(payload)
        body = _Body(messages, serial, header.body_bytes, payload[TASK_HEADER_BYTES:])
        self._previous, self.last, self._refused_body = self.last, ReceivedTask(serial), None
        try:
            self._read_task(header, body)
        except (Refusal, MemoryError) as error:
            self.last = ReceivedTask(serial, refusal=str(error) or "the worker's machine is out of memory")
            self._refused_body = body
        except _Cancelled:
            self.last = ReceivedTask(serial)

    def _read_task(self, header: TaskHeader, body: _Body) -> None:
        wanted = _checked_shares(header)
        shapes = [share.shape if share.is_sent else self._stored_shape(share) for share in wanted]
        operation = _checked_operation(header, shapes)
        (for_moduli,) = self._quota.reserve([header.lanes * _LANE_OBJECT_BYTES], self._may_wait)
        moduli = body.read((header.lanes,), WORD.itemsize)
        for p in np.unique(moduli).tolist():
            if not self._is_connected():  # Very many primes take long to check.
                raise _Cancelled
            _check_modulus(p, operation, shapes)
        lanes, working_bytes = Lanes(moduli.tolist()), 0
        if len(shapes) == 2:
            left, right = shapes[0][1:], shapes[1][1:]
            working_bytes = len(lanes) * math.prod(operation.result_shape(left, right)) * lanes.dtype.itemsize
            working_bytes += operation.scratch_bytes(lanes, left, right)
        sizes = [x.is_sent * (x.nbytes + WORD.itemsize * x.shape[0] + _SHARE_OBJECT_BYTES) for x in wanted]
        sizes.append(working_bytes)
        *for_shares, for_work = self._quota.reserve(sizes, self._may_wait, held=for_moduli.nbytes)
        if sum(sizes) >= _TRIMMING_FRACTION * self._quota.limit:
            trim_heap()
        by_operand: list[list[_Share]] = []
        try:
            for share, reservation in zip(wanted, for_shares, strict=True):
                if share.is_sent:
                    sent = body.read(share.shape, share.entry_bytes)
                    by_operand.append([_Share(sent, sent.max(axis=(1, 2), keepdims=True), reservation)])
                else:
                    by_operand.append(self._stored_strips(share))
                # The kernels' bounds against overflow rest on this.
                for strip, largest, _ in by_operand[-1]:
                    if strip.itemsize < lanes.dtype.itemsize or not lanes.holds(largest[: len(lanes)]):
                        raise Refusal("entries must be below their lane's modulus, in a type that holds every residue")
        except _Cancelled:
            self._store(wanted, by_operand)
            raise
        self._store(wanted, by_operand)
        shares = [strip for strips in by_operand for strip in strips]
        self.last.reservations = [for_moduli, for_work, *(share.reservation for share in shares)]
        values = tuple(share.values for share in shares)
        is_cached = tuple(share.source is not ShareSource.SENT for share in wanted)
        self.last.task = WorkerTask(operation, lanes.moduli, values, (None, None), is_cached=is_cached)

    def _stored_strips(self, header: ShareHeader) -> list[_Share]:
        """Return the strips of a stored share. A share that was stored whole is its own one strip."""
        for key in header.stored_keys:
            if key not in self._stored:
                raise Refusal(f"no share is stored under the key {key}")
        return [self._stored[key] for key in header.stored_keys]

    def _stored_shape(self, header: ShareHeader) -> Shape:
        shapes = [strip.values.shape for strip in self._stored_strips(header)]
        if len({(lanes, columns) for lanes, _, columns in shapes}) != 1:
            raise Refusal("a share must have at least one strip, and its strips must have equal lanes and columns")
        return shapes[0][0], sum(rows for _, rows, _ in shapes), shapes[0][2]

    def _store(self, headers: list[ShareHeader], by_operand: list[list[_Share]]) -> None:
        """Store those of the shares that are to be stored. A cancelled task may have fewer shares than headers."""
        for header, (share, *_) in zip(headers, by_operand, strict=False):
            if header.source is ShareSource.SENT_TO_STORE:
                self._evict(header.key)
                self._stored[header.key] = share
                share.reservation.set_persistent(True)


def _checked_shares(header: TaskHeader) -> list[ShareHeader]:
    shares = [share for share in header.shares if share.source is not ShareSource.ABSENT]
    if shares != list(header.shares[: 1 if header.kind is TaskKind.STORE else 2]):
        raise Refusal("a task that only stores must have a alone, and any other must have a and b")
    must_be_whole = header.shares[1:] if header.kind is TaskKind.PRODUCT else header.shares
    if any(share.source is ShareSource.STORED_IN_STRIPS for share in must_be_whole):
        raise Refusal("only the a of a product can be in strips")
    if any(share.is_sent and share.entry_bytes not in (1, 2, 4, 8) for share in shares):
        raise Refusal("an entry must have 1, 2, 4 or 8 bytes")
    return shares


def _checked_operation(header: TaskHeader, shapes: list[Shape]) -> type[Operation]:
    if not header.lanes or any(0 in shape or shape[0] < header.lanes for shape in shapes):
        raise Refusal(f"a task of {header.lanes} lanes cannot have shares of the shapes {shapes}")
    if header.kind is TaskKind.PRODUCT and shapes[0][2] != shapes[1][1]:
        raise Refusal(f"shares of the shapes {shapes} cannot be multiplied")
    if header.kind is TaskKind.CONVOLUTION and (shapes[0][1], shapes[1][1]) != (1, 1):
        raise Refusal(f"shares of the shapes {shapes} cannot be convolved")
    return Convolution if header.kind is TaskKind.CONVOLUTION else MatrixProduct


def _check_modulus(p: int, operation: type[Operation], shapes: list[Shape]) -> None:
    """Refuse a modulus with which the kernels cannot do the task."""
    if p >= MODULUS_LIMIT or not is_prime(p):
        raise Refusal(f"a modulus must be a prime below 2^63, not {p}")
    if operation is Convolution and not can_convolve(p, length := shapes[0][2] + shapes[1][2] - 1):
        raise Refusal(f"there is no transform mod {p} for a convolution of length {length}")
