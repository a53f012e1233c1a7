"""A queue whose timeout always holds.

In Python 3.11, `queue.SimpleQueue.get` forgets its timeout if that runs out while the thread is
descheduled or in a signal handler. `queue.Queue` can be left locked by an exception from a handler.
"""

import threading
import time
from collections import deque
from typing import TypeVar

T = TypeVar("T")


class TimedQueue(deque[T]):
    """Any thread may put items, and one at a time may get them. An item that is only appended wakes nobody."""

    def __init__(self) -> None:
        self._wakeup = threading.Lock()  # The lock is released to wake the thread that gets.

    def put(self, item: T) -> None:
        self.append(item)
        self.wake()

    def wake(self) -> None:
        try:
            self._wakeup.release()
        except RuntimeError:  # The lock is released already.
            return

    def get(self, timeout: float) -> T | None:
        """Return the oldest item, or None if none comes in time."""
        deadline = time.monotonic() + timeout
        while not self and (remaining := deadline - time.monotonic()) > 0:
            self._wakeup.acquire(timeout=remaining)
        return self.popleft() if self else None
