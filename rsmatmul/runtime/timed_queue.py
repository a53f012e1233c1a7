"""A queue whose timeout always holds.

In Python 3.11, `queue.SimpleQueue.get` forgets its timeout if that runs out while the thread is
descheduled or in a signal handler. `queue.Queue` can be left locked by an exception from a handler.
"""

from __future__ import annotations

import queue
import threading
import time
from collections import deque
from typing import Generic, TypeVar

T = TypeVar("T")


class TimedQueue(Generic[T]):
    """Any thread may put items into a timed queue, and one thread at a time may get them."""

    def __init__(self) -> None:
        self._items: deque[T] = deque()
        self._wakeup = threading.Lock()  # The lock is released to wake the thread that gets.

    @property
    def size(self) -> int:
        return len(self._items)

    def empty(self) -> bool:
        return not self._items

    def put(self, item: T) -> None:
        self._items.append(item)
        self.wake()

    def put_quietly(self, item: T) -> None:
        """Add an item that a waiting thread finds only at its timeout, or when it is woken."""
        self._items.append(item)

    def wake(self) -> None:
        try:
            self._wakeup.release()
        except RuntimeError:  # The lock is released already.
            return

    def get(self, timeout: float) -> T:
        if not self._items:
            deadline = time.monotonic() + timeout
            while not self._items:
                remaining = deadline - time.monotonic()
                if remaining <= 0:
                    raise queue.Empty
                self._wakeup.acquire(timeout=remaining)
        return self._items.popleft()
