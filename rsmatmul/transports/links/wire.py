"""This module defines the messages between the master and workers in other processes.

Child processes and MPI ranks trust the master, so a request to them is a pickle followed by raw arrays. The master
trusts no worker, so a reply is a header of fixed size and then, if it says so, a raw result whose size the master knew
before it asked. Remote workers get the same requests and give the same replies, in the bytes of `remote/protocol.py`.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..task import WorkerTask

_MAGIC = b"rsmm"
TEXT_BYTES = 1000
_TAIL_BYTES = 250  # An error's text ends with its place.
_HEADER = struct.Struct(f"<4sQBH{TEXT_BYTES}s")
HEADER_BYTES = _HEADER.size


class ReplyKind(IntEnum):
    """A reply's kind says what became of the request."""

    RESULT = 1
    RAISED = 2
    MALFORMED = 3  # The injected result does not fit the raw format.
    DONE = 4  # The worker has nothing to say: it has started, has evicted shares, or has abandoned its task.
    REFUSED = 5  # The worker distrusts its master, and found the task invalid or too large.


class Reply(NamedTuple):
    """A reply is what a worker says to a request."""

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
    """Pack a reply's header."""
    encoded = encode_text(text)
    return _HEADER.pack(_MAGIC, serial, kind, len(encoded), encoded)


def unpack_header(raw: bytes, serial: int) -> tuple[ReplyKind, str]:
    """Return the kind and the text of the reply to the request with this serial number."""
    magic, answered, kind, length, text = _HEADER.unpack(raw)
    if magic != _MAGIC or answered != serial or kind not in list(ReplyKind) or length > TEXT_BYTES:
        raise ProtocolBroken("sent a header that does not answer its task")
    return ReplyKind(kind), text[:length].decode(errors="replace")


class ArraySpec(NamedTuple):
    """An array's spec is its shape and its type."""

    shape: tuple[int, ...]
    dtype: str

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def empty(self) -> Array:
        return np.empty(self.shape, self.dtype)


class TaskRequest(NamedTuple):
    """A request is a task without its shares, which follow it. Without a task it only says what to evict."""

    serial: int  # The serial number counts the requests on one link.
    evict: tuple[int, ...]
    task: WorkerTask | None = None
    specs: tuple[ArraySpec | None, ...] = ()
    fault: bytes = b""
    name: tuple[int, int] = (0, 0)  # The name is the job and the share. Fragments with one name belong together.

    def with_task(self, task: WorkerTask) -> tuple[TaskRequest, list[Array]]:
        """Return this request with a task, and the arrays to send after it."""
        specs = tuple(None if share is None else ArraySpec(share.shape, share.dtype.str) for share in task.shares)
        request = self._replace(task=task._replace(shares=()), specs=specs)
        return request, [share for share in task.shares if share is not None]

    def task_with(self, arrays: Sequence[Array]) -> WorkerTask | None:
        """Return the request's task, given the arrays that followed it."""
        if self.task is None:
            return None
        following = iter(arrays)
        return self.task._replace(shares=tuple(spec and next(following) for spec in self.specs))


def raw(array: Array) -> Array:
    """Return a contiguous array's bytes, without a copy."""
    return array.reshape(-1).view(np.uint8)
