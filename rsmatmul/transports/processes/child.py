"""This module is the child's side of `ProcessCluster`."""

from __future__ import annotations

import mmap
import os
import pickle
import select
import socket
import struct
from contextlib import suppress

import numpy as np

from ...arrays import Array
from ..links.serving import Received, serve
from ..links.wire import ReplyKind, TaskRequest, pack_header, raw

# The master's only message is the length of the request at the start of the inbox, or 0 to cancel.
LENGTH_PREFIX = struct.Struct("<Q")
# macOS refuses one read or write of 2 GiB or more.
MOST_BYTES_AT_ONCE = 1 << 30


def aligned(offset: int) -> int:
    """Return the offset at which the next array starts in an inbox."""
    return -(-offset // 64) * 64


def write_at(descriptor: int, data: bytes | Array, offset: int) -> None:
    """Write all of `data` to a file at an offset."""
    view = memoryview(data)  # type: ignore[arg-type]
    while len(view):
        written = os.pwrite(descriptor, view[:MOST_BYTES_AT_ONCE], offset)
        view, offset = view[written:], offset + written


class _ProcessChannel:
    masters = 1

    def __init__(self, control: int, inbox: int, outbox: int) -> None:
        self._control, self._inbox, self._outbox = socket.socket(fileno=control), inbox, outbox
        self._poller = select.poll()
        self._poller.register(control, select.POLLIN)
        self._mapped: mmap.mmap | None = None

    def receive(self) -> Received | None:
        prefix = self._control.recv(LENGTH_PREFIX.size, socket.MSG_WAITALL)
        if len(prefix) < LENGTH_PREFIX.size:
            return None
        (length,) = LENGTH_PREFIX.unpack(prefix)
        if not length:
            return Received(0)
        size = os.fstat(self._inbox).st_size
        if self._mapped is None or len(self._mapped) != size:
            self._mapped = mmap.mmap(self._inbox, size, prot=mmap.PROT_READ)
        request: TaskRequest = pickle.loads(self._mapped[:length])
        arrays, offset = [], aligned(length)
        for spec, key in zip(request.specs, request.task.cache_keys if request.task else (), strict=True):
            if spec is not None:
                array = np.ndarray(spec.shape, spec.dtype, self._mapped, offset)
                arrays.append(array if key is None else array.copy())
                offset = aligned(offset + spec.nbytes)
        return Received(0, request, tuple(arrays))

    def abandoned(self, wait: float) -> bool:
        return bool(self._poller.poll(None if wait > 1e6 else 1000 * wait))

    def reply(self, master: int, header: bytes, result: Array | None) -> None:
        if result is not None:
            write_at(self._outbox, raw(result), 0)
        self._control.sendall(header)


def main(control: int, inbox: int, outbox: int) -> None:
    """Send the first reply, and serve until the master closes its end."""
    channel = _ProcessChannel(control, inbox, outbox)
    with suppress(ConnectionError):
        channel.reply(0, pack_header(0, ReplyKind.DONE), None)
        serve(channel)
