"""The child's side of `ProcessCluster`."""

from __future__ import annotations

import mmap
import os
import pickle
import select
import socket
import struct
from contextlib import suppress

import numpy as np

from ...field.elementwise import Array
from ..links.wire import Envelope, Outcome, pack_header, raw
from ..links.worker import Message, serve

# The master's only message: the length of the envelope at the start of the inbox, or 0 to cancel.
NOTICE = struct.Struct("<Q")
# macOS refuses one read or write of 2 GiB or more.
MOST_BYTES_AT_ONCE = 1 << 30


def aligned(offset: int) -> int:
    """Where the next array starts in an inbox."""
    return -(-offset // 64) * 64


def write_at(descriptor: int, data: bytes | Array, offset: int) -> None:
    """Write all of it."""
    view = memoryview(data)  # type: ignore[arg-type]
    while len(view):
        written = os.pwrite(descriptor, view[:MOST_BYTES_AT_ONCE], offset)
        view, offset = view[written:], offset + written


class _Channel:
    masters = 1

    def __init__(self, control: int, inbox: int, outbox: int) -> None:
        self._control, self._inbox, self._outbox = socket.socket(fileno=control), inbox, outbox
        self._notices = select.poll()
        self._notices.register(control, select.POLLIN)
        self._mapped: mmap.mmap | None = None

    def receive(self) -> Message | None:
        notice = self._control.recv(NOTICE.size, socket.MSG_WAITALL)
        if len(notice) < NOTICE.size:
            return None
        (length,) = NOTICE.unpack(notice)
        if not length:
            return Message(0)
        size = os.fstat(self._inbox).st_size
        if self._mapped is None or len(self._mapped) != size:
            self._mapped = mmap.mmap(self._inbox, size, prot=mmap.PROT_READ)
        envelope: Envelope = pickle.loads(self._mapped[:length])
        arrays, offset = [], aligned(length)
        for layout, token in zip(envelope.layouts, envelope.task.tokens if envelope.task else (), strict=True):
            if layout is not None:
                array = np.ndarray(layout.shape, layout.dtype, self._mapped, offset)
                arrays.append(array if token is None else array.copy())
                offset = aligned(offset + layout.nbytes)
        return Message(0, envelope, tuple(arrays))

    def abandoned(self, wait: float) -> bool:
        return bool(self._notices.poll(None if wait > 1e6 else 1000 * wait))

    def reply(self, master: int, header: bytes, result: Array | None) -> None:
        if result is not None:
            write_at(self._outbox, raw(result), 0)
        self._control.sendall(header)


def main(control: int, inbox: int, outbox: int) -> None:
    """Say hello, and serve until the master closes its end."""
    channel = _Channel(control, inbox, outbox)
    with suppress(ConnectionError):
        channel.reply(0, pack_header(0, Outcome.DONE), None)
        serve(channel)
