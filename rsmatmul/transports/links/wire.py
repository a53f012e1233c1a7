"""The messages between the master and workers in other processes.

Child processes and MPI ranks trust the master, so a request to them is a pickle followed by raw arrays. The master
trusts no worker, so a reply is a header of fixed size and then, if it says so, a raw result whose size the master knew
before it asked. Remote workers get the same requests and give the same replies, in the bytes of `remote/protocol.py`.
"""

from __future__ import annotations

import math
import pickle
import struct
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...codes.convolution import Convolution
from ...codes.matrix_product import MatrixProduct
from ...runtime.buffers import Allocator
from ..task import WorkerTask

_MAGIC = b"rsmm"
TEXT_BYTES = 1000
_TAIL_BYTES = 250  # An error's text ends with its place.
_HEADER = struct.Struct(f"<4sQBH{TEXT_BYTES}s")
HEADER_BYTES = _HEADER.size


class ReplyKind(IntEnum):
    RESULT = 1
    RAISED = 2
    MALFORMED = 3  # The injected result does not fit the raw format.
    DONE = 4  # The worker has nothing to say: it has started, has evicted shares, or has abandoned its task.
    REFUSED = 5  # The worker distrusts its master, and found the task invalid or too large.


class Reply(NamedTuple):
    kind: ReplyKind
    text: str = ""
    result: Array | None = None


class LinkLost(Exception):
    """The worker is dead or frozen."""


class ProtocolBroken(LinkLost):
    """The worker sent what no honest one would."""


def encode_text(text: str) -> bytes:
    """Encode a reply's text in at most `TEXT_BYTES`. Long text loses its middle, and says so."""
    encoded = text.encode(errors="replace")
    if len(encoded) <= TEXT_BYTES:
        return encoded
    mark = f" [cut from {len(encoded)} bytes] ".encode()
    return encoded[: TEXT_BYTES - _TAIL_BYTES - len(mark)] + mark + encoded[-_TAIL_BYTES:]


def pack_header(serial: int, kind: ReplyKind, text: str = "") -> bytes:
    encoded = encode_text(text)
    return _HEADER.pack(_MAGIC, serial, kind, len(encoded), encoded)


def unpack_header(raw: bytes, serial: int) -> tuple[ReplyKind, str]:
    magic, answered, kind, length, text = _HEADER.unpack(raw)
    if magic != _MAGIC or answered != serial or not 0 < kind <= len(ReplyKind) or length > TEXT_BYTES:
        raise ProtocolBroken("sent a header that does not answer its task")
    return ReplyKind(kind), text[:length].decode(errors="replace")


class ArraySpec(NamedTuple):
    shape: tuple[int, ...]
    dtype: str
    allocate: Allocator = np.empty

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def empty(self) -> Array:
        return self.allocate(self.shape, np.dtype(self.dtype))


class TaskRequest(NamedTuple):
    """A request is a task for one link. Without a task it only says what to evict."""

    serial: int  # The serial number counts the requests on one link.
    evict: tuple[int, ...]
    task: WorkerTask | None = None
    fault: bytes = b""
    name: tuple[int, int] = (0, 0)  # The name is the job and the share. Fragments with one name belong together.

    def pack(self) -> tuple[bytes, list[Array]]:
        """Return the request without its shares as a pickle, and the arrays to send after it.

        The pickle has plain tuples, since finding classes by their names would take most of its time.
        """
        task, shares = self.task, self.task.shares if self.task else ()
        specs = [None if share is None else (share.shape, share.dtype.str) for share in shares]
        plain_task = task and (task.operation.is_matrix_product, task.moduli, specs, *task[3:])
        pickled = pickle.dumps((self.serial, self.evict, plain_task, self.fault, self.name))
        return pickled, [share for share in shares if share is not None]

    @staticmethod
    def unpack(pickled: bytes | bytearray, make_share: Callable[[ArraySpec, bool], Array]) -> TaskRequest:
        """Undo `pack`. `make_share` gives each array that follows, and is told whether that is to be cached."""
        serial, evict, plain_task, fault, name = pickle.loads(pickled)
        if plain_task is None:
            return TaskRequest(serial, evict)
        is_product, moduli, specs, cache_keys, *others = plain_task
        pairs = zip(specs, cache_keys, strict=True)
        shares = tuple([spec and make_share(ArraySpec(*spec), key is not None) for spec, key in pairs])
        task = WorkerTask(MatrixProduct if is_product else Convolution, moduli, shares, cache_keys, *others)
        return TaskRequest(serial, evict, task, fault, name)


def raw(array: Array) -> Array:
    """Return a contiguous array's bytes, without a copy."""
    return array.reshape(-1).view(np.uint8)
