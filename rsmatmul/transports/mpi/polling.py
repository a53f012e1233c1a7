"""What both ends of an MPI link share: tags, arrays in pieces, and polling without a busy wait."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from functools import partial
from typing import Any

from mpi4py import MPI

from ...arrays import Array, spans
from ..links.wire import raw

# MPI moves data only inside its calls, and does not say whether it has moved any. So an array travels
# in pieces, and each that gets through shows that calling again at once is worth it.
MESSAGE_BYTES = 1 << 20
# Nobody sleeps for this long after such a piece.
_SPIN_SECONDS = 2e-3
# A worker's last reply has this serial number.
LAST_SERIAL = (1 << 64) - 1
# On Windows, sleeping for no time gives up the time slice.
_let_others_run = getattr(os, "sched_yield", partial(time.sleep, 0))


class Tag(IntEnum):
    TASK, SHARE, CANCEL, STOP, ENDING = 1, 2, 3, 4, 5  # A master sends these to a worker.
    HEADER, RESULT = 6, 7  # A worker replies with these.
    MASTER_MESSAGE = 8


def pieces(array: Array) -> list[Array]:
    data = raw(array)
    return [data[span] for span in spans(len(data), MESSAGE_BYTES)]


def probe(comm: MPI.Intracomm, source: int, tag: int, status: MPI.Status) -> bool:
    """Tell whether a message with this source and tag has come, and describe it in `status`.

    Open MPI takes in new messages only after a probe has failed. So this probes twice, or a new message would be seen
    only after the next pause.
    """
    return comm.Iprobe(source, tag, status) or comm.Iprobe(source, tag, status)


class Backoff:
    """A backoff decides how long a rank sleeps between polls, since MPI's own waits spin a core.

    The pause grows with the silence, so it adds a small fraction to any wait: 0.15 to 1 ms while
    jobs follow each other closely, and up to 5 ms after a long time. With several masters every
    poll has more links to look at, so the pauses are longer.
    """

    def __init__(self, masters: int = 1) -> None:
        self._stretch, self._moved_at = min(masters, 12), -math.inf

    def moved(self, size: int) -> None:
        if size >= MESSAGE_BYTES:
            self._moved_at = time.monotonic()

    def pause(self, quiet_for: float) -> float:
        """Return the seconds to sleep, or 0 to poll again at once."""
        if (flowed := time.monotonic() - self._moved_at) < _SPIN_SECONDS:
            _let_others_run()
            return 0.0
        quiet_for = min(quiet_for, flowed)
        longest = max(1e-3 * self._stretch, min(quiet_for / 200, 5e-3))
        return min(max(quiet_for / 8, 1.5e-4 * self._stretch), longest)

    def wait_until(
        self, condition: Callable[[], object], timeout: float = math.inf, step: Callable[[], object] = lambda: None
    ) -> bool:
        """Take a `step` before each look at the condition. Return whether that came to hold in time."""
        began = time.monotonic()
        while True:
            step()
            if (holds := bool(condition())) or (waited := time.monotonic() - began) >= timeout:
                return holds
            if pause := self.pause(waited):
                time.sleep(min(pause, timeout - waited))


class Outbox:
    """An outbox holds the messages on their way to one rank, since MPI may use each buffer until it has left."""

    def __init__(self, comm: MPI.Intracomm, rank: int, backoff: Backoff) -> None:
        self._comm, self._rank, self._backoff = comm, rank, backoff
        self._sends: deque[tuple[MPI.Request, Any]] = deque()

    def __bool__(self) -> bool:
        return bool(self._sends)

    @property
    def size(self) -> int:
        return sum(len(buffer) for _, buffer in self._sends)

    def post(self, tag: Tag, buffers: Iterable[Any]) -> None:
        for buffer in buffers:
            self._sends.append((self._comm.Isend(buffer, self._rank, tag), buffer))
            self._backoff.moved(len(buffer))

    def has_sent_all(self) -> bool:
        """Let go of what has left, and say whether that is all. Nothing more leaves for a dead rank."""
        try:
            while self._sends and self._sends[0][0].Test():
                self._backoff.moved(len(self._sends.popleft()[1]))
        except MPI.Exception:
            return True
        return not self._sends


class Prober:
    """A prober tells which ranks have sent something, in fewer calls to MPI than probing for each would take."""

    # Every rank is probed by name this often all the same, since only that shows that one is dead.
    _ROUND_SECONDS = 0.05

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self._status, self._round_at = comm, MPI.Status(), 0.0

    def senders(self, ranks: Iterable[int]) -> Iterator[int]:
        """Yield, once each, the given ranks that may have sent messages. Receive a rank's messages before the next."""
        unseen = dict.fromkeys(ranks)
        if len(unseen) > 1 and time.monotonic() < self._round_at + self._ROUND_SECONDS:
            while unseen and (sender := self._next_sender()) in unseen:
                del unseen[sender]
                yield sender
            if not unseen or sender is None:
                return
        self._round_at = time.monotonic()
        yield from unseen  # A message that stays unread hides all others.

    def _next_sender(self) -> int | None:
        try:
            return self._status.source if probe(self._comm, MPI.ANY_SOURCE, MPI.ANY_TAG, self._status) else None
        except MPI.Exception:  # Once any rank has died, MPI answers only for a named one.
            return MPI.ANY_SOURCE
