"""What both ends of an MPI link share: tags, the size of a message, and waiting without spinning."""

from __future__ import annotations

import time
from collections.abc import Callable
from enum import IntEnum

from ...field.elementwise import Array
from ...field.machine.threads import spans
from ..links.wire import raw

# MPI counts are 32-bit, so a larger array travels as several messages.
MESSAGE_BYTES = 1 << 30
# The job number in a worker's last reply.
FAREWELL = (1 << 64) - 1


class Tag(IntEnum):
    ORDER = 1
    SHARE = 2
    CANCEL = 3
    STOP = 4
    ENDING = 5
    HEADER = 6
    RESULT = 7


def pieces(array: Array) -> list[Array]:
    """A contiguous array as the buffers of its messages."""
    data = raw(array)
    return [data[span] for span in spans(len(data), MESSAGE_BYTES)]


def pause(quiet_for: float, at_most: float = float("inf")) -> None:
    """Sleep between polls, since MPI's own waits spin a core.

    The pause grows with the silence, so it adds a small fraction to any wait: 0.15 to 1 ms while
    jobs follow each other closely, and up to 5 ms after a long time.
    """
    time.sleep(max(min(max(quiet_for / 8, 1.5e-4), max(1e-3, quiet_for / 200), 5e-3, at_most), 0))


def wait_until(condition: Callable[[], object], timeout: float = float("inf")) -> bool:
    """Poll until the condition holds or the time is up, and say which."""
    began = time.monotonic()
    while not condition():
        waited = time.monotonic() - began
        if waited >= timeout:
            return False
        pause(waited, timeout - waited)
    return True
