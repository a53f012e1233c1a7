"""Keep a worker within its memory, over all the masters that it serves."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence

from ...display.words import size

# A task waits this long for memory that other masters' tasks hold, and checks this often whether its master is there.
_WAITING_SECONDS, _POLL_SECONDS = 30.0, 0.1


class Refusal(Exception):
    """The worker will not do what it was asked, for the reason given."""


class MemoryQuota:
    def __init__(self, limit: int) -> None:
        self.limit, self._changed = limit, threading.Condition()
        self._reserved = self._persistent = 0  # The persistent part does not come back when a task ends.

    def reserve(
        self, sizes: Sequence[int], may_wait: Callable[[], bool], held: int = 0, seconds: float = _WAITING_SECONDS
    ) -> list[Reservation]:
        """Reserve all the sizes or none. Refuse at once what the end of other tasks would not make room for.

        The caller's task has `held` bytes reserved already.
        """
        needed, deadline = sum(sizes), time.monotonic() + seconds
        with self._changed:
            while self._reserved + needed > self.limit:
                if self._persistent + held + needed > self.limit:
                    raise self._refusal(held + needed, self._persistent, "stored shares and connections")
                if time.monotonic() > deadline or not may_wait():
                    raise self._refusal(held + needed, self._reserved - held, "other tasks, shares and connections")
                self._changed.wait(_POLL_SECONDS)
            self._reserved += needed
            return [Reservation(self, nbytes) for nbytes in sizes]

    def _refusal(self, needed: int, taken: int, by_what: str) -> Refusal:
        room = f"the worker's --memory is {size(self.limit)}, of which {by_what} take {size(taken)}"
        return Refusal(f"it takes {size(min(needed, 10**20))}, but {room}")

    def adjust(self, reserved: int, persistent: int) -> None:
        """Add to the counts of reserved and of persistent bytes. Only a reservation calls this."""
        with self._changed:
            self._reserved += reserved
            self._persistent += persistent
            self._changed.notify_all()


class Reservation:
    """A reservation is held beside the arrays that it is for. It ends when it is freed, and so never before them."""

    def __init__(self, quota: MemoryQuota, nbytes: int) -> None:
        self._quota, self.nbytes, self._is_persistent = quota, nbytes, False

    def set_persistent(self, is_persistent: bool) -> None:
        """Record whether the memory stays taken when its task ends, so that nobody waits for it in vain."""
        self._quota.adjust(0, (is_persistent - self._is_persistent) * self.nbytes)
        self._is_persistent = is_persistent

    def __del__(self) -> None:
        self._quota.adjust(-self.nbytes, -self._is_persistent * self.nbytes)
