import mmap
import os
import select
import socket
import struct
from contextlib import suppress

import numpy as np

from ...arrays import Array
from ...field.kernels.devices import Device
from ..links.serving import Received, serve
from ..links.wire import ArraySpec, ReplyKind, TaskRequest, pack_header, raw

# The master's only message has the length of the request at the start of the inbox, or 0 to cancel. Then it has an
# offset for each share that is sent: in a segment whose descriptor comes with the message, or else IN_INBOX.
NOTICE = struct.Struct("<Qqq")
IN_INBOX = -1
# macOS refuses one read or write of 2 GiB or more.
MOST_BYTES_AT_ONCE = 1 << 30
# Joining so few bytes takes less time than a system call for each part.
_SMALL_BYTES = 1 << 15


def aligned(offset: int) -> int:
    return -(-offset // 64) * 64


def write_all(descriptor: int, contents: list[bytes | Array]) -> None:
    if sum(map(len, contents)) <= _SMALL_BYTES:
        contents = [b"".join(contents)]  # type: ignore[arg-type]
    offset = 0
    for content in contents:
        view = memoryview(content)  # type: ignore[arg-type]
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
        notice, descriptors, _, _ = socket.recv_fds(self._control, NOTICE.size, 2)
        if len(notice) < NOTICE.size:
            return None
        length, *offsets = NOTICE.unpack(notice)
        if not length:
            return Received(0)
        size = os.fstat(self._inbox).st_size
        if self._mapped is None or len(self._mapped) != size:
            self._mapped = mmap.mmap(self._inbox, size, prot=mmap.PROT_READ)
        inbox, inbox_offset = self._mapped, aligned(length)

        def next_share(spec: ArraySpec, is_cached: bool) -> Array:
            nonlocal inbox_offset
            memory, offset = inbox, offsets.pop(0)
            if offset == IN_INBOX:
                offset, inbox_offset = inbox_offset, aligned(inbox_offset + spec.nbytes)
            else:
                memory = mmap.mmap(descriptors[0], 0, prot=mmap.PROT_READ)
                os.close(descriptors.pop(0))
            share: Array = np.ndarray(spec.shape, spec.dtype, memory, offset)
            return share.copy() if is_cached else share

        return Received(0, TaskRequest.unpack(inbox[:length], next_share))

    def abandoned(self, wait: float) -> bool:
        return bool(self._poller.poll(None if wait > 1e6 else 1000 * wait))

    def reply(self, master: int, header: bytes, result: Array | None) -> None:
        if result is not None:
            write_all(self._outbox, [raw(result)])
        self._control.sendall(header)


def main(control: int, inbox: int, outbox: int, worker: int, device_name: str) -> None:
    """Send the first reply, and serve until the master closes its end. A GPU that did not start may do so later."""
    channel, device = _ProcessChannel(control, inbox, outbox), Device(device_name, worker)
    failure = device.failure()
    with suppress(ConnectionError):
        channel.reply(0, pack_header(0, ReplyKind.RAISED if failure else ReplyKind.DONE, failure), None)
        serve(channel, device)
